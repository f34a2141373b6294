"""What all benchmarks share: timing in turns, peak memory, and figures beside their limits."""

import contextlib
import gc
import statistics
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (threadpoolctl can only limit a BLAS that is already loaded)
from threadpoolctl import threadpool_limits

import hierdo as hd

Key = TypeVar("Key")
Run = Callable[[], Any]
Setup = Callable[[], Run]
"""Does what is not to be timed, and returns what is."""

TOLERANCES = [float(f"{digit}e-{k}") for k in range(1, 11) for digit in (3, 1)]
"""The values of ``tol`` that hierdo may be given, loosest first."""


@dataclass(frozen=True)
class Timing:
    """The median time of a run, and what it last returned."""

    seconds: float
    result: Any


def ready(function: Callable[..., Any], *args: Any, **keywords: Any) -> Setup:
    """The setup of a call that needs none."""
    return lambda: partial(function, *args, **keywords)


def fresh(build: Callable[[], hd.gallery.Problem], **options: Any) -> Setup:
    """The setup of a solve, on a new problem each time so that no run inherits a binding."""
    return lambda: partial(build().solve, **options)


def timed(setup: Setup) -> Timing:
    """Time one run."""
    run = setup()
    gc.collect()
    start = time.perf_counter()
    result = run()
    return Timing(time.perf_counter() - start, result)


def in_turns(setups: Mapping[Key, Setup], repeats: int, warm_up: bool = True) -> dict[Key, Timing]:
    """Time several runs in rotation, so that a change in the machine's load meets them all."""
    if warm_up:
        for setup in setups.values():
            setup()()
    rounds = [{key: timed(setup) for key, setup in setups.items()} for _ in range(repeats)]
    return {
        key: Timing(statistics.median(each[key].seconds for each in rounds), last.result)
        for key, last in rounds[-1].items()
    }


def allocated_peak(setup: Setup) -> int:
    """The most bytes that one run holds at a time, in Python, NumPy and numba allocations."""
    run = setup()
    gc.collect()
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_peak() -> int:
    """The most bytes that this whole process has held so far, libraries included."""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Hold every BLAS and OpenMP library that is loaded to one thread."""
    return threadpool_limits(1)


@contextlib.contextmanager
def accuracy_aside() -> Iterator[None]:
    """Silence hierdo's warnings, for runs whose rank is capped on purpose or whose tol is a try."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hd.AccuracyWarning)
        warnings.simplefilter("ignore", hd.ResolutionWarning)
        yield


@dataclass(frozen=True)
class Trial:
    """A warm solve that was given ``tol`` alone."""

    tol: float
    error: float
    seconds: float


def tighten(build: Callable[[], hd.gallery.Problem], target: float) -> list[Trial]:
    """Solve at each of `TOLERANCES` in turn, until the true error is at most ``target``."""
    problem, trials = build(), []
    with accuracy_aside():
        problem.solve(tol=1e-3, progress=False)
        for tol in TOLERANCES:
            timing = timed(fresh(build, tol=tol, progress=False))
            trials.append(Trial(tol, problem.error(timing.result), timing.seconds))
            if trials[-1].error <= target:
                return trials
    raise SystemExit(f"No tol down to {TOLERANCES[-1]:g} takes {problem.name} to {target:g}.")


def random_train(space: hd.Space, rank: int) -> hd.TreeTensor:
    """A seeded function on a train, with the given rank wherever the grid allows it."""
    rng = np.random.default_rng(0)
    ranks = [1, *[rank] * (space.d - 1), 1]
    shapes = zip(ranks[:-1], space.shape, ranks[1:], strict=True)
    cores = [rng.standard_normal(shape) / np.sqrt(shape[0] * shape[1]) for shape in shapes]
    return hd.from_cores(space, cores).round(1e-14)


def fixed_steps(d: int, rank: int, steps: int, n: int = 40, **options: Any) -> Setup:
    """The setup of a few short steps of chain(d)'s equation, from a start of the given rank."""

    def setup() -> Run:
        problem = hd.gallery.chain(d, n=n)
        start, dt = random_train(problem.u0.space, rank), 1e-4
        settings = {"dt": dt, "max_rank": rank, "progress": False, **options}
        return partial(hd.solve, problem.operator, start, (0, steps * dt), **settings)

    return setup


class Report:
    """A Markdown table of figures beside their limits, printed a row at a time."""

    def __init__(self) -> None:
        self.missed = False
        print(row("Figure", "Measured", "Limit", "Verdict"), row(*["---"] * 4), sep="\n")

    def note(self, figure: str, measured: float | str) -> None:
        """A figure that has no limit."""
        text = measured if isinstance(measured, str) else f"{measured:.3g}"
        print(row(figure, text, "", ""), flush=True)

    def at_most(self, figure: str, measured: float, limit: float) -> None:
        self._judge(figure, measured, f"at most {limit:g}", measured <= limit)

    def at_least(self, figure: str, measured: float, limit: float) -> None:
        self._judge(figure, measured, f"at least {limit:g}", measured >= limit)

    def _judge(self, figure: str, measured: float, limit: str, met: bool) -> None:
        self.missed |= not met
        print(row(figure, f"{measured:.3g}", limit, "met" if met else "MISSED"), flush=True)


def row(*cells: str) -> str:
    """One line of a Markdown table."""
    return f"| {' | '.join(cells)} |"
