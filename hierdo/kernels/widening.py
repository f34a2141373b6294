"""Modes of zero weight for a solution to grow into, from the terms that cross each edge."""

import math

import numpy as np

from . import environments
from .environments import CROSSING, TreeOperatorArrays, localise, own_message, spread
from .linalg import ADJOINT, PLAIN, Array, assign, axpy, gemm, norm, rescale, squared
from .packing import LEFT, RIGHT, as_core, new_core, unpack
from .rounding import place
from .runtime.compile import inner, kernel

_GOLDEN = 0.6180339887498949  # Its multiples, modulo one, stand in for random numbers.
_CANCELLED = 1e-14  # What a projection leaves of a vector, below this share, is rounding.


@inner
def mode_weights(links: Array, cores: list[Array], widest: int) -> Array:
    """Each mode's share of the norm: its singular value, if the modes are singular vectors."""
    weights = np.zeros((len(cores), widest))
    weights[0, 0] = 1.0 / norm(cores[0].ravel()) ** 2
    for node in range(len(cores)):
        left, right, core = links[node, LEFT], links[node, RIGHT], cores[node]
        for i in range(core.shape[0]):
            if left >= 0:
                for j in range(core.shape[1]):
                    for k in range(core.shape[2]):
                        energy = weights[node, i] * squared(core[i, j, k])
                        weights[left, j] += energy
                        weights[right, k] += energy
            weights[node, i] = math.sqrt(weights[node, i])
    return weights


@kernel
def channel_sizes(
    links: Array, operator: TreeOperatorArrays, data: Array, shapes: Array
) -> tuple[Array, Array, Array]:
    """The modes' weights, and each channel's squared size inside and outside, in the mean field."""
    cores, stacks = unpack(data, shapes), unpack(operator[4], operator[5])
    weights = mode_weights(links, cores, max(shapes[:, 0]))
    entries, values, starts, widths, _, _ = operator
    inside, outside = np.zeros((len(cores), max(widths))), np.zeros((len(cores), max(widths)))
    for node in range(len(cores) - 1, -1, -1):
        left, right = links[node, LEFT], links[node, RIGHT]
        inside[node, environments.IDENTITY] = 1.0
        if left < 0:
            local = localise(links, operator, stacks, stacks, stacks, node, 0)
            applied = spread(local, cores[node])
            for p in range(CROSSING, widths[node]):
                for i in range(applied.shape[1]):
                    inside[node, p] += (norm(applied[p, i]) * weights[node, i]) ** 2
            continue
        for e in range(starts[node], starts[node + 1]):
            p, a, b = entries[e, 0], entries[e, 1], entries[e, 2]
            if p >= CROSSING:
                inside[node, p] += abs(values[e]) ** 2 * inside[left, a] * inside[right, b]
    outside[0, environments.WITHIN] = 1.0
    for node in range(len(cores)):
        left, right = links[node, LEFT], links[node, RIGHT]
        if left >= 0:
            for e in range(starts[node], starts[node + 1]):
                p, a, b = entries[e, 0], entries[e, 1], entries[e, 2]
                size = abs(values[e]) ** 2 * outside[node, p]
                outside[left, a] += size * inside[right, b]
                outside[right, b] += size * inside[left, a]
    return weights, inside, outside


@inner
def project_out(vectors: Array, count: int, modes: Array, rank: int, size: int) -> None:
    """Remove from ``vectors (count, size)`` their parts along the orthonormal ``modes``."""
    overlaps = np.empty(count * rank, vectors.dtype)
    gemm(PLAIN, ADJOINT, count, rank, size, 1.0, vectors, modes, 0.0, overlaps)
    gemm(PLAIN, PLAIN, count, size, rank, -1.0, overlaps, modes, 1.0, vectors)


@inner
def _widen_node(
    local: environments.Local,
    core: Array,
    weights: Array,
    partners: Array,
    h: float,
    least: float,
    extra: int,
) -> tuple[Array, float]:
    """Add up to ``extra`` modes that may reach the weight ``least`` within the time ``h``.

    The candidates are a block Krylov space of the crossing channels, each weighed by the size
    that its term of Taylor's series can have. Also returns the weight of those left out.
    """
    rank, a, b = core.shape
    size, channels = a * b, local[3] - CROSSING
    most = min(rank + extra, size)
    modes = np.zeros(most * size, core.dtype)
    assign(core.ravel(), modes)
    amplitudes = np.zeros(most)
    assign(weights[:rank], amplitudes)
    done, order, left_out = 0, 0, 0.0
    while done < rank < size and channels > 0:
        fresh, order = rank - done, order + 1
        applied = spread(local, as_core(modes[done * size : rank * size], fresh, a, b))
        count = channels * fresh
        pool = applied.ravel()[CROSSING * fresh * size :]
        for p in range(channels):
            for i in range(fresh):
                factor = h / order * math.sqrt(partners[CROSSING + p]) * amplitudes[done + i]
                rescale(factor, applied[CROSSING + p, i])
        noise = _CANCELLED * norm(pool)
        project_out(pool, count, modes, rank, size)
        done = rank
        while rank < size:
            remaining = norm(pool)
            if not remaining > max(least, noise):
                break
            if rank == most:
                left_out = max(left_out, remaining)
                break
            # A mix of all candidates, so that no symmetry hides one of them from the tour.
            mode = modes[rank * size : (rank + 1) * size]
            for i in range(count):
                phase = ((i + 1) * (i + rank + 1) * _GOLDEN) % 1.0 - 0.5
                axpy(phase + math.copysign(0.7, phase), pool[i * size : (i + 1) * size], mode)
            for _ in range(2):
                project_out(mode, 1, modes, rank, size)
                rescale(1.0 / norm(mode), mode)
            project_out(pool, count, mode, 1, size)
            amplitudes[rank] = min(remaining, 1.0)
            rank += 1
    return as_core(modes[: rank * size], rank, a, b), left_out


@inner
def widen(
    links: Array, operator: TreeOperatorArrays, messages: environments.Messages, data: Array,
    shapes: Array, h: float, least: float, extra_rank: Array, left_out: Array,
) -> list[Array]:  # fmt: skip
    """`_widen_node` below the root, which fills ``up``, and ``left_out`` for each node."""
    cores, (stacks, up, down) = unpack(data, shapes), messages
    weights, _, partners = channel_sizes(links, operator, data, shapes)
    for node in range(len(cores) - 1, -1, -1):
        left, right = links[node, LEFT], links[node, RIGHT]
        if left >= 0:
            core = new_core(data, shapes[node, 0], cores[left].shape[0], cores[right].shape[0])
            place(cores[node], core, 0, 0, 0)
            cores[node] = core
        if node > 0:
            local = localise(links, operator, stacks, up, down, node, 0)
            cores[node], left_out[node] = _widen_node(
                local, cores[node], weights[node], partners[node], h, least, extra_rank[node]
            )
            up[node] = own_message(local, cores[node], environments.IDENTITY)
    return cores
