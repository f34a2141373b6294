"""Exponential Runge-Kutta steps in which every stage is rounded."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..operators.equation import Equation
from ..operators.kronecker import KroneckerSum
from ..tensors.base import TensorFunction
from ..tensors.sums import Summand, compress, rough_sum
from ..tensors.tree_tensor import TreeTensor
from .base import Step, StepControl, TreePropagator
from .tableaus import DORMAND_PRINCE, RK4, Tableau

Slope = Callable[[float, TreeTensor, float], list[Summand]]
"""From a time, a tensor and a relative tolerance to the terms of the explicit part."""

_MOST_PANELS = 24


@dataclass(frozen=True)
class _Forcing:
    """A polynomial ``p`` in the step's own time, from 0 to 1, through ``values`` at ``nodes``."""

    nodes: Sequence[float]
    values: Sequence[TreeTensor]

    def at(self, theta: float, weight: float) -> list[Summand]:
        """``weight * p(theta)``."""
        shares = (
            math.prod((theta - b) / (a - b) for b in self.nodes if b != a) for a in self.nodes
        )
        return [Summand.of(g, weight * s) for g, s in zip(self.values, shares, strict=True) if s]

    def response(self, linear: KroneckerSum, h: float, end: float, tol: float) -> list[Summand]:
        """``h integral_0^end exp((end - theta) h L) p(theta) dtheta``, as a sum of exponentials.

        Gauss's rule on panels that grow fourfold from the end resolves every rate of decay.
        """
        decay, frequency = (abs(h) * rate for rate in linear.rates)
        if frequency > 4 * _MOST_PANELS:
            raise FloatingPointError("the step spans too many oscillations between the walls")
        edges = [0.0, min(end, 2 / max(decay, 1.0))]
        while edges[-1] < end:
            edges.append(min(end, 4 * edges[-1], edges[-1] + 4 / max(frequency, 1.0)))
        points, weights = np.polynomial.legendre.leggauss(max(4, math.ceil(-math.log(tol) / 2.2)))
        summands = []
        for a, b in zip(edges, edges[1:], strict=False):
            for lag, weight in zip(a + (b - a) * (points + 1) / 2, weights, strict=True):
                terms = self.at(end - lag, h * weight * (b - a) / 2)
                summands += [linear.flow(h * lag, term) for term in terms]
        return summands


def runge_kutta(
    tableau: Tableau, linear: KroneckerSum | None, slope: Slope, t: float, u: TreeTensor, h: float,
    tol: float, max_rank: int | None, forcing_nodes: Sequence[float] = (),
) -> Step:  # fmt: skip
    """One step of ``u_t = L u + slope(t, u)`` by Lawson's method, rounding to about ``tol``.

    With ``forcing_nodes``, the polynomial through the slopes of the frozen ``u`` at those times is
    integrated exactly, and the scheme takes only the rest (Krogstad, 2005).
    """

    def flow(theta: float, terms: list[Summand]) -> list[Summand]:
        return terms if linear is None else [linear.flow(theta * h, term) for term in terms]

    def weighted(row: Sequence[float], end: float) -> list[Summand]:
        terms = []
        for weight, node, stage in zip(row, tableau.nodes, slopes, strict=False):
            terms += flow(end - node, [term.scaled(h * weight) for term in stage if weight])
        return terms

    like, reach = u, 1.0

    def evaluate(theta: float, v: TreeTensor) -> TreeTensor:
        # A slope needs only the accuracy that its share of the step asks for.
        nonlocal like, reach
        for _ in range(2):
            slope_tol = max(tol / (2 * reach), 1e-15)
            value, _ = compress(
                slope(t + theta * h, v, slope_tol), like, slope_tol, max_rank and 2 * max_rank
            )
            assumed, reach = reach, min(max(abs(h) * v._relative_size(value), 1e-3), 1e6)
            if reach < 4 * assumed:
                break
        like = value
        return value

    forcing = _Forcing(forcing_nodes, [evaluate(theta, u) for theta in forcing_nodes])
    slopes = [[] if forcing_nodes else [Summand.of(evaluate(0.0, u))]]
    responses: dict[float, list[Summand]] = {}
    v, truncation = u, 0.0
    for node, row in zip(tableau.nodes[1:], tableau.rows[1:], strict=True):
        if linear is not None and forcing_nodes and node not in responses:
            response = forcing.response(linear, h, node, min(tol, 1e-3))
            responses[node] = [Summand.of(compress(response, v, tol / 4)[0])]
        terms = flow(node, [Summand.of(u)]) + responses.get(node, []) + weighted(row, node)
        v, truncation = compress(terms, v, tol, max_rank)
        if not v._root_norm < math.inf:
            raise FloatingPointError("a stage is not finite")
        if len(slopes) < len(tableau.rows) - 1 or tableau.defect:
            slopes.append([Summand.of(evaluate(node, v)), *forcing.at(node, -1.0)])
    if not tableau.defect:
        return Step(v, truncation=truncation)
    return Step(v, v._relative_size(rough_sum(weighted(tableau.defect, 1.0), v)), truncation)


class StepTruncation(TreePropagator):
    """Exponential Runge-Kutta with rounding, for a `TreeTensor` under any operator.

    Terms on a single variable are solved exactly, however stiff. The rest is explicit: by the pair
    of Dormand and Prince with adaptive steps, by the classical fourth-order scheme with ``dt``.
    Each stage is rounded in one randomised sweep, so ranks follow the solution from any start.
    """

    order = 4

    def step(
        self, equation: Equation, t: float, u: TensorFunction, h: float, control: StepControl
    ) -> Step:
        """Advance ``u`` from ``t`` to ``t + h``."""
        v, tol = u.to_tensor(), self._rank_tolerance(control) / 3
        if self._is_exact(equation):
            exact = equation._kronecker.flow(h, Summand.of(v))
            v, truncation = compress([exact], v, tol, control.max_rank)
            return Step(v, 0.0, truncation)

        def slope(time: float, w: TreeTensor, accuracy: float) -> list[Summand]:
            coupling = equation._coupling.summands(time, w)
            return coupling + equation._remainder_summands(time, w, accuracy)

        tableau = DORMAND_PRINCE if control.adaptive else RK4
        nodes: Sequence[float] = ()
        if equation._walls.projectors:
            # A slope need not meet the walls, so it drives the stiffest modes; Lawson's method
            # alone would fall to first order.
            nodes = (0, 3 / 10, 4 / 5, 1) if control.adaptive else (0, 1 / 3, 2 / 3, 1)
        return runge_kutta(
            tableau, equation._kronecker, slope, t, v, h, tol, control.max_rank, nodes
        )

    @staticmethod
    def _is_exact(equation: Equation) -> bool:
        return not (equation._has_remainder or equation._coupling_pieces)

    def _first_step(
        self, equation: Equation, t: float, u: TensorFunction, tol: float
    ) -> float | None:
        return math.inf if self._is_exact(equation) else None
