"""Moments of densities, and draws from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hierdo as hd

TREES = [hd.TTTree(4), hd.HTTree(4), hd.CustomTree((((3, 1), 0), 2))]


def test_moments_are_those_of_the_grid(small_space, random_values):
    values, bases = 1 + random_values() / 4, small_space.bases
    u = hd.approximate(-7 * values, small_space, 1e-14)
    x = np.reshape(np.meshgrid(*(basis.nodes for basis in bases), indexing="ij"), (len(bases), -1))
    p = (values * np.prod(np.meshgrid(*(b.weights for b in bases), indexing="ij"), axis=0)).ravel()
    mean = x @ p / p.sum()
    centred = x - mean[:, None]
    assert_allclose(u.mean(), mean, atol=1e-12)
    assert_allclose(u.covariance(), centred * p @ centred.T / p.sum(), atol=1e-12)


@pytest.mark.parametrize("tree", [hd.TTTree, hd.HTTree])
def test_a_mixture_in_1000_variables_whose_mass_underflows(tree):
    d, basis = 1000, hd.Fourier(32, (1e4 - 6, 1e4 + 6))
    space = hd.Space([basis] * d, tree(d))
    u = sum(
        hd.product(space, [np.exp(-((basis.nodes - 1e4 - c) ** 2)) / 99] * d) for c in (-0.1, 0.1)
    )
    assert_allclose(u.mean(), 1e4, rtol=1e-13)
    assert_allclose(u.covariance(), 0.5 * np.eye(d) + 0.01, atol=1e-9)
    centres = u.sample(40).mean(axis=1) - 1e4
    assert_allclose(np.abs(centres), 0.1, atol=0.09)
    assert centres.min() < 0 < centres.max()


@pytest.mark.parametrize("tree", TREES)
def test_draws_have_the_law_of_a_correlated_gaussian(tree):
    mean, covariance = (
        np.array([0.5, -1, 0, 1]),
        0.5 * np.eye(4) + 0.2 * np.outer(*[[1, -1, 1, 1]] * 2),
    )
    bases = [
        hd.Fourier(20, (-4, 5)),
        hd.Hermite(14, -1, 0.8),
        hd.Legendre(24, (-4, 4)),
        hd.Fourier(21, (-4, 6), sobolev=1),
    ]
    law = stats.multivariate_normal(mean, covariance)
    u = hd.approximate(lambda *x: law.pdf(np.stack(x, -1)), hd.Space(bases, tree), 1e-5)
    draws = u.sample(40_000)
    assert_allclose(draws.mean(axis=0), mean, atol=0.017)
    assert_allclose(np.cov(draws.T), covariance, atol=0.02)
    squares = np.sum((draws - mean) * np.linalg.solve(covariance, (draws - mean).T).T, axis=1)
    assert stats.kstest(squares, stats.chi2(4).cdf).pvalue > 1e-3


def test_draws_are_continuous_and_unbiased_on_a_coarse_grid():
    u = hd.product(hd.Space([hd.Legendre(3, (0, 1))]), [lambda x: x**2])
    draws = u.sample(400_000)[:, 0]
    assert len(np.unique(draws)) == len(draws)
    assert stats.kstest(draws**3, "uniform").pvalue > 1e-3


def test_draws_are_repeatable():
    u = hd.product(hd.Space([hd.Fourier(4)] * 2), [1, 1])
    assert np.array_equal(u.sample(5), u.sample(5))
    assert np.array_equal(u.sample(5, rng=3), u.sample(5, rng=np.random.default_rng(3)))
    assert not np.array_equal(u.sample(5, rng=3), u.sample(5, rng=4))
    assert u.sample(0).shape == (0, 2)


def test_the_square_of_a_wave_function_is_a_density():
    psi = hd.product(hd.Space([hd.Hermite(24)] * 2), [lambda x: np.exp(1j * x - x**2 / 2)] * 2)
    assert_allclose((psi * psi.conj()).sample(20_000).var(axis=0), 0.5, atol=0.02)


def test_drawing_from_a_signed_function_warns():
    u = hd.product(hd.Space([hd.Fourier(8)] * 2), [1, lambda x: 0.5 + np.cos(x)])
    with pytest.warns(hd.AccuracyWarning, match="variable 1"):
        assert np.cos(u.sample(1000)[:, 1]).min() > -0.6


def test_zero_mass_is_refused():
    space = hd.Space([hd.Fourier(8)] * 3)
    odd = hd.product(space, [1, np.sin, 1])
    balanced = hd.approximate(lambda x, y, z: np.cos(x - z) ** 2 - np.sin(y) ** 2, space)
    for u in odd, balanced, 0 * odd:
        for query in u.mean, u.covariance, lambda u=u: u.sample(1):
            with pytest.raises(ValueError, match="zero"):
                query()
