"""Cross approximation to a tolerance: sweeps, checks, and the decision to stop."""

import math
from typing import NamedTuple

import numpy as np

from .audit import Audit, audit
from .blocks import EPSILON
from .oracles import BudgetSpent, Oracle
from .skeleton import Sweep, root_weights
from .tree_tensor import TreeTensor

_PATIENCE = 4  # sweeps without progress
_MAX_SWEEPS = 60


class Outcome(NamedTuple):
    """An approximation, its relative error, and why it stopped short of the tolerance if it did."""

    tensor: TreeTensor
    error: float
    reason: str | None = None


def attainable(d: int) -> float:
    """The relative error under which rounding may keep a cross approximation from going."""
    return 32 * EPSILON * d


def cross(
    oracle: Oracle,
    guide: TreeTensor,
    peaks: np.ndarray,
    tol: float,
    max_rank: int | None,
    generator: np.random.Generator,
    *,
    thorough: bool,
) -> Outcome:
    """Sweep until the result is within ``tol``, or can get no better. It is not yet rounded.

    Args:
        oracle: The function. `BudgetSpent` gets through only if not one sweep could be made.
        guide: A tensor whose pivots are a good start.
        peaks: Grid points ``(count, d)`` that every sweep must look at.
        tol: The relative error wanted.
        max_rank: The rank that the result will be rounded to.
        generator: The source of all random choices.
        thorough: Check at more points, and ask two sweeps in a row to agree in the space's norm.
            That also sees errors in far tails and in derivatives, which few points do.
    """
    space = oracle.space
    count = min(512 if thorough else 96, max(16, oracle.budget // 64))
    # Spare modes let the final rounding choose the best ones.
    cap = 2**31 if max_rank is None else max_rank + max(4, max_rank // 2)
    cut, goal = tol / (4 * math.sqrt(2 * space.d)), max(tol, attainable(space.d))
    guide = _without_derivatives(guide)
    best: Outcome | None = None
    previous: TreeTensor | None = None
    idle, reason = 0, f"it had not converged after {_MAX_SWEEPS} sweeps"
    try:
        found = audit(oracle, guide, count, generator)
        for _ in range(_MAX_SWEEPS):
            probes = _probes(peaks, found, guide.max_rank)
            sweep = Sweep(oracle, guide, probes, cut, cap, found.log_norm, generator)
            result = sweep.run()
            found = audit(oracle, result, count, generator)
            tensor, error = _with_derivatives(result), found.error
            if thorough or any(basis.sobolev for basis in space.bases):
                change = 1.0 if previous is None else tensor._distance(previous)
                error, previous = max(error, change / 2), tensor
            print(f"  sweep r={result.max_rank} sampled={found.error:.1e} err={error:.1e} cut={cut:.0e} starved={sweep.starved} evals={oracle.evaluations}") if DEBUG else None
            if error <= goal:
                return Outcome(tensor, error, None if error <= tol else "rounding errors prevail")
            growing = result.size > 1.1 * guide.size
            progress = best is None or error < 0.7 * best.error or (growing and error > 1e-2)
            idle = 0 if progress else idle + 1
            if best is None or error < best.error or best.error >= 0.5:
                best = Outcome(tensor, error)
            if sweep.capped and (idle > 0 or not growing):
                reason = f"max_rank={max_rank} is too low"
                break
            if idle == _PATIENCE:
                reason = "more sweeps did not help, so the function may be noisy or not smooth"
                break
            if not (sweep.starved or growing) and found.error > goal / 4 or not progress:
                cut /= 4
            if result._root_norm:
                guide = result
    except BudgetSpent:
        if best is None:
            raise
        reason = f"the budget of {oracle.budget:,} evaluations ran out"
    assert best is not None
    return best._replace(reason=reason)

DEBUG = False

def _probes(peaks: np.ndarray, found: Audit, rank: int) -> np.ndarray:
    """The points for a sweep's new columns: enough of them to double the rank."""
    return np.concatenate([peaks, found.probes[: 12 + rank]])


def _without_derivatives(u: TreeTensor) -> TreeTensor:
    """``u`` with its leaves in the frames of `root_weights`, in which the sweeps work."""
    bases = u.space.bases
    if not any(basis.sobolev for basis in bases):
        return u
    roots = root_weights(u.space)
    return u._map_leaves({j: roots[j][:, None] * b._unframe for j, b in enumerate(bases)})


def _with_derivatives(u: TreeTensor) -> TreeTensor:
    """The inverse of `_without_derivatives`."""
    bases = u.space.bases
    if not any(basis.sobolev for basis in bases):
        return u
    roots = root_weights(u.space)
    return u._map_leaves({j: basis._frame / roots[j] for j, basis in enumerate(bases)})
