"""A linear step by one tour of the tree, and the ranks at which it is taken.

Cost goes as the fourth power of the rank. So a node is opened to the modes that the tolerance
needs, as many again as it last gained, and a spare one, whose weight shows what is left out. On the
way it may get a few more, where the core changes too fast for those (``kernels/selection.py``).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.environments import CROSSING, TreeOperatorArrays
from ..kernels.splitting import DROPPED, LAST, LEFT_OUT, USED, splitting_step
from ..kernels.tour import itinerary
from ..tensors.base import TreeTensor
from ..tensors.blocks import ANY_RANK
from ..tensors.scales import Scaled
from .base import Step, StepControl

TRUNCATION = 0.6  # of the step's tolerance, for what a tour drops
_EMPTY = 0.25  # of the cut: a mode this weak is dropped even where the spare ones are kept
_KRYLOV = 0.03  # of the cut, for each local solve, whose rough errors the backward solves amplify
_KRYLOV_AT_LIMIT = 0.06  # of what max_rank loses at an edge, if that is more
_HARMLESS = 0.03  # of the cut, for what a backward solve leaves undone
_FIRST_GAIN = 3  # modes at each node in the first step, when ranks grow fastest
_LEAST_CHANGE = 30  # times the cut, for a change to earn a mode; nearly all of its error cancels
_ADDED, _ADDED_EVERY = 4, 10  # modes for such changes at a split, and the rank that earns one more
_STRONG = 100  # times the cut, for a mode's weight by Gram-Schmidt to show that it is needed
_STARVED = 3  # times the cut: a node that left out a mode of this weight had too little room
_HOPELESS = 20  # times the cut, from which such a mode fails an adaptive step
_MOST_NOISE = 5e-5  # that max_rank may excuse: a solve changes the norm by its error squared
_ANY_WORK = 2.0**52  # stands for no limit, and leaves the count exact
_PROBE_EVERY = 16  # tours at max_rank, between those that are taken again to see what it costs


class _Result(NamedTuple):
    """A tour's tensor, and for each node the rank that the cut needs and two weights.

    Those are the weight of its last mode if it used all that were opened, or else zero, and that
    of the modes which found no room.
    """

    u: TreeTensor
    needed: np.ndarray
    dropped: float
    last: np.ndarray
    missed: np.ndarray
    work: float


def _once(
    operator: TreeOperatorArrays, u: TreeTensor, h: float, cut: float, only_relaxes: bool,
    control: StepControl, extra: np.ndarray, noise: float, kept_cut: float, max_rank: int | None,
) -> _Result:  # fmt: skip
    """Tour with ``extra`` new modes that may reach ``cut``, and solve well within ``noise``."""
    links, data = u.space.tree._links, u._data.astype(operator[1].dtype, copy=False)
    opened = u._shapes[:, 0] + extra
    added = (_ADDED + u._shapes[:, 0] // _ADDED_EVERY) * (not only_relaxes)
    most = np.maximum(np.minimum(opened + 2 * added, control.max_rank or ANY_RANK), opened)
    error = max(_KRYLOV * cut, _KRYLOV_AT_LIMIT * noise * (noise > cut), 1e-15)
    harmless, keep = 1.0 if only_relaxes else _HARMLESS * cut, min(_EMPTY * cut, kept_cut)
    limits = h, error, harmless, max(keep, 2e-16), _LEAST_CHANGE * noise
    data, shapes, logarithm, report, work = splitting_step(
        links, operator, data, u._shapes, itinerary(links), limits, cut,
        np.array([extra, added, most]), min(control.most_work, _ANY_WORK),
    )  # fmt: skip
    if not math.isfinite(logarithm):
        raise FloatingPointError("the splitting is unstable")
    # The tour ends with a solve at the root, which returns a core of norm one.
    norm = Scaled.exp(logarithm)
    data[: shapes[0, 1] * shapes[0, 2]] *= norm.mantissa
    v = TreeTensor(u.space, data, shapes, u._exponent + norm.exponent)
    needed, dropped = shapes[:, 0], 0.0
    # At max_rank every mode may be far above the cut, and the singular values of no use.
    if (
        max_rank
        or (report[USED, 1:] < needed[1:]).any()
        or (report[LAST, 1:] < _STRONG * cut).any()
    ):
        v, spectra, dropped = v._cut(max(kept_cut, 1e-15), max_rank)
        needed = np.maximum((np.cumsum(spectra[:, ::-1] ** 2, axis=1) > cut**2).sum(axis=1), 1)
    dropped = math.sqrt(dropped**2 + report[DROPPED].sum())
    # A node whose neighbours could not carry all its modes was not short of room.
    last = np.where(report[USED] < opened, 0.0, report[LAST])
    return _Result(v, needed, dropped, last, np.minimum(last, report[LEFT_OUT]), work)


def tour(
    operator: TreeOperatorArrays, u: TreeTensor, h: float, control: StepControl, *,
    only_relaxes: bool = False,
) -> Step:  # fmt: skip
    """Advance ``u`` by ``h``. With adaptive steps, the result keeps its spare modes.

    If a node used up all its new modes, and more were on offer, a fixed step is taken again with
    more. An adaptive one is not, since its error shows that, and a shorter step costs less.
    A node at ``max_rank`` gets no mode, and so loses none: that keeps a wave's norm and energy.
    A tour that ``only_relaxes`` is stable at any length, and right only in the slowest motion.
    """
    if u._root_norm == 0:
        return Step(u)
    ranks, memory, limit = u._shapes[:, 0], control.memory, control.max_rank or ANY_RANK
    before = np.minimum(memory.get("needed", ranks), ranks)
    gained = memory.get("gained", np.maximum(operator[3] - CROSSING, _FIRST_GAIN))
    spare = 1 + only_relaxes * before // _ADDED_EVERY
    extra, most = np.maximum(before + gained + spare - ranks, 0), np.maximum(limit - ranks, 0)
    count, loss_rate = memory.get("at max_rank", np.zeros(2)).tolist()
    cut = max(TRUNCATION * u._edge_share(control.tol or 0.0), 1e-15)
    noise = max(cut, min(u._edge_share(loss_rate * abs(h)), _MOST_NOISE))
    kept_cut = _EMPTY * cut if control.adaptive and not only_relaxes else cut
    once, work = functools.partial(_once, operator, u, h, cut, only_relaxes, control), 0.0
    while True:
        extra = np.minimum(extra, most)
        result = once(extra, noise, kept_cut, None)
        work, missed = work + result.work, np.where(extra < most, result.missed, 0.0)
        if control.adaptive or missed.max() <= _STARVED * noise:
            break
        extra = np.where(missed > _STARVED * noise, 2 * extra + 1, extra)
    if missed.max() > _HOPELESS * noise and not only_relaxes:
        raise FloatingPointError("the ranks grow faster than they can be opened")
    needed, is_full = result.needed, result.last > cut
    # The first mode that had no room would have been a few times weaker than the last that had.
    left_out = np.linalg.norm(np.minimum(missed[is_full] / _STARVED, noise))
    error = math.hypot(result.dropped, left_out, _KRYLOV * (control.tol or 0.0))
    # Modes come in groups, so a gain is remembered for a while.
    gained = np.maximum(needed - before, memory.get("gained", 0) // 2)
    memory = {"needed": needed, "gained": gained}
    is_pinned = is_full & (extra == most) & (result.missed > 0)
    if is_pinned.any():
        if count == 0 or count % _PROBE_EVERY == _PROBE_EVERY // 4:
            probe = once(extra + is_pinned, noise, 0.0, limit)
            loss_rate, work = probe.dropped / abs(h), work + probe.work
        error = math.hypot(error, loss_rate * h)
        memory["at max_rank"] = np.array([count + 1, loss_rate])
    return Step(result.u, None, error, memory, work)
