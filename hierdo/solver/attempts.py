"""Ask a propagator for a step, check what it gives, and estimate the error if it does not."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from ..machine import blas_threads
from ..operators.equation import Equation
from ..propagators.base import Propagator, Step, StepControl
from ..tensors.base import TensorFunction

_SECOND_THREAD_FROM = 6_000
"""The stored numbers from which a step lasts long enough to pay for starting a thread."""

_BLAS_THREADS_FROM = 60_000
"""The size of the average branch core from which BLAS gains from threads."""


@dataclass(frozen=True)
class Attempts:
    """One run's way of taking steps, on up to ``threads`` threads."""

    equation: Equation
    propagator: Propagator
    threads: int

    def _blas_for(self, u: TensorFunction) -> AbstractContextManager[None]:
        is_large = u.size > _BLAS_THREADS_FROM * max(1, u.space.d - 2)
        return blas_threads.limited_to(self.threads if is_large else 1)

    def single(self, t: float, u: TensorFunction, h: float, control: StepControl) -> Step:
        """The propagator's step. Raises ``FloatingPointError`` if it is not finite."""
        with self._blas_for(u):
            return self._checked(t, u, h, control)

    def _checked(self, t: float, u: TensorFunction, h: float, control: StepControl) -> Step:
        try:
            result = self.propagator.step(self.equation, t, u, h, control)
        except SystemError as error:
            # numba wraps what a signal handler raises, such as Ctrl-C, as a kernel returns.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if cause is not None:
                raise cause from None
            raise
        step = result if isinstance(result, Step) else Step(result)
        who = f"{type(self.propagator).__name__}.step"
        if not isinstance(step.u, TensorFunction):
            raise TypeError(f"{who} must return a tensor or a Step, not a {type(step.u).__name__}.")
        if step.u.space != u.space:
            raise ValueError(f"{who} returned a tensor on {step.u.space}, not on {u.space}.")
        if not (step.u.log_norm() < math.inf and (step.error or 0.0) + step.truncation < math.inf):
            raise FloatingPointError("the solution is not finite")
        return step

    def doubled(
        self, t: float, u: TensorFunction, h: float, control: StepControl, whole: Step | None = None
    ) -> tuple[Step, float]:
        """Two steps of half the length, and their relative distance from the whole step."""
        half = replace(control, tol=control.tol and control.tol / 2)

        def halves(take: Callable[..., Step]) -> Step:
            first = take(t, u, h / 2, half)
            second = take(t + h / 2, first.u, h / 2, replace(half, memory=first.memory))
            return replace(second, truncation=first.truncation + second.truncation)

        if whole is None and self.threads > 1 and u.size > _SECOND_THREAD_FROM:
            pool = ThreadPoolExecutor(1)
            try:
                with blas_threads.limited_to(1):
                    pending = pool.submit(self._checked, t, u, h, control)
                    fine, whole = halves(self._checked), pending.result()
            finally:
                pool.shutdown(wait=False)
        else:
            whole = whole or self.single(t, u, h, control)
            fine = halves(self.single)
        with self._blas_for(u):
            return fine, fine.u.to_tensor()._distance(whole.u.to_tensor())

    def estimated(self, t: float, u: TensorFunction, h: float, control: StepControl) -> Step:
        """A step with an estimate of its error, the propagator's own or one by step doubling."""
        whole = None
        if not self.propagator._doubles_in_parallel(self.equation):
            whole = self.single(t, u, h, control)
            if whole.error is not None:
                return whole
        fine, distance = self.doubled(t, u, h, control, whole)
        # Richardson's factor holds only for short steps, so no more than a third is taken off.
        return replace(fine, error=distance / min(2**self.propagator.order - 1, 3))
