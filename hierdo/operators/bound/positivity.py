"""Tell the equation of a density from others, when it does not say what it is."""

from typing import Any

import numpy as np

from ...tensors.base import TreeTensor
from ...tensors.marginals import Marginals, mass_of
from ...tensors.queries import contract_rows
from ...tensors.scales import ldexp
from ...tensors.sums import compress
from .monomials import MatrixFactor, is_opaque
from .terms import Terms

_SLIGHT_GAIN = 0.01  # of the mass, over the run: a discretisation's, and not the equation's
_POINTS = 512  # at which a function's sign is tried


def may_gain_mass(terms: Terms, u: TreeTensor, t: float, span: float) -> bool:
    """Whether the mass of ``u`` grows, or turns complex, under the compiled linear terms."""
    v = terms.walls.project(u).to_tensor()
    slope, mass = mass_of(compress(terms.linear.summands(t, v), v, 1e-12)[0]), mass_of(v)
    if not mass.mantissa or isinstance(slope.mantissa, complex):
        return True
    return bool(slope.over(mass) * span > _SLIGHT_GAIN)


def keeps_sign(terms: Terms) -> bool:
    """Whether the equation is of a kind that keeps a density from turning negative.

    That holds for drift, diffusion and jumps, but not for derivatives past the second.
    """
    if terms.operator._moves_density():
        return True
    for monomial in terms.operator._monomials(terms.space):
        if is_opaque(monomial):
            return False
        factors: list[Any] = [f for f in monomial.factors if isinstance(f, MatrixFactor)]
        orders = [factor._derivative()[0] for factor in factors]
        if sum(orders) > 2:
            return False
        for factor, order in zip(factors, orders, strict=True):
            matrix = None if order else factor._action(factor._basis_in(terms.space))[0]
            if matrix is not None and matrix.ndim == 2:
                moves = (matrix - np.diag(np.diag(matrix))).real
                if min(moves.max(), -moves.min()) > 1e-12 * np.abs(matrix).max():
                    return False
    return True


def is_nonnegative(u: TreeTensor, slack: float) -> bool:
    """Whether ``u`` has the sign of its mass, but for a share ``slack``, at drawn points."""
    marginals = Marginals.of(u, 1)
    if u.max_rank == 1:  # Its factors are its marginals.
        return bool(np.prod(1 / (1 + 2 * marginals.negative)) >= 1 - 2 * slack)
    generator, cores = np.random.default_rng(0), u._nodal_cores()
    masses = np.split(np.abs(marginals.masses), marginals.grids.starts[1:-1])

    def rows(node: int, j: int) -> np.ndarray:
        nodes = generator.choice(len(masses[j]), _POINTS, p=masses[j] / masses[j].sum())
        return cores[node][:, nodes, 0].T

    values, exponents = contract_rows(u.space.tree, cores, rows)
    values = ldexp(values, exponents - exponents.max()) * np.sign(marginals.mass.mantissa)
    return bool(-values[values < 0].sum() <= slack * np.abs(values).sum())
