"""The examples of A. Dektor and D. Venturi, arXiv:1907.05924.

By default each is set up as there: an `Expansion`, stepped by `DO` with ``dt = 1e-3``. With
``paper=False`` it starts from a `TreeTensor` and has no options, so that ``tol`` alone governs it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import hierdo as hd

from .problem import Problem, grid_distance, size


def static_3d(
    tree: hd.BinaryTree | None = None, *, n: int = 50, threshold: float = 1e-5, paper: bool = True
) -> Problem:
    """A decomposition alone, of ``exp(sin(x0 + 2 x1 + 3 x2)) + x1 x2``; no time passes."""
    start = _start(_static, hd.Space([hd.Legendre(n)] * 3, tree), threshold, paper)
    return _problem("static-3d", hd.SeparableOperator(), start, _static, end=0.0)


def _static(t: float, x0: Any, x1: Any, x2: Any) -> np.ndarray:
    return np.exp(np.sin(x0 + 2 * x1 + 3 * x2)) + x1 * x2


def tracking_3d(
    tree: hd.BinaryTree | None = None, *, n: int = 50, threshold: float = 1e-5, paper: bool = True
) -> Problem:
    """A polynomial with moving coefficients, followed from its time derivative alone."""
    space = hd.Space([hd.Legendre(n)] * 3, tree)
    x = space.bases[0].nodes
    monomials: list[list[Any]] = [[1, x, x], [x, 1, x], [x, x, x]]
    x1x2, x0x2, x0x1x2 = (hd.Source(hd.product(space, factors)) for factors in monomials)
    rate = x1x2 + hd.Coefficient(_twice) * x0x2 - 4 * hd.Coefficient(math.cos) * x0x1x2
    return _problem("tracking-3d", rate, _start(_tracked, space, threshold, paper), _tracked, 5.0)


def _twice(t: float) -> float:
    return 2 * t


def _tracked(t: float, x0: Any, x1: Any, x2: Any) -> np.ndarray:
    return (t + 1) * x1 * x2 + (t**2 - 10) * x0 * x2 - (4 * math.sin(t) + 3) * x0 * x1 * x2


def advection_2d(
    tree: hd.BinaryTree | None = None,
    *,
    n: int = 257,
    threshold: float = 3.2e-7,
    paper: bool = True,
) -> Problem:
    """A wave in two variables, sheared by a steady flow so that its rank grows.

    ``u_t = (sin x0 + 3 cos x1) u_0 + cos(x1) u_1``, from ``exp(sin(x0 + x1))``.
    """
    sin, cos = hd.Multiply(0, np.sin), hd.Multiply(1, np.cos)
    operator = (sin + 3 * cos) @ hd.Derivative(0) + cos @ hd.Derivative(1)
    exact = partial(_carried, _velocity_2d, 1.0)
    start = _start(exact, hd.Space([hd.Fourier(n)] * 2, tree), threshold, paper)
    return _problem("advection-2d", operator, start, exact)


def _velocity_2d(x: np.ndarray) -> list[np.ndarray]:
    cos = np.cos(x[1])
    return [np.sin(x[0]) + 3 * cos, cos]


def advection_4d(
    tree: hd.BinaryTree | None = None, *, n: int = 20, threshold: float = 1e-6, paper: bool = True
) -> Problem:
    """Advection in four variables, each carried at a speed that depends on the next.

    The flow makes finer scales than 20 points resolve: the grid alone is off by 4e-3 at the end.
    """
    space = hd.Space([hd.Fourier(n)] * 4, tree)
    speeds = _velocity_4d(np.tile(space.bases[0].nodes, (4, 1)))
    operator = hd.SeparableOperator(
        hd.Term(1, [hd.Multiply((j + 1) % 4, speeds[j]), hd.Derivative(j)]) for j in range(4)
    )
    exact = partial(_carried, _velocity_4d, -0.1)
    return _problem("advection-4d", operator, _start(exact, space, threshold, paper), exact)


def _velocity_4d(x: np.ndarray) -> list[np.ndarray]:
    return [0.5 * np.cos(2 * x[1]), -0.3 * np.sin(3 * x[2]), -np.cos(4 * x[3]), 0.5 * np.sin(x[0])]


def _carried(
    velocity: Callable[[np.ndarray], list[np.ndarray]], amplitude: float, t: float, *x: Any
) -> np.ndarray:
    """The solution of ``u_t = v . grad u`` from ``exp(amplitude sin(sum x))``.

    It is the start, taken at the point to which the flow of ``v`` carries ``x`` in time ``t``.
    """
    if t == 0:
        return np.exp(amplitude * np.sin(sum(x)))
    from scipy.integrate import solve_ivp

    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        return np.concatenate(velocity(flat.reshape(len(x), -1)))

    points = np.array(np.broadcast_arrays(*x), dtype=float)
    # Batches that fit in the cache; each also chooses its own steps.
    batches = np.array_split(points.reshape(len(x), -1), points.size // 2**14 + 1, axis=1)
    ends = [
        solve_ivp(slope, (0, t), batch.ravel(), "DOP853", [t], rtol=1e-13, atol=1e-13).y
        for batch in batches
    ]
    total = np.concatenate([end.reshape(len(x), -1).sum(axis=0) for end in ends])
    return np.exp(amplitude * np.sin(total.reshape(points.shape[1:])))


def heat_4d(
    tree: hd.BinaryTree | None = None, *, n: int = 20, threshold: float = 1e-6, paper: bool = True
) -> Problem:
    """The heat equation in four variables, whose rank falls as its modes decay."""
    start = _start(_cooled, hd.Space([hd.Fourier(n)] * 4, tree), threshold, paper)
    return _problem("heat-4d", hd.Laplacian(), start, _cooled, drop_below=1e-10)


def _cooled(t: float, *x: Any) -> np.ndarray:
    """The start is a Fourier series in ``s = sum x``, whose wave ``k`` decays at rate ``d k^2``."""
    series = np.fft.rfft(np.exp(-0.1 * np.sin(np.arange(24) * math.pi / 12))) / 12
    series[0] /= 2
    series *= np.exp(-len(x) * np.arange(series.size) ** 2 * t)
    return np.polyval(series[::-1], np.exp(1j * sum(x))).real


def advection_50d(
    tree: hd.BinaryTree | None = None, *, d: int = 50, n: int = 60, paper: bool = True
) -> Problem:
    """A product of 50 waves, of which wave ``j`` travels at the speed ``j + 1``."""
    operator = hd.Advection(-np.arange(1, size(d) + 1))
    space = hd.Space([hd.Fourier(n)] * d, tree)
    return _rank_one("advection-50d", operator, space, _travelling_factors, paper)


def _travelling_factors(t: float, x: Sequence[Any]) -> list[np.ndarray]:
    *waves, last = (np.sin(points + (j + 1) * t) for j, points in enumerate(x))
    return [*(wave / math.sqrt(math.pi) for wave in waves), 1e7 * (3 + last)]


def heat_50d(
    tree: hd.BinaryTree | None = None, *, d: int = 50, n: int = 60, paper: bool = True
) -> Problem:
    """A product of 50 waves under the heat equation, which falls by ``exp(-50)``."""
    space = hd.Space([hd.Fourier(n)] * size(d), tree)
    return _rank_one("heat-50d", hd.Laplacian(), space, _decaying_factors, paper)


def _decaying_factors(t: float, x: Sequence[Any]) -> list[np.ndarray]:
    *waves, last = (math.exp(-t) * np.sin(points) for points in x)
    return [*(wave / math.sqrt(math.pi) for wave in waves), 1e7 * last]


Factors = Callable[[float, Sequence[Any]], list[np.ndarray]]


def _rank_one(
    name: str, operator: hd.Operator, space: hd.Space, factors: Factors, paper: bool
) -> Problem:
    start = hd.product(space, factors(0.0, [basis.nodes for basis in space.bases]))
    return Problem(
        name,
        operator,
        start.to_expansion() if paper else start,
        options=_scheme() if paper else {},
        exact=partial(_product_of, factors),
        _distance=partial(_product_distance, factors),
    )


def _product_of(factors: Factors, t: float, *x: Any) -> np.ndarray:
    return math.prod(factors(t, x), start=np.ones(()))


def _product_distance(factors: Factors, t: float, u: hd.TensorFunction) -> float:
    """The L2 error over the whole grid, which a tensor of rank one gives exactly, at any scale."""
    exact = hd.product(u.space, factors(t, [basis.nodes for basis in u.space.bases]))
    return math.exp((u - exact).log_norm() - exact.log_norm())


def _start(
    exact: Callable[..., np.ndarray], space: hd.Space, threshold: float, paper: bool
) -> hd.TensorFunction:
    if paper:
        return hd.decompose(partial(exact, 0.0), space, threshold=threshold)
    return hd.approximate(partial(exact, 0.0), space, tol=1e-12)


def _scheme(drop_below: float | None = None) -> dict[str, Any]:
    return {"propagator": hd.DO(drop_below=drop_below), "dt": 1e-3}


def _problem(
    name: str,
    operator: hd.Operator,
    start: hd.TensorFunction,
    exact: Callable[..., np.ndarray],
    end: float = 1.0,
    drop_below: float | None = None,
) -> Problem:
    options = _scheme(drop_below) if isinstance(start, hd.Expansion) else {}
    return Problem(name, operator, start, (0.0, end), options, exact, partial(grid_distance, exact))
