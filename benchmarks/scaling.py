"""How time and memory grow with the variables, the rank, the grid, the span and the tolerance."""

import math
import sys
from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy.linalg

import hierdo as hd

from .command import run_parts
from .everyday_cases import stiff
from .measure import (
    Report,
    Run,
    Setup,
    accuracy_aside,
    allocated_peak,
    fixed_steps,
    fresh,
    in_turns,
    random_train,
    ready,
    resident_peak,
)

PROPAGATORS = (hd.StepTruncation, hd.ProjectorSplitting)


def _growth(setups: Mapping[int, Setup], repeats: int) -> float:
    """The time of the second of two runs over that of the first."""
    with accuracy_aside():
        small, large = in_turns(setups, repeats).values()
    return large.seconds / small.seconds


def _exponent(setups: Mapping[int, Setup], repeats: int) -> float:
    """The power of the size that the time of two runs follows."""
    small, large = setups
    return math.log(_growth(setups, repeats), large / small)


def variables(report: Report, repeats: int) -> None:
    for kind in PROPAGATORS:
        setups = {d: fixed_steps(d, 8, steps=2, propagator=kind()) for d in (40, 400)}
        figure = f"{kind.__name__} at rank 8, 400 variables over 40"
        report.at_most(f"{figure}: time", _growth(setups, repeats), 12)
        with accuracy_aside():
            small, large = map(allocated_peak, setups.values())
        report.at_most(f"{figure}: memory", large / small, 12)


def thousand(report: Report, repeats: int) -> None:
    """chain(1000) is long enough to need no repeats, so it runs once."""
    options = {"tol": 1e-3, "progress": False}
    small = in_turns({100: fresh(partial(hd.gallery.chain, 100), **options)}, repeats)[100]
    problem = hd.gallery.chain(1000)
    large = in_turns({1000: ready(problem.solve, **options)}, 1, warm_up=False)[1000]
    errors = problem.errors(large.result)
    report.note("chain(1000) at tol=1e-3: seconds", large.seconds)
    report.at_most("chain(1000): time over chain(100)'s", large.seconds / small.seconds, 25)
    for name, limit in {"mean": 1e-3, "covariance": 1e-3, "mass": 1e-9}.items():
        report.at_most(f"chain(1000): error of the {name}", errors[name], limit)
    report.at_most("chain(1000): peak GB of the process", resident_peak() / 1e9, 2)


def ten_thousand(report: Report, repeats: int) -> None:
    """Means are checked everywhere, and covariances at both ends and in the middle."""
    hd.gallery.chain(100).solve(tol=1e-3, progress=False)
    problems = {d: hd.gallery.chain(d) for d in (1000, 10000)}
    setups = {d: ready(p.solve, tol=1e-3, progress=False) for d, p in problems.items()}
    small, large = in_turns(setups, 1, warm_up=False).values()
    report.note("chain(10000) at tol=1e-3: seconds", large.seconds)
    report.at_most("chain(10000): time over chain(1000)'s", large.seconds / small.seconds, 15)
    # An end is felt only a few variables away, so a short chain has all the exact moments.
    matrix = np.eye(60) - 0.3 * np.eye(60, k=1) + 0.1 * np.eye(60, k=-1)
    flow = scipy.linalg.expm(-matrix)
    rest = scipy.linalg.solve_continuous_lyapunov(matrix, np.eye(60))
    mean, covariance = flow.sum(axis=1) / 2, rest + flow @ (0.4 * np.eye(60) - rest) @ flow.T
    u, means = large.result.u[-1], np.insert(mean, 30, np.full(9940, mean[30]))
    report.at_most("chain(10000): error of the means", np.abs(u.mean() - means).max(), 1e-3)
    errors = [
        u.marginal(range(j, j + 10)).covariance() - covariance[k : k + 10, k : k + 10]
        for j, k in ((0, 0), (5000, 25), (9990, 50))
    ]
    report.at_most("chain(10000): error of the covariances", np.abs(errors).max(), 1e-3)
    report.at_most("chain(10000): peak GB of the process", resident_peak() / 1e9, 2)


def stiffness(report: Report, repeats: int) -> None:
    """Neither a fine grid nor a long rest may cost much."""
    coarse, fine = (stiff(n).solve().stats.steps for n in (32, 256))
    report.at_most("The stiff case, 256 points over 32: steps", fine / coarse, 2)
    build = partial(hd.gallery.chain, 20)
    setups = {t: fresh(build, t_span=(0, t), tol=1e-4, progress=False) for t in (10, 100)}
    report.at_most("chain(20) to t = 100 over t = 10: time", _growth(setups, repeats), 2)


def tolerance(report: Report, repeats: int) -> None:
    problem = hd.gallery.chain(20, n=56, domain=(-7, 7))
    setups = {tol: ready(problem.solve, tol=tol, progress=False) for tol in (1e-6, 1e-8, 1e-10)}
    for tol, timing in in_turns(setups, repeats).items():
        report.note(f"chain(20) on 56 points at tol={tol:g}: seconds", timing.seconds)
        report.at_most("Its error over tol", problem.error(timing.result) / tol, 10)


def binding(report: Report, repeats: int) -> None:
    def bind(d: int) -> hd.Equation:
        x = [0, *map(hd.Coordinate, range(d)), 0]
        drift = [-0.1 * x[j] - x[j + 1] + 0.3 * x[j + 2] for j in range(d)]
        return hd.Equation(hd.FokkerPlanck(drift, 0.5), hd.Space([hd.Fourier(40, (-6, 6))] * d))

    growth = _growth({d: ready(bind, d) for d in (100, 1000)}, repeats)
    report.at_most("Building and binding a chain, 1,000 variables over 100: time", growth, 12)


def rank(report: Report, repeats: int) -> None:
    for kind in PROPAGATORS:
        for pair in ((4, 8), (16, 32)):
            setups = {r: fixed_steps(8, r, steps=1, propagator=kind()) for r in pair}
            figure = f"{kind.__name__}, rank {pair[0]} to {pair[1]}: power of the rank"
            report.note(figure, _exponent(setups, repeats))


def grid(report: Report, repeats: int) -> None:
    for kind in PROPAGATORS:
        setups = {n: fixed_steps(20, 8, steps=4, n=n, propagator=kind()) for n in (40, 160)}
        figure = f"{kind.__name__} at rank 8, 40 points to 160: power of the points"
        report.note(figure, _exponent(setups, repeats))


def product(report: Report, repeats: int) -> None:
    space = hd.Space([hd.Fourier(33)] * 8)

    def setup(r: int) -> Run:
        equation = hd.Equation(hd.Product(hd.Identity(), hd.Derivative(0)), space)
        return partial(equation, 0.0, random_train(space, r), max_rank=r)

    for pair in ((8, 16), (16, 32)):
        power = _exponent({r: partial(setup, r) for r in pair}, repeats)
        report.at_most(f"Rounded Product, rank {pair[0]} to {pair[1]}: power of the rank", power, 4)


if __name__ == "__main__":
    parts = (thousand, ten_thousand, stiffness, tolerance, variables, binding, rank, grid, product)
    sys.exit(run_parts("scaling", __doc__, {part.__name__: part for part in parts}))
