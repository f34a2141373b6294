"""quimb (Gray): a Taylor polynomial a step."""

from collections.abc import Callable

import numpy as np
from quimb.tensor import MatrixProductOperator, MatrixProductState

from .train import Train


def _open_ends(arrays: list[np.ndarray]) -> list[np.ndarray]:
    return [arrays[0][0], *arrays[1:-1], arrays[-1][..., 0]]


def prepare(train: Train, order: int, steps: int, rank: int) -> Callable[[], MatrixProductState]:
    """Horner's rule for ``exp(h G)``, truncated to ``rank`` after each product."""
    operators = [
        MatrixProductOperator(_open_ends(train.operator(1 / (steps * k))), shape="ludr")
        for k in range(order, 0, -1)
    ]
    start = MatrixProductState(_open_ends(train.start), shape="lpr")

    def solve() -> MatrixProductState:
        u = start
        for _ in range(steps):
            v = u
            for operator in operators:
                v = u + operator.apply(v)
                v.compress(max_bond=rank, cutoff=1e-14, cutoff_mode="rel")
            u = v
        return u

    return solve


def cores(state: MatrixProductState) -> list[np.ndarray]:
    state = state.copy()
    state.permute_arrays("lpr")
    first, *middle, last = state.arrays
    return [first[None], *middle, last[..., None]]
