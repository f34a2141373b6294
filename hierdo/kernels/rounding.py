"""Orthogonalisation and truncation of a tree of cores, and sums and inner products of two.

Truncation is the hierarchical SVD of Grasedyck (2010), taken from the root down.
"""

import math

import numpy as np

from .linalg import (
    PLAIN,
    TRANSPOSED,
    Array,
    assign,
    conjugate,
    gemm,
    lq,
    norm,
    normalise,
    rescale,
    svd,
)
from .packing import LEFT, PARENT, RIGHT, absorb, as_core, leg_to, new_core, pack, turn, unpack
from .runtime.compile import inner, kernel, no_refcount, poll_signals

LARGE_CORE = 20_000
"""From this many entries on, the work on a core dwarfs a look for Ctrl-C."""


@inner
def orthogonalise_cores(links: Array, cores: list[Array]) -> int:
    """Give every node orthonormal modes, and the root a norm in [0.5, 1); return the exponent."""
    exponent = 0
    for node in range(len(cores) - 1, 0, -1):
        r, a, b = cores[node].shape
        if r * a * b > LARGE_CORE:
            poll_signals()
        lower, modes = lq(cores[node].ravel(), r, a * b, True)
        exponent += normalise(lower.ravel())
        cores[node] = as_core(modes, lower.shape[1], a, b)
        parent = links[node, PARENT]
        cores[parent] = absorb(cores[parent], leg_to(links, node), lower)
    cores[0] = cores[0].copy()
    root = cores[0].ravel()
    exponent += normalise(root)
    size = norm(root)
    if 0.0 < size < math.inf:
        shift = math.frexp(size)[1]
        rescale(math.ldexp(1.0, -shift), root)
        exponent += shift
    return exponent


@kernel
def orthogonalise(links: Array, data: Array, shapes: Array) -> tuple[Array, Array, int]:
    """`orthogonalise_cores` on packed cores."""
    cores = unpack(data, shapes)
    exponent = orthogonalise_cores(links, cores)
    data, shapes = pack(cores)
    return data, shapes, exponent


@kernel
def truncate(
    links: Array, data: Array, shapes: Array, cut: float, max_rank: int
) -> tuple[Array, Array, int, Array, float]:
    """Turn each node's modes into its singular vectors, and drop a tail of norm ``cut`` at most.

    The cores must be orthonormal. Returns the packed result with its exponent, each node's
    singular values (the dropped ones too, padded with zeros), and a bound on the error. ``cut``,
    the singular values and the error are relative to the tensor's norm.
    """
    cores = unpack(data, shapes)
    spectra = np.zeros((len(cores), max(shapes[:, 0])))
    spectra[0, 0] = 1.0
    size = norm(cores[0].ravel())
    dropped = 0.0
    for node in range(len(cores)):
        if links[node, LEFT] < 0:
            continue
        if cores[node].size > LARGE_CORE:
            poll_signals()
        for leg in range(1, 3):
            child = links[node, LEFT if leg == 1 else RIGHT]
            weighted = cores[node].copy()
            for i in range(weighted.shape[0]):
                rescale(spectra[node, i], weighted[i].ravel())
            rows = weighted.shape[leg]
            lower, _ = lq(turn(weighted, leg).ravel(), rows, weighted.size // rows, False)
            vectors, values, _ = svd(lower.ravel(), rows, lower.shape[1], True)
            if node == 0 and size > 0.0:
                rescale(1.0 / size, values)
            for i in range(values.size):
                spectra[child, i] = values[i]
            # The root's two edges are one, and have one allowance.
            allowed = cut * cut - (dropped if node == 0 else 0.0)
            rank, tail = values.size, 0.0
            while rank > 1 and (rank > max_rank or tail + values[rank - 1] ** 2 <= allowed):
                rank -= 1
                tail += values[rank] ** 2
            dropped += tail
            kept, adjoint = np.empty((rows, rank), data.dtype), np.empty((rows, rank), data.dtype)
            for i in range(rows):
                for j in range(rank):
                    kept[i, j], adjoint[i, j] = vectors[i, j], vectors[i, j].conjugate()
            cores[node] = absorb(cores[node], leg, adjoint)
            cores[child] = absorb(cores[child], 0, kept)
    exponent = orthogonalise_cores(links, cores)
    data, shapes = pack(cores)
    return data, shapes, exponent, spectra, math.sqrt(dropped)


@no_refcount
def place(block: Array, core: Array, r: int, a: int, b: int) -> None:
    """Add a block into a core, its corner at ``(r, a, b)``."""
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            for k in range(block.shape[2]):
                core[r + i, a + j, b + k] += block[i, j, k]


@kernel
def add(
    links: Array, data: Array, shapes: Array, other_data: Array, other_shapes: Array
) -> tuple[Array, Array]:
    """The sum of two tensors, exactly: their cores become diagonal blocks."""
    cores, others = unpack(data, shapes), unpack(other_data, other_shapes)
    for node in range(len(cores)):
        r, a, b = cores[node].shape
        if node == 0:
            r = 0
        if links[node, LEFT] < 0:
            a = b = 0
        s, c, d = others[node].shape
        core = new_core(data, r + s, a + c, b + d)
        place(cores[node], core, 0, 0, 0)
        place(others[node], core, r, a, b)
        cores[node] = core
    return pack(cores)


@kernel
def compare(
    links: Array, data: Array, shapes: Array, other_data: Array, other_shapes: Array
) -> Array:
    """Two tensors as the rows of a lower triangle, in an orthonormal pair, up to a common scale.

    Neither need be orthonormal. Their difference keeps its digits, and their sum is never formed.
    """
    pair = unpack(data, shapes), unpack(other_data, other_shapes)
    for node in range(len(links) - 1, -1, -1):
        first, second = pair[0][node], pair[1][node]
        if first.size > LARGE_CORE:
            poll_signals()
        r, rows = len(first), len(first) + len(second)
        both = np.empty(first.size + second.size, data.dtype)
        assign(first.ravel(), both)
        assign(second.ravel(), both[first.size :])
        lower, _ = lq(both, rows, first.size // r, False)
        normalise(lower.ravel())
        parent = links[node, PARENT]
        for i in range(2 if node > 0 else 0):
            part = lower[:r] if i == 0 else lower[r:]
            pair[i][parent] = absorb(pair[i][parent], leg_to(links, node), part)
            pair[i][node] = pair[i][0]  # Its memory is free now.
    return lower


@kernel
def overlap(
    links: Array, bra_data: Array, bra_shapes: Array, ket_data: Array, ket_shapes: Array
) -> tuple[complex, int]:
    """The inner product of two tensors, as a mantissa and an exponent of two."""
    bras, kets = unpack(conjugate(bra_data), bra_shapes), unpack(ket_data, ket_shapes)
    exponent = 0
    for node in range(len(kets) - 1, -1, -1):
        r, s = kets[node].shape[0], bras[node].shape[0]
        gram = np.empty((r, s), ket_data.dtype)
        ket, bra = kets[node].ravel(), bras[node].ravel()
        gemm(PLAIN, TRANSPOSED, r, s, ket.size // r, 1.0, ket, bra, 0.0, gram.ravel())
        exponent += normalise(gram.ravel())
        if node > 0:
            parent = links[node, PARENT]
            kets[parent] = absorb(kets[parent], leg_to(links, node), gram)
    return gram[0, 0], exponent


@kernel
def map_leaves(data: Array, shapes: Array, matrices: Array, starts: Array) -> tuple[Array, Array]:
    """Apply to each leaf the transposed matrix at ``matrices[starts[node]:]``; -1 means none."""
    cores = unpack(data, shapes)
    for node in range(len(cores)):
        if starts[node] >= 0:
            r, n, _ = cores[node].shape
            out = np.empty(r * n, data.dtype)
            matrix = matrices[starts[node] :]
            gemm(PLAIN, PLAIN, r, n, n, 1.0, cores[node].ravel(), matrix, 0.0, out)
            cores[node] = as_core(out, r, n, 1)
    return pack(cores)
