"""The modes that a tour leaves behind: those of the core, and those of its rate of change.

An edge's backward solve undoes the node's forward solve only as far as the modes hold the path of
that solve. The error of the splitting is what is left over. So a few modes from ``H core`` lower it
by a factor that grows with their number, as a higher order would.
"""

import math

import numpy as np

from .linalg import ADJOINT, PLAIN, Array, assign, axpy, dot, energy, gemm, norm, rescale
from .runtime.compile import inner, no_refcount

_KEPT = 0.5  # Of a vector's length: if a projection leaves less, rounding calls for another.
_LOST = 1e-12  # If it leaves less than this, the vector was in the span but for rounding.


@no_refcount
def _remove(row: Array, modes: Array, first: int, last: int) -> None:
    """Take some orthonormal modes out of a row, one after the other."""
    for i in range(first, last):
        mode = modes[i * row.size : (i + 1) * row.size]
        axpy(-dot(mode, row), mode, row)


@no_refcount
def _extend(
    rows: Array, energies: Array, modes: Array, rank: int, most: int, least: float, spare: int
) -> tuple[int, float, float]:
    """Add modes by pivoted Gram-Schmidt, until what they miss of the rows has the norm ``least``.

    Up to ``spare`` more follow. ``rows`` must be orthogonal to the ``rank`` modes so far, and are
    used up. ``energies`` has room for a number a row. Returns the rank, the norm that is missed,
    and the last mode's weight.
    """
    count, size, done, weight = energies.size, rows.size // energies.size, rank, 0.0
    while True:
        best, total = 0, 0.0
        for i in range(count):
            row = rows[i * size : (i + 1) * size]
            _remove(row, modes, done, rank)
            energies[i] = energy(row)
            best, total = i if energies[i] > energies[best] else best, total + energies[i]
        spare -= total <= least * least
        if rank >= most or spare < 0 or not total > 1e-200:
            return rank, math.sqrt(total), weight
        mode, done, weight = modes[rank * size : (rank + 1) * size], rank, math.sqrt(energies[best])
        count -= 1
        assign(rows[best * size : (best + 1) * size], mode)
        assign(rows[count * size : (count + 1) * size], rows[best * size :])
        length = weight
        for _ in range(3):
            rescale(1.0 / length, mode)
            _remove(mode, modes, 0, rank)
            length = norm(mode)
            if length > _KEPT or length < _LOST:
                break
        if length > _KEPT:
            rescale(1.0 / length, mode)
            rank += 1


@inner
def select(
    core: Array, change: Array, keep: float, least: float, extra: int, most: int
) -> tuple[Array, Array, float, int, float]:
    """Factor a core of norm one, its open leg first, into a bond and flat orthonormal modes.

    The modes miss ``keep`` of the core at most, and hold a spare one, which the solves that follow
    turn towards whatever the solution still lacks. Up to ``extra`` more, and ``most`` in all, hold
    the flat ``change`` of the core down to ``least``; that array is used up. Also returns the norm
    that was dropped, the number of modes that the core itself uses, and the weakest one's weight.
    """
    count, size = core.shape[0], core.shape[1] * core.shape[2]
    modes, energies = np.empty(min(count + extra, size) * size, core.dtype), np.empty(count)
    rank, dropped, last = _extend(
        core.ravel().copy(), energies, modes, 0, min(count, size), keep, 1
    )
    used, most = rank, min(most, rank + extra, size)
    if rank < most:
        # In many variables the mean rate is so large that the dropped tail would pass for change.
        axpy(-dot(core.ravel(), change), core.ravel(), change)
        overlaps = np.empty(count * rank, core.dtype)
        gemm(PLAIN, ADJOINT, count, rank, size, 1.0, change, modes, 0.0, overlaps)
        gemm(PLAIN, PLAIN, count, size, rank, -1.0, overlaps, modes, 1.0, change)
        rank = _extend(change, energies, modes, rank, most, least, 0)[0]
    bond = np.empty((count, rank), core.dtype)
    gemm(PLAIN, ADJOINT, count, rank, size, 1.0, core.ravel(), modes, 0.0, bond.ravel())
    return bond, modes[: rank * size], dropped, used, last
