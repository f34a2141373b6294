"""One sweep of cross approximation, on any tree.

Going up the tree, each node samples the function on a block. Its rows are all pairs of its
children's pivots, and its columns are some points of the other variables. The block's leading
singular vectors are the node's modes, and the rows on which they are best determined become its
pivots. This is Nouy's higher-order principal component analysis, but for the columns: most of
them are the pivots of an earlier approximation, as in the TT-cross of Oseledets and Tyrtyshnikov.

Tensors here are orthonormal in the quadrature of `root_weights`, which has no derivatives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..space import Space
from .blocks import EPSILON, left_singular, rank_for, split_row_scales, split_scale
from .oracles import Oracle
from .tree_tensor import TreeTensor

_SPARE = 2  # a rank is believed once this many more columns have added nothing to it


def root_weights(space: Space) -> list[np.ndarray]:
    """For each variable, the square roots of the weights in its inner product's first term."""
    return [np.sqrt(basis.weights * basis._density) for basis in space.bases]


class _Pivots(NamedTuple):
    """Some partial points, and a node's modes there."""

    points: np.ndarray
    values: np.ndarray  # (points, modes), times 2**exponent
    weights: np.ndarray  # roots of the points' quadrature weights, up to a common factor
    exponent: int = 0


@dataclass
class Sweep:
    """The settings of a sweep, and what it learns.

    Attributes:
        oracle: The function.
        guide: An earlier approximation, or any tensor whose pivots suit the function.
        peaks: Whole points ``(count, d)`` that give every node a column.
        probes: Whole points to take further columns from as needed, the best first.
        cut: The relative error allowed at each edge.
        max_rank: The most modes that a node may get.
        log_norm: An estimate of the binary logarithm of the function's norm.
        effort: A factor on the number of columns that look for new modes.
        capped: Whether ``max_rank`` held some node back.
    """

    oracle: Oracle
    guide: TreeTensor
    peaks: np.ndarray
    probes: np.ndarray
    cut: float
    max_rank: int
    log_norm: float
    effort: int
    generator: np.random.Generator
    capped: bool = False

    def run(self) -> TreeTensor:
        """Sample the function, and return its interpolant."""
        oracle, space = self.oracle, self.oracle.space
        links, weights = space.tree._links.tolist(), root_weights(space)
        columns = self._columns(links, weights)
        volumes = np.log2([weights[j] @ weights[j] for j in space.tree._layout[0]])
        before = np.concatenate([[0], np.cumsum(volumes)])
        cores: dict[int, np.ndarray] = {}
        pivots: dict[int, _Pivots] = {}
        for node in reversed(range(len(links))):
            left, right, _, j = links[node]
            if j >= 0:
                below, inside, maps = [], [oracle.leaf(node, j)], [weights[j]]
            else:
                below = [pivots.pop(left), pivots.pop(right)]
                inside = [child.points for child in below]
                maps = [np.linalg.inv(c.weights[:, None] * c.values) * c.weights for c in below]
            shape = (*map(len, inside), 1)[:2]
            exponent = -sum(child.exponent for child in below)
            if node == 0:
                values, shift = split_scale(oracle.block(0, inside, oracle.outside_root()))
                cores[0] = _coefficients(maps, values).reshape(1, *shape)
                break
            start, stop = space.tree._spans[node]
            nested, probes = columns.pop(node)
            odds = np.full(
                len(nested.points) + len(probes), -(before[-1] - before[stop] + before[start]) / 2
            )
            odds[: len(nested.points)] = (
                np.log2(np.linalg.norm(nested.values, axis=1)) + nested.exponent
            )
            outside = np.concatenate([nested.points, probes])
            modes = self._modes(
                node, inside, maps, outside, len(nested.points), odds + self.log_norm - exponent
            )
            cores[node] = modes.T.reshape(-1, *shape)
            pivots[node] = self._inner_pivots(
                node, j, cores[node], below, weights, _independent_rows
            )
        ordered = [cores[node] for node in range(len(links))]
        return TreeTensor._build(space, ordered, exponent + shift)

    def _inner_pivots(
        self,
        node: int,
        j: int,
        core: np.ndarray,
        below: list[_Pivots],
        weights: list[np.ndarray],
        choose: Callable[[np.ndarray], np.ndarray],
    ) -> _Pivots:
        """As many points inside a node as it has modes, chosen to interpolate them stably."""
        if j >= 0:
            rows = choose(core[:, :, 0].T)
            values = core[:, rows, 0].T / weights[j][rows, None]
            return _Pivots(self.oracle.leaf(node, j)[rows], values, weights[j][rows])
        first, second = below
        values, both = _pairs(core, first, second)
        rows = choose(both[:, None] * values)
        a, b = np.divmod(rows, len(second.points))
        values, shift = split_scale(values[rows])
        points = self.oracle.join(node, first.points[a], second.points[b])
        exponent = first.exponent + second.exponent + shift
        return _Pivots(points, values, both[rows] / both[rows].max(), exponent)

    def _columns(
        self, links: list[list[int]], weights: list[np.ndarray]
    ) -> dict[int, tuple[_Pivots, np.ndarray]]:
        """For each node, the points outside it: the guide's pivots and a few more; the probes."""
        oracle, cores = self.oracle, self.guide._cores
        whole = np.concatenate([self.peaks, self.probes])
        inner: dict[int, _Pivots] = {}
        probes: dict[int, np.ndarray] = {}
        for node in range(len(links) - 1, 0, -1):
            left, right, _, j = links[node]
            below = [inner[left], inner[right]] if j < 0 else []
            inner[node] = self._inner_pivots(
                node, j, cores[node], below, weights, self._oversampled_rows
            )
            if j >= 0:
                probes[node] = oracle.leaf(node, j)[whole[:, j]]
            else:
                probes[node] = oracle.join(node, probes[left], probes[right])
        nothing = oracle.outside_root()
        columns = {
            0: (_Pivots(nothing, np.ones((1, 1)), np.ones(1)), nothing.repeat(len(whole), 0))
        }
        # What multiplies a node's modes is `triangles[node]` applied to orthonormal functions.
        triangles = {0: np.ones((1, 1))}
        for node, (left, right, _, j) in enumerate(links):
            if j >= 0:
                continue
            outer, outer_probes = columns[node]
            core = np.tensordot(triangles.pop(node), cores[node], 1)
            for side, (child, other) in enumerate([(left, right), (right, left)]):
                turned = core if side else core.transpose(0, 2, 1)
                q, triangles[child] = np.linalg.qr(turned.reshape(-1, turned.shape[2]))
                sibling = inner.pop(other)
                values, both = _pairs(q.T.reshape(-1, *turned.shape[:2]), outer, sibling)
                rows = self._oversampled_rows(both[:, None] * values)
                a, b = np.divmod(rows, len(sibling.points))
                points = oracle.descend(
                    node,
                    side,
                    np.concatenate([outer.points[a], outer_probes]),
                    np.concatenate([sibling.points[b], probes.pop(other)]),
                )
                values, shift = split_scale(values[rows])
                exponent = outer.exponent + sibling.exponent + shift
                nested = _Pivots(
                    points[: len(rows)], values, both[rows] / both[rows].max(), exponent
                )
                columns[child] = nested, points[len(rows) :]
        return columns

    def _oversampled_rows(self, matrix: np.ndarray) -> np.ndarray:
        """The independent rows, and some others at random.

        Long rows are favoured only mildly: new modes show first in the tails of the known ones.
        """
        rank, lengths = matrix.shape[1], np.linalg.norm(matrix, axis=1)
        keys = np.sqrt(lengths) / self.generator.exponential(size=len(matrix))
        keys[lengths <= self.cut * lengths.max()] = 0
        keys[_independent_rows(matrix)] = np.inf
        count = min(np.count_nonzero(keys), rank + self.effort * (_SPARE + rank // 4))
        return np.argsort(-keys, kind="stable")[:count]

    def _modes(
        self,
        node: int,
        inside: list[np.ndarray],
        maps: list[np.ndarray],
        outside: np.ndarray,
        known: int,
        floors: np.ndarray,
    ) -> np.ndarray:
        """A node's modes as orthonormal columns, from as many probes as it takes to find them all.

        Each column is scaled by the odds of drawing it, so that the block's singular values
        estimate the function's own. ``2**level`` is the length of an average column.
        """
        used = known + len(self.peaks) + self.effort * (2 * _SPARE + known // 8)
        values = self.oracle.block(node, inside, outside[:used])
        while True:
            rows, shifts = split_row_scales(values.T)
            block = _coefficients(maps, rows.T)
            with np.errstate(divide="ignore"):
                lengths = np.log2(np.linalg.norm(block, axis=0)) + shifts
            scales = np.maximum(lengths, floors[:used])
            scales[known:] += math.log2(max(len(scales) - known, 1)) / 2
            factors = np.exp2(shifts - np.where(np.isfinite(lengths), scales, np.inf))
            modes, spectrum = left_singular(block * factors)
            # Rounding errors in the values, once through the maps, must not pass for modes.
            gains = [np.linalg.norm(np.atleast_2d(matrix), axis=0) for matrix in maps]
            gain = gains[0] if len(gains) == 1 else np.outer(*gains).ravel()
            noise = 4 * EPSILON * np.linalg.norm(gain[:, None] * rows.T * factors)
            rank = rank_for(spectrum, max(self.cut * np.linalg.norm(spectrum), noise))
            self.capped |= rank > self.max_rank
            if rank >= min(self.max_rank, len(block)) or rank + _SPARE <= len(scales):
                break
            if used >= len(outside):
                break
            more = outside[used : used + max(2 * _SPARE, rank // 2)]
            values = np.concatenate([values, self.oracle.block(node, inside, more)], axis=1)
            used += len(more)
        return modes[:, : min(rank, self.max_rank)]


def _pairs(core: np.ndarray, first: _Pivots, second: _Pivots) -> tuple[np.ndarray, np.ndarray]:
    """The values ``(pairs, r)`` of a core's modes at all pairs of points, and their weights."""
    values = first.values @ core @ second.values.T
    return values.reshape(len(core), -1).T, np.outer(first.weights, second.weights).ravel()


def _coefficients(maps: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Columns of values in a leaf's frame, or in the products of two children's modes."""
    if len(maps) == 1:
        return maps[0][:, None] * values
    first, second = maps
    half = (first @ values.reshape(len(first), -1)).reshape(len(first), len(second), -1)
    return (second @ half).reshape(values.shape)


def _independent_rows(matrix: np.ndarray) -> np.ndarray:
    """The rows of a square submatrix of nearly the largest volume, by pivoted QR."""
    (geqp3,) = get_lapack_funcs(["geqp3"], [matrix])
    return geqp3(matrix.T)[1][: matrix.shape[1]] - 1
