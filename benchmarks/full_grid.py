"""advection-2d to an error of 1e-6: hierdo, given tol alone, against solves on the whole grid.

The equation is ``u_t = (sin x0 + 3 cos x1) u_0 + cos(x1) u_1`` on 257 x 257 points. Each full-grid
solve is handed the nodes, the derivative matrix and the start, and is timed from there. Its one
setting is the cheapest that was found to reach the error.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, integrate, linalg, sparse, special

import hierdo as hd

from .command import make_parser
from .measure import Report, fresh, in_turns, one_thread, ready, tighten

TARGET = 1e-6
FEWEST_POINTS = 121
"""The coarsest square grid that was found to reach the target."""
Array = np.ndarray


def _slope(x: Array, derivative: Array) -> Callable[[Array], Array]:
    """The right-hand side by two dense products, which beat FFTs of a prime length."""
    speed = np.sin(x)[:, None] + 3 * np.cos(x)
    across = derivative.T * np.cos(x)
    return lambda u: speed * (derivative @ u) + u @ across


def runge_kutta(x: Array, derivative: Array, u: Array, steps: int) -> Array:
    """RK4, which on a linear equation is the Taylor polynomial of degree four."""
    slope = _slope(x, derivative)
    for _ in range(steps):
        v = u
        for k in (4, 3, 2, 1):
            v = u + slope(v) / (k * steps)
        u = v
    return u


def adaptive(x: Array, derivative: Array, u: Array, tol: float) -> Array:
    """SciPy's DOP853."""
    slope = _slope(x, derivative)

    def flat(_: float, y: Array) -> Array:
        return slope(y.reshape(u.shape)).ravel()

    run = integrate.solve_ivp(flat, (0, 1), u.ravel(), "DOP853", [1], rtol=tol, atol=tol)
    return run.y.reshape(u.shape)


def chebyshev(x: Array, derivative: Array, u: Array, terms: int) -> Array:
    """Tal-Ezer and Kosloff's series for the exponential, on a sparse matrix.

    In the Hartley basis, which is real, the operator has six entries a row.
    """
    n = len(x)
    angles = np.outer(np.arange(n), x)
    hartley = (np.cos(angles) + np.sin(angles)) / np.sqrt(n)

    def transformed(matrix: Array) -> sparse.csr_array:
        dense = hartley @ matrix @ hartley
        return sparse.csr_array(np.where(np.abs(dense) > 1e-9, dense, 0))

    sin, cos, slope = map(transformed, (np.diag(np.sin(x)), np.diag(np.cos(x)), derivative))
    operator = sparse.kronsum(cos @ slope, sin @ slope) + 3 * sparse.kron(slope, cos)
    radius = 5 * (n // 2)
    doubled = sparse.csr_array(2 / radius * operator)
    weights = 2 * special.jv(np.arange(terms), radius)
    previous = (hartley @ u @ hartley).ravel()
    current = doubled @ previous / 2
    total = weights[0] / 2 * previous + weights[1] * current
    for weight in weights[2:]:
        previous += doubled @ current
        previous, current = current, previous
        total = linalg.blas.daxpy(current, total, a=weight)
    return hartley @ total.reshape(n, n) @ hartley


def splitting(x: Array, derivative: Array, u: Array, steps: int, levels: int) -> Array:
    """Strang splitting into exact flows, extrapolated from ``levels`` step sizes, each halved.

    The terms of one variable are a matrix exponential on each side. ``3 cos(x1) u_0`` shifts each
    column, which multiplies its Fourier coefficients in ``x0`` by a phase; so ``x0`` is held as
    those coefficients throughout, real and imaginary parts side by side.
    """
    n = len(x)
    analysis = np.ascontiguousarray(fft.rfft(np.eye(n))).view(float)
    synthesis = fft.irfft(np.eye(analysis.shape[1]).view(complex), n)
    finest = steps * 2 ** (levels - 1)
    along = synthesis @ linalg.expm(np.sin(x)[:, None] * derivative / finest).T @ analysis
    across = linalg.expm(np.cos(x)[:, None] * derivative / finest)
    shift = 3j * np.outer(np.cos(x), np.arange(n // 2 + 1))
    start, results = u.T @ analysis, []
    for level in range(levels):
        if level:
            along, across = along @ along, across @ across
        count = finest >> level
        half = np.exp(shift / (2 * count))
        whole = half * half
        v = start.view(complex) * half
        for step in range(count):
            v = (across @ v.view(float) @ along).view(complex)
            v *= whole if step < count - 1 else half
        results.append(v)
    for order in range(1, levels):
        pairs = zip(results[:-1], results[1:], strict=True)
        results = [fine + (fine - coarse) / (4**order - 1) for fine, coarse in pairs]
    return (results[0].view(float) @ synthesis).T


METHODS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "RK4": partial(runge_kutta, steps=215),
    "DOP853": partial(adaptive, tol=1e-6),
    "Sparse Chebyshev series": partial(chebyshev, terms=686),
    "Extrapolated splitting": partial(splitting, steps=3, levels=3),
}


def _given(problem: hd.gallery.Problem) -> tuple[Array, Array, Array]:
    basis = problem.u0.space.bases[0]
    return basis.nodes, basis.derivative(1), problem.u0.full()


def _error(problem: hd.gallery.Problem, values: Array) -> float:
    return problem.error(hd.approximate(values, problem.u0.space, tol=1e-11))


def main() -> int:
    repeats = make_parser("benchmarks.full_grid", __doc__, 5).parse_args().repeats
    build = partial(hd.gallery.advection_2d, paper=False)
    problem, coarse = build(), build(n=FEWEST_POINTS)
    given = _given(problem)
    with one_thread():
        tol = tighten(build, TARGET)[-1].tol
        setups = {name: ready(method, *given) for name, method in METHODS.items()}
        setups["coarse"] = ready(METHODS["Extrapolated splitting"], *_given(coarse))
        timings = in_turns({"hierdo": fresh(build, tol=tol, progress=False), **setups}, repeats)

    report, ours, reached = Report(), timings.pop("hierdo"), {}
    report.at_most(f"hierdo at tol={tol:g}: error", problem.error(ours.result), TARGET)
    report.note("hierdo: seconds", ours.seconds)
    timing, name = timings.pop("coarse"), f"For scale, the splitting on {FEWEST_POINTS} points"
    report.at_most(f"{name}: error", _error(coarse, timing.result), TARGET)
    report.note(f"{name}: time over hierdo's", timing.seconds / ours.seconds)
    for name, timing in timings.items():
        error = _error(problem, timing.result)
        report.at_most(f"{name}: error", error, TARGET)
        report.note(f"{name}: time over hierdo's", timing.seconds / ours.seconds)
        if error <= TARGET:
            reached[name] = timing.seconds
    best = min(reached, key=reached.__getitem__)
    report.at_least(f"Times faster than the best ({best})", reached[best] / ours.seconds, 3)
    return int(report.missed)


if __name__ == "__main__":
    sys.exit(main())
