"""Fokker-Planck equations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import hierdo as hd

from .problem import SAMPLES, Problem, grid_points, is_small, log_distance, size, whole_grid

_MEAN, _VARIANCE = 0.5, 0.4


def chain(
    d: int = 6,
    tree: hd.BinaryTree | None = None,
    *,
    n: int = 40,
    domain: tuple[float, float] = (-6, 6),
) -> Problem:
    """The density of a linear SDE that couples each variable to its two neighbours.

    ``dX = -A X dt + dW``, with 1 on the diagonal of ``A``, -0.3 above it and 0.1 below. The
    density stays Gaussian. The error is measured at draws from it, moved to the grid.
    """
    space = hd.Space([hd.Fourier(n, domain)] * size(d), tree)
    rows = [
        {j: a for j, a in ((i - 1, 0.1), (i, 1.0), (i + 1, -0.3)) if 0 <= j < d} for i in range(d)
    ]
    return _gaussian(f"chain({d})", rows, space)


def ornstein_uhlenbeck(
    d: int = 5,
    tree: hd.BinaryTree | None = None,
    *,
    n: int = 40,
    domain: tuple[float, float] = (-6, 6),
) -> Problem:
    """The density of a linear SDE that couples every pair of variables.

    As `chain`, but ``A[i, j] = 0.5 sin((i + 1)(j + 2)) / sqrt(d)`` off the diagonal.
    """
    space = hd.Space([hd.Fourier(n, domain)] * size(d), tree)
    matrix = 0.5 * np.sin(np.outer(np.arange(d) + 1, np.arange(d) + 2)) / math.sqrt(d)
    np.fill_diagonal(matrix, 1)
    return _gaussian(f"ornstein-uhlenbeck({d})", [dict(enumerate(row)) for row in matrix], space)


def _gaussian(name: str, rows: list[dict[int, float]], space: hd.Space) -> Problem:
    drift = [sum(-a * hd.Coordinate(j) for j, a in row.items()) for row in rows]
    start = _normal(space.bases[0].nodes, _MEAN, _VARIANCE)
    law = _GaussianLaw(rows)
    return Problem(
        name,
        hd.FokkerPlanck(drift, diffusion=0.5),
        hd.product(space, [start] * space.d),
        exact=law.density,
        _distance=law.distance,
        _quantities=law.moment_errors,
    )


def _normal(x: np.ndarray, mean: float = 0.0, variance: float = 1.0) -> np.ndarray:
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)


class _GaussianLaw:
    """The law of ``dX = -A X dt + dW`` from independent normals, given the entries of ``A``."""

    def __init__(self, rows: list[dict[int, float]]) -> None:
        self.rows = rows
        self.latest: tuple[float, np.ndarray, np.ndarray] | None = None

    def moments(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance: ``m' = -A m`` and ``C' = -A C - C A^T + I``."""
        latest = self.latest
        if latest is None or latest[0] != t:
            matrix = np.zeros((len(self.rows),) * 2)  # Not before: at d = 10,000 it spans 800 MB.
            for i, row in enumerate(self.rows):
                matrix[i, list(row)] = list(row.values())
            flow, gathered = _flow_and_noise(matrix, t)
            covariance = _VARIANCE * flow @ flow.T + gathered
            latest = self.latest = (t, _MEAN * flow.sum(axis=1), covariance)
        return latest[1:]

    def log_density(self, t: float, *x: Any) -> np.ndarray:
        mean, covariance = self.moments(t)
        root = np.linalg.cholesky(covariance)
        white = (np.stack(np.broadcast_arrays(*x), axis=-1) - mean) @ np.linalg.inv(root).T
        log_volume = np.log(math.sqrt(2 * math.pi) * np.diag(root)).sum()
        return -0.5 * (white**2).sum(axis=-1) - log_volume

    def density(self, t: float, *x: Any) -> np.ndarray:
        return np.exp(self.log_density(t, *x))

    def distance(self, t: float, u: hd.TensorFunction) -> float:
        mean, covariance = self.moments(t)
        normals = np.random.default_rng(0).standard_normal((mean.size, SAMPLES))
        draws = mean[:, None] + np.linalg.cholesky(covariance) @ normals
        x = [
            basis.nodes[np.abs(row[:, None] - basis.nodes).argmin(axis=1)]
            for basis, row in zip(u.space.bases, draws, strict=True)
        ]
        return log_distance(self.log_density(t, *x), x, u)

    def moment_errors(self, times: Sequence[float], tensors: Sequence[Any]) -> dict[str, float]:
        """The largest absolute errors."""
        mean, covariance = self.moments(times[-1])
        return {
            "mean": float(np.abs(tensors[-1].mean() - mean).max()),
            "covariance": float(np.abs(tensors[-1].covariance() - covariance).max()),
            "mass": float(abs(tensors[-1].integrate() - 1)),
        }


def _flow_and_noise(matrix: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """``E(t) = exp(-A t)`` and the integral of ``E E^T``, by Taylor series and doubling.

    At d = 1,000 this is many times quicker than a Lyapunov solver, and it loses no digits.
    """
    doublings = max(0, math.frexp(4 * np.abs(t * matrix).sum(axis=1).max())[1])
    h = t / 2**doublings
    flow = flow_term = np.eye(len(matrix))
    gathered = gathered_term = h * flow
    for k in range(1, 16):
        flow_term = -h / k * matrix @ flow_term
        half = -h / (k + 1) * matrix @ gathered_term
        gathered_term = half + half.T
        flow, gathered = flow + flow_term, gathered + gathered_term
    for _ in range(doublings):
        flow, gathered = flow @ flow, gathered + flow @ gathered @ flow.T
    return flow, gathered


def rotors(d: int = 4, tree: hd.BinaryTree | None = None, *, n: int = 20) -> Problem:
    """Coupled angles in a heat bath, relaxing from the uniform density to that of Gibbs.

    ``dX = -grad V dt + sqrt(2) dW``, with ``V = -(sum cos x_j + sum cos(x_j - x_{j+1})) / 2``.
    The error is the distance from ``exp(-V) / Z``, so it means something only at late times.
    """
    space = hd.Space([hd.Fourier(n)] * size(d), tree)
    sin, cos = ([hd.Multiply(j, f) for j in range(d)] for f in (np.sin, np.cos))
    drift = [-0.5 * sin[j] for j in range(d)]
    for j in range(d - 1):
        torque = 0.5 * (sin[j] * cos[j + 1] - cos[j] * sin[j + 1])
        drift[j] -= torque
        drift[j + 1] += torque
    uniform = hd.product(space, [1 / (2 * math.pi)] * d)
    operator = hd.FokkerPlanck(drift, diffusion=1.0)
    return Problem(f"rotors({d})", operator, uniform, (0.0, 20.0), _distance=_gibbs_distance)


def _gibbs_distance(t: float, u: hd.TensorFunction) -> float:
    # Z by transfer matrix, on a grid that resolves it to rounding.
    angles, spacing = np.linspace(0, 2 * math.pi, 32, endpoint=False, retstep=True)
    site = spacing * np.exp(0.5 * np.cos(angles))
    bond = np.exp(0.5 * np.cos(angles[:, None] - angles))
    log_z, marginal = math.log(site.sum()), site / site.sum()
    for _ in range(u.space.d - 1):
        marginal = site * (bond @ marginal)
        log_z, marginal = log_z + math.log(marginal.sum()), marginal / marginal.sum()
    x = whole_grid(u.space) if is_small(u.space) else grid_points(u.space)
    bonds: Any = sum(np.cos(a - b) for a, b in zip(x[:-1], x[1:], strict=True))
    return log_distance(0.5 * (sum(map(np.cos, x)) + bonds) - log_z, x, u)


def dumbbell(
    tree: hd.BinaryTree | None = None,
    *,
    n: Sequence[int] = (120, 72, 72),
    reach: Sequence[float] = (15, 9, 9),
) -> Problem:
    """A polymer molecule, as two beads on a spring, stretched by a shear flow.

    The drift is ``(x1, 0, 0) - grad(phi) / 2`` and ``D = 1/2``, with
    ``phi = |x|^2 / 2 + 0.8 exp(-2 |x|^2)``. Variable ``j`` has ``n[j]`` points within ``reach[j]``
    of zero. The error is that of two stresses ``E[x_i d_j phi]`` at t = 10.
    """
    space = hd.Space([hd.Fourier(m, (-r, r)) for m, r in zip(n, reach, strict=True)], tree)
    pull = _potential_gradient()
    drift = [hd.Coordinate(1) - pull[0] / 2, -pull[1] / 2, -pull[2] / 2]
    operator = hd.FokkerPlanck(drift, diffusion=0.5)
    start = hd.product(space, [_normal] * 3)
    return Problem("dumbbell", operator, start, (0.0, 10.0), _quantities=_stress_errors)


def _bump(x: np.ndarray) -> np.ndarray:
    return np.exp(-2 * x**2)


def _potential_gradient() -> list[hd.Operator]:
    repulsion = hd.Term(3.2, [hd.Multiply(j, _bump) for j in range(3)])
    return [hd.Coordinate(j) * (1 - repulsion) for j in range(3)]


def _stress_errors(times: Sequence[float], tensors: Sequence[Any]) -> dict[str, float]:
    pull, x0, x1 = _potential_gradient(), hd.Coordinate(0), hd.Coordinate(1)
    shear = tensors[-1].expectation(x0 * pull[1])
    normal = tensors[-1].expectation(x0 * pull[0] - x1 * pull[1])
    # The reference values come from a converged solve on the full grid.
    return {
        "shear stress": float(abs(shear / 1.0329388 - 1)),
        "normal stress difference": float(abs(normal / 2.0725818 - 1)),
    }
