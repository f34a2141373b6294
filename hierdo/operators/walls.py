"""Boundary conditions, by Galerkin's method on the functions that meet them.

With ``P`` the orthogonal projector onto those functions, ``u = v + lift(t)`` where ``v = P u``
and the data alone fix ``lift = u - P u``. Then ``v_t = P G(v + lift)``: as ``P lift = 0``, no time
derivative of the data is needed.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from .. import checks
from ..bases.legendre import Legendre
from ..space import Space
from ..tensors.leaf_maps import LeafMap
from ..tensors.sums import Summand, compress
from ..tensors.tree_tensor import TreeTensor

_SIDES = ("left", "right")


class Walls:
    """The conditions of a space's bases, with their data; ``tol`` is the data's accuracy."""

    def __init__(self, space: Space, boundary: Mapping[Any, Any] | None, tol: float) -> None:
        self._space, self._tol = space, tol
        self.subspaces: dict[int, np.ndarray] = {}
        self.projectors: dict[int, np.ndarray] = {}
        self._profiles: dict[tuple[int, str], np.ndarray] = {}
        known: dict[int, tuple[np.ndarray, ...]] = {}
        for j, basis in enumerate(space.bases):
            if not basis._walls:
                continue
            if id(basis) not in known:
                rows = np.array(list(basis._walls.values())) @ basis._unframe
                z = scipy.linalg.null_space(rows)
                known[id(basis)] = z, z @ z.T, basis._unframe @ np.linalg.pinv(rows)
            self.subspaces[j], self.projectors[j], profiles = known[id(basis)]
            self._profiles |= {(j, side): profiles[:, k] for k, side in enumerate(basis._walls)}
        self._data = self._checked(boundary)
        self.has_data = bool(self._data)
        self._moves = any(map(callable, self._data.values()))
        self._lift = functools.lru_cache(maxsize=16)(self._build_lift)

    def _checked(self, boundary: Mapping[Any, Any] | None) -> dict[tuple[int, str], Any]:
        if boundary is not None and not isinstance(boundary, Mapping):
            raise TypeError(
                f'boundary must be a dict, such as {{(0, "left"): 1.0}}, not {boundary!r}.'
            )
        data = {}
        for key, value in (boundary or {}).items():
            if not (isinstance(key, tuple) and len(key) == 2 and key[1] in _SIDES):
                raise ValueError(
                    f'a key of boundary is (variable, "left" or "right"), not {key!r}.'
                )
            j, side = self._space._check_variable(key[0], f"boundary[{key}]"), key[1]
            if (j, side) not in self._profiles:
                raise ValueError(
                    f"boundary has data for the {side} end of variable {j}, but its basis "
                    f"{self._space.bases[j]!r} has no condition there. Give it one with bc=."
                )
            if callable(value) or checks.number(value, f"boundary[{key}]") != 0:
                data[j, side] = value
        return data

    @functools.cached_property
    def projection(self) -> LeafMap:
        """``P``."""
        return LeafMap(self._space, self.projectors)

    def lift(self, t: float) -> TreeTensor:
        """The part of the solution that the data fix."""
        return self._lift(t if self._moves else 0.0)

    def _build_lift(self, t: float) -> TreeTensor:
        # I - P = sum_j P_0 ... P_{j-1} (I - P_j), and the data of variable j give (I - P_j) u.
        faces = [self._face(t, j, side) for j, side in self._data]
        summands = [
            Summand.of(face).mapped(
                LeafMap(self._space, {i: p for i, p in self.projectors.items() if i < j})
            )
            for face, (j, _) in zip(faces, self._data, strict=True)
        ]
        return compress(summands, faces[0], 1e-14)[0]

    def _face(self, t: float, j: int, side: str) -> TreeTensor:
        """One face's data, times the profile in its own variable that takes the value one."""
        from ..tensors.building import approximate, product

        space, value, profile = self._space, self._data[j, side], self._profiles[j, side]
        if not callable(value):
            return product(space, [value * profile if i == j else 1.0 for i in range(space.d)])
        end = float(space.bases[j].domain[_SIDES.index(side)])
        face = Space([*space.bases[:j], Legendre(1), *space.bases[j + 1 :]], space.tree)
        try:
            data = approximate(
                lambda *x: value(t, *x[:j], end + 0 * x[j], *x[j + 1 :]), face, self._tol
            )
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"boundary[{j, side}], called as h(t, x0, ..., x{space.d - 1}) at t={t:g}: {error}"
            ) from error
        cores, leaf = data._nodal_cores(), space.tree._leaf_of[j]
        cores[leaf] = cores[leaf] * profile[:, None]
        return TreeTensor._from_nodal(space, cores, data._exponent)
