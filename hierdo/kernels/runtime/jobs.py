"""The work that dominates at large ranks, cut into parts that helper threads can share.

How a job is cut depends on its sizes alone, so its result does not depend on the threads.
"""

import numpy as np

from .board import Job, claim, enlist, give_way, offer, offered, report, withdraw
from .compile import fortran, kernel, no_refcount, poll_signals
from .small_products import LANES, small_product

Array = np.ndarray

PLAIN, TRANSPOSED, ADJOINT = ord("N"), ord("T"), ord("C")
PRODUCT, FACTOR, TRIANGLE, MIX = range(4)
"""The kinds of job: see `product`, and for the others `linalg.lq`."""

DENSE = 2**40
"""The bandwidth of a matrix that has no band."""
BLOCK = 12
"""The size up to which a band is not worth looking for."""
LAPACK_WORK = 33
"""The work space that `factor` takes for each row."""

_THIN, _SMALL, _CACHED = 40, 128, 2**16
"""BLAS copies its operands first. That pays once every side of a product is longer than the first
of these, and than the second if ``b`` has few enough entries to stay in the cache."""
_LEAST_PART, _MOST_PARTS = 2**18, 4
_POLL_FROM = 2**27
"""The multiplications from which a job dwarfs a poll, even one that has to wait for the GIL."""

_gemm = fortran("blas", "dgemm", "zgemm", "cciiixaiaixai")
_geqrf = fortran("lapack", "dgeqrf", "zgeqrf", "iiaiaaia")
_orgqr = fortran("lapack", "dorgqr", "zungqr", "iiiaiaaia")


@no_refcount
def _block(
    job: Job, window: tuple[int, int, int, int, int, int], lda: int, alpha: float, a: Array,
    b: Array, beta: float, out: Array,
) -> None:  # fmt: skip
    """A `product` within a window: from and to which matrix, row and column."""
    _, _, _, m, n, k, op_a, op_b, row_band, column_band = job
    first, last, top, bottom, left, right = window
    row_step, inner_step = (lda, 1) if op_a == PLAIN else (1, lda)
    if LANES and op_b == PLAIN and (op_a != ADJOINT or out.itemsize == 8):
        is_dense = min(row_band, column_band) >= k
        if min(m, n, k, row_band, column_band) <= (
            _THIN if is_dense and k * n > _CACHED else _SMALL
        ):
            steps, bands = (n, k, row_step, inner_step, m * n), (row_band, column_band)
            small_product(window, steps, bands, alpha, a, b, beta, out)
            return
    height = BLOCK if 3 * row_band + BLOCK < k else m
    width = BLOCK if 3 * column_band + BLOCK < k else n
    b_inner, b_column = (n, 1) if op_b == PLAIN else (1, k)
    for i in range(first, last):
        for row in range(top, bottom, max(height, 1)):
            for column in range(left, right, max(width, 1)):
                rows, columns = min(height, bottom - row), min(width, right - column)
                low = max(row - row_band, column - column_band, 0)
                high = min(row + rows + row_band, column + columns + column_band, k)
                _gemm(
                    op_b, op_a, columns, rows, high - low, alpha,
                    b[i * k * n + low * b_inner + column * b_column :], max(b_inner, b_column),
                    a[row * row_step + low * inner_step :], max(lda, 1), beta,
                    out[(i * m + row) * n + column :], n,
                )  # fmt: skip


@no_refcount
def factor(
    rows: int, columns: int, q: Array, step: int, lower: Array, lower_step: int, work: Array,
    forms_q: bool,
) -> None:  # fmt: skip
    """``q = L Q`` by Householder's method; ``Q`` replaces ``q``. A step leads from row to row."""
    k, size = min(rows, columns), (LAPACK_WORK - 1) * rows - 1
    info = work[rows + size :]
    _geqrf(columns, rows, q, step, work, work[rows:], size, info)
    for i in range(rows):
        for j in range(k):
            lower[i * lower_step + j] = q[i * step + j] if j <= i else 0.0
    if forms_q:
        _orgqr(columns, k, k, q, step, work, work[rows:], size, info)


@no_refcount
def _share(size: int, part: int, parts: int, unit: int) -> tuple[int, int]:
    units = (size + unit - 1) // unit
    return min(units * part // parts * unit, size), min(units * (part + 1) // parts * unit, size)


@no_refcount
def _do(job: Job, part: int, alpha: float, a: Array, b: Array, beta: float, out: Array) -> None:
    kind, parts, count, m, n, k, op_a, _, _, _ = job
    first, last, top, bottom, left, right = 0, count, 0, m, 0, n
    lda = k if op_a == PLAIN else m
    if kind == PRODUCT and count > 1:
        first, last = _share(count, part, parts, 1)
    elif kind == PRODUCT and 2 * m > n:
        top, bottom = _share(m, part, parts, 8)
    else:
        left, right = _share(n, part, parts, 16)
    if kind == FACTOR or kind == TRIANGLE:
        work = b[part * LAPACK_WORK * m :]
        factor(m, right - left, out[left:], n, a[part * m :], parts * m, work, kind == FACTOR)
        return
    if kind == MIX:
        a, lda = a[part * m :], parts * m
    _block(job, (first, last, top, bottom, left, right), lda, alpha, a, b, beta, out)


@no_refcount
def run(job: Job, alpha: float, a: Array, b: Array, beta: float, out: Array) -> None:
    """Do all the parts of a job, with whatever help there is."""
    if job[2] * job[3] * job[4] * job[5] >= _POLL_FROM:
        poll_signals()
    is_shared, own = offer(job, alpha, a, b, beta, out), 0
    while claim(out, True) >= 0 if is_shared else own < job[1]:
        _do(job, own, alpha, a, b, beta, out)
        own += 1
    if is_shared:
        withdraw(job[1] - own)


@kernel
def serve(like: Array, is_wanted: Array) -> None:
    """Help with jobs of the type of ``like``, until another thread clears ``is_wanted[0]``."""
    enlist(like, 1)
    while is_wanted[0]:
        part = claim(like, False)
        if part < 0:
            give_way()
            continue
        job, operands = offered(like)
        _do(job, part, *operands)
        report()
    enlist(like, -1)


@no_refcount
def parts_for(work: int) -> int:
    """Into how many parts to cut so many multiplications."""
    return 1 if work < 2 * _LEAST_PART else 2 if work < 32 * _LEAST_PART else _MOST_PARTS


@no_refcount
def product(
    ops: tuple[int, int], count: int, m: int, n: int, k: int, bands: tuple[int, int], alpha: float,
    a: Array, b: Array, beta: float, out: Array,
) -> None:  # fmt: skip
    """``out[i] (m, n) = alpha op(a) (m, k) op(b[i]) (k, n) + beta out[i]``, for ``count`` of them.

    ``bands`` are the bandwidths of ``a`` and ``b``, of which one at least is `DENSE`.
    """
    parts = parts_for(count * m * n * k)
    job = PRODUCT, parts, count, m, n, k, ops[0], ops[1], bands[0], bands[1]
    if parts > 1:
        run(job, alpha, a, b, beta, out)
    else:
        _block(job, (0, count, 0, m, 0, n), k if ops[0] == PLAIN else m, alpha, a, b, beta, out)
