"""How a tree of cores crosses into a kernel, and how a core is turned.

Nodes are numbered in pre-order, so counting down visits children before their parent. ``links``
has a row for each node. A core has three legs: to the parent (0), the left child (1) and the
right child (2). A leaf's core is ``(r, n, 1)``, its left leg being the grid. Packed, the cores
stand one after another in a flat ``data``, with their ``shapes`` in an ``(nodes, 3)`` table.
"""

import numpy as np

from .linalg import PLAIN, TRANSPOSED, Array, assign, gemm, swap
from .runtime.compile import as_core as as_core
from .runtime.compile import inner, no_refcount

LEFT, RIGHT, PARENT, VARIABLE = 0, 1, 2, 3


@inner
def new_core(like: Array, a: int, b: int, c: int) -> Array:
    """Zeros of shape ``(a, b, c)``, of the type of the flat array ``like``."""
    return np.zeros((a, b, c), like.dtype)


@inner
def unpack(data: Array, shapes: Array) -> list[Array]:
    """The list of cores, as views. Kernels replace its entries and never write into them."""
    cores = []
    start = 0
    for node in range(shapes.shape[0]):
        a, b, c = shapes[node, 0], shapes[node, 1], shapes[node, 2]
        cores.append(as_core(data[start : start + a * b * c], a, b, c))
        start += a * b * c
    return cores


@inner
def pack(cores: list[Array]) -> tuple[Array, Array]:
    """The ``data`` and ``shapes`` of a list of cores."""
    shapes = np.empty((len(cores), 3), np.int64)
    size = 0
    for node in range(len(cores)):
        shapes[node, 0], shapes[node, 1], shapes[node, 2] = cores[node].shape
        size += cores[node].size
    data = np.empty(size, cores[0].dtype)
    start = 0
    for node in range(len(cores)):
        assign(cores[node].ravel(), data[start:])
        start += cores[node].size
    return data, shapes


@no_refcount
def leg_to(links: Array, node: int) -> int:
    """The leg of its parent's core on which a node hangs."""
    return 1 if links[links[node, PARENT], LEFT] == node else 2


@inner
def turn(core: Array, leg: int) -> Array:
    """Shift the legs cyclically, so that ``leg`` comes first. ``turn(., 3 - leg)`` undoes it."""
    a, b, c = core.shape
    if leg == 1:
        return as_core(swap(core.ravel(), 1, a, b * c, 1), b, c, a)
    if leg == 2:
        return as_core(swap(core.ravel(), 1, a * b, c, 1), c, a, b)
    return core


@inner
def absorb(core: Array, leg: int, matrix: Array) -> Array:
    """Contract a leg with the first index of a matrix; the second index takes its place."""
    a, b, c = core.shape
    old, new = matrix.shape
    x, m = core.ravel(), matrix.ravel()
    out = np.empty(x.size // old * new, x.dtype)
    if leg == 0:
        gemm(TRANSPOSED, PLAIN, new, b * c, a, 1.0, m, x, 0.0, out)
        return as_core(out, new, b, c)
    if leg == 2:
        gemm(PLAIN, PLAIN, a * b, new, c, 1.0, x, m, 0.0, out)
        return as_core(out, a, b, new)
    gemm(TRANSPOSED, PLAIN, new, a * c, b, 1.0, m, swap(x, 1, a, b, c), 0.0, out)
    return as_core(swap(out, 1, new, a, c), a, new, c)
