"""An operator bound to a space and its walls: what a propagator steps."""

from collections.abc import Mapping
from typing import Any

from ... import checks
from ...machine import one_blas_thread
from ...space import Space
from ...tensors.base import TensorFunction, TreeTensor
from ...tensors.sums import Summand, compress
from ..base import Identity, Operator
from .terms import Terms


class Equation:
    """``u_t = G(t, u)`` on a space. Binding is done once here, so that evaluations are cheap.

    Where bases have a ``bc``, the unknown is the part of ``u`` that meets the conditions with zero
    data, and ``G`` is projected onto such functions. `Stepper` converts both ways, so a
    propagator never sees the walls.

    Args:
        G: The operator; a number stands for that multiple of the identity.
        space: The space to bind it to.
        tol: The accuracy to which fields and boundary data given as callables are approximated.
        boundary: The data for the bases' conditions, as `solve` takes them.
    """

    @one_blas_thread
    def __init__(
        self,
        G: Operator,
        space: Space,
        tol: float = 1e-12,
        boundary: Mapping[Any, Any] | None = None,
    ) -> None:
        if checks.is_number(G):
            G = G * Identity()
        if not isinstance(G, Operator):
            raise TypeError(
                f"G must be an Operator, not {G!r}. For a function of your own, subclass Operator "
                "and write apply(self, t, u)."
            )
        if not isinstance(space, Space):
            raise TypeError(f"space must be a Space, not {space!r}.")
        tol, bound = checks.positive(tol, "tol"), getattr(G, "_as_system", None)
        self._terms: Terms = bound(space, tol) if bound else Terms(G, space, tol, boundary)

    @property
    def space(self) -> Space:
        """The space that the operator is bound to."""
        return self._terms.space

    @property
    def is_linear(self) -> bool:
        """Whether ``G`` is known to be linear in ``u``, with no source and no boundary data."""
        return self._terms.binding.is_linear and not self._terms.walls.has_data

    @property
    def is_autonomous(self) -> bool:
        """Whether ``G`` is known to be the same at all times; ``False`` where that is not known."""
        return not (self._terms.has_remainder or self._terms.binding.calls_for_time)

    @one_blas_thread
    def __call__(
        self, t: float, u: TensorFunction, tol: float = 1e-12, max_rank: int | None = None
    ) -> TreeTensor:
        """``G(t, u)``, rounded to the relative error ``tol`` or to ``max_rank``."""
        v, terms = self._checked(u), self._terms
        summands = terms.linear.summands(t, v) + terms.remainder(t, v, tol)
        return compress(summands, v, tol, max_rank)[0]

    @one_blas_thread
    def exponential_part(self, h: float, u: TensorFunction) -> TreeTensor:
        """``exp(h L) u``, where ``L`` sums the constant linear terms on one variable each."""
        v = self._checked(u)
        return compress([self._terms.kronecker.flow(h, Summand.of(v))], v, 1e-14)[0]

    @one_blas_thread
    def explicit_part(self, t: float, u: TensorFunction, tol: float = 1e-12) -> TreeTensor:
        """``G(t, u) - L u`` for the ``L`` of `exponential_part`, rounded to ``tol``."""
        v = self._checked(u)
        return compress(self._terms.explicit(t, v, tol), v, tol)[0]

    def _checked(self, u: TensorFunction) -> TreeTensor:
        self.space._check_same(u.space)
        return u.to_tensor()

    def __repr__(self) -> str:
        return f"Equation({self._terms.operator!r}, {self.space!r})"


def terms_of(equation: Equation) -> Terms:
    """The parts of an equation, for hierdo's own methods."""
    return equation._terms
