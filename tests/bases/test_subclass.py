"""A user's basis works however it is written."""

import copy
from dataclasses import dataclass

import numpy as np
import pytest

import hierdo as hd

MODEL = hd.Legendre(14, (0, 1))
WALLS = (hd.Dirichlet(), hd.Neumann())


class Matrices(hd.Basis1D):
    def derivative(self, order=1):
        return MODEL.derivative(order)

    def interpolation(self, x):
        return MODEL.interpolation(x)


class Attributes(Matrices):
    def __init__(self, **options):
        self.n, self.domain = 14, (0, 1)
        self.nodes, self.weights = list(MODEL.nodes), MODEL.weights.copy()
        vars(self).update(options)


class Constructor(Matrices):
    def __init__(self, **options):
        super().__init__(14, (0, 1), **options)
        self.nodes, self.weights = MODEL.nodes, MODEL.weights


class Properties(Matrices):
    n = property(lambda self: 14)
    domain = property(lambda self: (0, 1))
    nodes = property(lambda self: MODEL.nodes)
    weights = property(lambda self: MODEL.weights)


@dataclass
class Fields(Matrices):
    n: int = 14
    domain: tuple = (0, 1)
    bc: tuple = None
    weight: object = None
    sobolev: int = 0

    def __post_init__(self):
        self.nodes, self.weights = MODEL.nodes, MODEL.weights


@dataclass(frozen=True, slots=True)
class Frozen(Properties):
    bc: tuple = None
    weight: object = None
    sobolev: int = 0


STYLES = [Attributes, Constructor, Properties, Fields, Frozen]


@pytest.mark.parametrize("style", STYLES)
def test_it_is_a_value(style):
    assert {style(), style(), copy.deepcopy(style())} == {style()}
    assert style() not in (MODEL, style(bc=WALLS), style(sobolev=1))
    assert hd.Space([style()]) == hd.Space([style()])


@pytest.mark.parametrize("style", STYLES)
def test_it_takes_a_weight_and_a_sobolev_order(style):
    space = hd.Space([style(weight=lambda x: x, sobolev=1)])
    assert hd.product(space, [np.square]).norm() ** 2 == pytest.approx(1 / 6 + 1, rel=1e-12)


@pytest.mark.parametrize("style", STYLES)
def test_it_takes_walls(style):
    u0 = hd.product(hd.Space([style(bc=WALLS)] * 2), [lambda x: np.sin(np.pi / 2 * x)] * 2)
    u = hd.solve(hd.Laplacian(), u0, (0, 0.1), tol=1e-8).u[-1]
    assert (u - np.exp(-0.05 * np.pi**2) * u0).norm() < 1e-7


def test_too_coarse_a_polynomial_basis_is_noticed():
    u0 = hd.product(hd.Space([Constructor()]), [lambda x: np.exp(-200 * (x - 0.5) ** 2)])
    with pytest.warns(hd.ResolutionWarning):
        hd.solve(-hd.Coordinate(0), u0, (0, 0.1))


def test_the_numbers_that_it_holds_tell_it_apart():
    assert Attributes(stencil=3) != Attributes(stencil=5)


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"nodes": np.zeros(3)}, ValueError, r"Attributes.nodes has shape \(3,\)"),
        ({"nodes": MODEL.nodes + 1}, ValueError, "Attributes.nodes must lie within"),
        ({"weights": -MODEL.weights}, ValueError, "Attributes.weights must be positive"),
        ({"domain": 1}, TypeError, "Attributes.domain"),
        ({"derivative": lambda order: np.eye(3)}, ValueError, r"Attributes.derivative\(1\)"),
        ({"derivative": lambda order: None}, TypeError, r"Attributes.derivative\(1\)"),
        (
            {"interpolation": lambda x: MODEL.interpolation(x).T},
            ValueError,
            r"Attributes.interpolation\(x\) has shape",
        ),
    ],
)
def test_a_fault_names_the_class_and_the_member(change, error, message):
    with pytest.raises(error, match=message):
        hd.Space([Attributes(**change)])


def test_a_missing_attribute_is_named():
    with pytest.raises(TypeError, match="Matrices has no nodes"):
        hd.Space([Matrices(14, (0, 1))])
