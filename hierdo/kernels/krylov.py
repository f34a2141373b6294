"""The exponential of one node's local operator, by Arnoldi's method (Saad, 1992)."""

import math

import numpy as np

from .compile import borrowing, inner, poll_signals
from .environments import Local
from .linalg import (
    ADJOINT,
    PLAIN,
    TRANSPOSED,
    Array,
    assign,
    axpy,
    gemm,
    gemv,
    norm,
    normalise,
    rescale,
    swap,
)

Workspace = tuple[Array, Array, Array, Array]

_MOST_VECTORS = 40
_MOST_RESTARTS = 200
_WORK_BETWEEN_POLLS = 300_000


@borrowing
def _small_exponential(hessenberg: Array, m: int, time: float, work: Array, vector: Array) -> float:
    """``exp(time (H - H[0, 0])) e_0`` after ``m`` Arnoldi steps, of norm one, in ``vector``.

    ``hessenberg[j, i]`` is ``H[i, j]``. The vector's last entry, ``m``, estimates its error.
    Returns the logarithm of the norm.
    """
    n = m + 1
    a, square = work[: n * n], work[n * n : 2 * n * n]
    power, spare = work[2 * n * n : 3 * n * n], work[3 * n * n : 4 * n * n]
    for i in range(n * n):
        a[i] = power[i] = 0.0
    # In many variables the mean growth rate is far larger than the rest of H.
    shift = hessenberg[0, 0].real
    size = 0.0
    for j in range(m):
        total = 0.0
        for i in range(j + 2):
            a[j * n + i] = time * (hessenberg[j, i] - (shift if i == j else 0.0))
            total += abs(a[j * n + i])
        size = max(size, total)
    squarings = max(0, math.frexp(size)[1] + 1)
    rescale(math.ldexp(1.0, -squarings), a)
    # Taylor's series to degree 14, two terms a product, is exact to rounding for |a| <= 1/2.
    gemm(PLAIN, PLAIN, n, n, n, 1.0, a, a, 0.0, square)
    for i in range(n):
        power[i * n + i] = 1.0
    for k in range(13, 0, -2):
        for i in range(n * n):
            spare[i] = a[i] * (1.0 / k)
        for i in range(n):
            spare[i * n + i] += 1.0
        gemm(PLAIN, PLAIN, n, n, n, 1.0 / (k * (k + 1)), square, power, 1.0, spare)
        power, spare = spare, power
    exponent = 0.0
    for i in range(squarings):
        gemm(PLAIN, PLAIN, n, n, n, 1.0, power, power, 0.0, spare)
        power, spare = spare, power
        exponent = 2 * exponent + (normalise(power) if i > 6 else 0)
    length = norm(power[:n])
    for i in range(n):
        vector[i] = power[i] * (1.0 / length)
    return math.log(length) + exponent * math.log(2.0)


@inner
def _transposed(stack: Array) -> Array:
    count, rows, columns = stack.shape
    return swap(stack.ravel(), count, rows, columns, 1)


@borrowing
def _apply(
    pairs: Array, incoming: Array, sums: Array, second: Array, shape: tuple[int, int, int],
    vectors: Array, m: int, first: Array, middle: Array,
) -> None:  # fmt: skip
    """Set vector ``m + 1`` to ``H`` times vector ``m``; the legs' matrices come transposed.

    Each product contracts the first index and puts the new one last, which suits `small_product`.
    """
    r, a, b = shape
    n = r * a * b
    x, out = vectors[m * n :], vectors[(m + 1) * n : (m + 2) * n]
    for p in range(first.size // n):
        gemm(TRANSPOSED, PLAIN, a * b, r, r, 1.0, x, incoming[p * r * r :], 0.0, first[p * n :])
    for i in range(middle.size):
        middle[i] = 0.0
    for slot in range(pairs.shape[0]):
        source, target = first[pairs[slot, 0] * n :], middle[pairs[slot, 1] * n :]
        matrix = sums[slot * a * a :]
        if pairs[slot, 2]:
            for j in range(a):
                for i in range(b * r):
                    target[np.uint64(i * a + j)] += (
                        matrix[j * a + j] * source[np.uint64(j * b * r + i)]
                    )
        else:
            gemm(TRANSPOSED, PLAIN, b * r, a, a, 1.0, source, matrix, 1.0, target)
    for i in range(n):
        out[i] = 0.0
    for c in range(middle.size // n):
        if b == 1:
            axpy(second[c], middle[c * n : (c + 1) * n], out)
        else:
            gemm(
                TRANSPOSED, PLAIN, r * a, b, b, 1.0, middle[c * n :], second[c * b * b :], 1.0, out
            )


@borrowing
def _orthonormalise(vectors: Array, n: int, m: int, hessenberg: Array) -> float:
    """Make vector ``m`` orthonormal to those before it, note how, and return its length."""
    new, column = vectors[m * n : (m + 1) * n], hessenberg[m - 1]
    gemv(ADJOINT, n, m, 1.0, vectors, n, new, 1, 0.0, column, 1)
    gemv(PLAIN, n, m, -1.0, vectors, n, column, 1, 1.0, new, 1)
    length = norm(new)
    column[m] = length
    rescale(1.0 / length if length > 0.0 else 0.0, new)
    return length


@inner
def workspace(like: Array, size: int, width: int) -> Workspace:
    """Room for `evolve` on cores of up to ``size`` entries and ``width`` channels.

    One serves a whole sweep, as the system would hand out and clear fresh pages for each solve.
    """
    most = _MOST_VECTORS + 1
    vectors, stages = np.empty(most * size, like.dtype), np.empty(2 * width * size, like.dtype)
    return (
        vectors,
        stages,
        np.empty((most, most), like.dtype),
        np.empty(most + 4 * most**2, like.dtype),
    )


@inner
def evolve(
    local: Local, incoming: Array, core: Array, time: float, tol: float, most_growth: float,
    space: Workspace,
) -> tuple[Array, float]:  # fmt: skip
    """``exp(time H) core`` to the relative error ``tol``: a core of norm one, and a logarithm.

    ``H`` is ``local`` closed with the message ``incoming``. The logarithm is NaN on failure,
    and if the core's log-norm outgrows its first rate by more than ``most_growth``.
    """
    pairs, sums, second, _ = local
    legs = _transposed(incoming), _transposed(sums), _transposed(second)
    result = core.copy()
    channels = incoming.shape[0], second.shape[0]
    return result, _arnoldi(
        pairs, legs, channels, result.ravel(), core.shape, time, tol, most_growth, space
    )


@borrowing
def _arnoldi(
    pairs: Array, legs: tuple[Array, Array, Array], channels: tuple[int, int], x: Array,
    shape: tuple[int, int, int], time: float, tol: float, most_growth: float, space: Workspace,
) -> float:  # fmt: skip
    """`evolve`, in place."""
    vectors, stages, hessenberg, small = space
    n = x.size
    first, middle = (
        stages[: channels[0] * n],
        stages[channels[0] * n : (channels[0] + channels[1]) * n],
    )
    weights, work = small[: _MOST_VECTORS + 1], small[_MOST_VECTORS + 1 :]
    length = norm(x)
    rescale(1.0 / length, x)
    logarithm, remaining, unpolled = math.log(length), time, 0
    for _ in range(_MOST_RESTARTS):
        assign(x, vectors)
        leading, next_check = 1.0, 12
        for m in range(1, _MOST_VECTORS + 1):
            _apply(pairs, *legs, shape, vectors, m - 1, first, middle)
            length = _orthonormalise(vectors, n, m, hessenberg)
            if not length < math.inf:
                return math.nan
            unpolled += n
            if unpolled > _WORK_BETWEEN_POLLS:
                unpolled = 0
                poll_signals()
            # The first term that is left out: the error itself, unless H is stiff.
            leading *= abs(remaining) * length / m
            if leading <= tol or m >= next_check or m == n or m == _MOST_VECTORS:
                step = remaining
                growth = _small_exponential(hessenberg, m, step, work, weights)
                error = abs(weights[m])
                if growth > most_growth:
                    return math.nan
                if error <= tol * step / time or m == n:
                    break
                next_check = m + max(2, min(6, int(math.log(error / tol + 1.0))))
        while m < n and error > max(tol * step / time, 1e-15):
            step *= 0.7
            growth = _small_exponential(hessenberg, m, step, work, weights)
            error = abs(weights[m])
        gemv(PLAIN, n, m + 1, 1.0, vectors, n, weights, 1, 0.0, x, 1)
        length = norm(x)
        rescale(1.0 / length, x)
        logarithm += growth + math.log(length) + step * hessenberg[0, 0].real
        remaining, most_growth = remaining - step, most_growth - growth
        if remaining == 0.0 or math.isnan(logarithm):
            return logarithm
    return math.nan
