"""The kernels' linear algebra against NumPy."""

import tracemalloc

import numba
import numpy as np
import pytest

import hierdo as hd
from hierdo.kernels import linalg
from hierdo.kernels.linalg import ADJOINT, PLAIN, TRANSPOSED, gemm, lq


@numba.njit
def call_gemm(op_a, op_b, m, n, k, alpha, a, b, beta, out):
    gemm(op_a, op_b, m, n, k, alpha, a, b, beta, out)


@numba.njit
def call_lq(x, rows, columns):
    return lq(x, rows, columns)


def random(rng, shape, dtype):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if dtype is complex else values


@pytest.mark.parametrize("dtype", [float, complex])
def test_products_of_every_shape_touch_only_their_result(dtype, rng):
    stored = {PLAIN: lambda x: x, TRANSPOSED: lambda x: x.T, ADJOINT: lambda x: x.conj().T}
    for m, n, k in [*rng.integers(1, 20, (60, 3)), (200, 170, 160), (3, 4, 0)]:
        op_a, op_b = rng.choice(list(stored), 2)
        a, b, c = (random(rng, shape, dtype) for shape in ((m, k), (k, n), (m, n)))
        for beta in (0.0, -0.5):
            out = np.append(c if beta else np.full_like(c, np.nan), np.full(9, 7.0))
            given = stored[op_a](a).flatten(), stored[op_b](b).flatten()
            call_gemm(op_a, op_b, m, n, k, 2.0, *given, beta, out)
            assert np.allclose(out[:-9].reshape(m, n), 2 * a @ b + beta * c, atol=1e-12)
            assert np.all(out[-9:] == 7)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(3, 8), (8, 3), (1, 1), (40, 70)])
def test_lq_and_both_svd_drivers_factor_a_matrix(shape, dtype, rng):
    x = random(rng, shape, dtype)
    lower, rows = call_lq(x.ravel(), *shape)
    rows = rows.reshape(-1, shape[1])
    assert np.allclose(lower @ rows, x)
    assert np.allclose(rows @ rows.conj().T, np.eye(min(shape)))
    for divide in (True, False):  # False takes the path of a fast driver that did not converge.
        u, values, vh = linalg.svd(x.ravel(), *shape, divide)
        assert np.allclose(u * values @ vh, x)
        assert np.allclose(values, np.linalg.svd(x, compute_uv=False))


def test_an_svd_of_nan_is_nan_and_returns():
    assert np.isnan(linalg.svd(np.full(6, np.nan), 2, 3, True)[1]).all()


@pytest.mark.parametrize("propagator", [hd.ProjectorSplitting(), hd.StepTruncation()])
def test_sweeps_free_what_they_allocate(propagator):
    problem = hd.gallery.chain(3)
    problem.solve(tol=1e-3, propagator=propagator)
    tracemalloc.start()
    try:
        problem.solve(tol=1e-3, propagator=propagator)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 2_000_000
