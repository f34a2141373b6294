import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hierdo as hd


def wave(x, order=0):
    return (np.pi / 2) ** order * np.sin(np.pi / 2 * (x + order))


def bump(x, order=0):
    return (-1) ** order * np.polynomial.Hermite.basis(order)(x) * np.exp(-(x**2))


def norm_squared(basis, f):
    return hd.product(hd.Space([basis]), [f]).norm() ** 2


SMOOTH = [
    (hd.Fourier(8, (-3, 1)), wave, 0.0),
    (hd.Fourier(9, (-3, 1)), wave, 0.0),
    (hd.Legendre(26, (2, 7)), wave, -2 / np.pi),
    (hd.Hermite(70, center=0.3, scale=0.8), bump, np.sqrt(np.pi)),
]


@pytest.mark.parametrize("basis, f, integral", SMOOTH)
def test_integrals_derivatives_and_values_between_nodes(basis, f, integral):
    values = f(basis.nodes)
    assert basis.weights @ values == pytest.approx(integral, abs=1e-14)
    for order in range(4):
        expected = f(basis.nodes, order)
        assert_allclose(basis.derivative(order) @ values, expected, atol=1e-14 * 100**order)
    x = np.linspace(*np.clip(basis.domain, -9, 9), 31)
    assert_allclose(basis.interpolation(x) @ values, f(x), atol=1e-13)
    assert_allclose(basis.interpolation(basis.nodes), np.eye(basis.n), atol=1e-13)


@pytest.mark.parametrize("kind", [hd.Fourier, hd.Legendre, hd.Hermite])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_smallest_grids(kind, n):
    basis = kind(n, sobolev=1)
    assert_allclose(basis.interpolation(basis.nodes), np.eye(n), atol=1e-15)
    assert np.isfinite(basis.derivative(2)).all()


def test_even_derivatives_keep_the_top_wavenumber():
    basis = hd.Fourier(8)
    top = np.cos(4 * basis.nodes)
    assert_allclose(basis.derivative(1) @ top, 0, atol=1e-14)
    assert_allclose(basis.derivative(2) @ top, -16 * top)
    assert_allclose(basis.interpolation([0.3]) @ top, np.cos(1.2))
    assert norm_squared(hd.Fourier(8, sobolev=1), top) == pytest.approx(
        17 * norm_squared(basis, top)
    )


@pytest.mark.parametrize("n", [8, 9])
def test_multiplier(n):
    basis = hd.Fourier(n, (-3, 1))
    k = basis.wavenumbers
    assert_allclose(k, 2 * np.pi * np.fft.fftfreq(n, 4 / n))
    assert basis.multiplier(1j * k).dtype == float
    assert_allclose(basis.multiplier(1j * k), basis.derivative(1), atol=1e-14)
    modes = np.exp(1j * np.outer(basis.nodes, k))
    for symbol in (k, 1j * k**2, -(np.abs(k) ** 1.5)):
        assert_allclose(basis.multiplier(symbol) @ modes, modes * symbol, atol=1e-12)


def test_fourier_wraps_and_legendre_raises_outside_the_domain():
    fourier = hd.Fourier(8, (-3, 1))
    assert_allclose(fourier.interpolation([8.5, -7.5]), fourier.interpolation([0.5, 0.5]))
    with pytest.raises(ValueError, match="x=7.1 lies outside"):
        hd.Legendre(8, (2, 7)).interpolation([3, 7.1])


@pytest.mark.parametrize("n", [5, 400])
def test_gauss_legendre_is_exact_to_its_highest_degree(n):
    basis = hd.Legendre(n)
    assert basis.weights @ basis.nodes ** (2 * n - 2) == pytest.approx(2 / (2 * n - 1), rel=1e-13)


def test_hermite_gives_the_whole_spectrum_of_the_oscillator():
    """The Galerkin -u'' has eigenvalues 2k + 1 with x^2, which the nodes miss in the top mode."""
    basis = hd.Hermite(12)
    levels = np.linalg.eigvals(np.diag(basis.nodes**2) - basis.derivative(2))
    assert_allclose(np.sort(levels.real), sorted([*range(1, 23, 2), 23 - 6]))


def test_hermite_is_stable_where_the_gaussian_underflows():
    basis = hd.Hermite(1000)
    far = bump(basis.nodes - 36)
    assert basis.weights @ far == pytest.approx(np.sqrt(np.pi), rel=1e-12)
    assert_allclose(basis.interpolation([36.1, 1e300]) @ far, [bump(0.1), 0], atol=1e-9)


@pytest.mark.parametrize(
    "basis, f, expected",
    [
        (hd.Fourier(16, sobolev=2), lambda x: np.sin(3 * x), np.pi * (1 + 9 + 81)),
        (hd.Fourier(9, weight=lambda x: 2 + np.cos(2 * x)), np.sin, 1.5 * np.pi),
        (hd.Fourier(16, weight=lambda x: 2 + np.cos(2 * x), sobolev=1), np.sin, 4 * np.pi),
        (hd.Legendre(50, sobolev=2), np.exp, 3 * np.sinh(2)),
        (hd.Legendre(6, (0, 2), weight=lambda x: x, sobolev=1), np.square, 32 / 3 + 16),
        (hd.Legendre(4, weight=3), 1.0, 6),
        (hd.Hermite(1, sobolev=2), lambda x: np.exp(-(x**2) / 2), 2.25 * math.sqrt(np.pi)),
        (
            hd.Hermite(9, weight=lambda x: 1 + x**2, sobolev=1),
            lambda x: np.exp(-(x**2) / 2),
            2.75 * math.sqrt(np.pi),
        ),
    ],
)
def test_weighted_and_sobolev_norms(basis, f, expected):
    assert norm_squared(basis, f) == pytest.approx(expected, rel=1e-12)


def test_bases_are_immutable_values():
    def build():
        return [
            hd.Fourier(8),
            hd.Fourier(8, (0, 1)),
            hd.Fourier(8, sobolev=1),
            hd.Fourier(8, weight=lambda x: 1 + x),
            hd.Legendre(8, (0, 1)),
            hd.Legendre(8, (0, 1), bc=[hd.Robin(1, 2), None]),
            hd.Legendre(8, (0, 1), bc=(hd.Dirichlet(), hd.Neumann())),
            hd.Hermite(8),
            hd.Hermite(8, scale=2),
        ]

    copies = pickle.loads(pickle.dumps(build()))
    assert copies == build() and len(set(copies + build())) == len(copies)
    for basis in copies:
        with pytest.raises(AttributeError):
            basis.n = 9
        with pytest.raises(ValueError, match="read-only"):
            basis.nodes[0] = 0
        basis.derivative(1)[:] = 0
        assert basis.derivative(1).any()


def test_a_later_change_to_the_weight_changes_nothing():
    weight = np.ones(4)
    basis = hd.Legendre(4, weight=weight)
    weight[:] = 5
    assert norm_squared(basis, 1.0) == pytest.approx(2)


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: hd.Fourier(0), ValueError, "n must be at least 1"),
        (lambda: hd.Fourier(8.0), TypeError, "n must be an integer"),
        (lambda: hd.Hermite(10**9), ValueError, "at most 8192"),
        (lambda: hd.Fourier(8, (1, 1)), ValueError, "a < b"),
        (lambda: hd.Fourier(8, (0, np.nan)), ValueError, "a < b"),
        (lambda: hd.Legendre(8, (1e16, 1e16 + 2)), ValueError, "must all differ"),
        (lambda: hd.Fourier(8, 6), TypeError, "domain must be a pair"),
        (lambda: hd.Legendre(8, (0, np.inf)), ValueError, "Hermite"),
        (lambda: hd.Legendre(8, bc=hd.Dirichlet()), TypeError, "bc must be a pair"),
        (lambda: hd.Legendre(8, bc=(hd.Dirichlet, None)), TypeError, "bc must be a pair"),
        (lambda: hd.Legendre(2, bc=[hd.Neumann()] * 2), ValueError, "at least 3"),
        (lambda: hd.Robin(0, 0), ValueError, "prescribes nothing"),
        (lambda: hd.Hermite(8, scale=0), ValueError, "scale must be positive"),
        (lambda: hd.Legendre(8, weight=lambda x: x), ValueError, "positive at every node"),
        (lambda: hd.Legendre(8, weight=[1, 2]), ValueError, "8 nodes"),
        (lambda: hd.Legendre(8, weight=1j), TypeError, "real"),
        (lambda: hd.Legendre(8, sobolev=-1), ValueError, "sobolev"),
        (lambda: hd.Fourier(8).derivative(-1), ValueError, "order"),
        (lambda: hd.Fourier(8).multiplier([1, 2]), ValueError, "8 wavenumbers"),
        (lambda: hd.Fourier(8).interpolation([np.nan]), ValueError, "finite"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
