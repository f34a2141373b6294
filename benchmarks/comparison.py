"""Run hierdo and its peers on the same grid, with the same matrices and the same error measure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

import hierdo as hd

from .measure import Setup, Trial, allocated_peak, fresh, in_turns, one_thread, tighten
from .peers.settings import PEERS
from .peers.train import chain_train

OURS = "hierdo"


@dataclass(frozen=True)
class Entry:
    """One library's run: its true error, median time and peak of allocated bytes."""

    settings: Mapping[str, float]
    error: float
    seconds: float
    peak: int


@dataclass(frozen=True)
class Comparison:
    """All runs on chain(d) for one error, why any peer is absent, and each tol that was tried."""

    d: int
    target: float
    entries: dict[str, Entry]
    absent: dict[str, str]
    trials: list[Trial]

    @property
    def fastest_peer(self) -> str | None:
        """The fastest of the peers that reached the target."""
        seconds = {
            name: entry.seconds
            for name, entry in self.entries.items()
            if name != OURS and entry.error <= self.target
        }
        return min(seconds, key=seconds.__getitem__, default=None)


def compare(
    d: int, targets: Sequence[float], peers: Sequence[str], repeats: int, slow: bool
) -> Iterator[Comparison]:
    """Yield a comparison on chain(d) for each target error."""
    build = partial(hd.gallery.chain, d)
    problem = build()
    train = chain_train(problem)
    with one_thread():
        trials = tighten(build, min(targets))
    for target in targets:
        tol = next(trial.tol for trial in trials if trial.error <= target)
        settings: dict[str, Mapping[str, float]] = {OURS: {"tol": tol}}
        setups: dict[str, Setup] = {OURS: fresh(build, tol=tol, progress=False)}
        drivers, absent = {}, {}
        for peer in (PEERS[name] for name in peers):
            if reason := peer.reason_to_skip(d, target, slow):
                absent[peer.title] = reason
                continue
            driver = drivers[peer.title] = peer.driver()
            chosen = settings[peer.title] = peer.settings[d, target]
            setups[peer.title] = partial(driver.prepare, train, **chosen)
        with one_thread():
            for name, driver in drivers.items():
                # The same code on three variables loads and compiles all that the solve needs.
                driver.prepare(chain_train(hd.gallery.chain(3)), **settings[name])()
            # Tracing slows a run, so memory has a run of its own, which also warms the caches.
            peaks = {name: allocated_peak(setup) for name, setup in setups.items()}
            timings = in_turns(setups, repeats, warm_up=False)
        entries = {}
        for name, timing in timings.items():
            if name in drivers:
                error = _train_error(problem, drivers[name].cores(timing.result))
            else:
                error = problem.error(timing.result)
            entries[name] = Entry(settings[name], error, timing.seconds, peaks[name])
        yield Comparison(d, target, entries, absent, trials)


def _train_error(problem: hd.gallery.Problem, cores: list[np.ndarray]) -> float:
    if not all(np.isfinite(core).all() for core in cores):
        return np.inf
    return problem.error(hd.from_cores(problem.u0.space, cores))
