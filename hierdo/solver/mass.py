"""Keep the mass that an operator conserves, which truncating in the L2 norm does not."""

import math

import numpy as np

from ..operators.equation import Equation
from ..operators.pieces import SeparablePiece
from ..tensors.base import TensorFunction, times_power_of_two
from ..tensors.tree_tensor import TreeTensor


def conserves_mass(equation: Equation) -> bool:
    """Whether the equation is linear, and ``integral G(u) = 0`` for every ``u`` at every time.

    The integral is tried on one generic product function, against the size of the terms in it.
    """
    space = equation.space
    if equation._has_remainder:
        return False
    # The flux through a wall is zero only if the constant meets its condition.
    for j, projector in equation._walls.projectors.items():
        weights = space.bases[j].weights @ space.bases[j]._unframe
        if np.linalg.norm(weights @ projector - weights) > 1e-10 * np.linalg.norm(weights):
            return False
    generic: dict[int, np.ndarray] = {}
    known: dict[tuple[int, int], tuple] = {}

    def integral(j: int, matrices: np.ndarray) -> tuple:
        """The integral of ``M f`` over that of ``f``, and the same with no cancellation."""
        basis = space.bases[j]
        if j not in generic:
            f = 2 + np.sin(np.arange(basis.n) ** 2 * 0.7 + j)
            if j in equation._walls.projectors:
                f = basis._unframe @ (equation._walls.projectors[j] @ (basis._frame @ f))
            generic[j] = f / (basis.weights @ f)
        key = id(basis), id(matrices)
        if key not in known:
            known[key] = basis.weights @ matrices, basis.weights @ np.abs(matrices)
        return known[key][0] @ generic[j], known[key][1] @ np.abs(generic[j])

    totals: dict[tuple[int, ...], tuple[complex, float]] = {}
    for piece in equation._binding.linear_pieces:
        if isinstance(piece, SeparablePiece):
            parts = [integral(j, matrix) for j, matrix in piece.factors.items()]
            value, size = (math.prod(part[i] for part in parts) for i in (0, 1))
        else:
            parts = [integral(j, stack) for j, stack in piece.stacks.items()]
            value, size = (
                _contract(
                    piece.field, dict(zip(piece.stacks, (p[i] for p in parts), strict=True)), i == 1
                )
                for i in (0, 1)
            )
        group = tuple(map(id, piece.coefficients))
        total, scale = totals.get(group, (0.0, 0.0))
        totals[group] = total + piece.weight * value, scale + abs(piece.weight * size)
    return all(abs(total) <= 1e-13 * scale for total, scale in totals.values())


def _sweep(
    u: TreeTensor, cores: list[np.ndarray], leaves: dict[int, np.ndarray]
) -> tuple[list[np.ndarray], int]:
    """A product functional on each node's modes, from its values at the leaves, and an exponent.

    A leaf that is left out holds constants, and gives their values.
    """
    values, exponent = list(cores), u._exponent
    for node, (left, right, _, j) in reversed(list(enumerate(u.space.tree._links.tolist()))):
        core = cores[node]
        value = core @ values[right] @ values[left] if left >= 0 else leaves.get(j, core[:, 0, 0])
        shift = max(math.frexp(np.abs(value).max())[1], -1000) if node else 0
        values[node], exponent = value * 2.0**-shift, exponent + shift
    return values, exponent


def _contract(field: TreeTensor, leaves: dict[int, np.ndarray], absolute: bool) -> complex:
    cores = [np.abs(core) if absolute else core for core in field._nodal_cores()]
    values, exponent = _sweep(field, cores, leaves)
    return times_power_of_two(values[0].item(), exponent)


def _least_change(u: TreeTensor, mass: tuple[complex, int]) -> tuple[TreeTensor, float]:
    """``u`` with a given mass, by the least change of its root, and that change's relative size."""
    space, cores = u.space, u._cores
    weights = [basis.weights @ basis._unframe for basis in space.bases]
    leaves = {j: cores[leaf][:, :, 0] @ weights[j] for j, leaf in enumerate(space.tree._leaf_of)}
    values, exponent = _sweep(u, cores, leaves)
    left, right = space.tree._links[0, :2]
    functional = np.outer(values[left], values[right]).ravel() if left >= 0 else weights[0]
    missing = times_power_of_two(mass[0], mass[1] - exponent) - values[0].item()
    length = np.linalg.norm(functional)
    if length == 0 or u._root_norm == 0 or not abs(missing) < length * u._root_norm:
        return u, math.inf
    root = u._root + missing / length**2 * functional.conj()
    return u._with_root(root, u._exponent), float(abs(missing) / length / u._root_norm)


def restore_mass(
    u: TensorFunction, mass: tuple[complex, int], error: float
) -> tuple[TensorFunction, float]:
    """Give ``u`` a mass, as ``(mantissa, exponent)``; also return the relative change that takes.

    A density is scaled, which keeps its moments. The errors of its variables add up in the mass, so
    the change may exceed the step's ``error`` by about ``sqrt(d)``. A larger one means that the
    mass nearly cancels, and scaling would inflate the error: then only the root is changed. Neither
    way changes a rank.
    """
    value, exponent = u.to_tensor()._mass
    ratio = times_power_of_two(mass[0], mass[1] - exponent) / value if value != 0 else math.inf
    usual = min(4 * math.sqrt(u.space.d) * error, 0.5)
    if abs(ratio - 1) <= usual:
        return u._scaled(ratio), abs(ratio - 1)
    if isinstance(u, TreeTensor):
        changed, change = _least_change(u, mass)
        if change <= 5 * usual:
            return changed, change
    return u, 0.0
