"""Random trees, bases, ranks and operators, against dense NumPy."""

import pickle
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import hierdo as hd

sizes = st.integers(1, 6)
domains = st.sampled_from([(-1, 1), (2, 7), (-3, 1)])
inner_products = st.fixed_dictionaries(
    {}, optional={"weight": st.just(lambda x: 2 + np.sin(x)), "sobolev": st.just(1)}
)


@st.composite
def bases(draw):
    options = draw(inner_products)
    kind = draw(st.sampled_from([hd.Fourier, hd.Legendre, hd.Hermite]))
    place = (0.5, 1.5) if kind is hd.Hermite else (draw(domains),)
    return kind(draw(sizes), *place, **options)


@st.composite
def spaces(draw, max_variables=5):
    d = draw(st.integers(1, max_variables))
    parts = list(draw(st.permutations(range(d))))
    while len(parts) > 1:
        i = draw(st.integers(0, len(parts) - 2))
        parts[i : i + 2] = [tuple(parts[i : i + 2])]
    return hd.Space([draw(bases()) for _ in range(d)], hd.CustomTree(parts[0]))


@st.composite
def functions(draw, space):
    """A tensor of either format and its values: a sum of products of falling weight."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    unit = draw(st.sampled_from([1.0, 1j]))
    u, values = hd.product(space, [0.0] * space.d), np.zeros(space.shape)
    for k in range(draw(st.integers(1, 4))):
        factors = [rng.normal(size=n) + unit * rng.normal(size=n) for n in space.shape]
        u = u + 0.2**k * hd.product(space, factors)
        values = values + 0.2**k * reduce(np.multiply.outer, factors)
    return (u.to_expansion() if draw(st.booleans()) else u), values


@st.composite
def operators(draw, space):
    """A sum of products of one-variable operators, and its action on a dense array."""
    operator, terms = 0, []
    for _ in range(draw(st.integers(1, 4))):
        weight = draw(st.sampled_from([1.0, -0.5, 2j]))
        term, matrices = weight * hd.Identity(), {}
        for j in draw(st.sets(st.integers(0, space.d - 1), max_size=3)):
            basis = space.bases[j]
            factor, matrices[j] = draw(
                st.sampled_from(
                    [
                        (hd.Derivative(j), basis.derivative(1)),
                        (hd.Derivative(j, 2), basis.derivative(2)),
                        (hd.Multiply(j, np.cos), np.diag(np.cos(basis.nodes))),
                        (
                            hd.Coordinate(j) @ hd.Derivative(j),
                            basis.nodes[:, None] * basis.derivative(1),
                        ),
                    ]
                )
            )
            term = term @ factor
        operator = operator + term
        terms.append((weight, matrices))
    return operator, lambda values: sum(w * along(matrices, values) for w, matrices in terms)


def along(matrices, values):
    for axis, matrix in matrices.items():
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def gram(basis):
    """The inner product of one variable, from that of pairs of nodal deltas."""
    deltas = [hd.product(hd.Space([basis]), [delta]) for delta in np.eye(basis.n)]
    if basis.sobolev:
        return np.array([[a.inner(b) for b in deltas] for a in deltas])
    return np.diag(basis.weights * (1 if basis.weight is None else basis.weight))


def dense_norm(space, values):
    return np.sqrt(np.vdot(values, along(dict(enumerate(map(gram, space.bases))), values)).real)


def assert_close(found, wanted, scale=0.0, tol=1e-11):
    assert np.shape(found) == np.shape(wanted)
    assert np.abs(found - wanted).max() <= tol * max(np.abs(wanted).max(), scale)


@given(spaces(), st.data())
def test_arithmetic(space, data):
    (u, a), (v, b) = data.draw(functions(space)), data.draw(functions(space))
    assert_close(u.full(), a)
    assert_close((2j * u - v.conj()).full(), 2j * a - b.conj())
    assert_close((u * v).full(), a * b, np.abs(a).max() * np.abs(b).max())
    assert np.iscomplexobj(u.full()) == np.iscomplexobj(a)


@given(spaces(), st.data())
def test_inner_products(space, data):
    (u, a), (v, b) = data.draw(functions(space)), data.draw(functions(space))
    expected = np.vdot(a, along(dict(enumerate(map(gram, space.bases))), b))
    assert_close(u.inner(v), expected, u.norm() * v.norm())
    assert u.norm() == pytest.approx(dense_norm(space, a), rel=1e-11)
    assert np.linalg.norm(u.spectrum()) == pytest.approx(u.norm(), rel=1e-11)


@given(spaces(), st.data(), st.sampled_from([0.5, 0.1, 0.01, 1e-8]))
def test_rounding_keeps_its_tolerance(space, data, tol):
    u, a = data.draw(functions(space))
    for rounded in (u.round(tol), hd.approximate(a, space, tol=tol)):
        assert dense_norm(space, rounded.full() - a) <= (tol + 1e-12) * u.norm()
        assert rounded.max_rank <= 4


@given(spaces(), st.data(), st.sampled_from([0.3, 0.03, 1e-9]))
def test_a_decomposition_knows_its_error(space, data, threshold):
    u, a = data.draw(functions(space))
    v = hd.decompose(a, space, threshold=threshold * u.norm())
    assert_close(v.truncation_error, dense_norm(space, v.full() - a), u.norm(), tol=1e-9)


@given(spaces(), st.data())
def test_queries(space, data):
    u, a = data.draw(functions(space))
    point = [0.3 * basis.nodes[0] + 0.7 * basis.nodes[-1] for basis in space.bases]
    at = {j: basis.interpolation([point[j]]) for j, basis in enumerate(space.bases)}
    sums = {j: basis.weights[None] for j, basis in enumerate(space.bases)}
    size, mass = np.abs(a).max(), along(sums, np.abs(a)).item()
    assert_close(u(*point), along(at, a).item(), size)
    assert_close(u.integrate(), along(sums, a).item(), mass)
    if space.d > 1:
        gone = data.draw(st.sets(st.integers(0, space.d - 1), min_size=1, max_size=space.d - 1))
        kept = [j for j in range(space.d) if j not in gone]
        marginal = along({j: sums[j] for j in gone}, a).squeeze(tuple(gone))
        assert_close(u.marginal(kept).full(), marginal, max(size, mass))
        cut = along({j: at[j] for j in gone}, a).squeeze(tuple(gone))
        assert_close(u.at({j: point[j] for j in gone}).full(), cut, size)


@given(spaces(), st.data())
def test_a_tensor_survives_a_file_and_a_pickle(tmp_path_factory, space, data):
    u, _ = data.draw(functions(space))
    path = tmp_path_factory.getbasetemp() / "random.npz"
    hd.save(path, u)
    for copy in (hd.load(path), pickle.loads(pickle.dumps(u))):
        assert (type(copy), copy.space, copy.ranks) == (type(u), space, u.ranks)
        assert np.array_equal(copy.full(), u.full())


@given(spaces(), st.data())
def test_operators(space, data):
    (u, a), (operator, dense) = data.draw(functions(space)), data.draw(operators(space))
    assert_close(operator(u).full(), dense(a), np.abs(a).max(), tol=1e-9)


@pytest.mark.filterwarnings("ignore::hierdo.ResolutionWarning")
@pytest.mark.parametrize("kind", [None, "StepTruncation", "ProjectorSplitting", "DO", "BO"])
@settings(max_examples=settings().max_examples // 4)
@given(spaces(max_variables=3), st.data())
def test_a_run_meets_its_tolerance(kind, space, data):
    (u, a), (operator, dense) = data.draw(functions(space)), data.draw(operators(space))
    matrix = np.array([dense(e.reshape(a.shape)).ravel() for e in np.eye(a.size)]).T
    end = 1 / max(1, np.linalg.norm(matrix, 2))
    exact = (scipy.linalg.expm(end * matrix) @ a.ravel()).reshape(a.shape)
    options = {} if kind is None else {"propagator": getattr(hd, kind)()}
    run = hd.solve(operator, u.to_tensor(), (0, end), tol=1e-5, **options)
    assert dense_norm(space, run.u[-1].full() - exact) <= 1e-4 * dense_norm(space, exact)
