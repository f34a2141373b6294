"""What ``+ - * / @ **`` do to operators.

Separable operators are multiplied out at once. Anything else waits in a flat `Sum` or
`Composition` until a space is known, and `multiply_out` then goes as far as it can.
"""

from collections.abc import Hashable, Iterable
from functools import reduce
from typing import Any

from .. import checks
from ..tensors.base import TensorFunction
from .base import Coefficient, Composition, Monomial, Operator, Rope, Sum
from .elementary import Identity
from .fields import MultiplyField
from .separable import Operator1D, SeparableOperator, Term


def combine(symbol: str, left: Any, right: Any) -> Operator:
    """``left symbol right``, where one side at least is an operator."""
    if symbol == "**":
        return _power(left, right)
    if isinstance(left, TensorFunction) or isinstance(right, TensorFunction):
        raise TypeError(
            f"{symbol} cannot combine an operator with a tensor. Write G(u) to apply G, "
            "MultiplyField(g) to multiply by g, or Source(g) to add g."
        )
    if not all(isinstance(side, Operator) or checks.is_number(side) for side in (left, right)):
        return NotImplemented  # type: ignore[no-any-return]
    if symbol == "/":
        if isinstance(right, Operator):
            raise TypeError(
                f"cannot divide by {right!r}. Give the quotient as a function, to Multiply, "
                "MultiplyField or Coefficient."
            )
        return compose(as_operator(1 / checks.number(right, "the divisor")), left)
    left, right = as_operator(left), as_operator(right)
    if symbol == "+":
        return add(left, right)
    if symbol == "-":
        return add(left, compose(Term(-1.0), right))
    return _times(left, right) if symbol == "*" else compose(left, right)


def as_operator(value: Any) -> Operator:
    """An operator for an operator or a number, with a `Coefficient` turned into its term."""
    if isinstance(value, Coefficient):
        return value._term()
    if isinstance(value, Operator):
        return value
    weight = checks.number(value, "a number combined with an operator")
    return Term._unchecked(weight, (), ()) if weight else SeparableOperator()


def add(left: Operator, right: Operator) -> Operator:
    """``left + right``, in constant time."""
    if is_zero(left) or is_zero(right):
        return right if is_zero(left) else left
    if isinstance(left, SeparableOperator) and isinstance(right, SeparableOperator):
        return left._plus(right)
    first, second = (
        side._parts if isinstance(side, Sum) else Rope([side]) for side in (left, right)
    )
    return Sum(first + second, max(left._nesting, right._nesting))


def total(operators: Iterable[Operator]) -> Operator:
    """The sum of any number of operators."""
    return reduce(add, operators, as_operator(0))


def compose(outer: Operator, inner: Operator) -> Operator:
    """``outer @ inner``."""
    if is_zero(outer):
        return outer
    if isinstance(outer, SeparableOperator) and isinstance(inner, SeparableOperator):
        return _compose_terms(outer.terms, inner.terms)
    if isinstance(inner, Sum) and _is_weight(outer):
        return total(compose(outer, part) for part in inner._parts.items())
    first, second = (
        side._chain if isinstance(side, Composition) else (side,) for side in (outer, inner)
    )
    if isinstance(first[-1], SeparableOperator) and isinstance(second[0], SeparableOperator):
        first, second = first[:-1], (compose(first[-1], second[0]), *second[1:])
    return Composition(first + second)


def is_zero(operator: Operator) -> bool:
    """Whether this is the empty sum."""
    return type(operator) is SeparableOperator and operator._rope.empty()


def _is_weight(operator: Operator) -> bool:
    """Whether this multiplies by a number, which may depend on time."""
    return (
        isinstance(operator, SeparableOperator)
        and not isinstance(operator, Identity)
        and not any(term.factors for term in operator.terms)
    )


def _times(left: Operator, right: Operator) -> Operator:
    if _is_weight(left):
        return compose(left, right)
    if _is_weight(right):
        return compose(right, left)
    # Whoever writes Identity() * Derivative(0) means u u_x, which is no composition.
    reads_as_u = isinstance(left, Identity) and (left == right or not right._multiplies())
    if left._multiplies() and not reads_as_u:
        return compose(left, right)
    raise TypeError(
        f"({left!r}) * ({right!r}) is ambiguous. Write A @ B to apply one after the other, "
        "or Product(A, B) for the pointwise product (A u)(B u)."
    )


def _power(base: Operator, exponent: Any) -> Operator:
    count = checks.integer(exponent, "the power of an operator")
    return reduce(compose, [as_operator(base)] * count) if count else Identity()


def _compose_terms(outer: tuple[Term, ...], inner: tuple[Term, ...]) -> SeparableOperator:
    terms = [
        Term._unchecked(a.weight * b.weight, a.coefficients + b.coefficients, a.factors + b.factors)
        for a in outer
        for b in inner
    ]
    if len(outer) > 1 and len(inner) > 1:
        terms = _collected(terms)
    return terms[0] if len(terms) == 1 else SeparableOperator(terms)


def _collected(terms: list[Term]) -> list[Term]:
    """Add up like terms, without which the power ``k`` of a binomial would have ``2**k``."""
    found: dict[Hashable, Term] = {}
    for term in terms:
        # The sort is stable, and only factors on different variables commute.
        factors = sorted(
            ((getattr(factor, "variable", -1), factor._matrix_key()) for factor in term.factors),
            key=lambda pair: pair[0],
        )
        key = (tuple(sorted(map(id, term.coefficients))), tuple(factors))
        if key in found:
            term = Term._unchecked(found[key].weight + term.weight, term.coefficients, term.factors)
        found[key] = term
    return [term for term in found.values() if term.weight]


def multiply_out(outer: list[Monomial], inner: list[Monomial]) -> list[Monomial]:
    """The monomials of ``sum(outer) @ sum(inner)``.

    What cannot be merged is gathered in as few opaque compositions as can be, so that
    ``Laplacian() @ (Map(f) - Laplacian())`` evaluates ``f`` once and keeps its stiff part linear.
    """
    merged: list[Monomial] = []
    left_over: dict[tuple[int, ...], list[Monomial]] = {}
    for a in outer:
        if is_opaque(a):
            left_over.setdefault(tuple(range(len(inner))), []).append(a)
            continue
        apart = []
        for index, b in enumerate(inner):
            if _can_merge(a, b):
                coefficients = a.coefficients + b.coefficients
                merged.append(Monomial(a.weight * b.weight, coefficients, a.factors + b.factors))
            else:
                apart.append(index)
        if apart:
            left_over.setdefault(tuple(apart), []).append(a)
    for indices, group in left_over.items():
        chain = (_operator_of(group), _operator_of([inner[index] for index in indices]))
        merged.append(Monomial(1.0, (), (Composition(chain),)))
    return merged


def is_opaque(monomial: Monomial) -> bool:
    """Whether this is a multiple of an operator that can only be evaluated."""
    factors = monomial.factors
    return len(factors) == 1 and not isinstance(factors[0], Operator1D | MultiplyField)


def _can_merge(outer: Monomial, inner: Monomial) -> bool:
    if is_opaque(inner):
        return not outer.factors
    factors = outer.factors + inner.factors
    fields = [i for i, factor in enumerate(factors) if isinstance(factor, MultiplyField)]
    return len(fields) < 2 or all(f._multiplies() for f in factors[fields[0] : fields[-1]])


def _operator_of(monomials: list[Monomial]) -> Operator:
    operators: list[Operator] = []
    for weight, coefficients, factors in monomials:
        scale = (
            [] if weight == 1 and not coefficients and factors else [Term(weight, (), coefficients)]
        )
        operators.append(reduce(compose, [*scale, *factors]))
    return total(operators)
