"""An `Operator1D` subclass: anomalous diffusion, with a different exponent in each variable."""

import numpy as np

import hierdo as hd


class FractionalLaplacian(hd.Operator1D):
    """The generator of a symmetric stable process: it scales the wave ``k`` by ``-|k|^alpha``."""

    def __init__(self, variable, alpha):
        super().__init__(variable)
        self.alpha = alpha

    def matrix(self, basis):
        return basis.multiplier(-(np.abs(basis.wavenumbers) ** self.alpha))


def main():
    hd.testing.check_operator(FractionalLaplacian(0, 1.5))

    alphas = np.linspace(0.5, 2, 8)
    space = hd.Space([hd.Fourier(16)] * len(alphas))
    jumps = sum(FractionalLaplacian(j, alpha) for j, alpha in enumerate(alphas))
    operator = 0.1 * jumps + hd.Advection([0.25] * space.d)

    def exact(t):
        height = np.exp(-0.1 * t * np.sum(2**alphas))
        return hd.approximate(lambda *x: 1 + height * np.sin(2 * (sum(x) - 2 * t)), space)

    end = hd.solve(operator, exact(0), (0, 1), tol=1e-8).u[-1]
    error = (end - exact(1)).norm() / end.norm()
    print(f"{space.d} variables, rank {end.max_rank}, error {error:.1e}")
    assert error < 1e-7


if __name__ == "__main__":
    main()
