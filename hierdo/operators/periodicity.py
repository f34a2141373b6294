"""Whether a coefficient joins up across the ends of a periodic variable.

If it does not, the period stands in for the whole line, and the solution must stay clear of the
ends. A jump in the slope counts, since ``x**2`` on a symmetric box has no other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ..bases.base import Basis1D

_STEP = 1e-6
# Fractions of the period: three at each end for a value and a slope, and some between for a scale.
_STATIONS = np.r_[0, _STEP, 2 * _STEP, 0.13, 0.31, 0.5, 0.62, 0.83, 1 - 2 * _STEP, 1 - _STEP, 1]
_LINES = 3


def function_breaks(f: Callable[..., Any], bases: Sequence[Basis1D]) -> set[int]:
    """The periodic variables of ``f`` across whose ends it jumps, judged on a few grid lines."""
    periodic = [j for j, basis in enumerate(bases) if basis._periodic]
    if not periodic:
        return set()
    rng = np.random.default_rng(0)
    shape = (len(periodic), _LINES, _STATIONS.size)
    x = [np.broadcast_to(b.nodes[rng.integers(b.n, size=(_LINES, 1))], shape).copy() for b in bases]
    for row, j in enumerate(periodic):
        start, end = bases[j].domain
        x[j][row] = start * (1 - _STATIONS) + end * _STATIONS
    with np.errstate(all="ignore"):
        try:
            flat = np.broadcast_to(f(*(points.ravel() for points in x)), x[0].size)
        except (ValueError, IndexError):
            # A table that ends at the last node, say. Its values on the grid are checked elsewhere.
            return set()
        values = flat.reshape(shape) * 1.0
        slope = np.array([-1.5, 2.0, -0.5]) / _STEP
        jump = np.abs(values[..., 0] - values[..., -1])
        kink = np.abs(values[..., :3] @ slope + values[..., :-4:-1] @ slope)
        scale = np.abs(values).max()
        joins = ((jump <= 1e-6 * scale) & (kink <= 1e-3 * scale)).all(axis=1)
    return {j for j, joined in zip(periodic, joins, strict=True) if not joined}


def values_break(values: np.ndarray) -> bool:
    """Whether nodal values, along the last axis, bend far more at the ends than anywhere else."""
    if values.shape[-1] < 5:
        return False
    bends = np.abs(np.roll(values, 1, -1) - 2 * values + np.roll(values, -1, -1))
    return bool(bends[..., [0, -1]].max() > 4 * bends[..., 1:-1].max() + 1e-8 * abs(values).max())
