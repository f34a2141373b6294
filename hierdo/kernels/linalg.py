"""Dense linear algebra on C-ordered float64 or complex128 arrays.

A matrix is a flat contiguous array, read as ``rows x columns`` by the sizes given with it. That
spares the kernels every reshape of a three-way core.
"""

import math

import numpy as np

from .runtime import jobs
from .runtime.compile import fortran, inner, kernel, no_refcount
from .runtime.jobs import ADJOINT as ADJOINT
from .runtime.jobs import DENSE, PLAIN, factor, product, run
from .runtime.jobs import TRANSPOSED as TRANSPOSED

Array = np.ndarray

_THIN = ord("S")

gemv = fortran("blas", "dgemv", "zgemv", "ciixaiaixai")
_real_gesdd = fortran("lapack", "dgesdd", "dgesdd", "ciiaiaaiaiaiaa")
_complex_gesdd = fortran("lapack", "zgesdd", "zgesdd", "ciiaiaaiaiaiaaa")
_real_gesvd = fortran("lapack", "dgesvd", "dgesvd", "cciiaiaaiaiaia")
_complex_gesvd = fortran("lapack", "zgesvd", "zgesvd", "cciiaiaaiaiaiaa")


@no_refcount
def gemm(
    op_a: int, op_b: int, m: int, n: int, k: int, alpha: float, a: Array, b: Array, beta: float,
    out: Array,
) -> None:  # fmt: skip
    """``out (m, n) = alpha op_a(a) (m, k) op_b(b) (k, n) + beta out``."""
    product((op_a, op_b), 1, m, n, k, (DENSE, DENSE), alpha, a, b, beta, out)


@inner
def matmul(op_a: int, op_b: int, m: int, n: int, k: int, a: Array, b: Array) -> Array:
    """A new ``(m, n)`` array, ``op_a(a) (m, k) op_b(b) (k, n)``."""
    out = np.empty((m, n), a.dtype)
    gemm(op_a, op_b, m, n, k, 1.0, a, b, 0.0, out.ravel())
    return out


@no_refcount
def axpy(alpha: complex, x: Array, y: Array) -> None:
    """``y += alpha x``, on flat arrays."""
    for i in range(x.size):
        y[i] += alpha * x[i]


@no_refcount
def assign(x: Array, y: Array) -> None:
    """Copy the flat ``x`` to the start of the flat ``y``."""
    for i in range(x.size):
        y[i] = x[i]


@no_refcount
def rescale(scale: complex, x: Array) -> None:
    """``x *= scale``, on a flat array."""
    for i in range(x.size):
        x[i] *= scale


@no_refcount
def squared(x: complex) -> float:
    """``|x|^2``, without the root that ``abs`` takes."""
    return x.real * x.real + x.imag * x.imag


@no_refcount
def energy(x: Array) -> float:
    """The sum of the squared moduli of a flat array."""
    total = 0.0
    for i in range(x.size):
        total += x[i].real * x[i].real + x[i].imag * x[i].imag
    return total


@no_refcount
def norm(x: Array) -> float:
    """The Euclidean norm of a flat array whose squares do not overflow."""
    return math.sqrt(energy(x))


@no_refcount
def dot(x: Array, y: Array) -> complex:
    """The inner product of a flat array with the start of another."""
    total = 0.0 * x[0]
    for i in range(x.size):
        total += x[i].conjugate() * y[i]
    return total


@no_refcount
def normalise(x: Array) -> int:
    """Divide a flat array by a power of two near its size, exactly, and return the exponent."""
    total = 0.0
    for i in range(x.size):
        total += abs(x[i].real) + abs(x[i].imag)
    if not 0.0 < total < math.inf:
        return 0
    exponent = max(math.frexp(total)[1], -1000)
    rescale(math.ldexp(1.0, -exponent), x)
    return exponent


@inner
def conjugate(x: Array) -> Array:
    """The complex conjugate of a flat array; a real array is returned as it is."""
    if x.itemsize == 8:
        return x
    out = np.empty(x.size, x.dtype)
    for i in range(x.size):
        out[i] = x[i].conjugate()
    return out


@inner
def swap(x: Array, a: int, b: int, c: int, d: int) -> Array:
    """Read the flat ``x`` as ``(a, b, c, d)``, and return it flat as ``(a, c, b, d)``."""
    if b == 1 or c == 1:
        return x
    out = np.empty(x.size, x.dtype)
    for i in range(a):
        for k in range(c):
            # Unsigned offsets spare each access the test for a negative index.
            target = np.uint64((i * c + k) * b * d)
            source = np.uint64((i * b * c + k) * d)
            if d == 1:
                for j in range(np.uint64(b)):
                    out[target + j] = x[source + j * np.uint64(c)]
            else:
                for j in range(np.uint64(b)):
                    for m in range(np.uint64(d)):
                        out[target + j * np.uint64(d) + m] = x[source + j * np.uint64(c * d) + m]
    return out


@inner
def lq(x: Array, rows: int, columns: int, forms_q: bool) -> tuple[Array, Array]:
    """``x (rows, columns) = L (rows, k) Q (k, columns)``, ``Q`` flat with orthonormal rows.

    ``x`` is flat and is left as it was; ``k`` is the smaller size. Without ``forms_q`` it takes
    half as long, and ``Q`` means nothing.
    """
    k = min(rows, columns)
    q, lower = np.empty(rows * columns, x.dtype), np.empty((rows, k), x.dtype)
    assign(x, q)
    parts = min(jobs.parts_for(rows * rows * columns), max(columns // (8 * rows + 32), 1))
    work = np.empty(parts * rows * (jobs.LAPACK_WORK + rows), x.dtype)
    if parts == 1:
        factor(rows, columns, q, columns, lower.ravel(), k, work, forms_q)
        return lower, q[: k * columns]
    # Blocks of columns are factored apart, and then their triangles together (Demmel et al., 2012).
    triangles = work[parts * rows * jobs.LAPACK_WORK :]
    sizes = parts, 1, rows, columns, rows, PLAIN, PLAIN, DENSE, DENSE
    run((jobs.FACTOR if forms_q else jobs.TRIANGLE, *sizes), 1.0, triangles, work, 0.0, q)
    factor(rows, parts * rows, triangles, parts * rows, lower.ravel(), k, work, forms_q)
    if not forms_q:
        return lower, q
    out = np.empty(q.size, x.dtype)
    run((jobs.MIX, *sizes), 1.0, triangles, q, 0.0, out)
    return lower, out


@kernel
def svd(x: Array, rows: int, columns: int, divide: bool) -> tuple[Array, Array, Array]:
    """``x (rows, columns) = U (rows, k) diag(s) Vh (k, columns)``, for a flat ``x``.

    With ``divide``, LAPACK's fast driver is tried first; the slower ``gesvd`` takes over if it
    fails to converge. Input that is not finite gives NaN.
    """
    k, large = min(rows, columns), max(rows, columns)
    u, s, vh = np.empty((rows, k), x.dtype), np.empty(k), np.empty((k, columns), x.dtype)
    a, size = np.empty(x.size, x.dtype), 5 * k * k + 64 * (k + large)
    work = np.empty(size, x.dtype)
    info, integers = np.empty(1, np.int32), np.empty(8 * k, np.int32)
    reals = np.empty(k * (5 * k + 2 * large + 5) if x.itemsize == 16 else 0)
    info[0] = 1
    finite = norm(x) < math.inf
    # LAPACK sees the transpose, so the two factors change places.
    m, n = columns, rows
    if finite and divide:
        assign(x, a)
        if x.itemsize == 8:
            _real_gesdd(_THIN, m, n, a, m, s, vh, m, u, k, work, size, integers, info)
        else:
            _complex_gesdd(_THIN, m, n, a, m, s, vh, m, u, k, work, size, reals, integers, info)
    if finite and info[0] != 0:
        assign(x, a)
        if x.itemsize == 8:
            _real_gesvd(_THIN, _THIN, m, n, a, m, s, vh, m, u, k, work, size, info)
        else:
            _complex_gesvd(_THIN, _THIN, m, n, a, m, s, vh, m, u, k, work, size, reals, info)
    if info[0] != 0:
        rescale(math.nan, u.ravel())
        rescale(math.nan, s)
        rescale(math.nan, vh.ravel())
    return u, s, vh
