"""An `Operator` subclass: the self-consistent electric field of a plasma, and Landau damping."""

import numpy as np

import hierdo as hd


class ElectricForce(hd.Operator):
    """``-E(x) df/dv`` for a density ``f(x, v)``, where ``dE/dx`` is the charge less its mean."""

    def apply(self, t, u):
        return (-hd.Multiply(0, electric_field(u)) @ hd.Derivative(1))(u)


def electric_field(f):
    """``E`` at the nodes of ``x``."""
    k = f.space.bases[0].wavenumbers
    charge = np.fft.fft(f.marginal([0]).full())
    return np.fft.ifft(-1j * charge / np.where(k == 0, np.inf, k)).real


def main():
    space = hd.Space([hd.Fourier(16, (0, 4 * np.pi)), hd.Fourier(64, (-7, 7))])
    ripple, maxwellian = lambda x: 1 + 0.01 * np.cos(x / 2), lambda v: np.exp(-(v**2) / 2)
    start = hd.product(space, [ripple, maxwellian]) / np.sqrt(2 * np.pi)
    hd.testing.check_operator(ElectricForce(), u=start)

    streaming = -hd.Coordinate(1) @ hd.Derivative(0)
    times = np.linspace(6, 15, 19)
    solution = hd.solve(streaming + ElectricForce(), start, (0, 15), tol=1e-5, t_eval=times)

    # Even samples of a damped wave obey a two-term recurrence, whose roots give its exponents.
    wave = np.array([np.fft.fft(electric_field(f))[1].imag for f in solution.u])
    recurrence = np.linalg.lstsq(np.c_[wave[1:-1], wave[:-2]], wave[2:], rcond=None)[0]
    exponent = np.log(np.roots([1, *-recurrence])[0]) / (times[1] - times[0])
    rate, frequency = -exponent.real, abs(exponent.imag)
    print(f"decay rate {rate:.4f} and frequency {frequency:.4f}; linear theory: 0.1534 and 1.4157")
    assert np.allclose([rate, frequency], [0.1534, 1.4157], rtol=0.02)


if __name__ == "__main__":
    main()
