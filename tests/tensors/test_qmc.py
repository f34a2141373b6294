"""Modes of one variable by quasi-Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hierdo as hd


def f(*x):
    return np.exp(np.sin(sum(x) / 2)) + x[0] * x[2]


def test_sobol_points_beat_plain_monte_carlo(rng):
    basis = hd.Legendre(12)
    space = hd.Space([basis] * 4)
    exact = hd.approximate(f, space).spectrum()[:3]

    def monte_carlo(samples):
        values = f(basis.nodes[:, None], *rng.uniform(-1, 1, (3, samples)))
        return np.linalg.svd(np.sqrt(basis.weights * 8 / samples)[:, None] * values, False, False)

    def error(method):
        return np.mean([np.linalg.norm(method(seed)[:3] - exact) for seed in range(8)])

    few, many = (error(lambda s, n=n: hd.qmc_modes(f, space, 0, n, s)[0]) for n in (256, 4096))
    assert few / many > 12  # Monte Carlo would gain a factor of 4
    assert many < error(lambda seed: monte_carlo(4096)) / 50


def test_modes_are_those_of_the_full_grid_in_any_inner_product():
    def g(x, y, z, w):
        return np.exp(1j * x * y - (z - 1) ** 2 / 2) * (2 + np.sin(w) * y * z)

    bases = [
        hd.Legendre(12, (0, 2), weight=lambda x: 1 + x**2),
        hd.Legendre(10, sobolev=1),
        hd.Hermite(20, center=1),
        hd.Fourier(5),
    ]
    space = hd.Space(bases, hd.CustomTree((1, (0, (2, 3)))))
    u = hd.approximate(g, space)
    spectrum, modes = hd.qmc_modes(g, space, variable=1, samples=8192)
    assert_allclose(spectrum[:3], u.spectrum()[:3], rtol=3e-3)
    assert_allclose(np.abs(modes[:, :2]), np.abs(u.modes(1)[:, :2]), atol=5e-3)


def test_one_variable_and_any_number_of_samples():
    spectrum, modes = hd.qmc_modes(np.sin, hd.Space([hd.Fourier(8)]), samples=3)
    assert_allclose(spectrum, [np.sqrt(np.pi), 0, 0], atol=1e-14)
    assert modes.shape == (8, 3)


def test_a_sobolev_norm_in_another_variable_is_refused():
    with pytest.raises(ValueError, match="variable 1 has a Sobolev"):
        hd.qmc_modes(np.add, hd.Space([hd.Legendre(4), hd.Legendre(4, sobolev=1)]))
