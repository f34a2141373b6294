"""The terms that act on one variable each: their exponential is exact and keeps the ranks."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.linalg

from ...space import Space
from ...tensors.leaf_maps import LeafMap
from ...tensors.scales import ldexp, split_scale
from ...tensors.sums import Summand

_CACHED_NUMBERS = 2**24  # in the exponentials kept for later stages and steps: 128 MB
_UNEVEN = 1e-12  # of the largest entry, by which rounding can make equal entries differ


def scaled_exponential(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """``expm(matrix)`` as a matrix and an exponent of two, at any size."""
    squarings = max(0, split_scale(np.abs(matrix).sum(axis=0))[1] - 7)
    result, exponent = scipy.linalg.expm(ldexp(matrix, -squarings)), 0
    for _ in range(squarings):
        result, shift = split_scale(result)
        result, exponent = result @ result, 2 * (exponent + shift)
    return result, exponent


class KroneckerSum:
    """``L = sum_j matrices[j]``, on the columns of ``subspaces[j]`` where a variable has walls."""

    def __init__(
        self, space: Space, matrices: Mapping[int, np.ndarray], subspaces: Mapping[int, np.ndarray]
    ) -> None:
        self._space, self.matrices = space, matrices
        self._variables: dict[int, list[int]] = {}
        self._distinct: dict[int, tuple[np.ndarray, np.ndarray | None]] = {}
        for j, matrix in matrices.items():
            self._variables.setdefault(id(matrix), []).append(j)
            z = subspaces.get(j)
            if id(matrix) not in self._distinct:
                self._distinct[id(matrix)] = (matrix if z is None else z.T @ matrix @ z), z
        size = sum(matrix.size for matrix, _ in self._distinct.values()) + 2 * space.d
        self._exponential = functools.lru_cache(max(16, min(512, _CACHED_NUMBERS // size)))(
            self._compute
        )

    def _compute(self, time: float) -> tuple[LeafMap, int]:
        matrices: dict[int, np.ndarray] = {}
        exponent = 0
        for key, (matrix, z) in self._distinct.items():
            result, shift = scaled_exponential(time * matrix)
            matrices |= dict.fromkeys(
                self._variables[key], result if z is None else z @ result @ z.T
            )
            exponent += shift * len(self._variables[key])
        return LeafMap(self._space, matrices), exponent

    def flow(self, time: float, summand: Summand) -> Summand:
        """``exp(time L)`` applied to a term."""
        if time == 0 or not self._distinct:
            return summand
        leaf_map, exponent = self._exponential(time)
        return summand.mapped(leaf_map).scaled(1.0, exponent)

    @functools.cached_property
    def _eigenvalues(self) -> dict[int, np.ndarray]:
        return {key: np.linalg.eigvals(matrix) for key, (matrix, _) in self._distinct.items()}

    def on_the_way(
        self, time: float, modes: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[int, float, np.ndarray]]:
        """Some variables' ``(n, r)`` modes, at any scale, at fractions of ``time`` from 1/64 up.

        Yields the variable, the fraction and the modes. It costs one exponential a matrix.
        """
        for key, (matrix, z) in self._distinct.items():
            if not (variables := [j for j in self._variables[key] if j in modes]):
                continue
            flows = [scaled_exponential(time / 64 * matrix)[0]]
            for _ in range(3):
                flows.append(np.linalg.matrix_power(split_scale(flows[-1])[0], 2))
            for j in variables:
                now, done = modes[j] if z is None else z.T @ modes[j], 0
                for doublings in (0, 0, 1, 2, 3, 3, 3, 3, 3, 3):
                    now, done = split_scale(flows[doublings] @ now)[0], done + 2**doublings
                    yield j, done / 64, now if z is None else z @ now

    def speed(self, variable: int, modes: np.ndarray) -> float:
        """How fast the part of ``L`` that keeps the norm turns a variable's ``(n, r)`` modes."""
        matrix = self.matrices[variable]
        change = matrix @ modes - (modes.conj().T @ matrix).conj().T
        return float(np.linalg.norm(change) / np.linalg.norm(modes) / 2)

    @functools.cached_property
    def circulant(self) -> set[int]:
        """The variables on which a shift of the grid commutes with ``L``."""
        return {
            j
            for key, (matrix, z) in self._distinct.items()
            if z is None
            and np.abs(np.roll(matrix, 1, (0, 1)) - matrix).max() <= _UNEVEN * np.abs(matrix).max()
            for j in self._variables[key]
        }

    @functools.cached_property
    def damped(self) -> int:
        """How many variables have terms whose modes decay, and do not mainly turn."""
        return sum(
            len(self._variables[key])
            for key, (matrix, _) in self._distinct.items()
            if -np.trace(matrix).real > np.linalg.norm(matrix)
        )

    @functools.cached_property
    def rates(self) -> tuple[float, float]:
        """Bounds on the fastest decay, and on the fastest oscillation that is not soon damped."""
        decay = frequency = 0.0
        for key, values in self._eigenvalues.items():
            count = len(self._variables[key])
            lasting = np.abs(values.imag) > np.abs(values.real)
            decay += count * np.abs(values).max()
            frequency += count * np.abs(values.imag[lasting]).max(initial=0)
        return decay, frequency
