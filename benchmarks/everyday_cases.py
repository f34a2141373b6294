"""The equations of `benchmarks.everyday`, each with its ``tol`` and its true error.

This runs as a script on the hierdo of any checkout, so it uses only the names of the first release,
or looks for a later one first. It prints the figures of one warm solve as a line of JSON.
"""

import gc
import json
import math
import resource
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats

import hierdo as hd

X, D, M = hd.Coordinate, hd.Derivative, hd.Multiply


@dataclass(frozen=True)
class Case:
    """A run, and the measure of its true error, which may reach ``limit`` or else ``10 tol``.

    If ``u0`` is a ``partial``, it makes the start, and that counts in the time.
    """

    operator: hd.Operator
    u0: Any
    end: float
    tol: float
    error: Callable[[hd.Solution], float]
    options: Mapping[str, Any] = field(default_factory=dict)
    limit: float | None = None

    def solve(self, **overrides: Any) -> hd.Solution:
        options = {"tol": self.tol, "threads": 1, "progress": False, **self.options, **overrides}
        start = self.u0() if isinstance(self.u0, partial) else self.u0
        return hd.solve(self.operator, start, (0.0, self.end), **options)


def from_gallery(
    name: str, tol: float, end: float | None = None, limit: float | None = None, **keywords: Any
) -> Case:
    problem = hd.gallery.get(name, **keywords)
    end = end or problem.t_span[1]
    return Case(problem.operator, problem.u0, end, tol, problem.error, problem.options, limit)


def _relative(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


def _along(matrix: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, (1, j)), 0, j)


def _on_full_grid(
    bases: list[Any], slope: Callable[..., np.ndarray], start: Callable[..., np.ndarray]
) -> Callable[[hd.Solution], float]:
    """The error against SciPy on the grid of ``bases``, for ``slope(t, u, x, derivative)``."""

    def error(solution: hd.Solution) -> float:
        x = np.meshgrid(*(basis.nodes for basis in bases), indexing="ij")

        def derivative(j: int, u: np.ndarray, order: int = 1) -> np.ndarray:
            return _along(bases[j].derivative(order), j, u)

        def flat(t: float, y: np.ndarray) -> np.ndarray:
            return slope(t, y.reshape(x[0].shape), x, derivative).ravel()

        end = solution.t[-1:]
        run = scipy.integrate.solve_ivp(
            flat, (0, end[0]), start(*x).ravel(), "DOP853", end, rtol=1e-9, atol=1e-11
        )
        return _relative(solution.u[-1](*x).ravel(), run.y[:, -1])

    return error


def stiff(n: int = 256, cubic: float = 0.0) -> Case:
    """``div(a grad u) - cubic u^3``. An odd grid of 21 points resolves the answer to 1e-7."""
    space = hd.Space([hd.Fourier(n)] * 3)
    medium = 1 + hd.Term(0.6, [M(0, np.cos), M(1, np.sin), M(2, np.cos)])
    operator = sum(D(j) @ medium @ D(j) for j in range(3))
    if cubic:
        operator -= cubic * hd.Product(1, 1, 1)

    def slope(t: float, u: np.ndarray, x: Any, derivative: Any) -> np.ndarray:
        a = 1 + 0.6 * np.cos(x[0]) * np.sin(x[1]) * np.cos(x[2])
        return sum(derivative(j, a * derivative(j, u)) for j in range(3)) - cubic * u**3

    def factor(x: np.ndarray) -> np.ndarray:
        return 1 + 0.5 * np.sin(x)

    error = _on_full_grid([hd.Fourier(21)] * 3, slope, lambda *x: math.prod(map(factor, x)))
    return Case(operator, hd.product(space, [factor] * 3), 0.5, 1e-4, error)


def _at_draws(draws: np.ndarray, density: Callable[[np.ndarray], np.ndarray], u: Any) -> float:
    """The error at the nodes nearest to some points ``(d, count)``."""
    nodes = [basis.nodes for basis in u.space.bases]
    x = [z[np.abs(row[:, None] - z).argmin(axis=1)] for z, row in zip(nodes, draws, strict=True)]
    return _relative(u(*x), density(np.array(x)))


def duffing(m: int = 3) -> Case:
    """Damped, noisy oscillators in a row, with springs between them. They end at ``exp(-H)``."""
    position, velocity = hd.Fourier(64, (-8, 8)), hd.Fourier(40, (-6, 6))
    drift = []
    for i in range(m):
        x, v = X(2 * i), X(2 * i + 1)
        springs = sum(0.5 * (X(2 * k) - x) for k in (i - 1, i + 1) if 0 <= k < m)
        drift += [v, -0.4 * v - x - 0.1 * x**3 + springs]
    space = hd.Space([position, velocity] * m)
    start = hd.product(space, [scipy.stats.norm(0, 0.5**0.5).pdf] * space.d)

    def gibbs(y: np.ndarray) -> np.ndarray:
        z, spacing = position.nodes, position.weights[0]
        site, bond = np.exp(-(z**2) / 2 - z**4 / 40), np.exp(-((z[:, None] - z) ** 2) / 4)
        mass = reduce(lambda p, _: spacing * site * (bond @ p), range(m - 1), spacing * site).sum()
        energy = (y**2 / 2).sum(axis=0) + (y[::2] ** 4 / 40).sum(axis=0)
        energy += (np.diff(y[::2], axis=0) ** 2 / 4).sum(axis=0)
        return np.exp(-energy) / (mass * (2 * math.pi) ** (m / 2))

    draws = np.random.default_rng(0).standard_normal((2 * m, 2000))
    operator = hd.FokkerPlanck(drift, [0.0, 0.4] * m)
    return Case(operator, start, 25.0, 1e-3, lambda run: _at_draws(draws, gibbs, run.u[-1]))


def dense(d: int = 20) -> Case:
    """``dX = -A X dt + dW``, where ``A`` couples all pairs."""
    rng = np.random.default_rng(0)
    matrix = np.eye(d) + 0.3 * rng.standard_normal((d, d)) / math.sqrt(d)
    space = hd.Space([hd.Fourier(40, (-6, 6))] * d)
    drift = [sum(-a * X(j) for j, a in enumerate(row)) for row in matrix]
    start = hd.product(space, [scipy.stats.norm(0.5, 0.4**0.5).pdf] * d)
    flow = scipy.linalg.expm(-matrix)
    end = scipy.linalg.solve_continuous_lyapunov(matrix, np.eye(d))
    law = scipy.stats.multivariate_normal(
        0.5 * flow.sum(axis=1), end + flow @ (0.4 * np.eye(d) - end) @ flow.T
    )

    def error(solution: hd.Solution) -> float:
        return _at_draws(law.rvs(2000, rng).T, lambda y: law.pdf(y.T), solution.u[-1])

    return Case(hd.FokkerPlanck(drift, 0.5), start, 1.0, 1e-2, error)


def moving_walls(shape: tuple[int, ...] = (14, 8), tol: float = 1e-6) -> Case:
    """``(1 + t) Laplacian`` in the unit cube, with the values of a plane wave on its faces."""
    k = 1 / np.arange(1, len(shape) + 1)

    def exact(t: float, *x: Any) -> np.ndarray:
        phase = 0.5 + sum(k_j * x_j for k_j, x_j in zip(k, x, strict=True))
        return math.exp(-(k @ k) * (t + t * t / 2)) * np.cos(phase)

    def error(solution: hd.Solution) -> float:
        x = np.meshgrid(*(basis.nodes for basis in space.bases), indexing="ij")
        return _relative(solution.u[-1].full(), exact(1.0, *x))

    space = hd.Space([hd.Legendre(n, (0, 1), bc=(hd.Dirichlet(),) * 2) for n in shape])
    boundary = {(j, side): exact for j in range(len(shape)) for side in ("left", "right")}
    start = hd.approximate(partial(exact, 0.0), space, tol=1e-12)
    operator = hd.Coefficient(lambda t: 1 + t) * hd.Laplacian()
    return Case(operator, start, 1.0, tol, error, {"boundary": boundary})


def control(d: int = 100) -> Case:
    """``Laplacian u - |grad u|^2``, for its value at the origin: by ``observe``, or by a weight."""

    def start(*x: np.ndarray) -> np.ndarray:
        return np.log((1 + sum(y * y for y in x)) / 2)

    def error(solution: hd.Solution) -> float:
        exact = -math.log(scipy.stats.chi2(d).expect(lambda q: 2 / (1 + 2 * q)))
        read = getattr(solution, "observed", None)
        return abs(float(read["u"][-1] if read else solution.u[-1](*[0.0] * d)) / exact - 1)

    operator = hd.Laplacian() - sum(hd.Product(D(j), D(j)) for j in range(d))
    if hasattr(hd, "Value"):
        space = hd.Space([hd.Fourier(32, (-8, 8))] * d)
        options = {"space": space, "observe": {"u": hd.Value([0] * d)}}
        return Case(operator, start, 1.0, 1e-4, error, options)
    space = hd.Space([hd.Fourier(32, (-8, 8), weight=lambda x: np.exp(-(x**2) / 4))] * d)
    return Case(operator, partial(hd.approximate, start, space, tol=1e-5), 1.0, 1e-4, error)


def reflecting() -> Case:
    """A drift that couples three variables, between walls that reflect. It ends at ``exp(-V)``."""
    space = hd.Space([hd.Legendre(20, (-1, 1))] * 3)
    drift = [X(1) / 2 - 2 * X(0), (X(0) + X(2)) / 2 - 2 * X(1), X(1) / 2 - 2 * X(2)]

    def error(solution: hd.Solution) -> float:
        x, y, z = np.ix_(*(basis.nodes for basis in space.bases))
        gibbs = np.exp((x + z) * y / 2 - x * x - y * y - z * z)
        weights = math.prod(np.ix_(*(basis.weights for basis in space.bases)))
        return _relative(solution.u[-1].full(), gibbs / (weights * gibbs).sum())

    return Case(hd.FokkerPlanck(drift, 1.0), hd.product(space, [0.5] * 3), 4.0, 1e-4, error)


def stirred() -> Case:
    """A cellular flow that pulses in time, with some diffusion."""
    bases = [hd.Fourier(25)] * 3
    flow = sum(M((j + 1) % 3, np.sin) @ D(j) for j in range(3))

    def slope(t: float, u: np.ndarray, x: Any, derivative: Any) -> np.ndarray:
        moved = sum(np.sin(x[(j + 1) % 3]) * derivative(j, u) for j in range(3))
        return math.cos(t) * moved + 0.2 * sum(derivative(j, u, 2) for j in range(3))

    def factor(x: np.ndarray) -> np.ndarray:
        return np.exp(np.cos(x) / 2)

    error = _on_full_grid(bases, slope, lambda *x: math.prod(map(factor, x)))
    operator = hd.Coefficient(math.cos) * flow + 0.2 * hd.Laplacian()
    return Case(operator, hd.product(hd.Space(bases), [factor] * 3), 3.0, 1e-5, error)


def fronts() -> Case:
    """The equation of Allen and Cahn, in which a smooth start sharpens into fronts."""
    bases = [hd.Fourier(32)] * 3

    def slope(t: float, u: np.ndarray, x: Any, derivative: Any) -> np.ndarray:
        return 0.3 * sum(derivative(j, u, 2) for j in range(3)) + u - u**3

    def start(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 0.3 * np.sin(x) * np.cos(y) + 0.2 * np.cos(z) + 0.1

    operator = 0.3 * hd.Laplacian() + 1 - hd.Product(1, 1, 1)
    u0 = hd.approximate(start, hd.Space(bases))
    return Case(operator, u0, 4.0, 1e-5, _on_full_grid(bases, slope, start))


def porous() -> Case:
    """A diffusion that is proportional to the solution, and so stiff and nonlinear."""
    bases = [hd.Fourier(64)] * 3

    def slope(t: float, u: np.ndarray, x: Any, derivative: Any) -> np.ndarray:
        return sum(derivative(j, u * u, 2) for j in range(3))

    def start(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 1 + 0.3 * np.sin(x) * np.cos(y) + 0.2 * np.cos(z)

    error = _on_full_grid([hd.Fourier(21)] * 3, slope, start)
    u0 = hd.approximate(start, hd.Space(bases))
    return Case(hd.Laplacian() @ hd.Product(1, 1), u0, 1.0, 1e-4, error)


def fast_reaction(rate: float = 1000.0) -> Case:
    """Diffusion, with a reaction that holds the solution near the root of a pulsing source."""
    bases = [hd.Fourier(20)] * 3

    def pulse(t: float) -> float:
        return 1 + 0.5 * math.sin(3 * t)

    def factor(x: np.ndarray) -> np.ndarray:
        return 1 + 0.3 * np.cos(x)

    def slope(t: float, u: np.ndarray, x: Any, derivative: Any) -> np.ndarray:
        made = pulse(t) * math.prod(map(factor, x)) - u * u
        return sum(derivative(j, u, 2) for j in range(3)) / 2 + rate * made

    source = hd.product(hd.Space(bases), [factor] * 3)
    made = hd.Coefficient(pulse) * hd.Source(source) - hd.Product(1, 1)
    error = _on_full_grid(bases, slope, lambda *x: math.prod(map(factor, x)))
    return Case(hd.Laplacian() / 2 + rate * made, source, 2.0, 1e-4, error)


SUITE: dict[str, Callable[[], Case]] = {
    "rotors(10)": partial(from_gallery, "rotors(10)", 1e-4),
    "chain(20), tight": partial(from_gallery, "chain(20)", 1e-8, n=56, domain=(-7, 7)),
    "chain(20) to 100": partial(from_gallery, "chain(20)", 1e-4, 100.0),
    "stiff": stiff,
    "duffing(3)": duffing,
    "dense(20)": dense,
    "moving walls": moving_walls,
    "burgers(4)": partial(from_gallery, "burgers(4)", 1e-6),
    "box(6)": partial(from_gallery, "box(6)", 1e-6),
    "landau(2)": partial(from_gallery, "landau(2)", 1e-5, limit=0.02),
    "control(100)": control,
    "oscillators(10) to 10": partial(from_gallery, "oscillators(10)", 1e-4, 10.0),
}
"""The equations on which the methods' constants were tuned."""

OTHERS: dict[str, Callable[[], Case]] = {
    "rotors(6), balanced tree": partial(from_gallery, "rotors(6)", 1e-3, tree=hd.HTTree(6)),
    "ornstein-uhlenbeck(6)": partial(from_gallery, "ornstein-uhlenbeck(6)", 1e-4, 5.0),
    "dumbbell": partial(from_gallery, "dumbbell", 1e-5),
    "reflecting": reflecting,
    "stirred": stirred,
    "stiff, cubic": partial(stiff, 96, 1.0),
    "moving walls, 3-D": partial(moving_walls, (8, 8, 8), 1e-4),
    "fronts": fronts,
    "porous": porous,
    "fast reaction": fast_reaction,
    "hamilton-jacobi(20)": partial(from_gallery, "hamilton-jacobi(20)", 1e-6),
}
"""Equations of the same kinds, which show whether the gains carry over."""


def measure(name: str, patience: float) -> dict[str, Any]:
    """The figures of a solve. Two seconds of the same one come first, to load the kernels."""
    build, deadline = (SUITE | OTHERS)[name], time.process_time() + 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        build().solve(callback=lambda t, u: time.process_time() > deadline)
    case = build()
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        clock = time.process_time()
        solution = case.solve(callback=lambda t, u: time.process_time() - clock > patience)
        seconds = time.process_time() - clock
    if solution.t[-1] != case.end:
        return {"seconds": patience}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "tol": case.tol,
        "limit": case.limit or 10 * case.tol,
        "error": case.error(solution),
        "estimate": solution.error_estimate,
        "steps": int(solution.stats.steps),
        "rejected": int(solution.stats.rejected),
        "rank": int(max(solution.stats.ranks)),
        "seconds": seconds,
        "bytes": peak if sys.platform == "darwin" else 1024 * peak,
        "warnings": sorted({warning.category.__name__ for warning in caught}),
    }


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
