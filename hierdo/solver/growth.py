"""A cheap guess at how much an equation amplifies errors, relative to its solution.

It errs on the high side, and only decides whether ``twins.py`` measures the amplification.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..operators.bound.bands import graded_modes
from ..operators.bound.terms import Terms
from ..operators.nonlinear import Source
from ..tensors.base import TensorFunction, TreeTensor
from ..tensors.sums import compress
from .account import ROUNDING
from .control import RunState

_SMOOTH_MODES = 16  # among which non-normal growth is sought; between rough ones it is an artefact
_TRIPLES = 12  # of neighbouring modes across the spectrum, whose own growth is looked at
_AT_ONCE = 3  # variables in which one error can differ from the solution; it shares the rest's fate
_STEEP = 5  # the logarithm of a fall in one step, from which its start is rated as well
_NUDGE = 1e-2  # the relative change of the solution by which nonlinear terms are differentiated
_FIRST_RATING, _RATING_GAP = 7, 1.4  # a step, and the factor to the next: each costs half a step
_FIRST_NONLINEAR = 2  # that step if rates change with the solution; near a balance, steps are long
_MATRIX_ERROR = 0.3  # of what cancels, in units of rounding: entries err by a few, in either sign


class Rates(NamedTuple):
    """What the equation does near one solution, per unit of time."""

    growth: float
    """The fastest growth of an error. `weight` times that of the solution is to be taken off."""
    fastest: float
    """The norm of the linear terms. An exponential of them loses digits in proportion."""
    cancelled: float
    """The size of the products that cancel when they are applied to the solution."""


def follow_growth(
    terms: Terms, old: RunState, new: RunState, before: TensorFunction, after: TensorFunction,
    elapsed: float, is_target: bool, solution: Callable[[float, TensorFunction], TreeTensor],
) -> None:  # fmt: skip
    """Enter a step of the unknown in ``new``. ``solution`` gives the user's function from it."""
    h, sign = abs(new.t - old.t), math.copysign(1.0, new.t - old.t)
    first, last = (
        u.log_norm() if state.log_floor is None else max(u.log_norm(), state.log_floor)
        for u, state in ((before, old), (after, new))
    )
    new.time_since_rated += h
    new.log_growth += h * new.error_growth_rate + weight(terms) * (first - last)
    if not math.isfinite(first - last):  # Zero has no error.
        new.log_growth = new.time_since_rated = 0.0
    soonest = _FIRST_RATING if terms.binding.degrees <= {0, 1} else _FIRST_NONLINEAR
    is_due = new.steps >= max(soonest, _RATING_GAP * new.rated_at_step + 2)
    if is_due or (is_target and new.time_since_rated > elapsed / 2):
        u = solution(new.t, after)
        growth, new.fastest_rate, cancelled = linear_rates(terms, new.t, u, sign)
        if h > elapsed / 4 and (1 - weight(terms)) * (first - last) > _STEEP:
            # The mode that fell so far in this long step may be gone by its end.
            earlier = linear_rates(terms, old.t, solution(old.t, before), sign).growth
            new.log_growth += h * max(earlier - growth, 0.0)
        if terms.binding.opaque_pieces:
            growth += nonlinear_rate(terms, new.t, u, solution(old.t, before), sign)
        since = new.time_since_rated * (0.5 if new.rated_at_step else 1.0)
        new.log_growth += since * (growth - new.error_growth_rate)
        new.error_growth_rate, new.rated_at_step, new.time_since_rated = growth, new.steps, 0.0
        lasts = elapsed if growth >= 0 or terms.binding.is_linear else min(elapsed, -1 / growth)
        new.errors = replace(new.errors, matrices=_MATRIX_ERROR * ROUNDING * cancelled * lasts)
    if new.rated_at_step:  # The largest growth is that of an error made just now, or earlier.
        new.log_growth = max(new.log_growth, 0.0)


def weight(terms: Terms) -> float:
    """How much of a fall in the solution's norm counts.

    In many variables, linear terms lower it by a product of factors, and an error escapes only a
    few of those. Sources and nonlinear terms can cancel the whole solution.
    """
    return 1.0 if terms.has_remainder else min(1.0, _AT_ONCE / terms.space.d)


def linear_rates(terms: Terms, t: float, u: TreeTensor, sign: float) -> Rates:
    """The rates of the linear terms, in the direction ``sign`` of time.

    Each variable is changed alone, with the others held at their leading modes.
    """
    # Forwards, the generator of a Markov process brings no two densities further apart.
    is_markov = terms.operator._moves_density()
    if not terms.binding.linear_pieces or (sign > 0 and is_markov and terms.conserves_mass):
        return Rates(0.0, 0.0, 0.0)
    modes, subspaces = leading_modes(u), terms.walls.subspaces
    if is_coupled := terms.has_coupling or not terms.is_alone:
        matrices = terms.linear.mean_field(t, [mode.conj() for mode in modes], modes)
    else:
        matrices = dict(terms.kronecker.matrices)
    known: dict[int, tuple[float, np.ndarray, float]] = {}
    rows = []
    for j, matrix in matrices.items():
        if id(matrix) not in known:
            best = _fastest_growth(sign * matrix, graded_modes(u.space.bases[j], subspaces.get(j)))
            known[id(matrix)] = best, (sizes := np.abs(matrix)), sizes.sum(axis=0).max()
        (best, sizes, norm), mode, size = known[id(matrix)], modes[j], np.abs(modes[j])
        own = sign * np.vdot(mode, matrix @ mode).real
        rows.append((own, max(best - own, 0.0), norm, size @ sizes @ size))
    owns, gaps, norms, cancelled = np.reshape(rows, (-1, 4)).T
    # Each mean field holds all the terms, and each matrix of a Kronecker sum only its own.
    own = owns[0] if is_coupled else owns.sum()
    growth = np.sort(gaps)[-_AT_ONCE:].sum() + weight(terms) * own
    return Rates(float(growth), float(norms.max(initial=0)), float(cancelled.max(initial=0)))


def _fastest_growth(matrix: np.ndarray, rows: np.ndarray) -> float:
    """The largest growth rate of the norm of any smooth function, or of one of the ``rows``."""
    hermitian = (matrix + matrix.conj().T) / 2
    if not np.abs(hermitian).max() > 1e3 * ROUNDING * np.abs(matrix).max():
        return 0.0
    smooth = rows[: min(_SMOOTH_MODES, len(rows) // 2 + 1)]
    # Aliasing makes the finest waves grow and decay by turns, so growth must be shared by three.
    firsts = np.arange(len(rows) - 3, -1, -max(2, len(rows) // _TRIPLES))
    rough = rows[(firsts[:, None] + np.arange(3)).ravel()]
    alone = np.einsum("ij,ij->i", rough @ hermitian, rough).real.reshape(-1, 3)
    shared = alone.min(axis=1).max(initial=-math.inf)
    return max(np.linalg.eigvalsh(smooth @ hermitian @ smooth.T)[-1], shared)


def leading_modes(u: TreeTensor) -> list[np.ndarray]:
    """Each variable's strongest mode, as a unit vector in its frame."""
    if u._root_norm == 0:
        return [np.full(n, n**-0.5) for n in u.space.shape]
    if u.max_rank == 1 and u.space.d > 1:
        cores = u._cores
        return [cores[leaf].ravel() for leaf in u.space.tree._leaf_of]
    return [modes[:, 0] / np.linalg.norm(modes[:, 0]) for modes in u._weighted_modes()]


def nonlinear_rate(terms: Terms, t: float, u: TreeTensor, before: TreeTensor, sign: float) -> float:
    """How fast the other terms make an error grow along ``u``, or along its last change."""
    pieces = terms.binding.opaque_pieces
    if u._root_norm == 0 or all(isinstance(piece.operator, Source) for piece in pieces):
        return 0.0

    def value(v: TreeTensor) -> TreeTensor:
        summands = terms.binding.opaque_summands(t, v, _NUDGE**2)
        return compress(summands, v, _NUDGE**2)[0]

    rates = []
    try:
        here = value(u)
        for direction in (u, u._plus(before._scaled(-1.0))._truncate(0.3)[0]):
            if 1e-13 < (size := u._relative_size(direction)) < math.inf:
                # Backwards along the path, where the terms are known to be defined.
                nudge = direction._scaled(-_NUDGE / size)
                change = [nudge._overlap(v) for v in (value(u._plus(nudge)), here)]
                after, at_u = (part.over(nudge._overlap(nudge)).real for part in change)
                rates.append(sign * (after - at_u))
    except FloatingPointError:
        pass
    return max(filter(math.isfinite, rates), default=0.0)
