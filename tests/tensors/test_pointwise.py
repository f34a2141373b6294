"""Functions of the values of tensors, through `Map`."""

import re

import numpy as np
import pytest

import hierdo as hd

BASIS = hd.Fourier(17)


def mean_cosine(*x):
    return sum(np.cos(y) for y in x) / len(x)


def error(u, f):
    x = np.random.default_rng(5).choice(BASIS.nodes, (u.space.d, 1000))
    return np.linalg.norm(u(*x) - f(*x)) / np.linalg.norm(f(*x))


def test_a_map_acts_on_nodal_values(small_space, random_values):
    values = random_values()
    result = hd.Map(np.exp)(hd.approximate(values, small_space, 1e-14))
    np.testing.assert_allclose(result.full(), np.exp(values), atol=1e-9)


@pytest.mark.parametrize("tree", [hd.TTTree, hd.HTTree])
@pytest.mark.parametrize("d", [10, 60])
def test_a_map_in_many_variables(tree, d):
    u = hd.approximate(mean_cosine, hd.Space([BASIS] * d, tree(d)))
    assert error(hd.Map(lambda a: np.exp(-a))(u), lambda *x: np.exp(-mean_cosine(*x))) < 1e-11


def test_a_real_argument_stays_real_beside_a_complex_one():
    u = hd.approximate(
        mean_cosine, hd.Space([BASIS] * 6, hd.CustomTree(((4, (0, 2)), ((5, 1), 3))))
    )
    G = hd.Map(lambda a, b: np.hypot(a, 2) * np.exp(b), hd.Identity(), 1j * hd.Derivative(2))
    assert (
        error(G(u), lambda *x: np.hypot(mean_cosine(*x), 2) * np.exp(-1j * np.sin(x[2]) / 6))
        < 1e-11
    )


def test_a_map_raises_the_rank_of_a_peak_and_keeps_its_scale():
    space = hd.Space([hd.Fourier(24, (-6, 6))] * 100)
    u = hd.product(space, [lambda x: np.exp(-(x**2))] * 100)
    exact = u + 3e7 * (u * u)
    result = hd.Map(lambda a: a + 3e7 * a**2)(u)
    assert (result - exact).log_norm() < exact.log_norm() + np.log(1e-10)


def test_the_rim_of_a_narrow_peak_is_not_overlooked(gaussian_chain):
    basis = hd.Fourier(24, (-3.6, 3.6))
    _, cores = gaussian_chain(basis, np.full(8, 0.3), 0.5, 0.15)
    u = hd.from_cores(hd.Space([basis] * 8), cores).round(1e-6)
    assert (hd.Map(np.square)(u) - u * u).norm() < 1e-12 * (u * u).norm()


def test_zero_goes_in_and_comes_out():
    u = hd.approximate(mean_cosine, hd.Space([BASIS] * 6))
    assert hd.Map(np.cos)(0 * u)(*range(6)) == pytest.approx(1)
    assert hd.Map(np.sin)(0 * u).norm() == 0
    assert hd.Map(lambda a: np.maximum(a - 2, 0))(u).norm() == 0


@pytest.mark.parametrize(("d", "level"), [(2, 0), (8, 0), (8, 0.75)])
def test_a_nan_names_its_point(d, level):
    u = hd.approximate(mean_cosine, hd.Space([BASIS] * d, hd.HTTree(d)))
    with pytest.raises(ValueError, match="nan at the point") as caught:
        hd.Map(lambda a: np.sqrt(level - a))(u)
    point, argument = (
        np.array(text.split(","), float)
        for text in re.findall(r"\(([-\d., e]+)\)", str(caught.value))
    )
    assert argument[0] > level
    assert mean_cosine(*point) == pytest.approx(argument[0], abs=1e-4)
