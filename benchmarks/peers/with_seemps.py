"""SeeMPS (García-Ripoll and others): a Taylor polynomial a step."""

from collections.abc import Callable

import numpy as np
from seemps.operators import MPO
from seemps.state import MPS, NO_TRUNCATION, CanonicalMPS, MPSSum, Strategy

from .train import Train


def prepare(train: Train, order: int, steps: int, rank: int) -> Callable[[], MPS]:
    """Horner's rule for ``exp(h G)``, truncated to ``rank`` after each product."""
    operator = MPO(train.operator())
    start = MPS(train.start)
    truncation = Strategy(tolerance=1e-14, max_bond_dimension=rank)

    def solve() -> MPS:
        u = start
        for _ in range(steps):
            v = u
            for k in range(order, 0, -1):
                terms = [u, operator.apply(v, simplify=False)]
                total = MPSSum([1.0, 1 / (steps * k)], terms).join()
                # One lossless sweep and one truncating sweep beat the variational `simplify`.
                v = CanonicalMPS(total, center=0, strategy=NO_TRUNCATION).recenter(-1, truncation)
            u = v
        return u

    return solve


def cores(state: MPS) -> list[np.ndarray]:
    return list(state)
