"""Nonlinear equations that a change of unknown makes linear, and so exactly solvable."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hierdo as hd

from .problem import Problem, grid_distance, size

_VISCOSITY = 0.1


def hamilton_jacobi(d: int = 10, tree: hd.BinaryTree | None = None, *, n: int = 17) -> Problem:
    """The viscous Hamilton-Jacobi equation ``u_t = 0.1 Laplacian u - |grad u|^2 / 2``."""
    slopes = [hd.Derivative(j) for j in range(size(d))]
    operator = _VISCOSITY * hd.Laplacian() - sum(hd.Product(slope, slope) for slope in slopes) / 2
    return _problem(f"hamilton-jacobi({d})", operator, _value_function, d, n, tree)


def _value_function(t: float, *x: Any) -> np.ndarray:
    return (
        -2 * _VISCOSITY * np.log1p(0.8 * math.exp(-_VISCOSITY * t) * sum(map(np.cos, x)) / len(x))
    )


def burgers(d: int = 2, tree: hd.BinaryTree | None = None, *, n: int = 33) -> Problem:
    """Burgers' equation along the diagonal, ``u_t = 0.1 Laplacian u - u sum u_j``."""
    operator = _VISCOSITY * hd.Laplacian() - hd.Product(hd.Identity(), _diagonal_slope(d))
    return _problem(f"burgers({d})", operator, _sawtooth, d, n, tree)


def _sawtooth(t: float, *x: Any) -> np.ndarray:
    a, s = 0.5 * math.exp(-_VISCOSITY * len(x) * t), sum(x)
    return 2 * _VISCOSITY * a * np.sin(s) / (1 + a * np.cos(s))


def reaction(d: int = 10, tree: hd.BinaryTree | None = None, *, n: int = 17) -> Problem:
    """Transport with a reaction that is no polynomial, ``u_t = sum u_j + exp(-u)``."""
    return _problem(f"reaction({d})", _diagonal_slope(d) + hd.Map(_rate), _reacted, d, n, tree)


def _rate(u: np.ndarray) -> np.ndarray:
    return np.exp(-u)


def _reacted(t: float, *x: Any) -> np.ndarray:
    g = sum(np.cos(points + t) for points in x) / len(x)
    return g + np.log1p(t * np.exp(-g))


def _diagonal_slope(d: int) -> hd.Operator:
    return hd.SeparableOperator(hd.Derivative(j) for j in range(size(d)))


def _problem(
    name: str,
    operator: hd.Operator,
    exact: Callable[..., np.ndarray],
    d: int,
    n: int,
    tree: hd.BinaryTree | None,
) -> Problem:
    start = hd.approximate(partial(exact, 0.0), hd.Space([hd.Fourier(n)] * d, tree))
    return Problem(name, operator, start, exact=exact, _distance=partial(grid_distance, exact))
