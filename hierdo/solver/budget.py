"""How a run's tolerance is shared out among its steps."""

import math
from dataclasses import dataclass

from ..operators.bound.tree_operator import TreeOperator
from ..propagators.base import TRUSTED_DAMPING
from ..tensors.base import TreeTensor

MOST_SPENT = 8  # about how many times a run may spend its tol: under ten, in case nothing decays
_LEAST_SHARE = 0.1  # step k gets this over k of tol, to cross a rough start; it sums to a logarithm
_TRANSIENT = 4  # step k of a dissipative run may get 1 / (k + this), as its first steps are short
_SLOW_FALL = 0.85  # the least factor by which a tour's share falls from one step to the next
_MOST_ESTIMATE = 2.5  # times tol, that so slow a fall may bring the run's estimate to
_RESERVE_STEPS = 4  # that share what is left of that
_SATURATED = 2  # times the decay time, past which a longer step drops no more, and yet loses more


def decay_rate(linear: TreeOperator, t: float, u: TreeTensor, tol: float) -> float | None:
    """A rate at which errors can be trusted to decay, or ``None`` if ``u`` has no weak modes.

    It rests on how much faster than ``u`` those decay, since a step's errors lie along them.
    """
    weak = u._plus(u._truncate(min(30 * tol, 0.1))[0]._scaled(-1.0))
    if not 1e-13 < u._relative_size(weak) < math.inf:
        return None
    own, of_weak = linear.growth_rate(t, u), linear.growth_rate(t, weak._truncate(0.1)[0])
    return TRUSTED_DAMPING * (min(own, 0.0) - of_weak)


@dataclass(frozen=True)
class Budget:
    """The shares of step number ``step``, in a run that lasts ``span``."""

    span: float
    step: int

    def share(self, h: float, rate: float) -> float:
        """A step's share of the time, or more if errors decay at some ``rate``."""
        by_time = abs(h) / self.span
        most = MOST_SPENT / 2 * by_time + 1 / (self.step + _TRANSIENT)
        return min(1.0, max(by_time, _LEAST_SHARE / self.step, min(abs(h) * rate, most)))

    def least_after(self, share: float, spent: float, time_left: float) -> float:
        """The least share of the next step, after one with ``share``. ``spent`` is over ``tol``.

        Each step leaves noise about as large as its tolerance. A much finer step would follow that
        noise, at a high rank, and its error would then call for a shorter and finer one still.
        """
        reserve = _MOST_ESTIMATE - spent - time_left / self.span
        return max(min(_SLOW_FALL * share, reserve / _RESERVE_STEPS), 0.0)


def saturation(h: float, rate: float) -> float:
    """How many times more a step loses than it drops, as what it drops has acted all through it."""
    return max(1.0, abs(h) * rate / _SATURATED)
