"""The options of a run, checked."""

from dataclasses import dataclass
from typing import Any

from .. import checks
from ..machine import available_memory, blas_threads

DEFAULT_TOL = 1e-6


@dataclass(frozen=True)
class Options:
    """The numbers among `Stepper`'s keywords, with their defaults filled in."""

    tol: float | None
    dt: float | None
    max_step: float | None
    max_rank: int | None
    max_memory: float
    threads: int

    @staticmethod
    def checked(
        tol: Any, dt: Any, max_step: Any, max_rank: Any, max_memory: Any, threads: Any
    ) -> "Options":
        """Raise ``TypeError`` or ``ValueError`` for a bad value."""
        if dt is not None and checks.real(dt, "dt") <= 0:
            raise ValueError(f"dt must be positive, not {dt}, also in a run backwards in time.")
        if dt is not None and max_step is not None:
            raise ValueError(
                "max_step limits adaptive steps, but dt fixes the step; give only one."
            )
        if tol is None and dt is None:
            tol = DEFAULT_TOL
        if tol is not None and checks.positive(tol, "tol") >= 1:
            raise ValueError(f"tol is a relative error, so it must be below 1, not {tol}.")
        return Options(
            None if tol is None else float(tol),
            None if dt is None else float(dt),
            None if max_step is None else checks.positive(max_step, "max_step"),
            None if max_rank is None else checks.integer(max_rank, "max_rank", 1),
            available_memory() / 2
            if max_memory is None
            else checks.positive(max_memory, "max_memory"),
            min(2, blas_threads.allowed())
            if threads is None
            else checks.integer(threads, "threads", 1),
        )
