"""Two exponential schemes for ``u_t = L u + slope(t, u)``, where ``L`` is a Kronecker sum."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..operators.bound.kronecker import KroneckerSum
from ..tensors.base import TreeTensor
from ..tensors.scales import Scaled
from ..tensors.sums import Summand, compress, rough_sum
from .base import Step
from .tableaus import EXTRAPOLATED, Tableau
from .work import EVALUATION, check, of_sum

Slope = Callable[[float, TreeTensor, float], list[Summand]]
"""From a time, a tensor and a relative tolerance to the terms of the explicit part."""

LOBATTO = (
    (1.0,),
    (0.5, 1.0),
    (0.5 - (1 / 20) ** 0.5, 0.5 + (1 / 20) ** 0.5, 1.0),
    (0.5 - (3 / 28) ** 0.5, 0.5, 0.5 + (3 / 28) ** 0.5, 1.0),
)
_INNER = sorted(np.polynomial.Legendre.basis(6).deriv().roots().real.tolist())
SEVEN_NODES = (0.0, *((1 + x) / 2 for x in _INNER), 1.0)  # Lobatto's, for known slopes
_LEAST_SLOPES = 8  # whose work, with that of their stages, an adaptive step takes at least
_SECOND_MISS = 0.01  # about what one degree more gains, in a step that is short enough
_MOST_PANELS = 24  # of quadrature over oscillations; past that, a shorter step costs less
_MOST_PASSES = 30  # of collocation; each gains a tenth at least, or is the last
_ROUGHEST = 0.03  # the tolerance of a slope, past which it would not even give its own size
_LEAST_SHIFT = 0.05  # of a rate times the step, under which it hardly matters where that rate is
_ON_THE_WAY = 0.5  # of the step's tolerance, for rounding the stages and their slopes

_gauss = functools.cache(np.polynomial.legendre.leggauss)


def lagrange(nodes: Iterable[float], node: float, x: float) -> float:
    """The polynomial that is one at ``node`` and zero at the others."""
    return math.prod((x - y) / (node - y) for y in nodes if y != node)


@dataclass
class ExponentialStep:
    """One step from ``u`` at ``t``, whose result is rounded to ``tol``.

    What is rounded on the way is rounded more finely: its noise is rough, so the explicit part
    would amplify it past ``tol``, where it would pass for new modes.
    """

    linear: KroneckerSum | None
    slope: Slope
    t: float
    u: TreeTensor
    h: float
    tol: float
    max_rank: int | None
    is_linear: bool = False
    most_work: float = math.inf
    reach: float = 1.0
    """The last slope times ``h``, over the solution: the share of it that a slope's error has."""
    _like: list[TreeTensor] = field(default_factory=list)
    work: float = 0.0
    _shift: float = 0.0
    """A rate that is taken out of ``L`` and put into the slope: see `_balance`."""

    def _flow(self, time: float, terms: list[Summand]) -> list[Summand]:
        if self.linear is None:
            return terms
        scale = Scaled.exp(-time * self._shift)
        return [self.linear.flow(time, term).scaled(*scale) for term in terms]

    def _balance(self, slope: TreeTensor) -> TreeTensor:
        """The first slope, once the part of the rate of ``L`` that it cancels has been moved to it.

        A fast decay in the exponential would swamp a growth in the slope that holds it in balance,
        and the estimate of the error with it.
        """
        u = self.u
        if self.linear is None or not u._root_norm:
            return slope
        explicit = self.h * u._overlap(slope).over(u._overlap(u)).real
        if abs(explicit) < _LEAST_SHIFT:
            return slope
        (flown,) = self._flow(self.h / 64, [Summand.of(u)])
        exact = 64 * (rough_sum([flown], u).log_norm() - u.log_norm())
        if not exact * explicit < 0:
            return slope
        self._shift = math.copysign(min(abs(exact), abs(explicit)), exact) / self.h
        terms = [Summand.of(slope), Summand.of(u, self._shift)]
        tol = self.tol * _ON_THE_WAY / max(abs(explicit), 1)
        return compress(terms, slope, tol, self.max_rank and 2 * self.max_rank)[0]

    def _evaluate(self, theta: float, v: TreeTensor, weight: float = 1.0) -> TreeTensor:
        """The slope of ``v`` at ``t + theta h``. If its ``weight`` is small, it may be rough."""
        like, max_rank = self._like.pop() if self._like else v, self.max_rank and 2 * self.max_rank
        for _ in range(2):
            tol = min(max(self.tol * _ON_THE_WAY / (weight * self.reach), 1e-15), _ROUGHEST)
            terms = self.slope(self.t + theta * self.h, v, tol)
            terms += [Summand.of(v, self._shift)] * bool(self._shift)
            self.work += of_sum(terms, like) + EVALUATION * (not self.is_linear)
            check(max(self.work, _LEAST_SLOPES * of_sum(terms, like)), self.most_work)
            like, _ = compress(terms, like, tol, max_rank, self.is_linear)
            assumed = self.reach
            rate = max(v._relative_size(like), abs(self._shift))  # The terms cancel in a balance.
            self.reach = min(max(abs(self.h) * rate, 1e-3), 1e6)
            if self.reach < 4 * assumed:
                break
        self._like.append(like)
        return like

    def _stage(
        self, theta: float, terms: list[Summand], like: TreeTensor, last: bool
    ) -> tuple[TreeTensor, float]:
        """``exp(theta h L) u`` plus some terms, and the error of rounding that."""
        terms = self._flow(theta * self.h, [Summand.of(self.u)]) + terms
        v, error = compress(
            terms, like, self.tol * (1 if last else _ON_THE_WAY), self.max_rank, self.is_linear
        )
        self.work += of_sum(terms, v)
        if not v._root_norm < math.inf:
            raise FloatingPointError("the solution is not finite")
        return v, error

    def lawson(self, tableau: Tableau) -> Step:
        """A Runge-Kutta scheme for ``exp(-t L) u`` (Lawson, 1967), whose sums are short.

        It needs a slope with little in the stiff modes of ``L``, as a smooth periodic one has.
        """

        def weighted(row: Sequence[float], end: float) -> list[Summand]:
            return [
                term
                for weight, node, slope in zip(row, tableau.nodes, slopes, strict=False)
                if weight
                for term in self._flow((end - node) * self.h, [Summand.of(slope, self.h * weight)])
            ]

        first, v, truncation = self._evaluate(0.0, self.u), self.u, 0.0
        slopes = [self._balance(first) if tableau.defect and not self.is_linear else first]
        for node, row in zip(tableau.nodes[1:], tableau.rows[1:], strict=True):
            last = len(slopes) == len(tableau.rows) - 1
            v, truncation = self._stage(node, weighted(row, node), v, last)
            if not last:
                slopes.append(self._evaluate(node, v))
            elif tableau.defect:
                slopes.append(self._evaluate(node, v, abs(tableau.defect[-1])))
        if not tableau.defect:
            return Step(v, truncation=truncation, work=self.work)
        defect = v._relative_size(rough_sum(weighted(tableau.defect, 1.0), v))
        return Step(v, defect / EXTRAPOLATED, truncation, work=self.work)

    def quadrature(self, nodes: Sequence[float]) -> Step:
        """`collocation` in one pass, for a slope that does not depend on the solution.

        The estimate is the response to what the polynomial would miss without its middle node. That
        may vanish by symmetry, so it counts a little of what is missed without two others too.
        """
        slopes = {theta: self._evaluate(theta, self.u) for theta in nodes}
        v, truncation = self._stage(1.0, self._response(slopes, 1.0), self.u, last=True)
        misses: dict[float, TreeTensor | None] = dict.fromkeys(nodes)
        middle = len(nodes) // 2
        for share, left_out in (1.0, [nodes[middle]]), (_SECOND_MISS, nodes[middle - 1 :: 2][:2]):
            kept = [x for x in nodes if x not in left_out]
            for theta in left_out:
                terms = [Summand.of(slopes[x], -share * lagrange(kept, x, theta)) for x in kept]
                misses[theta] = rough_sum([Summand.of(slopes[theta], share), *terms], slopes[theta])
        error = v._relative_size(rough_sum(self._response(misses, 1.0), v))
        return Step(v, error, truncation, work=self.work)

    def collocation(self, degree: int) -> Step:
        """Solve exactly for slopes that are polynomials in time, of degrees up to ``degree``.

        Each solution gives the slopes for the next, at Lobatto's nodes, and the last two give the
        estimate. It keeps its order when the slope drives the stiffest modes, as it does at a wall.
        """
        slopes, v = {0.0: self._evaluate(0.0, self.u)}, self.u

        def improve(nodes: Sequence[float]) -> None:
            nonlocal slopes, v
            known, slopes = slopes, {0.0: slopes[0.0]}
            for theta in nodes:
                v, _ = self._stage(theta, self._response(known, theta), v, last=False)
                slopes[theta] = self._evaluate(theta, v)

        def end(known: dict[float, TreeTensor]) -> TreeTensor:
            return self._stage(1.0, self._response(known, 1.0), v, last=False)[0]

        for nodes in LOBATTO[:degree]:
            improve(nodes)
        result = end(slopes)
        change, interpolation = result._distance(v), 0.0
        # A stiff slope gains a fixed factor with each pass, not an order in h, so a shorter step
        # would hardly help. While the polynomial is fine enough, more passes do.
        for _ in range(_MOST_PASSES if change > self.tol and degree == len(LOBATTO) else 0):
            interpolation = result._distance(end({x: g for x, g in slopes.items() if x != 0.5}))
            if change < max(self.tol / 3, interpolation / 3):
                break
            improve(nodes)
            result, before = end(slopes), change
            change = result._distance(v)
            if change > 0.9 * before:
                break
        rounded, truncation = result._truncate(self.tol, self.max_rank)
        return Step(rounded, change + interpolation, truncation, work=self.work)

    def _response(self, slopes: Mapping[float, TreeTensor | None], end: float) -> list[Summand]:
        """``integral_0^(end h) exp(s L) p(end - s / h) ds``, for the polynomial through ``slopes``.

        Gauss's rule on panels that grow fourfold resolves every rate of decay, and turns the
        integral into a sum of exponentials, each of which keeps the ranks.
        """
        length = end * abs(self.h)
        decay, frequency = (0.0, 0.0) if self.linear is None else self.linear.rates
        if frequency * length > 4 * _MOST_PANELS:
            raise FloatingPointError("the step spans too many oscillations")
        edges = [0.0, min(length, 2 / max(decay, 1e-300))]
        while edges[-1] < length:
            edges.append(min(length, 4 * edges[-1], edges[-1] + 4 / max(frequency, 1e-300)))
        points, weights = _gauss(max(4, math.ceil(math.log(self.reach / self.tol) / 2.2)))
        sign, summands = math.copysign(1, self.h), []
        for a, b in itertools.pairwise(edges):
            for lag, weight in (np.array([points + 1, weights]).T * (b - a) / 2 + [a, 0]).tolist():
                theta = end - lag / abs(self.h)
                terms = [
                    Summand.of(slope, sign * weight * lagrange(slopes, x, theta))
                    for x, slope in slopes.items()
                    if slope is not None
                ]
                summands += self._flow(sign * lag, terms)
        return summands
