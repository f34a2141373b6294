"""A `Basis1D` subclass: Chebyshev polynomials, with walls, beside a built-in basis."""

import numpy as np
from numpy.polynomial import chebyshev

import hierdo as hd


class Chebyshev(hd.Basis1D):
    """Polynomials of degree below ``n``, held by their values at the zeros of ``T_n``."""

    def __init__(self, n, domain=(-1, 1), bc=None):
        super().__init__(n, domain, bc)
        self.middle, self.radius = (domain[0] + domain[1]) / 2, (domain[1] - domain[0]) / 2
        zeros = chebyshev.chebpts1(n)
        self.nodes = self.middle + self.radius * zeros
        self.to_series = np.linalg.inv(chebyshev.chebvander(zeros, n - 1))
        # Fejer's rule: integrate the series from -1 to 1.
        self.weights = self.radius * chebyshev.chebval(
            1, chebyshev.chebint(self.to_series, lbnd=-1)
        )

    def derivative(self, order=1):
        return self.values(
            chebyshev.chebder(self.to_series, order, scl=1 / self.radius), self.nodes
        )

    def interpolation(self, x):
        return self.values(self.to_series, x)

    def values(self, series, x):
        """The series in the columns of ``series``, at the points ``x``."""
        return chebyshev.chebval((np.asarray(x) - self.middle) / self.radius, series).T


def main():
    basis = Chebyshev(16, (0, 2), bc=(hd.Dirichlet(), hd.Neumann()))
    hd.testing.check_basis(basis)

    # The slowest mode that is zero at one wall and flat at the other, travelling along x2.
    space = hd.Space([basis, basis, hd.Fourier(8)])
    k = np.pi / 4

    def exact(t, x0, x1, x2):
        return np.exp(-(2 * k**2 + 1) * t) * np.sin(k * x0) * np.sin(k * x1) * np.cos(x2 - t)

    start = hd.approximate(lambda *x: exact(0, *x), space)
    end = hd.solve(hd.Laplacian() - hd.Derivative(2), start, (0, 1), tol=1e-8).u[-1]
    x = np.random.default_rng(0).uniform(0, 2, (3, 100))
    error = np.abs(end(*x) - exact(1, *x)).max()
    print(f"largest error between the nodes: {error:.1e}")
    assert error < 1e-8


if __name__ == "__main__":
    main()
