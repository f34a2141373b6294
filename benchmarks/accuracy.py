"""Check the accuracy that hierdo promises, on the gallery's problems at full size.

    python -m benchmarks.accuracy                  # everything
    python -m benchmarks.accuracy rotors "chain(6)"  # the cases whose names start so

Each case runs in a process of its own, so that its peak memory is its own. It gets ``tol`` and
no other option, unless its name says so.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import hierdo as hd
from hierdo import gallery

ROW = "{:<32}{:>7}{:>9}{:>9}{:>7}{:>6}{:>9}{:>7}  {}"


@dataclass(frozen=True)
class Case:
    """A run, and the largest error allowed: in ``Problem.error``, or by name in ``errors``."""

    name: str
    build: Callable[[], gallery.Problem]
    tol: float
    limit: float | dict[str, float]
    propagator: str | None = None
    unresolved: bool = False
    checks_estimate: bool = False


def named(name: str, tol: float, limit: float | dict[str, float], **keywords: object) -> Case:
    return Case(name, partial(gallery.get, name, **keywords), tol, limit)


def chain_on_halves() -> gallery.Problem:
    return gallery.chain(6, hd.HTTree(6))


CONTRACT = {
    "advection-2d": partial(gallery.advection_2d, paper=False),
    "advection-50d": partial(gallery.advection_50d, paper=False),
    "heat-50d": partial(gallery.heat_50d, paper=False),
    "chain(6)": partial(gallery.chain, 6),
    "chain(6), HTTree": chain_on_halves,
    "chain(20)": partial(gallery.chain, 20),
    "ornstein-uhlenbeck(5)": partial(gallery.ornstein_uhlenbeck, 5),
}
MOMENTS = {"mean": 1e-3, "covariance": 1e-3, "mass": 1e-9}
CASES = [
    *(
        Case(name, build, tol, 10 * tol, checks_estimate=True)
        for name, build in CONTRACT.items()
        for tol in (1e-3, 1e-6, 1e-8)
    ),
    named("chain(100)", 1e-3, MOMENTS),
    named("chain(1000)", 1e-3, MOMENTS),
    named("rotors(10)", 1e-4, 1e-3),
    named("dumbbell", 1e-5, 1e-4),
    Case("advection-4d", partial(gallery.advection_4d, paper=False), 1e-4, 5e-3, unresolved=True),
    named("hamilton-jacobi(20)", 1e-6, 1e-5),
    named("burgers(4)", 1e-6, 1e-5),
    named("reaction(10)", 1e-6, 1e-5),
    named("box(6)", 1e-6, 1e-5),
    named("oscillators(10)", 1e-6, 1e-5),
    Case("burgers(2), DO on an Expansion", gallery.burgers, 1e-6, 1e-5, "DO"),
    Case("burgers(2), BO on an Expansion", gallery.burgers, 1e-6, 1e-5, "BO"),
    named("landau(1)", 1e-5, 0.02),
    named("landau(2)", 1e-5, 0.02),
    named("stiff(3, 32)", 1e-6, 1e-6),
    named("stiff(3, 128)", 1e-6, 1e-6),
]


def run(case: Case) -> tuple[str, bool]:
    """A row of the table, and whether the case kept its limits."""
    problem = case.build()
    start, options = problem.u0, {**problem.options, "tol": case.tol, "progress": False}
    if case.propagator:
        start, options["propagator"] = start.to_expansion(1e-9), getattr(hd, case.propagator)()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # One step first, so that loading the kernels is not timed.
        hd.solve(problem.operator, start, problem.t_span, callback=lambda t, u: True, **options)
        caught.clear()
        clock = time.perf_counter()
        solution = hd.solve(problem.operator, start, problem.t_span, **options)
        seconds = time.perf_counter() - clock
    # Before the reference is computed, which may take more. macOS counts bytes, Linux kibibytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 2 ** (20 if sys.platform == "darwin" else 10)

    notes = sorted({warning.category.__name__ for warning in caught})
    if isinstance(case.limit, dict):
        errors = problem.errors(solution)
        error, passed = errors["solution"], all(errors[k] <= v for k, v in case.limit.items())
        notes += [f"{name} {errors[name]:.1e}" for name in case.limit]
    else:
        error = problem.error(solution)
        passed = error <= case.limit
    if case.checks_estimate and error > case.tol / 100:
        passed &= error / 30 <= solution.error_estimate <= 30 * error
    passed &= case.unresolved == ("ResolutionWarning" in notes)
    figures = f"{case.tol:.0e}", f"{error:.1e}", f"{solution.error_estimate:.1e}"
    costs = solution.stats.steps, max(solution.stats.ranks), f"{seconds:.2f}", f"{megabytes:.0f}"
    verdict = ", ".join(["ok" if passed else "MISSED", *notes])
    return ROW.format(case.name, *figures, *costs, verdict), passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help="run only the cases whose names start so")
    names = tuple(parser.parse_args().names) or ("",)
    for name in names:
        if not any(case.name.startswith(name) for case in CASES):
            known = "; ".join(dict.fromkeys(case.name for case in CASES))
            parser.error(f"no case starts with {name!r}. There are: {known}.")
    print(ROW.format("case", "tol", "error", "estimate", "steps", "rank", "seconds", "MB", ""))
    missed = 0
    for case in (case for case in CASES if case.name.startswith(names)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            try:
                row, passed = process.submit(run, case).result()
            except hd.SolverError as error:
                row, passed = f"{case.name:<32}{case.tol:>7.0e}  FAILED: {error}", False
        print(row, flush=True)
        missed += not passed
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
