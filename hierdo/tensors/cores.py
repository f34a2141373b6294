"""The numbers behind a `TreeTensor`, and the kernels' operations on them."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from ..kernels import rounding
from ..kernels.packing import LEFT, RIGHT
from ..machine import one_blas_thread
from ..space import Space
from .blocks import ANY_RANK, one_type
from .leaf_maps import CoreMap, LeafMap, frames, integrals
from .scales import Scaled, exponent_of, ldexp, split_scale

_LARGEST_PRODUCT = 2**28
"""The most numbers that an untruncated pointwise product may hold: two gibibytes."""

ByNode = Sequence[np.ndarray] | Mapping[int, np.ndarray]


def pack(cores: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Cores as the flat data and the table of shapes that kernels take."""
    data = np.concatenate(cores, axis=None)
    data = data.astype(complex if data.dtype.kind == "c" else float, copy=False)
    return data, np.array([core.shape for core in cores], dtype=np.int64)


def unpack(data: np.ndarray, shapes: np.ndarray) -> list[np.ndarray]:
    """Packed cores as a list of views."""
    cores, start = [], 0
    for r, a, b in shapes.tolist():
        cores.append(data[start : start + r * a * b].reshape(r, a, b))
        start += r * a * b
    return cores


class TreeCores:
    """A core for each node, in pre-order. The function is ``2**exponent`` times their contraction.

    A core is ``(r, r_left, r_right)`` at a branch, and ``(r, n, 1)`` in the basis's orthonormal
    frame at a leaf. Each but the root has orthonormal rows; the root has a norm near one, or zero.
    """

    def __init__(self, space: Space, data: np.ndarray, shapes: np.ndarray, exponent: int) -> None:
        self._space = space
        self._data = data
        self._shapes = shapes
        self._exponent = int(exponent)

    @classmethod
    def _of(cls, u: "TreeCores") -> Self:
        return cls(u._space, u._data, u._shapes, u._exponent)

    @classmethod
    def _from_packed(
        cls, space: Space, data: np.ndarray, shapes: np.ndarray, exponent: int = 0
    ) -> Self:
        data, shapes, shift = rounding.orthogonalise(space.tree._links, data, shapes)
        return cls(space, data, shapes, exponent + shift)

    @classmethod
    def _build(cls, space: Space, cores: ByNode, exponent: int = 0) -> Self:
        return cls._from_packed(space, *pack([cores[k] for k in range(len(cores))]), exponent)

    @classmethod
    def _from_nodal(cls, space: Space, cores: Sequence[np.ndarray], exponent: int = 0) -> Self:
        return cls._from_packed(space, *frames(space)[0](*pack(cores)), exponent)

    @classmethod
    def _rank_one(cls, space: Space, factors: Sequence[np.ndarray | complex]) -> Self:
        """The product of a factor for each variable: its nodal values, or a number."""
        cores, exponent = [np.ones((1, 1, 1))] * (2 * space.d - 1), 0
        for leaf, n, factor in zip(space.tree._leaf_of, space.shape, factors, strict=True):
            cores[leaf], shift = split_scale(np.full(n, factor)[None, :, None])
            exponent += shift
        return cls._from_nodal(space, cores, exponent)

    @property
    def space(self) -> Space:
        """The space that the function lives in."""
        return self._space

    @property
    def _cores(self) -> list[np.ndarray]:
        return unpack(self._data, self._shapes)

    def _nodal_cores(self) -> list[np.ndarray]:
        return unpack(*frames(self.space)[1](self._data, self._shapes))

    @property
    def _root(self) -> np.ndarray:
        return self._data[: self._shapes[0, 1] * self._shapes[0, 2]]

    @functools.cached_property
    @one_blas_thread
    def _root_norm(self) -> float:
        return math.sqrt(np.vdot(self._root, self._root).real)

    def _with_root(self, root: np.ndarray, exponent: int) -> Self:
        data = self._data.astype(np.result_type(root, self._data))
        data[: root.size] = root
        return type(self)(self.space, data, self._shapes, exponent)

    @property
    def ranks(self) -> tuple[tuple[int, ...], ...]:
        """``(left, right)`` for each of ``space.tree.branches``."""
        branches = self._shapes[self.space.tree._links[:, LEFT] >= 0]
        return tuple((left, right) for _, left, right in branches.tolist())

    @property
    def max_rank(self) -> int:
        """The largest rank."""
        return int(self._shapes[:, 0].max())

    @property
    def size(self) -> int:
        """How many numbers are stored."""
        return self._data.size

    def norm(self) -> float:
        """The norm in the space's inner product; inf or zero past the range of floats."""
        return ldexp(self._root_norm, self._exponent)

    def log_norm(self) -> float:
        """The natural logarithm of the norm, which stays finite where the norm does not."""
        return Scaled(self._root_norm, self._exponent).log

    def _conjugate(self) -> Self:
        return type(self)(self.space, self._data.conj(), self._shapes, self._exponent)

    def _scaled(self, factor: complex, exponent: int = 0) -> Self:
        shift = exponent_of(abs(factor))
        root = self._root * ldexp(factor, -shift)
        if abs(factor) * self._root_norm < ldexp(0.25, shift + 1):
            root, shift = 2 * root, shift - 1
        return self._with_root(root, self._exponent + exponent + shift)

    def _map_leaves(self, matrices: Mapping[int, np.ndarray]) -> Self:
        return self._mapped(LeafMap(self.space, matrices))

    def _mapped(self, leaf_map: CoreMap) -> Self:
        return self._from_packed(self.space, *leaf_map(self._data, self._shapes), self._exponent)

    def _plus(self, other: "TreeCores") -> Self:
        exponent = max((u._exponent for u in (self, other) if u._root_norm != 0), default=0)
        dtype = np.result_type(self._data, other._data)
        packed = []
        for u in (self, other):
            data = u._data.astype(dtype)
            data[: u._root.size] *= ldexp(1.0, min(u._exponent - exponent, 0))
            packed += [data, u._shapes]
        data, shapes = rounding.add(self.space.tree._links, *packed)
        return self._from_packed(self.space, data, shapes, exponent)

    @one_blas_thread
    def _times(self, other: "TreeCores") -> Self:
        is_leaf = self.space.tree._links[:, LEFT] < 0
        size = (self._shapes * other._shapes.astype(float))[~is_leaf].prod(axis=1).sum()
        if size > _LARGEST_PRODUCT:
            raise ValueError(
                f"the exact product of ranks {self.max_rank} and {other.max_rank} would hold "
                f"{size:.1e} numbers. Round both first, or apply MultiplyField(v) to u."
            )
        cores = [
            (a[:, None] * b[None]).reshape(-1, a.shape[1], 1) if leaf else np.kron(a, b)
            for a, b, leaf in zip(self._nodal_cores(), other._nodal_cores(), is_leaf, strict=True)
        ]
        return self._from_nodal(self.space, cores, self._exponent + other._exponent)

    def _overlap(self, other: "TreeCores") -> Scaled:
        """The inner product."""
        bra, ket = one_type(self._data, other._data)
        links = self.space.tree._links
        value, exponent = rounding.overlap(links, bra, self._shapes, ket, other._shapes)
        return Scaled(value, exponent + self._exponent + other._exponent)

    @property
    def _mass(self) -> Scaled:
        """The plain integral."""
        return TreeCores(self.space, *integrals(self.space), 0)._overlap(self)

    def _cosine(self, other: Self) -> complex:
        """The inner product over the two norms; zero if either is."""
        norms = Scaled(self._root_norm * other._root_norm, self._exponent + other._exponent)
        return self._overlap(other).over(norms) + 0j if norms.mantissa else 0j

    def _relative_size(self, other: "TreeCores") -> float:
        """``|other| / |self|``, at any scale; zero over zero is zero."""
        if other._root_norm == 0 or self._root_norm == 0:
            return 0.0 if other._root_norm == 0 else math.inf
        return ldexp(other._root_norm / self._root_norm, other._exponent - self._exponent)

    def _distance(self, other: "TreeCores") -> float:
        """``|self - other| / |self|``."""
        return math.hypot(*self._differences(other))

    def _differences(self, other: "TreeCores") -> tuple[float, float]:
        """The parts of `_distance` along ``self`` and across it. No core need be orthonormal."""
        first, second = one_type(self._data, other._data)
        links = self.space.tree._links
        lower = rounding.compare(links, first, self._shapes, second, other._shapes)
        if (own := lower[0, 0].item()) == 0:
            return 0.0, math.inf if lower[1].any() else 0.0
        shift = other._exponent - self._exponent
        along, *across = (ldexp(x / own, shift) for x in lower[1].tolist())
        return abs(along - 1), math.hypot(*map(abs, across))

    def _edge_share(self, tol: float) -> float:
        """The error at each edge that keeps the whole under ``tol``; the root's two are one."""
        return tol / math.sqrt(max(1, 2 * self.space.d - 3))

    def _cut(self, cut: float, max_rank: int | None) -> tuple[Self, np.ndarray, float]:
        """Drop a tail of relative norm ``cut`` at each edge: the result, spectra and error."""
        data, shapes, shift, spectra, error = rounding.truncate(
            self.space.tree._links, self._data, self._shapes, cut, max_rank or ANY_RANK
        )
        return type(self)(self.space, data, shapes, self._exponent + shift), spectra, error

    def _truncate(self, tol: float, max_rank: int | None = None) -> tuple[Self, float]:
        """Round without a warning, and bound the relative error."""
        result, _, error = self._cut(self._edge_share(tol), max_rank)
        return result, error

    def _schmidt(self) -> tuple[Self, list[np.ndarray]]:
        """The function with singular vectors as modes, and each node's relative singular values."""
        result, spectra, _ = self._cut(0.0, None)
        return result, [row[:rank] for row, rank in zip(spectra, result._shapes[:, 0], strict=True)]

    def _weighted_modes(self) -> list[np.ndarray]:
        """Each variable's modes ``(n, r)`` in its frame, times their relative singular values."""
        u, spectra = self._schmidt()
        cores = u._cores
        return [cores[i][:, :, 0].T * spectra[i] for i in self.space.tree._leaf_of.tolist()]

    @one_blas_thread
    def spectra(self) -> list[np.ndarray]:
        """The singular values between each of ``space.tree.nodes`` and the other variables."""
        norm = self.norm()
        return [norm * values for values in self._schmidt()[1]]

    def spectrum(self) -> np.ndarray:
        """The singular values at the root, falling."""
        return self.spectra()[max(self.space.tree._links[0, RIGHT], 0)]

    @one_blas_thread
    def modes(self, variable: int) -> np.ndarray:
        """The orthonormal modes of one variable as nodal columns ``(n, r)``, by falling weight."""
        self.space._check_variable(variable, "modes()")
        leaf = self._schmidt()[0]._cores[self.space.tree._leaf_of[variable]][:, :, 0]
        lengths = np.linalg.norm(leaf, axis=1)
        return self.space.bases[variable]._unframe @ leaf.T / np.where(lengths > 0, lengths, 1)
