"""Linear equations with walls, with stiff coupling, and with complex values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import hierdo as hd

from .problem import Problem, grid_distance, is_small, nodal_distance, size, times_exp, whole_grid

_REFERENCE_POINTS = 64


def box(d: int = 3, tree: hd.BinaryTree | None = None, *, n: int = 12) -> Problem:
    """The heat equation in the unit cube, with moving data on every face.

    The faces are Dirichlet, Neumann and Robin in turn, and take their data from the solution
    ``exp(-|k|^2 t) cos(k . x + 1/2)``, where ``k_j = 1 / (j + 1)``.
    """
    bases, boundary = [], {}
    for j in range(size(d)):
        conditions = []
        for face, side, outward in ((2 * j, "left", -1), (2 * j + 1, "right", 1)):
            # A Robin face loses heat, and so is stable, if b has the sign of the outward normal.
            a, b = ((1, 0), (0, 1), (1, outward))[face % 3]
            conditions.append((hd.Dirichlet(), hd.Neumann(), hd.Robin(1, outward))[face % 3])
            boundary[j, side] = partial(_plane_wave, a, b / (j + 1))
        bases.append(hd.Legendre(n, (0, 1), bc=(conditions[0], conditions[1])))
    exact = partial(_plane_wave, 1.0, 0.0)
    return Problem(
        f"box({d})",
        hd.Laplacian(),
        hd.approximate(partial(exact, 0.0), hd.Space(bases, tree), tol=1e-12),
        options={"boundary": boundary},
        exact=exact,
        _distance=partial(grid_distance, exact),
    )


def _plane_wave(a: float, b: float, t: float, *x: Any) -> np.ndarray:
    """``a`` times the solution, plus ``b`` times its derivative by the phase."""
    k = 1 / np.arange(1, len(x) + 1)
    phase = 0.5 + sum(k_j * x_j for k_j, x_j in zip(k, x, strict=True))
    return math.exp(-(k @ k) * t) * (a * np.cos(phase) - b * np.sin(phase))


def stiff(d: int = 3, n: int = 32, tree: hd.BinaryTree | None = None) -> Problem:
    """Diffusion through a medium that couples all variables, on ``n`` points in each.

    ``u_t = div(a grad u)`` with ``a = 1 + 0.9 prod sin x_j``, from ``prod (1 + cos(x_j) / 2)``.
    The error is against a solve on the full grid, of at most 64 points a variable.
    """
    space = hd.Space([hd.Fourier(n)] * size(d), tree)
    medium = 1 + hd.Term(0.9, [hd.Multiply(j, np.sin) for j in range(d)])
    fluxes = (hd.Derivative(j) @ medium @ hd.Derivative(j) for j in range(d))
    operator = sum(fluxes, hd.SeparableOperator())
    start = hd.product(space, [1 + 0.5 * np.cos(space.bases[0].nodes)] * d)
    return Problem(f"stiff({d}, {n})", operator, start, _distance=_stiff_distance)


def _stiff_distance(t: float, u: hd.TensorFunction) -> float:
    if not is_small(u.space):
        raise ValueError(f"the error of stiff needs the full grid, and {u.space!r} is too large.")
    coarse = hd.Fourier(min(u.space.shape[0], _REFERENCE_POINTS))
    values = _diffused(hd.Space([coarse] * u.space.d), t)
    for basis in u.space.bases:
        values = np.tensordot(values, coarse.interpolation(basis.nodes), (0, 1))
    return nodal_distance(values, u)


def _diffused(space: hd.Space, t: float) -> np.ndarray:
    """``exp(t L) u0`` on the full grid, by FFT and a Chebyshev series over the spectrum of L."""
    from scipy import fft, special

    x, n = whole_grid(space), space.shape[0]
    medium = 1 + 0.9 * math.prod(map(np.sin, x))
    symbols = np.ix_(*[1j * fft.fftfreq(n, 1 / n)] * space.d)
    radius = 1.9 * space.d * (n / 2) ** 2 / 2

    def slope(values: np.ndarray, j: int) -> np.ndarray:
        return fft.ifft(symbols[j] * fft.fft(values, axis=j), axis=j)

    def shifted(values: np.ndarray) -> np.ndarray:
        """``1 + L / radius``, whose spectrum lies within [-1, 1]."""
        change = sum(slope(medium * slope(values, j), j).real for j in range(space.d))
        return values + change / radius

    weights = 2 * special.ive(np.arange(20 + int(8 * math.sqrt(radius * t))), radius * t)
    previous = math.prod((1 + 0.5 * np.cos(points) for points in x), start=np.ones(space.shape))
    current = shifted(previous)
    total = weights[0] / 2 * previous
    for weight in weights[1:]:
        total += weight * current
        previous, current = current, 2 * shifted(current) - previous
    return total


def oscillators(d: int = 10, tree: hd.BinaryTree | None = None, *, n: int = 16) -> Problem:
    """The Schroedinger equation for a row of coupled harmonic oscillators.

    ``i psi_t = (-Laplacian + x^T K x) psi / 2``, with 1 on the diagonal of ``K`` and 0.1 beside
    it. The error is that of the norm and of the centre, which moves as in classical mechanics.
    """
    space = hd.Space([hd.Hermite(n)] * size(d), tree)
    x = [hd.Coordinate(j) for j in range(d)]
    springs = sum(x_j**2 for x_j in x) / 2 + 0.1 * sum(x[j] * x[j + 1] for j in range(d - 1))
    start = hd.product(space, [np.exp(-((space.bases[0].nodes - 0.5) ** 2) / 2)] * d)
    operator = -1j * (springs - hd.Laplacian() / 2)
    return Problem(f"oscillators({d})", operator, start, exact=_packet, _quantities=_packet_errors)


def _normal_modes(d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies, the modes as columns, and the centre's start along each."""
    squares, modes = np.linalg.eigh(np.eye(d) + 0.1 * (np.eye(d, k=1) + np.eye(d, k=-1)))
    return np.sqrt(squares), modes, 0.5 * modes.sum(axis=0)


def _packet(t: float, *x: Any) -> np.ndarray:
    """A Gaussian in each normal mode, whose centre and width both obey Newton's law."""
    omega, modes, start = _normal_modes(len(x))
    cos, sin = np.cos(omega * t), np.sin(omega * t)
    centre, momentum = start * cos, -start * omega * sin
    width, width_rate = cos + 1j * sin / omega, 1j * cos - omega * sin
    # Taking the steady turn out first keeps the logarithm on one branch.
    log_width = 1j * omega * t + np.log(width * np.exp(-1j * omega * t))
    offset = np.stack(np.broadcast_arrays(*x), axis=-1) @ modes - centre
    phase = width_rate / width * offset**2 / 2 + momentum * (offset + centre / 2)
    return np.exp((1j * phase - log_width / 2).sum(axis=-1))


def _packet_errors(times: Sequence[float], tensors: Sequence[Any]) -> dict[str, float]:
    d, log_norm = tensors[-1].space.d, tensors[-1].log_norm()
    omega, modes, start = _normal_modes(d)
    unit = times_exp(tensors[-1], -log_norm)
    centre = np.array([unit.inner(hd.Coordinate(j)(unit)).real for j in range(d)])
    miss = centre - modes @ (np.cos(omega * times[-1]) * start)
    return {
        "norm": abs(math.expm1(log_norm - d / 4 * math.log(math.pi))),
        "centre": float(np.linalg.norm(miss) / np.linalg.norm(start)),
    }
