"""A solution may touch the ends of a periodic variable only if the equation is periodic there."""

import warnings

import numpy as np
import pytest

import hierdo as hd

SPACE = hd.Space([hd.Fourier(24, (-np.pi, np.pi))] * 2)
NODES = SPACE.bases[1].nodes


def box_warnings(coefficient, space=SPACE):
    """A coefficient this weak leaves the solution resolved, so only the box can be at fault."""
    start = hd.product(space, [lambda x: 2 + np.cos(x)] * space.d)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hd.solve(hd.Laplacian() + 1e-3 * coefficient @ hd.Derivative(0), start, (0, 0.1), tol=1e-3)
    return [str(w.message) for w in caught if w.category is hd.ResolutionWarning]


@pytest.mark.parametrize(
    "build",
    [
        lambda: hd.Coordinate(1),
        lambda: hd.Multiply(1, np.square),
        lambda: hd.Multiply(1, np.tanh(NODES)),
        lambda: hd.MultiplyField(lambda x0, x1: np.sin(x0 + x1 / 2)),
        lambda: hd.MultiplyField(hd.approximate(lambda x0, x1: np.cos(x0) + x1**2, SPACE)),
    ],
)
def test_a_coefficient_that_jumps_at_the_ends_makes_them_an_edge(build):
    (message,) = box_warnings(build())
    assert "variable 1" in message


@pytest.mark.parametrize(
    "build",
    [
        lambda: hd.Multiply(1, lambda x: np.sin(5 * x)),
        lambda: hd.Multiply(1, lambda x: np.exp(-4 * x**2)),
        lambda: hd.Multiply(1, np.exp(-3 * np.cos(NODES))),
        lambda: hd.MultiplyField(lambda x0, x1: np.exp(np.sin(x0 + x1))),
        lambda: hd.MultiplyField(hd.approximate(lambda x0, x1: np.exp(np.sin(x0 + x1)), SPACE)),
    ],
)
def test_a_periodic_coefficient_does_not(build):
    assert box_warnings(build()) == []


def test_the_variable_is_found_among_many():
    field = hd.MultiplyField(lambda *x: np.sin(x[3]) + x[69])
    (message,) = box_warnings(field, hd.Space([SPACE.bases[0]] * 70))
    assert "variable 69" in message
