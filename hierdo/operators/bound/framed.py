"""A bound equation as it acts in another inner product (``tensors/framing.py``).

The equation is bound once, on the user's space. These views only change the frames of what goes in
and comes out, so they are cheap to make, and the walls and weak forms stay those of that space.
"""

import copy
import functools
from typing import Any

from ...tensors.base import TreeTensor
from ...tensors.framing import FramedSpace, reframed
from ...tensors.sums import Summand
from .equation import Equation, terms_of
from .terms import Terms
from .tree_operator import TreeOperator


class _View:
    """Has every attribute of ``home`` that it does not define itself."""

    def __init__(self, home: Any, space: Any) -> None:
        self.home, self.space = home, space

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["home"], name)


class _Walls(_View):
    """`Walls`. Its ``projectors`` and ``subspaces`` stay in the frames of the user's space."""

    @functools.cached_property
    def projection(self) -> Any:
        return self.space.around(self.home.projection)

    def lift(self, t: float) -> TreeTensor:
        return reframed(self.home.lift(t), self.space)


class _KroneckerSum(_View):
    def flow(self, time: float, summand: Summand) -> Summand:
        if time == 0:
            return summand
        return self.home.flow(time, summand.mapped(self.space.leave)).mapped(self.space.enter)


class FramedTerms(_View, Terms):
    """`Terms` for tensors on ``space``."""

    def __init__(self, home: Terms, space: FramedSpace) -> None:
        super().__init__(home, space)
        self.walls: Any = _Walls(home.walls, space)
        self.is_alone = home.is_alone

    @functools.cached_property
    def linear(self) -> TreeOperator:
        return self.home.linear.in_frame(self.space)

    @functools.cached_property
    def coupling(self) -> TreeOperator:
        return self.home.coupling.in_frame(self.space)

    @functools.cached_property
    def kronecker(self) -> Any:
        return _KroneckerSum(self.home.kronecker, self.space)

    @functools.cached_property
    def has_ends(self) -> bool:
        return self.home.has_ends

    @functools.cached_property
    def conserves_mass(self) -> bool:
        return self.home.conserves_mass


def in_frame(equation: Equation, space: Any, *, refit: bool = False) -> Equation:
    """An equation on the user's space, for tensors on ``space``, which may be a frame of it.

    With ``refit``, fields that were given as callables are approximated anew, in that norm.
    """
    terms = terms_of(equation)
    if not isinstance(space, FramedSpace):
        return equation
    if refit and terms.binding.has_fields:
        terms = Terms(terms.operator, space, terms.tol, terms.boundary)
    framed = copy.copy(equation)
    framed._terms = FramedTerms(terms, space)
    return framed
