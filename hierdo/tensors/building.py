"""Tensors from users' functions: products of factors, and approximations to a tolerance."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import checks
from ..errors import AccuracyWarning, warn
from ..space import Space
from .blocks import EPSILON, left_singular, rank_for, split_scale
from .sampling import call_on_points, grid_values
from .tree_tensor import TreeTensor


def product(space: Space, factors: Iterable[Any]) -> TreeTensor:
    """The function ``factors[0](x0) * factors[1](x1) * ...``, of rank one.

    Args:
        space: Where it lives.
        factors: For each variable a callable, a vector of nodal values, or a number.
    """
    check_space(space)
    if not isinstance(factors, Iterable):
        raise TypeError(
            f"factors must be a list with an entry for each variable, such as [f] * {space.d}, "
            f"not {factors!r}."
        )
    factors = list(factors)
    if len(factors) != space.d:
        raise ValueError(f"there are {len(factors)} factors for the space's {space.d} variables.")
    cores, exponent = [np.ones((1, 1, 1))] * (2 * space.d - 1), 0
    for j, (factor, basis) in enumerate(zip(factors, space.bases, strict=True)):
        name = f"factors[{j}]"
        if callable(factor):
            factor = call_on_points(factor, [basis.nodes], name)
        values = checks.finite_array(factor, name)
        if values.shape not in ((), (basis.n,)):
            raise ValueError(
                f"{name} has shape {values.shape}, but the nodes of variable {j} have "
                f"shape {(basis.n,)}."
            )
        values, shift = split_scale(np.full(basis.n, values))
        cores[space.tree._leaf_of[j]] = values[None, :, None]
        exponent += shift
    return TreeTensor._from_nodal(space, cores, exponent)


def approximate(
    f: Any,
    space: Space,
    tol: float = 1e-10,
    max_rank: int | None = None,
    executor: Executor | None = None,
    rng: Any = None,
) -> TreeTensor:
    """A tensor within ``tol`` of ``f``."""
    return _from_values(grid_values(f, space), space, tol / 10)._truncate(0.99 * tol, max_rank)[0]


def check_space(space: Any) -> None:
    """Refuse anything but a space."""
    if not isinstance(space, Space):
        raise TypeError(
            f"space must be a Space, such as Space([Fourier(16)] * 3), not {space!r:.80}."
        )


def _from_values(values: np.ndarray, space: Space, tol: float) -> TreeTensor:
    """Successive SVDs of the full grid, from the leaves to the root, with error at most ``tol``."""
    links = space.tree._links.tolist()
    rest, exponent = split_scale(values)
    for j, basis in enumerate(space.bases):
        rest, shift = split_scale(np.moveaxis(np.tensordot(basis._frame, rest, (1, j)), 0, j))
        exponent += shift
    error = max(tol / math.sqrt(len(links)), EPSILON) * float(np.linalg.norm(rest))
    axes = space.tree._leaf_of.tolist()  # the node that each axis of `rest` belongs to
    cores: dict[int, np.ndarray] = {}
    for node in reversed(range(len(links))):
        left, right, _, variable = links[node]
        below = [node] if variable >= 0 else [left, right]
        rest = np.moveaxis(rest, [axes.index(child) for child in below], range(len(below)))
        axes = [node] + [other for other in axes if other not in below]
        shape, others = (*rest.shape[: len(below)], 1)[:2], rest.shape[len(below) :]
        matrix = rest.reshape(math.prod(shape), -1)
        modes = matrix
        if node > 0:
            modes, spectrum = left_singular(matrix)
            modes = modes[:, : rank_for(spectrum, error)]
            rest = (modes.conj().T @ matrix).reshape(-1, *others)
        cores[node] = modes.T.reshape(-1, *shape)
    return TreeTensor._build(space, [cores[node] for node in range(len(links))], exponent)
