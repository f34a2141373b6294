"""Sums, products and compositions of operators, against the same algebra on dense arrays."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import hierdo as hd

X, D = hd.Coordinate, hd.Derivative
BASES = [hd.Fourier(7, (-3, 1)), hd.Legendre(6, (2, 7)), hd.Hermite(5)]
TREES = [hd.TTTree(3), hd.HTTree(3), hd.CustomTree(((2, 0), 1))]
x = np.ix_(*(basis.nodes for basis in BASES))


def d(j, values, order=1):
    return np.moveaxis(np.tensordot(BASES[j].derivative(order), values, (1, j)), 0, j)


def laplacian(values):
    return sum(d(j, values, 2) for j in range(3))


def g(x0, x1, x2):
    return np.cos(x0 * x1 / 4 + x2)


def h(x0, x1, x2):
    return 1 + x0 * x2 + 1j * x1


class Square(hd.Operator):
    def apply(self, t, u):
        return u * u


G, H, TIME = hd.MultiplyField(g), hd.MultiplyField(h), hd.Coefficient(math.exp)
CASES = {
    "sum": (sum(D(j) for j in range(3)), lambda u: d(0, u) + d(1, u) + d(2, u)),
    "numbers": (2 - X(0) / 4 + 1j, lambda u: (2 - x[0] / 4 + 1j) * u),
    "numpy numbers": (
        np.float32(2) * D(1) - np.int64(3) + X(2) * np.array(0.5),
        lambda u: 2 * d(1, u) - 3 * u + x[2] * u / 2,
    ),
    "order of factors": (D(1) @ X(1) - X(1) @ D(1), lambda u: d(1, x[1] * u) - x[1] * d(1, u)),
    "product of sums": ((X(0) + 1) * (X(1) - X(2)), lambda u: (x[0] + 1) * (x[1] - x[2]) * u),
    "function times derivative": (X(0) * D(1), lambda u: x[0] * d(1, u)),
    "powers": ((X(0) - X(2)) ** 3 + X(1) ** 0, lambda u: ((x[0] - x[2]) ** 3 + 1) * u),
    "power that does not commute": (
        (X(1) + D(1)) ** 2,
        lambda u: x[1] * (x[1] * u + d(1, u)) + d(1, x[1] * u + d(1, u)),
    ),
    "multiply": (
        hd.Multiply(0, np.sin) + hd.Multiply(1, [1, 2, 3, 4, 5, 6]) + hd.Multiply(2, lambda _: 2),
        lambda u: (np.sin(x[0]) + np.arange(1, 7)[:, None] + 2) * u,
    ),
    "term": (hd.Term(3, [D(2, 2), X(0)]), lambda u: 3 * x[0] * d(2, u, 2)),
    "identity": (hd.Identity() + D(0, 0), lambda u: 2 * u),
    "zero": (0 * D(0) + X(1) - X(1) + 1, lambda u: u),
    "laplacian": (hd.Laplacian() - hd.Laplacian([1]), lambda u: d(0, u, 2) + d(2, u, 2)),
    "biharmonic": (hd.Laplacian() ** 2, lambda u: laplacian(laplacian(u))),
    "advection": (
        hd.Advection([2, X(0) * X(2), g]),
        lambda u: -2 * d(0, u) - x[0] * x[2] * d(1, u) - g(*x) * d(2, u),
    ),
    "time": (
        TIME * D(0) + hd.Laplacian() * TIME + TIME * TIME,
        lambda u: math.e * (d(0, u) + laplacian(u) + math.e * u),
    ),
    "field between derivatives": (D(0) @ G @ D(1), lambda u: d(0, g(*x) * d(1, u))),
    "fields multiply": (G * X(1) * H + G, lambda u: g(*x) * (x[1] * h(*x) + 1) * u),
    "fields apart": (G @ D(1) @ H, lambda u: g(*x) * d(1, h(*x) * u)),
    "field of one variable": (
        D(1) @ hd.MultiplyField(lambda a, b, c: -3 * b**2),
        lambda u: d(1, -3 * x[1] ** 2 * u),
    ),
    "zero field": (1 + hd.MultiplyField(lambda *_: 0), lambda u: u),
    "linear of nonlinear": (D(0) @ (Square() - X(1)), lambda u: d(0, u * u - x[1] * u)),
    "nonlinear of linear": (
        (Square() + D(0)) @ (2 * D(1)),
        lambda u: 4 * d(1, u) ** 2 + 2 * d(0, d(1, u)),
    ),
    "scaled nonlinear": (Square() * 3 - TIME * Square() @ 2, lambda u: (3 - 4 * math.e) * u * u),
}


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize("case", CASES)
def test_operators_act_as_their_dense_formulas(case, tree, rng):
    operator, formula = CASES[case]
    values = rng.standard_normal((7, 6, 5))
    u = hd.approximate(values, hd.Space(BASES, tree), tol=1e-14)
    expected = formula(values)
    result = operator(u, t=1.0).full()
    assert np.abs(result - expected).max() < 1e-9 * np.abs(expected).max()
    assert result.dtype == expected.dtype


@pytest.mark.parametrize("form", ["to_tensor", "to_expansion"])
def test_a_field_may_be_a_tensor_of_either_format(form):
    space = hd.Space(BASES)
    field = getattr(hd.approximate(g, space, tol=1e-14), form)()
    u = hd.approximate(h, space)
    assert np.allclose(hd.MultiplyField(field).apply(0.0, u).full(), g(*x) * h(*x), atol=1e-9)


def test_a_field_of_rank_one_keeps_its_size_in_many_variables():
    space = hd.Space([hd.Fourier(4)] * 1000)
    one = hd.product(space, [1] * 1000)
    ratio = hd.MultiplyField(-3 * one)(one) + 2 * one
    assert ratio.log_norm() == pytest.approx(one.log_norm(), abs=1e-9)


@pytest.mark.parametrize(
    ("operator", "factor"),
    [
        (D(0) @ D(0), -16),
        (D(0), 0),
        (D(0) @ hd.Multiply(0, 1j) @ D(0), -16j),
        (D(0) @ hd.Multiply(0, 1j), 0),
        (D(0) @ hd.MultiplyField(lambda *_: 1 + 2j) @ D(0), -16 - 32j),
        (hd.FokkerPlanck([0, 0], 1), -16),
    ],
)
def test_the_top_wavenumber_survives_a_composition(operator, factor):
    u = hd.product(hd.Space([hd.Fourier(8)] * 2), [lambda x: np.cos(4 * x), 1])
    assert np.allclose(operator(u).full(), factor * u.full(), atol=1e-11)


def test_the_top_wavenumber_is_damped_by_a_variable_medium():
    u = hd.product(hd.Space([hd.Fourier(8)] * 2), [lambda x: np.cos(4 * x), 1])
    medium = hd.MultiplyField(lambda x0, x1: 2 + np.sin(x0 + x1))
    assert u.inner((D(0) @ medium @ D(0))(u)) == pytest.approx(-32 * u.norm() ** 2)


def test_the_algebra_yields_terms():
    term = 2 * D(0) @ X(1)
    assert isinstance(term, hd.Term)
    assert (term.weight, term.factors) == (2, (D(0), X(1)))
    assert (term + X(0)).terms == (term, hd.Term(1, [X(0)]))
    assert len(((X(0) + X(1)) ** 20).terms) == 21


@pytest.mark.parametrize("make", [D, lambda j: hd.Laplacian([j])])
def test_long_sums_print_pickle_and_apply(make):
    operator = sum(make(j % 3) for j in range(6000))
    assert len(repr(operator)) < 100
    assert pickle.loads(pickle.dumps(operator)) == operator
    u = hd.approximate(g, hd.Space(BASES))
    assert np.allclose(operator(u).full(), 2000 * sum(map(make, range(3)))(u).full())


def test_a_sum_does_not_change_its_parts():
    start = D(0) + D(1)
    longer, other = start + X(0), start + X(1)
    assert [len(operator.terms) for operator in (longer, start, other)] == [3, 2, 3]
    assert other.terms[-1].factors == (X(1),)


@pytest.mark.parametrize(
    "operator",
    [
        hd.Identity(),
        hd.Multiply(0, [1.0, 2.0]),
        TIME * X(0) @ G + hd.Laplacian([0, 1]),
        hd.Advection([1, g]),
        hd.FokkerPlanck.from_sde([-X(0), 0], [[1], [X(1)]], "stratonovich"),
    ],
)
def test_operators_are_values(operator):
    copy = pickle.loads(pickle.dumps(operator))
    assert copy == operator and hash(copy) == hash(operator)
    assert copy != 2 * operator


def test_operators_are_immutable():
    values = np.ones(7)
    operator = hd.Multiply(0, values)
    values[:] = 5
    assert np.array_equal(operator.matrix(BASES[0]), np.eye(7))
    with pytest.raises(dataclasses.FrozenInstanceError):
        operator.variable = 1


def test_operators_print_as_they_are_written():
    text = "2 * Laplacian() - Coefficient(exp) * Derivative(0, 2) @ Coordinate(1) + 3"
    assert repr(2 * hd.Laplacian() - TIME * D(0, 2) @ X(1) + 3) == text


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: D(-1), ValueError, "variable must be at least 0"),
        (lambda: D(0.5), TypeError, "variable must be an integer"),
        (lambda: D(0, -1), ValueError, "order"),
        (lambda: hd.Multiply(0, "sin(x)"), TypeError, "must hold numbers"),
        (lambda: hd.Multiply(0, [1, np.nan]), ValueError, "finite"),
        (lambda: hd.Multiply(0, np.eye(2)), ValueError, "MultiplyField"),
        (lambda: hd.MultiplyField(np.eye(2)), TypeError, "approximate"),
        (lambda: hd.Coefficient(2), TypeError, "function of time"),
        (lambda: hd.Term(1, [G]), TypeError, "Operator1D"),
        (lambda: hd.Laplacian(2), TypeError, "sequence"),
        (lambda: hd.Laplacian([0, 0]), ValueError, "repeat"),
        (lambda: hd.Advection(g), TypeError, "velocity must be a sequence"),
        (lambda: hd.Advection([1, D(0)]), TypeError, r"velocity\[1\]"),
        (lambda: D(0) * D(1), TypeError, "A @ B"),
        (lambda: hd.Identity() * D(0), TypeError, "Product"),
        (lambda: 1 / X(0), TypeError, "Multiply"),
        (lambda: X(0) ** -1, ValueError, "power"),
        (lambda: X(0) ** 0.5, TypeError, "power"),
        (lambda: np.nan * X(0), ValueError, "finite"),
        (lambda: X(0) + "1", TypeError, "unsupported"),
        (lambda: np.sin(X(0)), TypeError, "ufunc"),
        (lambda: D(0) @ hd.product(hd.Space(BASES), [1, 1, 1]), TypeError, r"G\(u\)"),
    ],
)
def test_a_bad_operator_is_refused_when_built(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (X(0) @ D(7), r"Derivative\(7\) acts on variable 7, but the space has variables 0 to 2"),
        (hd.Laplacian([0, 3]), r"Laplacian\(\[0, 3\]\) acts on variable 3"),
        (hd.Advection([1, 1]), "2 variables, but the space has 3"),
        (hd.Multiply(0, [1, 2]), "needs 7 values"),
        (hd.Multiply(0, lambda x: np.where(x == -3, np.nan, x)), r"nan at the point \(-3\)"),
        (hd.Multiply(0, lambda x: x[:2]), r"shape \(2,\)"),
    ],
)
def test_an_operator_that_does_not_fit_the_space_is_refused(operator, message):
    with pytest.raises(ValueError, match=message):
        operator(hd.product(hd.Space(BASES), [1, 1, 1]))


def test_a_field_on_another_space_is_refused():
    field, u = (hd.product(hd.Space(BASES, tree), [1, 1, 1]) for tree in (TREES[0], TREES[2]))
    with pytest.raises(ValueError, match="MultiplyField.*spaces differ"):
        hd.MultiplyField(field)(u)


NESTINGS = {
    "product": lambda A: hd.Product(A, hd.Identity()),
    "map": lambda A: hd.Map(np.abs, A),
    "composition": lambda A: D(0) @ A + 1,
}


@pytest.mark.parametrize("enclose", NESTINGS.values(), ids=NESTINGS)
def test_operators_nest_64_deep_and_no_deeper(enclose):
    operator = hd.Product(1, 1)
    for _ in range(63):
        operator = enclose(operator)
    copy = pickle.loads(pickle.dumps(operator))
    assert copy == operator and repr(copy) == repr(operator)
    one = hd.product(hd.Space([hd.Fourier(3)]), [1])
    np.testing.assert_allclose(copy(one).full(), 1, rtol=1e-10)
    with pytest.raises(ValueError, match="nested more than 64 deep"):
        enclose(copy)


def test_a_long_chain_of_nonlinear_operators_is_refused_when_bound():
    one = hd.product(hd.Space([hd.Fourier(3)]), [1])
    np.testing.assert_allclose((hd.Product(1) ** 64)(one).full(), 1)
    with pytest.raises(ValueError, match="nested more than 64 deep"):
        (hd.Product(1) ** 300)(one)
