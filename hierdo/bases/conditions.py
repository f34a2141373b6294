"""What may be prescribed at an end of an interval."""

from dataclasses import dataclass
from typing import Any

from .. import checks


@dataclass(frozen=True)
class Dirichlet:
    """The value ``u`` is prescribed."""

    _coefficients = (1.0, 0.0)


@dataclass(frozen=True)
class Neumann:
    """The slope ``du/dx`` is prescribed: along ``x`` at both ends, not along the outward normal."""

    _coefficients = (0.0, 1.0)


@dataclass(frozen=True)
class Robin:
    """``a u + b du/dx`` is prescribed, with the slope taken along ``x`` at both ends."""

    a: float
    b: float

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            object.__setattr__(self, name, checks.real(getattr(self, name), f"Robin's {name}"))
        if self.a == self.b == 0:
            raise ValueError("Robin(0, 0) prescribes nothing; give None to leave an end free.")

    @property
    def _coefficients(self) -> tuple[float, float]:
        return self.a, self.b


Condition = Dirichlet | Neumann | Robin
Conditions = tuple[Condition | None, Condition | None]


def checked_conditions(bc: Any) -> Conditions | None:
    """``bc=`` as a pair, or ``None`` if both ends are free."""
    if bc is None:
        return None
    is_pair = isinstance(bc, tuple | list) and len(bc) == 2
    if not is_pair or not all(end is None or isinstance(end, Condition) for end in bc):
        raise TypeError(
            "bc must be a pair (left, right), each of them Dirichlet(), Neumann(), Robin(a, b) "
            f"or None, not {bc!r}."
        )
    return (bc[0], bc[1]) if any(bc) else None
