"""Small spaces of every kind, and the dense computations to compare tensors with."""

import numpy as np
import pytest

import hierdo as hd

_MIXED = [
    hd.Fourier(6, (-3, 1)),
    hd.Legendre(5, (2, 7), weight=lambda x: 1 + x),
    hd.Hermite(4, center=0.5, scale=2),
    hd.Legendre(4, sobolev=1),
    hd.Fourier(5),
]
_SPACES = {
    "one": hd.Space(_MIXED[1:2]),
    "two": hd.Space(_MIXED[2:4]),
    "train": hd.Space(_MIXED),
    "balanced": hd.Space(_MIXED, hd.HTTree(5)),
    "shuffled": hd.Space(_MIXED, hd.CustomTree((((3, 0), 4), (2, 1)))),
}


@pytest.fixture(params=_SPACES)
def small_space(request):
    return _SPACES[request.param]


@pytest.fixture(params=["real", "complex"])
def random_values(request, small_space, rng):
    """A function that draws a nodal array for ``small_space``."""

    def draw():
        real, imaginary = rng.normal(size=(2, *small_space.shape))
        return real + 1j * imaginary if request.param == "complex" else real

    return draw


@pytest.fixture
def dense_inner():
    """The inner product of nodal arrays, from the bases' public matrices."""

    def inner(space, a, b):
        for j, basis in enumerate(space.bases):
            weights = np.diag(basis.weights * (1 if basis.weight is None else basis.weight))
            derivatives = [basis.derivative(m) for m in range(1, basis.sobolev + 1)]
            gram = weights + sum(matrix.T @ weights @ matrix for matrix in derivatives)
            b = np.moveaxis(np.tensordot(gram, b, (1, j)), 0, j)
        return np.vdot(a, b)

    return inner


@pytest.fixture
def gaussian_chain():
    """``exp(-z^T P z / 2)`` with a tridiagonal ``P``: the function, and its exact train."""

    def build(basis, mean, width, coupling):
        d, z = len(mean), basis.nodes - np.asarray(mean)[:, None]

        def f(*x):
            y = (np.stack(x, axis=-1) - mean) / width
            return np.exp(-np.sum(y**2, -1) / 2 - coupling * np.sum(y[..., 1:] * y[..., :-1], -1))

        def pair(a, b):
            return np.exp(-((a**2 + b**2) / 4 + coupling * a * b) / width**2)

        # Each core hands its own node on to the next.
        factors = [pair(0, z[:1]), *(pair(z[j - 1, :, None], z[j]) for j in range(1, d))]
        cores = [factor[:, :, None] * np.eye(basis.n) for factor in factors]
        cores[-1] = cores[-1] @ pair(0, z[-1, :, None])
        return f, cores

    return build
