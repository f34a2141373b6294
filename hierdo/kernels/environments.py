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

All matrices are stored transposed, the ket's index first, as the products want them.

A *message* ``(channels, ket, bra)`` holds the matrices of each channel between the modes on one
side of an edge. ``up[node]`` comes from within the node and ``down[node]`` from the rest of the
tree, so that ``<bra|G|ket> = sum(up[node] * down[node])`` at any node. Hence ``down[node][1]`` is
the overlap of the outside modes, and ``down[node][0]`` the sum of the terms that lie outside.
"""

import math

import numpy as np

from .linalg import PLAIN, TRANSPOSED, Array, axpy, conjugate, energy, gemm, squared, swap
from .packing import LEFT, RIGHT, as_core, new_core, unpack
from .runtime.compile import inner, kernel, no_refcount
from .runtime.jobs import BLOCK, DENSE, product

IDENTITY, WITHIN, CROSSING = 0, 1, 2
_UNIT, _ZERO = -1, -2
"""What stands for the bandwidth of the identity, and of zero."""
NOISE = 4e-15
"""An entry this much smaller than a matrix's typical row is taken for a rounding error."""

TreeOperatorArrays = tuple[Array, Array, Array, Array, Array, Array]
Messages = tuple[list[Array], list[Array], list[Array]]
Matrices = tuple[Array, Array, int, int]
"""Flat matrices, their bandwidths, and the numbers of kets and bras."""
Local = tuple[Array, Matrices, Matrices, int]
"""One node's part of the operator, with the messages on two of its legs: see `localise`."""


@inner
def blank_messages(operator: TreeOperatorArrays) -> Messages:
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
def unit_message(like: Array) -> Array:
    """What comes in on a leg that leads nowhere: one channel, the number one."""
    unit = new_core(like, 1, 1, 1)
    unit[0, 0, 0] = 1.0
    return unit


@no_refcount
def _bandwidth(matrix: Array, n: int) -> int:
    """How far from the diagonal a flat square matrix has more than rounding errors."""
    if n > 1 and squared(matrix[n - 1]) > NOISE * energy(matrix[:n]):
        return DENSE
    inside, outside, from_one = 0.0, 0.0, 0.0
    for i in range(n):
        x = matrix[i * n + i]
        inside, from_one = inside + squared(x), max(from_one, squared(x - 1.0))
        outside += energy(matrix[i * n + i + 1 : (i + 1) * (n + 1)])
    noise = NOISE * NOISE * (inside + outside) / n
    if not noise < math.inf:
        return DENSE
    if outside <= n * noise:
        return _ZERO if inside == 0.0 else _UNIT if from_one <= NOISE * NOISE else 0
    for width in range(n - 1 if n > BLOCK else 0, 0, -1):
        for i in range(n - width):
            if squared(matrix[i * (n + 1) + width]) + squared(matrix[(i + width) * n + i]) > noise:
                return width if 2 * width <= n else DENSE
    return DENSE


@inner
def examine(stack: Array) -> Matrices:
    """Find the structure of each matrix of a stack or a message."""
    count, kets, bras = stack.shape
    flat, bands = stack.ravel(), np.empty(count, np.int64)
    for i in range(count):
        matrix = flat[i * kets * bras : (i + 1) * kets * bras]
        bands[i] = _bandwidth(matrix, kets) if kets == bras else DENSE
    return flat, bands, kets, bras


@inner
def combine(
    entries: Array, values: Array, leg: int, width: int, first: Array, second: Array
) -> Local:
    """Sum the matrices of ``first`` that join the same two channels of ``leg`` and ``second``.

    Returns a table of those two channels and the sum's place, the sums, ``second``, and ``width``.
    """
    _, kets, bras = first.shape
    slots = np.zeros((width, second.shape[0]), np.int64)
    pairs = np.empty((values.size, 3), np.int64)
    count, is_plain = 0, True
    for e in range(values.size):
        p, b = entries[e, leg], entries[e, (leg + 2) % 3]
        is_plain &= slots[p, b] == 0 and values[e] == 1.0
        if slots[p, b] == 0:
            pairs[count, 0], pairs[count, 1], pairs[count, 2] = p, b, entries[e, (leg + 1) % 3]
            count += 1
            slots[p, b] = count
    sums = first
    if not is_plain:
        sums, size = new_core(values, count, kets, bras), kets * bras
        given, flat = first.ravel(), sums.ravel()
        for e in range(values.size):
            slot = slots[entries[e, leg], entries[e, (leg + 2) % 3]] - 1
            a = entries[e, (leg + 1) % 3]
            pairs[slot, 2] = slot
            axpy(values[e], given[a * size : (a + 1) * size], flat[slot * size :])
    return pairs[:count], examine(sums), examine(second), width


@inner
def localise(
    links: Array, operator: TreeOperatorArrays, stacks: list[Array], up: list[Array],
    down: list[Array], node: int, leg: int,
) -> Local:  # fmt: skip
    """A node's part of the operator, with the messages that come in on all legs but ``leg``."""
    entries, values, starts, widths, _, _ = operator
    left, right = links[node, LEFT], links[node, RIGHT]
    if left < 0:
        first, second, width = stacks[node], unit_message(values), widths[node]
    elif leg == 0:
        first, second, width = up[left], up[right], widths[node]
    elif leg == 1:
        first, second, width = up[right], down[node], widths[left]
    else:
        first, second, width = down[node], up[left], widths[right]
    a, b = starts[node], starts[node + 1]
    return combine(entries[a:b], values[a:b], leg, width, first, second)


@no_refcount
def _act(
    matrices: Matrices, index: int, before: int, after: int, x: Array, adds: bool, out: Array
) -> None:
    """Apply a matrix to the middle leg of ``x (before, kets, after)``, into or onto ``out``."""
    flat, bands, kets, bras = matrices
    matrix, band, beta = flat[index * kets * bras :], bands[index], 1.0 if adds else 0.0
    if band < 0 or kets * bras == 1:
        scale = 1.0 if band == _UNIT else matrix[0]
        if not adds:
            for i in range(before * bras * after):
                out[i] = scale * x[i]
        elif band != _ZERO:
            axpy(scale, x[: before * bras * after], out)
    elif after == 1:
        product((PLAIN, PLAIN), 1, before, bras, kets, (DENSE, band), 1.0, x, matrix, beta, out)
    else:
        ops = TRANSPOSED, PLAIN
        product(ops, before, bras, after, kets, (band, DENSE), 1.0, matrix, x, beta, out)


@no_refcount
def _spread_second(local: Local, x: Array, rank: int, work: Array) -> None:
    _, sums, second, _ = local
    for c in range(second[1].size):
        if second[1][c] >= 0:
            _act(second, c, rank * sums[2], 1, x, False, work[c * rank * sums[2] * second[3] :])


@no_refcount
def _spread_first(
    local: Local, p: int, x: Array, rank: int, work: Array, adds: bool, out: Array
) -> None:
    """Channel ``p`` applied to ``x``, after `_spread_second` has filled ``work``."""
    pairs, sums, second, _ = local
    for slot in range(pairs.shape[0]):
        c = pairs[slot, 1]
        if pairs[slot, 0] == p and second[1][c] != _ZERO:
            source = x if second[1][c] == _UNIT else work[c * rank * sums[2] * second[3] :]
            _act(sums, pairs[slot, 2], rank, second[3], source, adds, out)
            adds = True
    if not adds:
        for i in range(rank * sums[3] * second[3]):
            out[i] = 0.0


@inner
def spread(local: Local, core: Array) -> Array:
    """Apply each channel to each mode of a core ``(i, j, k)`` whose open leg is turned first.

    Returns ``(channels, i, j' k')``, where ``j'`` and ``k'`` count the bra's modes.
    """
    _, sums, second, width = local
    x, rank, size = core.ravel(), core.shape[0], sums[3] * second[3]
    work = np.empty(second[1].size * rank * sums[2] * second[3], x.dtype)
    out = np.empty(width * rank * size, x.dtype)
    _spread_second(local, x, rank, work)
    for p in range(width):
        _spread_first(local, p, x, rank, work, False, out[p * rank * size :])
    return as_core(out, width, rank, size)


@no_refcount
def apply_local(local: Local, incoming: Matrices, x: Array, work: Array, out: Array) -> None:
    """`close` of `spread`, on a flat core whose modes are the bra's too.

    ``work`` has room for a core for each channel of the last leg, and one more.
    """
    _, sums, second, width = local
    rank, size = incoming[2], sums[2] * second[2]
    applied, adds = work[second[1].size * rank * size :], False
    _spread_second(local, x, rank, work)
    for p in range(width):
        if incoming[1][p] == _UNIT:
            _spread_first(local, p, x, rank, work, adds, out)
        elif _is_identity(local, p):
            _act(incoming, p, 1, size, x, adds, out)
        else:
            _spread_first(local, p, x, rank, work, False, applied)
            _act(incoming, p, 1, size, applied, adds, out)
        adds = True


@no_refcount
def _is_identity(local: Local, p: int) -> bool:
    """Whether channel ``p`` leaves a core as it is, as channel 0 does on the way to the root."""
    pairs, sums, second, _ = local
    count, is_unit = 0, True
    for slot in range(pairs.shape[0]):
        if pairs[slot, 0] == p:
            count += 1
            is_unit &= sums[1][pairs[slot, 2]] == _UNIT and second[1][pairs[slot, 1]] == _UNIT
    return is_unit and count == 1


@inner
def project(applied: Array, bra: Array) -> Array:
    """The message between the modes of ``bra`` and those that `spread` was applied to."""
    width, rank, size = applied.shape
    count = bra.shape[0]
    modes = swap(conjugate(bra.ravel()), 1, count, size, 1)
    out = np.empty(width * rank * count, bra.dtype)
    gemm(PLAIN, PLAIN, width * rank, count, size, 1.0, applied.ravel(), modes, 0.0, out)
    return as_core(out, width, rank, count)


@inner
def message(local: Local, bra: Array, ket: Array) -> Array:
    """The message that leaves a node on the open leg, which is turned first in both cores."""
    return project(spread(local, ket), bra)


@inner
def own_message(local: Local, modes: Array, unit: int) -> Array:
    """`message` between orthonormal modes and themselves.

    If channel ``unit`` is the identity but for rounding, it is made so exactly. The errors would
    otherwise add up along a tree, until the matrix counted as dense.
    """
    out, error = message(local, modes, modes), 0.0
    for i in range(len(modes)):
        for j in range(len(modes)):
            error += squared(out[unit, i, j] - (i == j))
    for i in range(len(modes) if error < 1e-26 else 0):
        for j in range(len(modes)):
            out[unit, i, j] = i == j
    return out


@inner
def close(incoming: Array, applied: Array, out: Array) -> None:
    """Contract the result of `spread` with the message that comes in on the open leg.

    The flat ``out (i', j' k')`` is the operator applied to the ket, seen in the bra's modes
    around the node.
    """
    width, rank, size = applied.shape
    rows, matrices = incoming.shape[2], incoming.ravel()
    gemm(TRANSPOSED, PLAIN, rows, size, width * rank, 1.0, matrices, applied.ravel(), 0.0, out)


@kernel
def growth_rate(links: Array, operator: TreeOperatorArrays, data: Array, shapes: Array) -> float:
    """``Re <u|G|u> / <u|u>``, for an orthonormal tensor."""
    cores = unpack(data, shapes)
    stacks, up, down = blank_messages(operator)
    for node in range(len(cores) - 1, -1, -1):
        local = localise(links, operator, stacks, up, down, node, 0)
        up[node] = message(local, cores[node], cores[node])
    return up[0][WITHIN, 0, 0].real / up[0][IDENTITY, 0, 0].real
