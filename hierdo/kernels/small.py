"""Small factorisations that the DO and BO sweeps share. Matrices are flat; modes are rows."""

import math

import numpy as np

from .compile import inner, kernel
from .linalg import Array

_JITTER = 4e-16
_SWEEPS = 30


@inner
def substitute(lower: Array, rows: Array, adjoint: bool) -> None:
    """Multiply ``rows`` in place by the inverse of a lower triangle, or of its adjoint."""
    count = lower.shape[0]
    width = rows.size // count
    for step in range(count):
        i = count - 1 - step if adjoint else step
        row = np.uint64(i * width)
        for j in range(i + 1 if adjoint else 0, count if adjoint else i):
            factor = lower[j, i].conjugate() if adjoint else lower[i, j]
            other = np.uint64(j * width)
            for k in range(np.uint64(width)):
                rows[row + k] -= factor * rows[other + k]
        scale = 1.0 / lower[i, i].real
        for k in range(np.uint64(width)):
            rows[row + k] *= scale


@inner
def dual_rows(overlaps: Array, start: int, stop: int, floors: Array, out: Array) -> float:
    """Turn one family's rows of ``overlaps`` into those of its dual basis, in the flat ``out``.

    The first columns of ``overlaps`` are the Gram matrix ``G`` of the modes. The rows are
    multiplied by the inverse of the family's block of ``G + diag(floors)**2``.

    Returns the least share of a mode's energy that lies outside the span of those before it.
    """
    independence = 1.0
    count, width = stop - start, overlaps.shape[1]
    lower = np.empty((count, count), overlaps.dtype)
    for i in range(count):
        for j in range(i + 1):
            value = overlaps[start + i, start + j]
            for k in range(j):
                value -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = value / lower[j, j].real
            else:
                floor = floors[start + i] ** 2 + i * _JITTER * overlaps[start + i, start + i].real
                lower[i, i] = math.sqrt(max(value.real, 0.0) + floor)
                independence = min(independence, value.real / overlaps[start + i, start + i].real)
        for j in range(width):
            out[i * width + j] = overlaps[start + i, j]
    substitute(lower, out, False)
    substitute(lower, out, True)
    return independence


@kernel
def diagonalise(gram: Array, least: float) -> Array:
    """Find the small rotation ``W`` that makes the functions ``W P`` orthogonal.

    ``gram[i, k] = <P_i, P_k>`` is overwritten with the Gram matrix of ``W P``. Jacobi's rotations
    turn by 45 degrees at most, so each function keeps its place and sign, even where two norms
    cross. A rotation is left out if it would move no function by more than ``least``, or if two
    norms are equal and noise alone would set its angle.
    """
    count = gram.shape[0]
    turn = np.zeros((count, count), gram.dtype)
    peak = 0.0
    for i in range(count):
        turn[i, i] = 1.0
        peak = max(peak, math.sqrt(abs(gram[i, i].real)))
    for _ in range(_SWEEPS):
        done = True
        for i in range(count):
            for k in range(i):
                first, second, size = gram[i, i].real, gram[k, k].real, abs(gram[i, k])
                mean, large = math.sqrt(abs(first * second)), math.sqrt(abs(max(first, second)))
                if not size > 1e-13 * mean:
                    continue
                ratio = (second - first) / (2 * size)
                tangent = 1 / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                is_noise = tangent > 1e-4 and size < 1e-8 * mean + 1e-14 * peak * large
                if is_noise or tangent * large <= least:
                    continue
                done = False
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                sine = gram[i, k] * (math.copysign(tangent, ratio) * cosine / size)
                back = sine.conjugate()
                for j in range(count):
                    a, b = turn[i, j], turn[k, j]
                    turn[i, j], turn[k, j] = cosine * a - back * b, sine * a + cosine * b
                    a, b = gram[j, i], gram[j, k]
                    gram[j, i], gram[j, k] = cosine * a - back * b, sine * a + cosine * b
                for j in range(count):
                    a, b = gram[i, j], gram[k, j]
                    gram[i, j], gram[k, j] = cosine * a - sine * b, back * a + cosine * b
        if done:
            break
    return turn
