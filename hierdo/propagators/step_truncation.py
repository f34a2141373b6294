"""Exponential Runge-Kutta steps in which every stage is rounded."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..operators.bound.equation import Equation, terms_of
from ..tensors.base import TensorFunction
from ..tensors.sums import Summand, compress
from .base import Step, StepControl, TreePropagator
from .exponential import LOBATTO, SEVEN_NODES, ExponentialStep
from .tableaus import DORMAND_PRINCE, RK4


class StepTruncation(TreePropagator):
    """Exponential Runge-Kutta with rounding, for a `TreeTensor` under any operator.

    Constant terms on a single variable are solved exactly, however stiff. The rest is explicit: by
    the pair of Dormand and Prince with adaptive steps, by the classical fourth-order scheme with
    ``dt``, and by collocation where a variable has a wall. Each stage is rounded in one randomised
    pass, so ranks follow the solution from any start.
    """

    order = 4
    works_in_any_norm = True

    def step(
        self, equation: Equation, t: float, u: TensorFunction, h: float, control: StepControl
    ) -> Step:
        """Advance ``u`` from ``t`` to ``t + h``."""
        terms, v, tol = terms_of(equation), u.to_tensor(), self._rank_tolerance(control)
        if terms.is_kronecker_sum:
            exact = terms.kronecker.flow(h, Summand.of(v))
            v, truncation = compress([exact], v, tol, control.max_rank)
            return Step(v, 0.0, truncation)

        reach = abs(h) * float(control.memory.get("rate", 1 / abs(h)))
        scheme = ExponentialStep(
            terms.kronecker, terms.explicit, t, v, h, tol, control.max_rank,
            not terms.has_remainder, control.most_work, reach,
        )  # fmt: skip
        if terms.has_ends and not terms.has_coupling and terms.binding.is_driven_alone:
            nodes = SEVEN_NODES if control.adaptive else (0.0, *LOBATTO[2])
            terms.walls.expect(t + x * h for x in nodes)
            step = scheme.quadrature(nodes)
        elif terms.has_ends:
            degree = 4 if control.adaptive else 3
            terms.walls.expect(t + x * h for nodes in LOBATTO[:degree] for x in (0, *nodes))
            step = scheme.collocation(degree)
        else:
            step = scheme.lawson(DORMAND_PRINCE if control.adaptive else RK4)
        return replace(step, memory={"rate": np.array(scheme.reach / abs(h))})

    def suggest_step_length(
        self, equation: Equation, t: float, u: TensorFunction, tol: float, span: float,
        memory: Mapping[str, np.ndarray] | None,
    ) -> float | None:  # fmt: skip
        """Any length, if all terms are solved exactly."""
        return math.inf if terms_of(equation).is_kronecker_sum else None
