"""Absorbing walls: the chance that a drifting particle has not yet left a box.

The walls remove the density that reaches them, so the mass that is left is that chance.
"""

import numpy as np

import hierdo as hd

DRIFT = [0.0, 0.5, -1.0, 1.5]
DIFFUSION = 0.25


def start(x):
    return 30 * x**2 * (1 - x) ** 2


def series(drift, t):
    """The chance for one variable, from the modes ``exp(drift x / 2D) sin(k pi x)``."""
    x, weights = np.polynomial.legendre.leggauss(100)
    x, weights = (x + 1) / 2, weights / 2
    k = np.pi * np.arange(1, 40)
    sines, tilt = np.sin(np.outer(k, x)), np.exp(drift * x / (2 * DIFFUSION))
    amplitudes, masses = 2 * sines @ (weights * start(x) / tilt), sines @ (weights * tilt)
    rates = DIFFUSION * k**2 + drift**2 / (4 * DIFFUSION)
    return np.sum(amplitudes * masses * np.exp(-rates * t))


def main():
    basis = hd.Legendre(24, (0, 1), bc=(hd.Dirichlet(), hd.Dirichlet()))
    space = hd.Space([basis] * len(DRIFT))
    operator, density = hd.FokkerPlanck(DRIFT, DIFFUSION), hd.product(space, [start] * space.d)
    solution = hd.solve(operator, density, (0, 0.4), tol=1e-8, t_eval=[0.05, 0.1, 0.2, 0.4])

    print("   t    survival  relative error")
    for t, p in zip(solution.t, solution.u, strict=True):
        error = abs(p.integrate() / np.prod([series(drift, t) for drift in DRIFT]) - 1)
        print(f"{t:4.2f}  {p.integrate():.8f}  {error:.1e}")
        assert error < 1e-7


if __name__ == "__main__":
    main()
