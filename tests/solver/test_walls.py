"""Boundary conditions and their data, against exact solutions."""

import numpy as np
import pytest

import hierdo as hd

X, D, ONE = hd.Coordinate, hd.Derivative, hd.Identity()


def error(u, f):
    exact = hd.approximate(f, u.space, tol=1e-13)
    return (u - exact).norm() / exact.norm()


def wave(t, x, y):
    return np.exp(-1.25 * t) * np.cos(x + y / 2 + 0.5)


def wave_slope(t, x, y):
    return -np.exp(-1.25 * t) * np.sin(x + y / 2 + 0.5)


def mixed_walls(n=12):
    first = hd.Legendre(n, (2, 3), bc=(hd.Dirichlet(), hd.Robin(2, 0.5)))
    second = hd.Legendre(n, (-1, 0.5), bc=(hd.Neumann(), hd.Dirichlet()))
    boundary = {
        (0, "left"): wave,
        (0, "right"): lambda *p: 2 * wave(*p) + 0.5 * wave_slope(*p),
        (1, "left"): lambda *p: wave_slope(*p) / 2,
        (1, "right"): wave,
    }
    return hd.approximate(lambda *x: wave(0, *x), hd.Space([first, second]), tol=1e-13), boundary


def test_every_kind_of_wall_follows_moving_data_in_steps_that_ignore_the_grid():
    steps = []
    for n in (12, 30):
        u0, boundary = mixed_walls(n)
        solution = hd.solve(hd.Laplacian(), u0, (0, 1), tol=1e-6, boundary=boundary)
        assert error(solution.u[-1], lambda *x: wave(1, *x)) < 1e-5
        steps.append(solution.stats.steps)
    assert steps[1] <= 2 * steps[0] < 60


@pytest.mark.parametrize("propagator", [hd.DO(), hd.BO(), hd.ProjectorSplitting()], ids=repr)
def test_every_propagator_takes_wall_data(propagator):
    u0, boundary = mixed_walls(8)
    u0 = u0 if isinstance(propagator, hd.ProjectorSplitting) else u0.to_expansion(1e-10)
    u = hd.solve(
        hd.Laplacian(), u0, (0, 0.02), tol=1e-4, boundary=boundary, propagator=propagator
    ).u[-1]
    assert type(u) is type(u0)
    assert error(u, lambda *x: wave(0.02, *x)) < 1e-3


def test_a_nonlinear_term_and_a_variable_coefficient_between_walls():
    """u = (x + y) / (1 + 2 t) solves u_t = -u (u_x + u_y) + a(y) u_xx + u_yy."""
    space = hd.Space([hd.Legendre(8, (0, 1), bc=(hd.Dirichlet(), hd.Dirichlet()))] * 2)
    operator = hd.Laplacian() + 0.5 * X(1) @ D(0, 2) - hd.Product(ONE, D(0) + D(1))
    data = {
        (j, side): lambda t, x, y: (x + y) / (1 + 2 * t)
        for j in (0, 1)
        for side in ("left", "right")
    }
    solution = hd.solve(operator, hd.approximate(np.add, space), (0, 0.5), tol=1e-5, boundary=data)
    assert error(solution.u[-1], lambda x, y: (x + y) / 2) < 1e-4
    assert solution.stats.steps < 100


@pytest.mark.filterwarnings("ignore::hierdo.ResolutionWarning")
def test_a_start_that_contradicts_constant_data_is_projected_and_reaches_the_steady_state():
    space = hd.Space([hd.Legendre(16, (0, 1), bc=(hd.Dirichlet(), hd.Dirichlet()))])
    with pytest.warns(hd.AccuracyWarning, match="contradicts"):
        solution = hd.solve(D(0, 2), hd.product(space, [0]), (0, 3), boundary={(0, "right"): 2})
    assert solution.u[0](1.0) == pytest.approx(2)
    assert error(solution.u[-1], lambda x: 2 * x) < 1e-5


def test_a_long_decay_between_walls_keeps_its_relative_accuracy():
    space = hd.Space([hd.Legendre(20, (0, np.pi), bc=(hd.Dirichlet(), hd.Dirichlet()))] * 3)
    u0 = hd.product(space, [np.sin] * 3)
    u = hd.solve(hd.Laplacian(), u0, (0, 1000)).u[-1]
    assert u.log_norm() - u0.log_norm() == pytest.approx(-3000, abs=1e-6)


def test_reflecting_walls_under_a_coupled_drift_keep_the_mass_and_reach_the_gibbs_density():
    space = hd.Space([hd.Legendre(14, (0, 1)), hd.Legendre(18)])
    operator = hd.FokkerPlanck([X(1) - 1, X(0) - 2 * X(1)], diffusion=1.0)
    gibbs = hd.approximate(lambda x, y: np.exp(x * y - x - y**2), space)
    start = gibbs * hd.product(space, [1, lambda y: 2 + np.sin(np.pi * y / 2)])
    u = hd.solve(operator, start / start.integrate(), (0, 5), tol=1e-4).u[-1]
    assert u.integrate() == pytest.approx(1, abs=1e-12)
    assert (u - gibbs / gibbs.integrate()).norm() < 1e-4 * u.norm()


@pytest.mark.parametrize(
    ("boundary", "error", "words"),
    [
        ({(0, "right"): 1.0}, ValueError, "right end of variable 0.*no condition"),
        ({(3, "left"): 1.0}, ValueError, "variable 3"),
        ({(0, "top"): 1.0}, ValueError, "left.*right"),
        ({(0, "left"): "1"}, TypeError, "must be a number"),
        ({(0, "left"): lambda t, x: np.nan * x}, ValueError, r"boundary\[\(0, 'left'\)\]"),
        ([1.0], TypeError, "dict"),
    ],
)
def test_bad_data_is_named(boundary, error, words):
    u0 = hd.product(hd.Space([hd.Legendre(6, bc=(hd.Dirichlet(), None))]), [lambda x: 1 + x])
    with pytest.raises(error, match=words):
        hd.solve(-D(0), u0, (0, 1), boundary=boundary)
