"""Tours at a fixed rank, at rest, and on grids that are finer than they need be."""

import numpy as np
import pytest
import scipy.fft

import hierdo as hd

D, M = hd.Derivative, hd.Multiply


@pytest.mark.filterwarnings("ignore::hierdo.AccuracyWarning", "ignore::hierdo.ResolutionWarning")
@pytest.mark.parametrize("options", [{"dt": 0.1}, {"tol": 1e-5}])
@pytest.mark.parametrize("tree", [hd.TTTree(4), hd.HTTree(4)], ids=repr)
def test_a_wave_at_max_rank_keeps_its_norm_and_energy(tree, options):
    problem = hd.gallery.henon_heiles(4, tree)
    solution = problem.solve(t_span=(0, 1.5), max_rank=4, **options)
    errors = problem.errors(solution)
    assert solution.stats.ranks.max() == 4
    assert solution.error_estimate > 1e-3
    assert errors["norm"] < 1e-8
    assert errors["energy"] < 1e-6


def on_the_full_grid(space, end, steps):
    """Henon-Heiles by Strang's splitting with FFTs, extrapolated to fourth order."""
    q = np.ix_(*(basis.nodes for basis in space.bases))
    kinetic = sum(k**2 for k in np.ix_(*(basis.wavenumbers for basis in space.bases))) / 2
    bonds = sum(a * a * b - b**3 / 3 for a, b in zip(q, q[1:], strict=False))
    potential = sum(x**2 for x in q) / 2 + 0.111803 * bonds

    def march(count):
        u = np.exp(-sum((x - 2) ** 2 for x in q) / 2) / np.pi ** (space.d / 4)
        half, drift = np.exp(-0.5j * end / count * potential), np.exp(-1j * end / count * kinetic)
        for _ in range(count):
            u = half * scipy.fft.ifftn(drift * scipy.fft.fftn(half * u))
        return u

    return (4 * march(steps) - march(steps // 2)) / 3


@pytest.mark.filterwarnings("ignore::hierdo.ResolutionWarning", "ignore::hierdo.AccuracyWarning")
@pytest.mark.parametrize(("d", "max_rank"), [(2, None), (4, None), (4, 3)])
def test_henon_heiles_against_the_full_grid(d, max_rank):
    problem = hd.gallery.henon_heiles(d, n=32 if d == 2 else 20)
    solution = problem.solve(t_span=(0, 0.5), tol=1e-4, max_rank=max_rank)
    exact = on_the_full_grid(problem.u0.space, 0.5, 16)
    error = np.linalg.norm(solution.u[-1].full() - exact) / np.linalg.norm(exact)
    assert error < 1e-3 if max_rank is None else 1 / 10 < solution.error_estimate / error < 10


def test_an_exact_rank_at_max_rank_gets_no_warning():
    space = hd.Space([hd.Fourier(8)] * 3)
    u0 = hd.product(space, [np.cos] * 3) + hd.product(space, [np.sin] * 3)
    solution = hd.solve(D(0) @ D(1) @ D(2), u0, (0, 1), tol=1e-8, max_rank=2)
    u = np.cos(1) * u0 + np.sin(1) * (D(0) @ D(1) @ D(2))(u0)
    assert (solution.u[-1] - u).norm() < 1e-7 * u.norm()


def test_a_run_at_rest_takes_long_steps():
    problem = hd.gallery.chain(5)
    short, long = (
        problem.solve(t_span=(0, end), tol=1e-3, propagator=hd.ProjectorSplitting())
        for end in (10, 300)
    )
    assert long.stats.steps <= 2 * short.stats.steps + 4
    assert max(problem.errors(long).values()) < 1e-2


def test_a_finer_grid_takes_the_same_steps_under_a_stiff_coupling():
    coarse, fine = (hd.gallery.stiff(3, n).solve(t_span=(0, 0.5), tol=1e-4) for n in (32, 256))
    assert fine.stats.steps <= coarse.stats.steps + 1
    assert (fine.u[-1].on(coarse.u[-1].space) - coarse.u[-1]).norm() < 1e-3 * coarse.u[-1].norm()


@pytest.mark.parametrize("wave", [1, 20])
def test_a_solution_that_spreads_into_a_fine_grid_is_followed(wave):
    """The coefficient widens the spectrum by degrees, or sends it far out at once."""
    space = hd.Space([hd.Fourier(256), hd.Fourier(8), hd.Fourier(8)])
    u0 = hd.product(space, [1, np.sin, np.sin])
    speed = (lambda x: 20 * np.sin(x)) if wave == 1 else (lambda x: 0.3 * np.sin(wave * x))
    u = hd.solve(M(0, speed) @ D(1), u0, (0, 1), tol=1e-6).u[-1]
    x, y, z = np.ix_(*(basis.nodes for basis in space.bases))
    assert np.abs(u.full() - np.sin(y + speed(x)) * np.sin(z)).max() < 1e-5


@pytest.mark.parametrize("tree", [hd.TTTree(4), hd.HTTree(4)], ids=repr)
def test_steps_shrink_more_slowly_with_tol_than_at_second_order(tree):
    """At second order, four more digits would take a hundred times the steps."""
    problem, splitting = hd.gallery.chain(4, tree, n=56, domain=(-7, 7)), hd.ProjectorSplitting()
    loose, tight = (problem.solve(tol=tol, propagator=splitting) for tol in (1e-6, 1e-10))
    assert tight.stats.steps <= 15 * loose.stats.steps
    assert problem.error(tight) < 1e-9


@pytest.mark.parametrize("rate", [-3e4, 3e4j])
def test_a_large_mean_rate_changes_only_the_scale(rate):
    """Thousands of variables give every node such a rate."""
    space = hd.Space([hd.Fourier(20)] * 4)
    G = 0.3 * hd.Laplacian() + sum(M(j, np.sin) @ D(j + 1) for j in range(3)) / 2
    u0 = hd.product(space, [lambda x: np.exp(np.cos(x) / 2)] * 4)
    plain, shifted = (hd.solve(G + c, u0, (0, 1), dt=0.25, tol=1e-7).u[-1] for c in (0, rate))
    assert shifted.log_norm() - plain.log_norm() == pytest.approx(rate.real, abs=1e-6)
    for _ in range(100):
        shifted = shifted * np.exp(-rate / 100)
    assert (shifted - plain).norm() < 1e-5 * plain.norm()


@pytest.mark.parametrize("tol", [6e-4, 1e-3, 2e-3])
def test_ranks_do_not_follow_the_noise_in_variables_that_nothing_damps(tol):
    """Two noisy oscillators. Their transient needs a rank of 20, and their noise has one of 60."""
    x, v, y, w = map(hd.Coordinate, range(4))
    drift = [v, 0.5 * y - 0.4 * v - 1.5 * x - 0.1 * x**3]
    drift += [w, 0.5 * x - 0.4 * w - 1.5 * y - 0.1 * y**3]
    space = hd.Space([hd.Fourier(64, (-8, 8)), hd.Fourier(40, (-6, 6))] * 2)
    u0 = hd.product(space, [lambda z: np.exp(-z * z) / np.sqrt(np.pi)] * 4)
    solution = hd.solve(hd.FokkerPlanck(drift, [0, 0.4] * 2), u0, (0, 25), tol=tol)
    assert solution.stats.ranks.max() < 40
    assert solution.u[-1].expectation(v**2) == pytest.approx(1, abs=tol)
