"""Bound operators, products, maps and sources against the dense grid."""

import numpy as np
import pytest

import hierdo as hd
from hierdo.operators.bound.equation import terms_of

X, D, ONE = hd.Coordinate, hd.Derivative, hd.Identity()
TREES = [hd.TTTree(4), hd.HTTree(4), hd.CustomTree(((3, (0, 2)), 1))]


def setting(tree, rng, dtype=float):
    space = hd.Space([hd.Legendre(5), hd.Fourier(7), hd.Legendre(4, (2, 3)), hd.Hermite(6)], tree)
    values = rng.normal(size=space.shape) + (
        1j * rng.normal(size=space.shape) if dtype is complex else 0
    )
    grid = np.meshgrid(*(basis.nodes for basis in space.bases), indexing="ij")

    def derivative(j, u):
        return np.moveaxis(np.tensordot(space.bases[j].derivative(1), u, (1, j)), 0, j)

    return hd.approximate(values, space, tol=1e-14), values, grid, derivative


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_dense_coupling_fields_and_coefficients_bind_to_the_same_operator(tree, dtype, rng):
    u, values, x, derivative = setting(tree, rng, dtype)
    a = rng.normal(size=(4, 4))
    operator = (
        sum(a[i, j] * D(i) @ X(j) for i in range(4) for j in range(4))
        + hd.Coefficient(np.cos) * (X(0) @ D(3) + X(1) + 2)
        + hd.Coefficient(lambda t: 1j * t) * D(0) @ D(1) @ X(2)
        + D(2) @ hd.MultiplyField(lambda *x: np.exp(x[0] * x[2]))
        + hd.MultiplyField(lambda *x: 1 / (30 + sum(x)))
    )
    expected = (
        sum(a[i, j] * derivative(i, x[j] * values) for i in range(4) for j in range(4))
        + np.cos(0.7) * (x[0] * derivative(3, values) + (x[1] + 2) * values)
        + 0.7j * derivative(0, derivative(1, x[2] * values))
        + derivative(2, np.exp(x[0] * x[2]) * values)
        + values / (30 + sum(x))
    )
    result = hd.Equation(operator, u.space)(0.7, u).full()
    assert np.linalg.norm(result - expected) < 1e-10 * np.linalg.norm(expected)


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_products_maps_and_sources_match_the_grid(tree, dtype, rng):
    u, values, x, derivative = setting(tree, rng, dtype)
    operator = (
        hd.Product(ONE, D(0))
        - 2 * hd.Product(D(1), ONE)
        + D(2) @ hd.Product(ONE, ONE, X(3))
        + hd.Coefficient(np.sin) * hd.Map(lambda a, b: np.sin(a / 9) * b, ONE, X(0))
        + hd.Source(lambda t: t * u)
    )
    expected = (
        values * (derivative(0, values) - 2 * derivative(1, values))
        + derivative(2, x[3] * values**3)
        + np.sin(2) * np.sin(values / 9) * x[0] * values
        + 2 * values
    )
    assert np.linalg.norm(operator(u, 2.0).full() - expected) < 1e-10 * np.linalg.norm(expected)


def test_all_to_all_coupling_of_low_rank_needs_few_channels():
    d = 24
    mean_field = sum(np.cos(i - j) * D(i) @ X(j) for i in range(d) for j in range(d))
    equation = hd.Equation(mean_field, hd.Space([hd.Fourier(5)] * d))
    assert terms_of(equation).linear._widths.max() == 2 + 4


def test_terms_that_cancel_leave_no_ranks_of_noise(rng):
    space = hd.Space([hd.Fourier(9)] * 6)
    u = hd.product(space, [np.sin] * 6) + hd.product(space, [np.cos] * 6)
    result = (hd.Product(ONE, ONE) - hd.Source(u * u))(u)
    assert result.norm() < 1e-13 * (u * u).norm()
    assert result.max_rank <= 6


def test_a_sum_of_unrelated_terms_is_rounded_in_many_variables(rng):
    d = 200
    space = hd.Space([hd.Fourier(4)] * d)
    parts = [hd.product(space, rng.normal(size=(d, 4))) for _ in range(3)]
    parts = [part * np.exp(-part.log_norm()) for part in parts]
    result = sum(hd.Source(part) for part in parts)(parts[0])
    assert (result - sum(parts)).norm() < 1e-10


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda u: hd.Source(3.0), TypeError, "Source takes a tensor"),
        (lambda u: hd.Product(), TypeError, "at least one"),
        (lambda u: hd.Product(ONE, u), TypeError, "takes operators"),
        (lambda u: hd.Map(ONE), TypeError, "function of values"),
        (lambda u: hd.Source(lambda t: 1.0)(u), TypeError, "Source's function returned"),
        (lambda u: (hd.Coefficient(str) * ONE)(u), TypeError, "must return a number"),
        (lambda u: hd.Equation(np.sin, u.space), TypeError, "subclass Operator"),
        (
            lambda u: hd.Equation(hd.Source(u), hd.Space([hd.Fourier(5)])),
            ValueError,
            "another space",
        ),
    ],
)
def test_bad_input_is_named(build, error, words):
    with pytest.raises(error, match=words):
        build(hd.product(hd.Space([hd.Fourier(4)]), [1]))


def test_an_equation_says_what_it_is_and_splits_for_an_exponential_method():
    space = hd.Space([hd.Fourier(8)] * 2)
    u = hd.product(space, [np.sin, np.cos])
    shear, pulse = hd.Multiply(0, np.sin) @ hd.Derivative(1), hd.Coefficient(np.cos)
    for rest, kind in [
        (shear, (True, True)),
        (pulse * hd.Derivative(0), (True, False)),
        (hd.Product(1, 1), (False, False)),
    ]:
        equation = hd.Equation(hd.Laplacian() + rest, space)
        assert (equation.is_linear, equation.is_autonomous) == kind
        assert (equation.exponential_part(0.5, u) - np.exp(-1) * u).norm() < 1e-12
        assert (equation.explicit_part(0.3, u) - rest(u, 0.3)).norm() < 1e-11


def test_an_equation_is_bound_again_under_another_inner_product():
    plain = hd.Space([hd.Fourier(8)] * 2)
    weighted = hd.Space([hd.Fourier(8, weight=lambda x: 2 + np.cos(x))] * 2)
    first = hd.Equation(hd.Laplacian() + hd.Multiply(0, np.sin) @ hd.Derivative(1), plain)
    second = hd.Equation(terms_of(first).operator, weighted)
    a, b = (e(0.0, hd.product(e.space, [np.sin, np.cos])).full() for e in (first, second))
    np.testing.assert_allclose(a, b, atol=1e-12)
    assert terms_of(first).conserves_mass and terms_of(second).conserves_mass
