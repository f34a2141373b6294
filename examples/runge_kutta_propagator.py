"""A `Propagator` subclass: the third-order Runge-Kutta scheme of Shu and Osher, with rounding."""

import numpy as np

import hierdo as hd


class ShuOsher(hd.Propagator):
    """Three Euler steps, each blended with the start. The solver estimates the error itself."""

    order = 3

    def step(self, equation, t, u, h, control):
        tol = (control.tol or 1e-12) / 3
        stage = u = u.to_tensor()
        for time, share in ((0, 1), (1, 1 / 4), (1 / 2, 2 / 3)):
            euler = stage + h * equation(t + time * h, stage, tol)
            stage = ((1 - share) * u + share * euler).round(tol, control.max_rank)
        return stage


def main():
    hd.testing.check_propagator(ShuOsher())

    # The logistic equation u_t = u - u^2, carried along x0.
    space = hd.Space([hd.Fourier(16)] * 2)
    operator = 1 - hd.Product(hd.Identity(), hd.Identity()) - hd.Derivative(0)

    def exact(t):
        return hd.approximate(lambda x, y: 1 / (1 + np.exp(np.sin(x - t + y) / 4 - t)), space)

    solution = hd.solve(operator, exact(0), (0, 1), tol=1e-5, propagator=ShuOsher())
    error = (solution.u[-1] - exact(1)).norm() / exact(1).norm()
    print(
        f"{solution.stats.steps} steps, error {error:.1e}, estimate {solution.error_estimate:.1e}"
    )
    assert error < 1e-4


if __name__ == "__main__":
    main()
