"""What a time-stepping method is given, and what it gives back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..operators.bound.equation import Equation
from ..tensors.base import TensorFunction, TreeTensor

TRUSTED_DAMPING = 0.2  # of a measured rate at which errors decay, which is only a mean over modes


@dataclass(frozen=True)
class StepControl:
    """What the solver asks of one step.

    Attributes:
        tol: The relative error that this step may add by its choice of ranks; ``None`` when the
            user gave ``dt`` alone.
        adaptive: Whether the solver chooses the steps, and so has use for ``Step.error``.
        max_rank: The largest rank allowed, or ``None``.
        rng: The run's only source of random numbers. Checkpoints keep its state.
        memory: ``Step.memory`` of the last accepted step; empty at the start.
        most_work: The ``Step.work`` past which the step is of no use, so that it may as well fail.
    """

    tol: float | None = None
    adaptive: bool = False
    max_rank: int | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    memory: Mapping[str, np.ndarray] = field(default_factory=dict)
    most_work: float = math.inf


@dataclass(frozen=True)
class Step:
    """The outcome of one step.

    Attributes:
        u: The solution at ``t + h``.
        error: An estimate of the step's relative error, which shrinks like ``h**(order + 1)``.
            The solver rejects the step if it is too large. With ``None``, the solver finds it by
            comparing the step with two of half the length.
        truncation: The relative error that the step's ranks added. It counts in the run's error
            estimate, but rejects no step.
        memory: Arrays to hand to the next step. Checkpoints keep them.
        work: About how many multiplications the step took, or zero if they were not counted.
    """

    u: TensorFunction
    error: float | None = None
    truncation: float = 0.0
    memory: Mapping[str, np.ndarray] = field(default_factory=dict)
    work: float = 0.0


def checked_step(result: object, u: TensorFunction, method: object) -> Step:
    """What a method's ``step`` gave from ``u``. Raises ``FloatingPointError`` if not finite."""
    step = result if isinstance(result, Step) else Step(result)  # type: ignore[arg-type]
    who = f"{type(method).__name__}.step"
    if not isinstance(step.u, TensorFunction):
        raise TypeError(f"{who} must return a tensor or a Step, not a {type(step.u).__name__}.")
    if step.u.space != u.space:
        raise ValueError(f"{who} returned a tensor on {step.u.space}, not on {u.space}.")
    if not (step.u.log_norm() < math.inf and (step.error or 0.0) + step.truncation < math.inf):
        raise FloatingPointError("the solution is not finite")
    return step


class Propagator(ABC):
    """A method that takes one step of ``u_t = G(t, u)``.

    A subclass owes the solver three things:

    - `step`, which works in either direction of time, and keeps to ``control.tol`` and
      ``control.max_rank`` when it rounds.
    - `order`, from which the solver sizes the steps.
    - No state of a run in itself, since a step may be rejected and one propagator may serve
      several runs at once. ``Step.memory`` and ``control.rng`` are there for that.

    Every other member has a default. The solver calls `prepare` and `stops` once. With adaptive
    steps it calls `suggest_step_length` before each, and `truncate_after_estimate` after each
    that came with no estimate. Checkpoints tell propagators apart by their ``repr``, so one
    that has options should show them there.
    """

    order: int = 1
    """The order in time of the scheme whose error ``Step.error`` estimates."""

    constant_rank_without_tol: bool = False
    """Whether ranks stay fixed under ``dt`` alone. The mass is then not restored by default."""

    works_in_any_norm: bool = False
    """Whether the solver may hand `step` an equation and a tensor in an inner product of its own.

    That is how it keeps a density's moments, or a value at a point, at low ranks. The method must
    then take all it needs from those two. A subclass with a `step` of its own has to say so again.
    """

    _errs_in_weak_modes: bool = False
    """Whether the errors that step doubling finds decay as fast as the weakest modes, and vary
    slowly enough that only every other step needs the check."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if {"step", "prepare"} & vars(cls).keys() and "works_in_any_norm" not in vars(cls):
            cls.works_in_any_norm = cls._errs_in_weak_modes = False

    @abstractmethod
    def step(
        self, equation: Equation, t: float, u: TensorFunction, h: float, control: StepControl
    ) -> Step | TensorFunction:
        """Advance ``u`` from ``t`` to ``t + h``; ``h`` is negative in a backward run.

        A bare tensor stands for ``Step(tensor)``. Raise ``FloatingPointError`` if the step broke
        down: the solver then tries a shorter one, or ends the run with a `SolverError`.
        """

    def prepare(
        self, equation: Equation, u: TensorFunction, control: StepControl
    ) -> TensorFunction:
        """Return the start of a run, or refuse it with a ``TypeError`` or ``ValueError``."""
        return u

    def stops(self) -> Sequence[float]:
        """Times at which a step must begin, exactly."""
        return ()

    def suggest_step_length(
        self, equation: Equation, t: float, u: TensorFunction, tol: float, span: float,
        memory: Mapping[str, np.ndarray] | None,
    ) -> float | None:  # fmt: skip
        """The longest that the next adaptive step should be; ``None`` leaves it to the solver.

        ``tol`` and ``span`` are those of the whole run, and ``memory`` is the last step's. Before
        the first step it is ``None``, and the length is then tried as it is.
        """
        return None

    def allows_parallel_doubling(
        self, equation: Equation, memory: Mapping[str, np.ndarray]
    ) -> bool:
        """Whether the next step will lack an estimate, and two threads may take it at once."""
        return False

    def truncate_after_estimate(self, step: Step, control: StepControl) -> Step:
        """The step to keep, once the solver has found ``step.error`` by step doubling."""
        return step

    def _gain_of_halving(self, equation: Equation, control: StepControl) -> float:
        """The distance of two half steps from the whole step, over their own error.

        Richardson's factor holds only for short steps, so no more than three is trusted.
        """
        return min(2**self.order - 1, 3)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class TreePropagator(Propagator):
    """A method for the `TreeTensor` format alone, whose ranks always adapt."""

    def prepare(
        self, equation: Equation, u: TensorFunction, control: StepControl
    ) -> TensorFunction:
        """Refuse an `Expansion`, and drop the modes of the start that carry nothing."""
        if not isinstance(u, TreeTensor):
            raise TypeError(
                f"{type(self).__name__} steps a TreeTensor, but u0 is an Expansion. Pass "
                "u0.to_tensor(), or use DO() or BO()."
            )
        return u._truncate(1e-15)[0]

    @staticmethod
    def _rank_tolerance(control: StepControl) -> float:
        """With ``dt`` alone, ranks follow the solution closely enough to show the order in time."""
        return 1e-11 if control.tol is None else control.tol
