"""The inverse of a Kronecker sum as a sum of Kronecker products, in any number of variables.

If all eigenvalues of ``A`` lie in a sector of the right half plane, ``1 / A`` is the integral of
``exp(-t A)`` over ``t > 0``, and each exponential is a product over the variables. A quadrature
rule makes that a short sum, whose *relative* error is small on every eigenvalue.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..space import Space
from ..tensors.framing import FramedSpace
from ..tensors.leaf_maps import LeafMap
from ..tensors.sums import Summand, compress
from .base import BuiltIn, Operator
from .bound.monomials import Evaluation

_MOST_DIGITS = 13  # the terms' own rounding errors add up to this
_MOST_CANCELLED = 10  # the sum of the terms' sizes, by which their rounding errors are multiplied

Stage = list[tuple[complex, LeafMap | None]]
"""A weighted sum of Kronecker products; ``None`` is the identity."""


class Part(NamedTuple):
    """The nodal matrix ``embed @ matrix @ restrict``; the middle one acts within the walls."""

    embed: np.ndarray
    matrix: np.ndarray
    restrict: np.ndarray

    def nodal(self, matrix: np.ndarray) -> np.ndarray:
        """Another matrix within the walls, as it acts on nodal values."""
        return self.embed @ matrix @ self.restrict


class Sector(NamedTuple):
    """The numbers with a modulus from ``least`` to ``most``, within ``angle`` of the real axis."""

    least: float
    most: float
    angle: float

    def rule(self, digits: int) -> tuple[np.ndarray, np.ndarray]:
        """Times and weights for which ``sum(w exp(-t z))`` is ``1 / z`` to so many digits.

        It is the trapezoidal rule in ``s``, with ``t = exp(s - exp(-s))``. The step that theory
        gives is shortened until the error is met along the sector's edges. Half its terms or
        so are then dropped, and the others fitted again.
        """
        logarithm = digits * math.log(10)
        longest = (logarithm + 2) * self.most / (self.least * math.cos(self.angle))
        z = np.outer([1, np.exp(1j * self.angle)], np.geomspace(self.least / self.most, 1, 200))
        step = 2 * math.pi * (math.pi / 2 - self.angle) / logarithm
        while True:
            s = np.arange(-math.log(logarithm), math.log(longest) + 2 * step, step)
            times = np.exp(s - np.exp(-s))
            weights = step * times * (1 + np.exp(-s))
            terms = z.reshape(-1, 1) * np.exp(-z.reshape(-1, 1) * times) * weights
            if np.abs(terms.sum(axis=1) - 1).max() < 10.0**-digits:
                kept, factors = _fewest(terms, 10.0**-digits)
                return times[kept] / self.most, factors * weights[kept] / self.most
            step *= 0.9


def _fewest(terms: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Few columns, and real factors, whose sum is one to ``tol`` as that of all of them is."""
    real, ones = np.concatenate([terms.real, terms.imag]), np.repeat([1.0, 0.0], len(terms))
    q, r, order = scipy.linalg.qr(real, mode="economic", pivoting=True)
    for count in range(1, len(r)):
        factors = scipy.linalg.solve_triangular(r[:count, :count], ones @ q[:, :count])
        kept = real[:, order[:count]]
        if np.abs(kept @ factors - ones).max() < tol / 2:
            if np.abs(kept * factors).sum(axis=1).max() < _MOST_CANCELLED:
                return order[:count], factors
    return order, np.ones(len(order))


@dataclass(frozen=True, repr=False)
class ExponentialSum(BuiltIn):
    """``1 / (shift + sum_j parts[j])`` on one space, for a spectrum within ``sector``.

    No part has an eigenvalue left of zero, so that no exponential overflows. If ``shift`` is zero,
    the sum is singular, and its left and right null spaces are products of those of the parts.
    """

    inverts: tuple[Operator, bool]
    """The operator that it was made for, and whether it is the adjoint. Equal ones are shared."""
    space: Space
    parts: Mapping[int, Part] = field(compare=False)
    shift: complex
    sector: Sector
    null: Mapping[int, tuple[np.ndarray, np.ndarray]] = field(compare=False)
    """If the sum is singular, the projectors on each part's left and right null space."""
    _terms: dict[int, Stage] = field(default_factory=dict, init=False, compare=False)

    linear = True

    def adjoint(self) -> Operator:
        known: dict[int, Part] = {}
        for j, part in self.parts.items():
            if id(part) not in known:
                weights = self.space.bases[j].weights
                embed, matrix, restrict = (array.conj().T for array in part)
                known[id(part)] = Part(restrict / weights[:, None], matrix, embed * weights)
        parts = {j: known[id(part)] for j, part in self.parts.items()}
        null = {j: (right, left) for j, (left, right) in self.null.items()}
        inverts = self.inverts[0], not self.inverts[1]
        return replace(self, inverts=inverts, parts=parts, shift=self.shift.conjugate(), null=null)

    def _summand(self, at: Evaluation, arguments: Sequence[Any]) -> Summand:
        digits = min(_MOST_DIGITS, 1 - math.floor(math.log10(at.tol or 1e-16)))
        if digits not in self._terms:
            rule = zip(*self.sector.rule(digits), strict=True)
            self._terms[digits] = [(w * np.exp(-t * self.shift), self._flow(t)) for t, w in rule]
        u = at.u
        for stage in (*self._off_null[:1], self._terms[digits], *self._off_null[1:]):
            summands = [
                _applied(Summand.of(u, weight), action, u.space) for weight, action in stage
            ]
            u = compress(summands, u, at.tol / 2)[0]
        return Summand.rounded(u)

    @cached_property
    def _off_null(self) -> list[Stage]:
        """The projections off the left and the right null space, if there are any."""
        if not self.null:
            return []
        maps = (self._product(lambda j, side=side: self.null[j][side]) for side in (0, 1))
        return [[(1.0, None), (-1.0, projector)] for projector in maps]

    def _flow(self, t: float) -> LeafMap:
        return self._product(lambda j: scipy.linalg.expm(-t * self.parts[j].matrix))

    def _product(self, matrix: Callable[..., np.ndarray]) -> LeafMap:
        """The Kronecker product of ``matrix(j)``, each within the walls of its part."""
        known: dict[int, np.ndarray] = {}
        for j, part in self.parts.items():
            if id(part) not in known:
                basis = self.space.bases[j]
                known[id(part)] = basis._frame @ part.nodal(matrix(j)) @ basis._unframe
        return LeafMap(self.space, {j: known[id(part)] for j, part in self.parts.items()})


def _applied(summand: Summand, action: LeafMap | None, space: Space) -> Summand:
    if action is None:
        return summand
    return summand.mapped(space.around(action) if isinstance(space, FramedSpace) else action)
