"""The exponential of one node's local operator, by Arnoldi's method (Saad, 1992)."""

import math

import numpy as np

from .compile import inner, poll_signals
from .environments import Local, close, spread_into
from .linalg import ADJOINT, PLAIN, Array, assign, gemm, gemv, norm, normalise, rescale
from .packing import as_core

_MOST_VECTORS = 40
_MOST_RESTARTS = 200
_WORK_BETWEEN_POLLS = 300_000


@inner
def _small_exponential(hessenberg: Array, m: int, time: float) -> tuple[Array, float]:
    """``exp(time (H - H[0, 0])) e_0`` after ``m`` Arnoldi steps: of norm one, and its norm's log.

    ``hessenberg[j, i]`` is ``H[i, j]``. The vector's last entry, ``m``, estimates its error.
    """
    n = m + 1
    a = np.zeros(n * n, hessenberg.dtype)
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
    square, spare = np.empty(n * n, a.dtype), np.empty(n * n, a.dtype)
    power = np.zeros(n * n, a.dtype)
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
    vector = power[:n]
    length = norm(vector)
    rescale(1.0 / length, vector)
    return vector, math.log(length) + exponent * math.log(2.0)


@inner
def evolve(
    local: Local, incoming: Array, core: Array, time: float, tol: float, most_growth: float
) -> tuple[Array, float]:
    """``exp(time H) core`` to the relative error ``tol``: a core of norm one, and a logarithm.

    ``H`` is ``local`` closed with the message ``incoming``. The logarithm is NaN on failure,
    and if the core's log-norm outgrows its first rate by more than ``most_growth``.
    """
    rank, a, b = core.shape
    n = core.size
    second, width = local[2], local[3]
    work, applied = np.empty(second.shape[0] * n, core.dtype), np.empty(width * n, core.dtype)
    vectors = np.empty((_MOST_VECTORS + 1) * n, core.dtype)
    hessenberg = np.empty((_MOST_VECTORS, _MOST_VECTORS + 1), core.dtype)
    x = core.copy().ravel()
    length = norm(x)
    rescale(1.0 / length, x)
    logarithm, remaining, unpolled = math.log(length), time, 0
    for _ in range(_MOST_RESTARTS):
        assign(x, vectors)
        leading, next_check = 1.0, 12
        for m in range(1, _MOST_VECTORS + 1):
            new, column = vectors[m * n : (m + 1) * n], hessenberg[m - 1]
            spread_into(local, vectors[(m - 1) * n :], rank, work, applied)
            close(incoming, applied, a * b, new)
            gemv(ADJOINT, n, m, 1.0, vectors, n, new, 1, 0.0, column, 1)
            gemv(PLAIN, n, m, -1.0, vectors, n, column, 1, 1.0, new, 1)
            length = norm(new)
            if not length < math.inf:
                return core, math.nan
            column[m] = length
            rescale(1.0 / length if length > 0.0 else 0.0, new)
            unpolled += n
            if unpolled > _WORK_BETWEEN_POLLS:
                unpolled = 0
                poll_signals()
            # The first term that is left out: the error itself, unless H is stiff.
            leading *= abs(remaining) * length / m
            if leading <= tol or m >= next_check or m == n or m == _MOST_VECTORS:
                step = remaining
                weights, growth = _small_exponential(hessenberg, m, step)
                error = abs(weights[m])
                if growth > most_growth:
                    return core, math.nan
                if error <= tol * step / time or m == n:
                    break
                next_check = m + max(2, min(6, int(math.log(error / tol + 1.0))))
        while m < n and error > max(tol * step / time, 1e-15):
            step *= 0.7
            weights, growth = _small_exponential(hessenberg, m, step)
            error = abs(weights[m])
        gemv(PLAIN, n, m + 1, 1.0, vectors, n, weights, 1, 0.0, x, 1)
        length = norm(x)
        rescale(1.0 / length, x)
        logarithm += growth + math.log(length) + step * hessenberg[0, 0].real
        remaining, most_growth = remaining - step, most_growth - growth
        if remaining == 0.0 or math.isnan(logarithm):
            return as_core(x, rank, a, b), logarithm
    return core, math.nan
