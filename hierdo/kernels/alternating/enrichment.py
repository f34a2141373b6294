"""New modes for an edge, from the residual.

The residual that matters at an edge lies outside the modes on both of its sides. So beside the
usual messages there are *wide* ones, whose bras are the modes followed by a few *probes*: random
combinations of what the operator and the sides lead out of the modes. Candidates that cancel in
the residual, as most do, then take no place among the new modes.
"""

import numpy as np

from ..environments import (
    CROSSING,
    Local,
    Messages,
    TreeOperatorArrays,
    close,
    localise,
    project,
    spread,
)
from ..linalg import (
    ADJOINT,
    PLAIN,
    Array,
    assign,
    axpy,
    dot,
    gemm,
    lq,
    matmul,
    norm,
)
from ..packing import PARENT, absorb, as_core, leg_to, new_core
from ..rounding import place
from ..runtime.compile import inner
from ..widening import project_out
from .local import scatter
from .sides import Sides, overlaps, seen

Wide = tuple[TreeOperatorArrays, Messages, Sides]

_PROBES = 3  # and one for each four modes: about as many as there will be new modes


@inner
def _mix_into(rows: Array, size: int, seed: int, out: Array) -> None:
    """Add random combinations of some flat rows, of norm about one, to the flat rows of ``out``."""
    count, length = rows.size // size, norm(rows)
    if length > 0.0 and out.size > 0:
        mix = np.empty(out.size // size * count, rows.dtype)
        scatter(mix, seed)
        gemm(PLAIN, PLAIN, out.size // size, size, count, 1.0 / length, mix, rows, 1.0, out)


@inner
def send_wide(links: Array, wide: Wide, node: int, is_up: bool, modes: Array) -> None:
    """Update the wide messages on the edge above ``node``, for the ``modes`` that face it."""
    operator, (stacks, up, down), sides = wide
    source, leg = (node, 0) if is_up else (links[node, PARENT], leg_to(links, node))
    local = localise(links, operator, stacks, up, down, source, leg)
    applied, rank, a, b = spread(local, modes), len(modes), local[1][3], local[2][3]
    others = seen(links, sides, source, leg)
    size, total = a * b, min(rank + _PROBES + rank // 4, a * b)
    padded = new_core(modes, total, a, b)
    place(modes, padded, 0, 0, 0)
    rows = padded.ravel()
    for p in range(CROSSING, len(applied)):
        _mix_into(applied[p].ravel(), size, node + 37 * p, rows[rank * size :])
    for i in range(len(others)):
        _mix_into(others[i].ravel(), size, node + 41 * i, rows[rank * size :])
    assign(lq(rows, total, size, True)[1][rank * size :], rows[rank * size :])
    sent, theirs = (up, sides[1]) if is_up else (down, sides[2])
    sent[node] = project(applied, padded)
    for i in range(len(others)):
        theirs[i * len(links) + node] = overlaps(others[i], padded)


@inner
def residual_rows(
    links: Array, wide: Wide, node: int, is_up: bool, local: Local, core: Array,
    others: list[Array], weights: Array, penalties: Array,
) -> Array:  # fmt: skip
    """The residual of a core that faces an edge, but for a multiple of the core itself.

    It is flat, with a row for each mode and each probe beyond the edge. ``others`` are the sides.
    """
    _, (_, up, down), sides = wide
    beyond, theirs = (down, sides[2]) if is_up else (up, sides[1])
    out = np.empty(beyond[node].shape[2] * core.shape[1] * core.shape[2], core.dtype)
    close(beyond[node], spread(local, core), out)
    for i in range(len(others)):
        side = absorb(others[i], 0, theirs[i * len(links) + node]).ravel()
        axpy(-weights[i] - penalties[i] * dot(side[: core.size], core.ravel()), side, out)
    return out


@inner
def enriched(modes: Array, rows: Array, new: int, seed: int) -> Array:
    """Orthonormal modes, and ``new`` more in which the flat ``rows`` are large, which it spoils."""
    rank, a, b = modes.shape
    size = a * b
    count, out = rows.size // size, np.empty((rank + new) * size, rows.dtype)
    project_out(rows, count, modes.ravel(), rank, size)
    # Random combinations of the rows, which one step of the power method turns to the largest.
    mix = np.empty(new * count, rows.dtype)
    scatter(mix, seed)
    mixed = lq(matmul(PLAIN, PLAIN, new, size, count, mix, rows).ravel(), new, size, True)[1]
    gemm(PLAIN, ADJOINT, new, count, size, 1.0, mixed, rows, 0.0, mix)
    assign(modes.ravel(), out)
    gemm(PLAIN, PLAIN, new, size, count, 1.0, mix, rows, 0.0, out[rank * size :])
    return as_core(lq(out, rank + new, size, True)[1], rank + new, a, b)
