"""Rows that pick the highest spectral coefficients out of nodal values.

They are scaled so that the norm of ``rows @ f`` is the L2 norm of that part of ``f``. Each takes
at least two neighbouring degrees where it can, since an even or odd function lacks every other one.
"""

import numpy as np


def top_count(n: int) -> int:
    """How many of the highest degrees, or wavenumbers, stand for the error of ``n`` nodes."""
    return min(max(2, n // 32), n // 2)


def trigonometric_tail(n: int, length: float) -> np.ndarray:
    """For ``n`` equally spaced nodes on a period of the given length."""
    top = np.arange(n // 2, n // 4, -1)[: top_count(n)]
    phase = 2 * np.pi / n * (np.outer(top, np.arange(n)) % n)
    rows = np.concatenate([np.cos(phase), np.sin(phase[2 * top < n])])
    return rows * np.sqrt(length / n) / np.linalg.norm(rows, axis=1, keepdims=True)


def trigonometric_modes(n: int) -> np.ndarray:
    """Rows on ``n`` equally spaced nodes: 1, ``cos x``, ``sin x``, ``cos 2x``, ..."""
    angles = 2 * np.pi / n * np.arange(n)
    turns = np.outer(np.arange(1, n // 2 + 1), np.arange(n)) % n
    rows = np.ones((n, n))
    rows[1::2], rows[2::2] = np.cos(angles)[turns], np.sin(angles)[turns[: (n - 1) // 2]]
    return rows


def legendre_values(x: np.ndarray, n: int, domain: tuple[float, float]) -> np.ndarray:
    """The first ``n`` orthonormal polynomials of an interval at ``x``, as columns."""
    a, b = domain
    values = np.polynomial.legendre.legvander((2 * x - a - b) / (b - a), n - 1)
    return values * np.sqrt((2 * np.arange(n) + 1) / (b - a))


def orthogonal_tail(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For modes, given as columns of nodal values, that are orthonormal under the quadrature."""
    n = len(weights)
    return values[:, n - top_count(n) :].T * weights
