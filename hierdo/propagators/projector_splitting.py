"""The DO flow with no inverse: a rank-adaptive projector-splitting integrator on any tree."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..kernels.environments import CROSSING
from ..kernels.widening import channel_sizes
from ..operators.bound.equation import Equation, terms_of
from ..tensors.base import TensorFunction, TreeTensor
from . import tours
from .band_flow import BandFlow
from .band_flow import work as band_work
from .base import Step, StepControl, TreePropagator
from .exponential import LOBATTO, ExponentialStep
from .narrowing import narrow_tour
from .tableaus import RK4

_DROP_SHARE = 0.8  # of a step's error; weaker modes are that error, and would only slow the run
_FIRST_STEP = 3.3  # times the time in which the coupling makes a mode of a fifth of the digits
# What halving a tour gains. In a first step it is more than the order says, as the halves have
# twice the room for new modes. It is less if only some variables are damped: what backward solves
# amplify piles up in the others, and ranks would soon follow that noise.
_FIRST_HALVING, _ROUGH_HALVING = 5, 2
_HOPELESS = 10  # times the tolerance of the ranks, an error for which the step will be rejected
_BAND_TRUNCATION = 0.12  # of the tolerance; on bands, ranks cost next to nothing
_FIRST_RANK_GAIN, _LATER_RANK_GAIN = 5, 2  # that a tour would have to make room for
_TOURS_A_BAND = 12  # how many times as often tours apply their operators as a BandFlow its own
_FORGETTING = 0.98  # bands that were too wide shrink in memory each step, to get another try
_LEAST_STEPS = 3  # a step on bands could last the run, but a callback should see some of the way

# The commutator-free Magnus method of order four (Blanes and Moan, 2006). Lobatto's nodes include
# the ends of the step, so no jump in a coefficient can hide from step doubling.
_NODES = np.array([0.0, *LOBATTO[2]])
_MAGNUS = np.array([1, 5, 5, 1]) / 12 * (1 + np.outer([-4, 4], _NODES - 0.5))


def _band_flow(
    equation: Equation, u: TreeTensor, tol: float, memory: Mapping[str, np.ndarray]
) -> BandFlow | None:
    """A step on whole bands, if it promises to cost less than tours would."""
    if u.space.d != 2 or u._root_norm == 0:
        return None
    rank = u.max_rank + (_LATER_RANK_GAIN if memory else _FIRST_RANK_GAIN)
    most_work = _TOURS_A_BAND * sum(band_work((rank, n)) for n in (rank, *u.space.shape))
    if "bands" in memory and band_work(memory["bands"].tolist()) > most_work:
        return None
    flow = BandFlow(terms_of(equation).on_bands, u, tol, most_work, memory.get("pace"))
    return flow if flow.is_affordable() else None


class ProjectorSplitting(TreePropagator):
    """The projector-splitting integrator, of second order, for a `TreeTensor` on any tree.

    It follows the same flow as `DO`, but inverts nothing, and solves each node's equation by a
    Krylov exponential. So its step shrinks neither with the number of variables, nor with the grid
    under a stiff coupling. Ranks open from the terms of the operator before each step, and close
    after it. Terms that are not linear are split off, in Strang's way, and stepped explicitly.

    In two variables, with adaptive steps, it keeps all the smooth modes of both where that costs
    less. The linear part of a step is then one exponential, exact in time.
    """

    order = 2
    works_in_any_norm = _errs_in_weak_modes = True

    def step(
        self, equation: Equation, t: float, u: TensorFunction, h: float, control: StepControl
    ) -> Step:
        """Advance ``u`` from ``t`` to ``t + h``."""
        v, terms, tol = u.to_tensor(), terms_of(equation), self._rank_tolerance(control)
        linear, truncation, work = terms.linear, 0.0, 0.0

        def remainder(start: float) -> None:
            nonlocal v, truncation, work
            if terms.has_remainder:
                half = ExponentialStep(
                    None, terms.remainder, start, v, h / 2, tol / 10, control.max_rank
                ).lawson(RK4)
                v, truncation = half.u.to_tensor(), truncation + half.truncation
                work += half.work

        if linear.autonomous:
            stages = [linear.weights(t)]
        else:
            stages = list(_MAGNUS @ [linear.weights(t + node * h) for node in _NODES.tolist()])
        remainder(t)
        share, memory = 1 / len(stages), {}
        flow = _band_flow(equation, v, tol, control.memory) if control.adaptive else None
        is_done = flow and all(flow.advance(weights, share * h, share) for weights in stages)
        if flow:
            memory["bands"] = np.array(flow.counts)
        elif "bands" in control.memory:
            memory["bands"] = _FORGETTING * control.memory["bands"]
        if flow and is_done:
            v = flow.result(max(v._edge_share(_BAND_TRUNCATION * tol), 1e-15), control.max_rank)
            truncation += flow.error
            memory |= {"longest": np.array(flow.next_length(h)), "pace": np.asarray(flow.pace)}
            memory["finest"] = flow.finest
            if equation.is_autonomous:
                return Step(v, 0.0, truncation, memory)
        else:
            for weights in stages:
                own = replace(control, tol=share * tol)
                toured = narrow_tour(terms, weights, v, share * h, own)
                v, truncation = toured.u.to_tensor(), truncation + toured.truncation
                control, work = replace(control, memory=toured.memory), work + toured.work
            memory |= toured.memory
        remainder(t + h / 2)
        return Step(v, truncation=truncation, memory=memory, work=work)

    def suggest_step_length(
        self, equation: Equation, t: float, u: TensorFunction, tol: float, span: float,
        memory: Mapping[str, np.ndarray] | None,
    ) -> float | None:  # fmt: skip
        """A limit on the work of a step on bands, or a first step from the size of the coupling."""
        third = span / _LEAST_STEPS
        if memory is not None:
            return min(float(memory["longest"]), third) if "longest" in memory else None
        # The scheme is exact without the terms that cross an edge, so those set the pace.
        v = u.to_tensor()
        if not equation.is_autonomous or v._root_norm == 0:
            return None
        if flow := _band_flow(equation, v, tol, {}):
            return min(third, flow.guess_length(terms_of(equation).linear.weights(t)))
        operator = terms_of(equation).linear.at(t, v._data.dtype)
        data = v._data.astype(operator[1].dtype, copy=False)
        _, inside, outside = channel_sizes(v.space.tree._links, operator, data, v._shapes)
        rate = math.sqrt((inside * outside)[:, CROSSING:].sum(axis=1).max())
        return min(span, _FIRST_STEP * v._edge_share(tol) ** 0.2 / max(rate, 0.2 / span))

    def truncate_after_estimate(self, step: Step, control: StepControl) -> Step:
        """Drop the spare modes, which the tours kept so as not to blur the estimate."""
        if (step.error or 0.0) > _HOPELESS * max(tol := control.tol or 0.0, step.truncation):
            return step
        allowed = max(tours.TRUNCATION * tol, _DROP_SHARE * (step.error or 0.0))
        u, dropped = step.u.to_tensor()._truncate(
            allowed if "needed" in step.memory else _BAND_TRUNCATION * tol
        )
        return replace(step, u=u, truncation=step.truncation + dropped)

    def _gain_of_halving(self, equation: Equation, control: StepControl) -> float:
        terms = terms_of(equation)
        if self._errs_in_weak_modes and equation.is_autonomous and terms.is_alone:
            if 0 < terms.kronecker.damped < terms.space.d:
                return _ROUGH_HALVING
            if not control.memory:
                return _FIRST_HALVING
        return super()._gain_of_halving(equation, control)

    def allows_parallel_doubling(
        self, equation: Equation, memory: Mapping[str, np.ndarray]
    ) -> bool:
        """Only for tours of an equation that calls no function of the user's."""
        return equation.is_autonomous and (equation.space.d != 2 or "needed" in memory)
