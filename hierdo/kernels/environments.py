"""A tree operator between two tensors, contracted one node at a time.

The operator has *channels* on the edge above each node, each an operator on that node's
variables. Channel 0 is the identity, channel 1 the sum of all terms that lie within the node, and
the rest are the parts of terms that cross the edge. The root's channel 1 is the whole operator.
In kernels it is the tuple ``(entries, values, starts, widths, stack_data, stack_shapes)``:

- rows ``starts[node]:starts[node + 1]`` of ``entries (., 3)`` and ``values`` say that channel
  ``p`` of the node holds ``value * left channel a (x) right channel b``;
- ``widths[node]`` counts the node's channels;
- the packed stacks hold, for a leaf, the ``(count, n, n)`` matrices that stand in for its left
  child's channels (the first is the identity); its right child is the number 1.

A *message* ``(channels, bra, ket)`` holds the matrices of each channel between the modes on one
side of an edge. ``up[node]`` comes from within the node and ``down[node]`` from the rest of the
tree, so that ``<bra|G|ket> = sum(up[node] * down[node])`` at any node. Hence ``down[node][1]`` is
the overlap of the outside modes, and ``down[node][0]`` the sum of the terms that lie outside.
"""

import numpy as np

from .compile import inner, kernel
from .linalg import PLAIN, TRANSPOSED, Array, axpy, conjugate, gemm
from .packing import LEFT, RIGHT, new_core, unpack

IDENTITY, WITHIN, CROSSING = 0, 1, 2

TreeOperatorArrays = tuple[Array, Array, Array, Array, Array, Array]
Local = tuple[Array, Array, Array, int]
"""One node's part of the operator, with the messages on two of its legs: see `localise`."""


@inner
def blank_messages(operator: TreeOperatorArrays) -> tuple[list[Array], list[Array], list[Array]]:
    """The leaves' stacks, and lists for ``up`` and ``down``, of which only ``down[0]`` is set."""
    stacks = unpack(operator[4], operator[5])
    root = new_core(operator[1], 2, 1, 1)
    root[WITHIN, 0, 0] = 1.0
    up, down = [root], [root]
    for _ in range(1, len(stacks)):
        up.append(root)
        down.append(root)
    return stacks, up, down


@inner
def combine(
    entries: Array, values: Array, leg: int, width: int, first: Array, second: Array
) -> Local:
    """Sum the matrices of ``first`` that join the same two channels of ``leg`` and ``second``.

    Returns the ``(pairs, 3)`` table of those two channels and whether the sum is diagonal, the
    sums, ``second``, and ``width``.
    """
    slots = np.zeros((width, second.shape[0]), np.int64)
    pairs = np.zeros((values.size, 3), np.int64)
    count = 0
    for e in range(values.size):
        p, b = entries[e, leg], entries[e, (leg + 2) % 3]
        if slots[p, b] == 0:
            pairs[count, 0], pairs[count, 1] = p, b
            count += 1
            slots[p, b] = count
    _, rows, columns = first.shape
    sums = new_core(values, count, rows, columns)
    for e in range(values.size):
        slot = slots[entries[e, leg], entries[e, (leg + 2) % 3]] - 1
        axpy(values[e], first[entries[e, (leg + 1) % 3]].ravel(), sums[slot].ravel())
    # Multiplications and identities on a grid are diagonal. Small ones are quicker by BLAS.
    if rows == columns and rows > 24:
        for slot in range(count):
            diagonal = True
            for i in range(rows):
                filled = 0
                for j in range(rows):
                    filled += sums[slot, i, j] != 0
                if filled > (sums[slot, i, i] != 0):
                    diagonal = False
                    break
            pairs[slot, 2] = diagonal
    return pairs[:count], sums, second, width


@inner
def localise(
    links: Array, operator: TreeOperatorArrays, stacks: list[Array], up: list[Array],
    down: list[Array], node: int, leg: int,
) -> Local:  # fmt: skip
    """A node's part of the operator, with the messages that come in on all legs but ``leg``."""
    entries, values, starts, widths, _, _ = operator
    left, right = links[node, LEFT], links[node, RIGHT]
    if left < 0:
        first, second, width = stacks[node], new_core(values, 1, 1, 1), widths[node]
        second[0, 0, 0] = 1.0
    elif leg == 0:
        first, second, width = up[left], up[right], widths[node]
    elif leg == 1:
        first, second, width = up[right], down[node], widths[left]
    else:
        first, second, width = down[node], up[left], widths[right]
    a, b = starts[node], starts[node + 1]
    return combine(entries[a:b], values[a:b], leg, width, first, second)


@inner
def spread_into(local: Local, x: Array, rank: int, work: Array, out: Array) -> None:
    """`spread` on flat arrays; ``work`` holds ``second``'s first two sizes times ``rank * j``."""
    pairs, sums, second, width = local
    _, rows, j = sums.shape
    channels, new_k, k = second.shape
    rest = new_k * rank
    # Each product contracts the last index and puts the new one first, so nothing is transposed.
    gemm(PLAIN, TRANSPOSED, channels * new_k, rank * j, k, 1.0, second.ravel(), x, 0.0, work)
    for i in range(width * rows * rest):
        out[i] = 0.0
    for slot in range(pairs.shape[0]):
        source, target = work[pairs[slot, 1] * rest * j :], out[pairs[slot, 0] * rows * rest :]
        if pairs[slot, 2]:
            for row in range(rows):
                factor = sums[slot, row, row]
                for i in range(rest):
                    target[np.uint64(row * rest + i)] += factor * source[np.uint64(i * j + row)]
        else:
            gemm(PLAIN, TRANSPOSED, rows, rest, j, 1.0, sums[slot].ravel(), source, 1.0, target)


@inner
def spread(local: Local, core: Array) -> Array:
    """Apply each channel to each mode of a core ``(i, j, k)`` whose open leg is turned first.

    Returns ``(channels, j' k', i)``, where ``j'`` and ``k'`` count the bra's modes.
    """
    _, sums, second, width = local
    rank, j, _ = core.shape
    work = np.empty(second.shape[0] * second.shape[1] * rank * j, core.dtype)
    out = np.empty((width, sums.shape[1] * second.shape[1], rank), core.dtype)
    spread_into(local, core.ravel(), rank, work, out.ravel())
    return out


@inner
def message(local: Local, bra: Array, ket: Array) -> Array:
    """The message that leaves a node on the open leg, which is turned first in both cores."""
    applied = spread(local, ket)
    width, size, rank = applied.shape
    modes, count = conjugate(bra.ravel()), bra.shape[0]
    out = np.empty((width, count, rank), ket.dtype)
    for p in range(width):
        gemm(PLAIN, PLAIN, count, rank, size, 1.0, modes, applied[p].ravel(), 0.0, out[p].ravel())
    return out


@inner
def close(incoming: Array, applied: Array, size: int, out: Array) -> None:
    """Contract the flat result of `spread` with the message that comes in on the open leg.

    The flat ``out (i', size)`` is the operator applied to the ket, seen in the bra's modes around
    the node; ``size`` is ``j' k'``.
    """
    width, rows, rank = incoming.shape
    for p in range(width):
        matrix, source = incoming[p].ravel(), applied[p * size * rank :]
        gemm(PLAIN, TRANSPOSED, rows, size, rank, 1.0, matrix, source, 1.0 if p else 0.0, out)


@inner
def up_messages(
    links: Array, operator: TreeOperatorArrays, bras: list[Array], kets: list[Array]
) -> tuple[list[Array], list[Array], list[Array]]:
    """The leaves' stacks, ``up`` at every node, and ``down`` at the root."""
    stacks, up, down = blank_messages(operator)
    for node in range(len(kets) - 1, -1, -1):
        local = localise(links, operator, stacks, up, down, node, 0)
        up[node] = message(local, bras[node], kets[node])
    return stacks, up, down


@kernel
def growth_rate(links: Array, operator: TreeOperatorArrays, data: Array, shapes: Array) -> float:
    """``Re <u|G|u> / <u|u>``, for an orthonormal tensor."""
    cores = unpack(data, shapes)
    root = up_messages(links, operator, cores, cores)[1][0]
    return root[WITHIN, 0, 0].real / root[IDENTITY, 0, 0].real
