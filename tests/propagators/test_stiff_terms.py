"""Stiff nonlinear terms take implicit steps, against exact solutions and SciPy's Radau."""

import logging

import numpy as np
import pytest
import scipy.integrate

import hierdo as hd

D, M, ONE = hd.Derivative, hd.Multiply, hd.Identity()
IMPLICIT = hd.ImplicitRungeKutta()


def relative(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def following(rate, space, square):
    """``u' = g' + rate (g^2 - u^2)``, which ``g = (2 + sin 3t) s(x)`` solves at any rate."""
    shape = hd.product(space, [lambda x: 1 + 0.3 * np.cos(x)] * space.d)
    slope = hd.Coefficient(lambda t: 3 * np.cos(3 * t)) * hd.Source(shape)
    level = hd.Coefficient(lambda t: (2 + np.sin(3 * t)) ** 2) * hd.Source(shape * shape)
    return slope + rate * (level - square), shape


@pytest.mark.parametrize(
    ("tree", "square"),
    [(hd.TTTree(3), hd.Product(1, 1)), (hd.HTTree(4), hd.Product(1, 1)), (None, hd.Map(np.square))],
    ids=["train", "balanced", "map"],
)
def test_a_faster_reaction_takes_no_more_steps(tree, square):
    space = hd.Space([hd.Fourier(12)] * (2 if tree is None else tree.d), tree)

    def steps(rate):
        G, shape = following(rate, space, square)
        solution = hd.solve(G, 2 * shape, (0, 1), tol=1e-4, propagator=IMPLICIT)
        assert relative(solution.u[-1].full(), (2 + np.sin(3)) * shape.full()) < 1e-4
        return solution.stats.steps

    assert steps(1e5) <= 2 * steps(1e2) <= 60


def test_the_default_changes_to_them_and_resumes_bit_for_bit(caplog, tmp_path):
    G, shape = following(3e3, hd.Space([hd.Fourier(12)] * 2), hd.Product(1, 1))
    with caplog.at_level(logging.INFO, "hierdo"):
        whole = hd.solve(G, 2 * shape, (0, 1), tol=1e-4)
    assert "ImplicitRungeKutta takes over" in caplog.text
    assert whole.stats.steps < 150  # Explicit steps would number some 7,000.
    assert relative(whole.u[-1].full(), (2 + np.sin(3)) * shape.full()) < 1e-4

    options = {"tol": 1e-4, "checkpoint": tmp_path / "run.npz", "resume": True}
    for stop in (whole.stats.times[5], whole.stats.times[-3], np.inf):
        resumed = hd.solve(G, 2 * shape, (0, 1), callback=lambda t, u, s=stop: t >= s, **options)
    assert np.array_equal(resumed.u[-1].full(), whole.u[-1].full())


def test_they_work_backwards_in_time():
    G, shape = following(-1e4, hd.Space([hd.Fourier(12)] * 2), hd.Product(1, 1))
    solution = hd.solve(G, 2 * shape, (0, -1), tol=1e-4, propagator=IMPLICIT)
    assert solution.stats.steps < 40
    assert relative(solution.u[-1].full(), (2 - np.sin(3)) * shape.full()) < 1e-4


@pytest.mark.parametrize("n", [8, 20])
def test_a_nonlinear_diffusion_between_moving_walls(n):
    """The pressure of a porous medium, ``u_t = u Laplacian u + |grad u|^2``, stays a paraboloid."""

    def exact(t, x, y):
        return 2 / np.sqrt(1 + 2 * t) - (x * x + y * y) / (4 + 8 * t)

    space = hd.Space([hd.Legendre(n, (0, 1), (hd.Dirichlet(),) * 2)] * 2)
    boundary = {(j, side): exact for j in range(2) for side in ("left", "right")}
    u0 = hd.approximate(lambda *x: exact(0.0, *x), space, tol=1e-12)
    G = hd.Product(1, hd.Laplacian()) + sum(hd.Product(D(j), D(j)) for j in range(2))
    solution = hd.solve(G, u0, (0, 1), tol=1e-5, boundary=boundary, propagator=IMPLICIT)
    assert solution.stats.steps < 40
    assert relative(solution.u[-1].full(), exact(1.0, *np.ix_(*[space.bases[0].nodes] * 2))) < 1e-4


def test_a_fast_equilibrium_between_two_fields():
    """``2 A <-> B``, of which only ``A`` diffuses."""
    rate, basis = 1e4, hd.Fourier(16)
    space, second = hd.Space([basis] * 2), basis.derivative(2)
    a0 = hd.product(space, [lambda x: 1 + 0.08 * np.sin(x)] * 2)

    def slope(t, y):
        a, b = y.reshape(2, 16, 16)
        made = rate * (a * a - b)
        return np.ravel([second @ a + a @ second.T - 2 * made, made])

    start = np.ravel([a0.full(), a0.full() ** 2])
    exact = scipy.integrate.solve_ivp(slope, (0, 1), start, "BDF", rtol=1e-7, atol=1e-9).y[:, -1]
    made = rate * (hd.Product(hd.Field(0), hd.Field(0)) - hd.Field(1))
    G = [hd.Laplacian() - 2 * made, made]
    solution = hd.solve(G, [a0, a0 * a0], (0, 1), tol=1e-4, propagator=IMPLICIT)
    assert solution.stats.steps < 40
    for field, values in zip(solution.u[-1], exact.reshape(2, 16, 16), strict=True):
        assert relative(field.full(), values) < 3e-4


@pytest.mark.parametrize("tol", [3e-2, 1e-2, 1e-4])
@pytest.mark.parametrize(("start", "end"), [(0.32, 1.0), (0.4, 1.0), (0.28, 0.0)])
def test_a_bistable_reaction_ends_on_its_own_side(start, end, tol):
    """The decay that is solved exactly is nearly in balance with the products."""
    G = hd.Laplacian() + 200 * (1.3 * hd.Product(1, 1) - hd.Product(1, 1, 1) - 0.3)
    u0 = hd.product(hd.Space([hd.Fourier(8)] * 2), [start, 1])
    assert hd.solve(G, u0, (0, 0.3), tol=tol).u[-1](1.0, 1.0) == pytest.approx(end, abs=tol)
