"""Trains for teneva, and arrays for xarray."""

import sys

import numpy as np
import pytest
import teneva
from numpy.testing import assert_allclose

import hierdo as hd


def test_teneva_reads_our_cores(small_space, random_values):
    values = random_values()
    cores = hd.approximate(values, small_space, 1e-14).to_cores()
    assert_allclose(teneva.full(cores), values, atol=1e-11)
    assert_allclose(hd.from_cores(small_space, cores).full(), values, atol=1e-11)


def test_we_read_tenevas_cores(small_space):
    cores = teneva.rand(small_space.shape, 3, seed=1)
    assert_allclose(hd.from_cores(small_space, cores).full(), teneva.full(cores), atol=1e-12)


@pytest.mark.parametrize("tree", [hd.TTTree, hd.HTTree])
def test_regrouping_needs_no_full_grid_and_adds_no_rank(tree, rng):
    space = hd.Space([hd.Fourier(4)] * 1000, tree(1000))
    u = hd.product(space, [lambda x: 1 + np.cos(x) / 50] * 1000) + 1
    cores = u.to_cores()
    assert teneva.ranks(cores).max() == 2
    index = rng.integers(4, size=1000)
    assert teneva.get(cores, index) == pytest.approx(u(*space.bases[0].nodes[index]), rel=1e-10)
    v = hd.from_cores(space, cores)
    assert v.ranks == u.round(1e-12).ranks
    assert (u - v).log_norm() < u.log_norm() + np.log(1e-11)


def test_cores_share_a_scale_that_no_float_could_hold():
    u = hd.product(hd.Space([hd.Fourier(3)] * 400), [0.01] * 400)
    assert hd.from_cores(u.space, u.to_cores()).log_norm() == pytest.approx(u.log_norm())


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(1, 3, 1)], "1 cores"),
        ([(1, 3, 2), (3, 4, 1)], r"cores\[1\].*\(2, 4, 1\)"),
        ([(1, 3, 2), (2, 4, 2)], r"cores\[1\]"),
        ([(3, 2), (2, 4)], r"cores\[0\].*\(1, 3, r\)"),
    ],
)
def test_cores_that_do_not_fit_are_refused(shapes, message):
    with pytest.raises(ValueError, match=message):
        hd.from_cores(hd.Space([hd.Fourier(3), hd.Fourier(4)]), map(np.ones, shapes))


def test_xarray_has_the_nodes_as_coordinates(monkeypatch):
    u = hd.product(hd.Space([hd.Fourier(4), hd.Legendre(3)]), [np.sin, np.exp])
    array = u.to_xarray()
    assert array.dims == ("x0", "x1")
    assert_allclose(array, np.sin(array.x0) * np.exp(array.x1), atol=1e-14)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install"):
        u.to_xarray()
