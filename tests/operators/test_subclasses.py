"""Users' own one-variable operators."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse

import hierdo as hd

SPACE = hd.Space([hd.Fourier(8)] * 2)


class Returns(hd.Operator1D):
    def __init__(self, variable, result):
        super().__init__(variable)
        self.result = result

    def matrix(self, basis):
        return self.result


class WithoutSuper(hd.Operator1D):
    def __init__(self, variable):
        self.variable = variable

    def matrix(self, basis):
        return 3 * np.eye(basis.n, dtype=int)


@dataclasses.dataclass(frozen=True)
class Frozen(hd.Operator1D):
    variable: int

    def matrix(self, basis):
        return (3 * np.eye(basis.n)).tolist()


class Redefined(hd.Derivative):
    def matrix(self, basis):
        return 3 * np.eye(basis.n)


@pytest.fixture
def u():
    return hd.product(SPACE, [np.sin, np.cos])


@pytest.mark.parametrize(
    "triple", [WithoutSuper(1), Frozen(0), Redefined(0), Returns(0, 3 * scipy.sparse.identity(8))]
)
def test_a_subclass_mixes_with_built_in_operators(triple, u):
    operator = triple @ hd.Laplacian() + 2 * triple + hd.Derivative(0) + hd.Advection([triple, 0])
    assert np.allclose(operator(u).full(), -2 * hd.Derivative(0)(u).full())


def test_two_instances_keep_their_own_matrices(u):
    operator = Returns(0, np.eye(8)) + Returns(1, 2j * np.eye(8))
    assert np.allclose(operator(u).full(), (1 + 2j) * u.full())


def test_instances_of_a_built_in_subclass_are_told_apart(u):
    class Power(hd.Coordinate):
        def __init__(self, variable, power):
            super().__init__(variable)
            self.power = power

        def matrix(self, basis):
            return np.diag(basis.nodes**self.power)

    result = hd.Product(Power(0, 1), Power(0, 2))(u)
    assert np.allclose(result.full(), Power(0, 3)(u * u).full())


@pytest.mark.parametrize(
    ("result", "error"),
    [
        (None, TypeError),
        (np.full((8, 8), "a"), TypeError),
        (np.ones(8), ValueError),
        ([[1], [1, 2]], ValueError),
        (np.full((8, 8), np.nan), ValueError),
    ],
)
def test_a_wrong_matrix_names_the_class_and_the_method(result, error, u):
    with pytest.raises(error, match=r"Returns\.matrix"):
        Returns(0, result)(u)


def test_a_subclass_without_a_variable_is_told_so(u):
    class Nowhere(WithoutSuper):
        def __init__(self):
            pass

    with pytest.raises(TypeError, match=r"Nowhere has no variable: call super\(\)"):
        Nowhere()(u)
