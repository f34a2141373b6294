"""Round a sum of tensors, pointwise products and applied operators without forming any of them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.packing import LEFT, PARENT
from ..kernels.sketching import multiply_leaves, sketch_sum
from ..machine import available_memory
from ..space import Space
from .base import TreeTensor
from .blocks import ANY_RANK, one_type
from .cores import TreeCores, pack, unpack
from .leaf_maps import CoreMap, frames, integrals
from .scales import Scaled

Packed = tuple[np.ndarray, np.ndarray]

_SPARE = 3
"""A sketch is trusted if this many of its modes turn out not to be needed."""

_SHARE_FROM = 5
"""The product of a leaf's two ranks, over its grid size, from which `sketch_sum` shares it."""

_MANY_VARIABLES = 60
"""Past this, a probe weighs unrelated terms so unevenly that it sees only one of them, and twice as
many probes are taken."""

_ALWAYS_FITS = 2**24
"""Bytes. Reading the limits on memory takes 0.1 ms, which smaller sketches would feel."""


@dataclass(frozen=True)
class Summand:
    """``weight * 2**exponent`` times a term in the form that `sketch_sum` reads."""

    weight: complex
    exponent: int
    cores: Packed
    factor: Packed | None = None
    is_rounded: bool = False
    """Whether it is a tensor that was just rounded as finely as its user will ask."""

    @staticmethod
    def of(u: TreeCores, weight: complex = 1.0) -> "Summand":
        """A multiple of a tensor."""
        return Summand(weight, u._exponent, (u._data, u._shapes))

    @staticmethod
    def rounded(u: TreeCores) -> "Summand":
        """A tensor that needs no more rounding, as long as it stands alone."""
        return Summand(1.0, u._exponent, (u._data, u._shapes), is_rounded=True)

    @staticmethod
    def product(u: TreeTensor, v: TreeTensor, weight: complex = 1.0) -> "Summand":
        """The pointwise product of two tensors."""
        to_frame, to_nodes = frames(u.space)
        first, second = to_nodes(u._data, u._shapes), to_nodes(v._data, v._shapes)
        factor, links = (u._data, u._shapes), u.space.tree._links
        is_shared = u._shapes[:, 0] * v._shapes[:, 0] > _SHARE_FROM * u._shapes[:, 1]
        is_shared &= (links[:, LEFT] < 0) & (links[links[:, PARENT], LEFT] == range(len(links)))
        if not is_shared.any():
            nodal = _multiply(u.space, first, second)
            return Summand(weight, u._exponent + v._exponent, to_frame(*nodal), factor)
        ones, others = unpack(*first), unpack(*second)
        for leaf in np.flatnonzero(is_shared).tolist():
            for cores in ones, others:
                cores[leaf - 1] = cores[leaf][:, :, 0].T @ cores[leaf - 1]
            n = ones[leaf].shape[1]
            ones[leaf], others[leaf] = np.ones((1, n, 1)), np.eye(n)[:, :, None]
        nodal = _multiply(u.space, factor := pack(ones), pack(others))
        return Summand(weight, u._exponent + v._exponent, to_frame(*nodal), factor)

    @staticmethod
    def applied(operator: Packed, branches: Packed, u: TreeTensor) -> "Summand":
        """An operator's dense cores on a tensor; ``branches`` is the same with blank leaves."""
        cores = _multiply(u.space, operator, (u._data, u._shapes))
        return Summand(1.0, u._exponent, cores, branches)

    def scaled(self, weight: complex, exponent: int = 0) -> "Summand":
        """The term times ``weight * 2**exponent``."""
        return Summand(
            self.weight * weight, self.exponent + exponent, self.cores, self.factor, self.is_rounded
        )

    def integral(self, space: Space) -> Scaled:
        """The plain integral of the term: an overlap of its factor with its cores."""
        cores, rows = unpack(*self.cores), unpack(*integrals(space))
        factor = unpack(*self.factor) if self.factor else [np.ones((1, 1, 1))] * len(cores)
        links = space.tree._links.tolist()
        for leaf in space.tree._leaf_of.tolist():
            width, modes = len(factor[leaf]), cores[leaf][:, :, 0] @ rows[leaf].ravel()
            if leaf and links[leaf - 1][LEFT] == leaf and factor[leaf - 1].shape[1] != width:
                modes, width = np.diag(modes), len(modes)  # Both share the grid as their leg.
            cores[leaf] = modes.reshape(width, -1, 1)
            cores[leaf], factor[leaf] = cores[leaf].swapaxes(0, 1), np.eye(width)[:, :, None]
        bra = TreeCores(space, *pack(factor), 0)._conjugate()
        value, exponent = bra._overlap(TreeCores(space, *pack(cores), self.exponent))
        return Scaled(self.weight * value, exponent)

    def mapped(self, leaf_map: CoreMap) -> "Summand":
        """The term with a matrix applied to each variable."""
        return Summand(self.weight, self.exponent, leaf_map(*self.cores), self.factor)


def _multiply(space: Space, factor: Packed, cores: Packed) -> Packed:
    first, second = one_type(factor[0], cores[0])
    return multiply_leaves(space.tree._links, first, factor[1], second, cores[1])


@functools.lru_cache(maxsize=4)
def _probes(d: int, count: int, n: int, dtype: np.dtype) -> np.ndarray:
    # Fixed probes make every rounding repeatable, in any thread and after any restart.
    return np.random.default_rng(20190712).standard_normal((d, count, n)).astype(dtype)


class _Sum:
    """Summands packed for the kernel, so that they can be sketched at several sizes."""

    def __init__(self, space: Space, summands: Sequence[Summand]) -> None:
        self.space = space
        nodes = 2 * space.d - 1
        unit = np.ones(nodes), np.ones((nodes, 3), dtype=np.int64)
        factors = [summand.factor or unit for summand in summands]
        weights = np.array([summand.weight for summand in summands])
        self.data, self.factor_data, _ = one_type(
            np.concatenate([summand.cores[0] for summand in summands]),
            np.concatenate([factor[0] for factor in factors]),
            weights,
        )
        self.shapes = np.concatenate([summand.cores[1] for summand in summands])
        self.factor_shapes = np.concatenate([factor[1] for factor in factors])
        start = 0
        for summand, weight in zip(summands, weights, strict=True):
            self.data[start : start + summand.cores[1][0].prod()] *= weight
            start += summand.cores[0].size
        self.exponents = np.array([summand.exponent for summand in summands], dtype=float)
        self.is_leaf = space.tree._links[:, LEFT] < 0
        ranks = self.shapes[:, 0].reshape(-1, nodes)
        ranks = ranks * np.where(self.is_leaf, 1, self.factor_shapes[:, 0].reshape(-1, nodes))
        self.exact_ranks = ranks.sum(axis=0)
        self.exact_ranks[0] = 1

    def sketch(self, sizes: np.ndarray) -> TreeTensor:
        """The sum on ``sizes`` modes a node. A root of norm one means that nothing cancelled."""
        links, count = self.space.tree._links, 8 * math.ceil(sizes.max() / 8)
        children = sizes[links[~self.is_leaf, :2]].prod(axis=1, dtype=float)
        work = 3 * (self.exact_ranks[~self.is_leaf] * children).max(initial=0)
        needed = (work + 2 * count * self.exact_ranks.sum()) * self.data.itemsize
        if needed > _ALWAYS_FITS and needed > available_memory():
            raise MemoryError(
                f"rounding a sum at rank {sizes.max()} needs more than the machine has"
            )
        probes = _probes(self.space.d, count, max(self.space.shape), self.data.dtype)
        data, shapes, exponent = sketch_sum(
            links, self.factor_data, self.factor_shapes, self.data, self.shapes, self.exponents,
            probes, sizes,
        )  # fmt: skip
        return TreeTensor(self.space, data, shapes, int(exponent))


def compress(
    summands: Sequence[Summand],
    like: TreeTensor,
    tol: float,
    max_rank: int | None = None,
    alike: bool = False,
) -> tuple[TreeTensor, float]:
    """The sum to the relative error ``tol``, and the error made. ``like`` has about its ranks.

    ``alike`` says that all the terms come from one tensor by linear operators.
    """
    space = like.space
    if not summands:
        return TreeTensor._rank_one(space, [0.0] * space.d), 0.0
    if len(summands) == 1 and summands[0].factor is None:
        (only,) = summands
        if only.is_rounded and max_rank is None:
            return TreeTensor(space, *only.cores, only.exponent)._scaled(only.weight), 0.0
        u = TreeTensor._from_packed(space, *only.cores, only.exponent)._scaled(only.weight)
        return u._truncate(tol, max_rank)
    total = _Sum(space, summands)
    ceiling = np.minimum(total.exact_ranks, (max_rank or ANY_RANK) + 2 * _SPARE)
    sizes = np.minimum(like._shapes[:, 0] * 9 // 8 + 2 * _SPARE, ceiling)
    if space.d > _MANY_VARIABLES and not alike:
        sizes[1:] += sizes[1:] + _SPARE
        ceiling[1:] += ceiling[1:] + _SPARE
    while True:
        sketch = total.sketch(sizes)
        # What is left of terms that cancel is rounding noise, which has full rank.
        noise = 2e-16 / max(sketch._root_norm, 1e-16)
        u, _, error = sketch._cut(max(like._edge_share(tol), noise), max_rank)
        ranks, (_, a, b) = u._shapes[:, 0], sketch._shapes.T
        short = (ranks + _SPARE > sizes) & (sizes < np.minimum(ceiling, a * b))
        if not short.any() or not math.isfinite(error):
            return u, error
        sizes = np.minimum(np.where(short, sizes * 3 // 2 + 1, sizes), ceiling)


def rough_sum(summands: Sequence[Summand], like: TreeTensor) -> TreeTensor:
    """The leading part of a sum: enough to give its norm."""
    total = _Sum(like.space, summands)
    return total.sketch(np.minimum(like._shapes[:, 0] + 2 * _SPARE, total.exact_ranks))
