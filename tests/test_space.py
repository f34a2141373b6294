import copy
import pickle

import numpy as np
import pytest

import hierdo as hd


def test_spaces_built_alike_are_the_same():
    def build(tree=None, slope=1):
        return hd.Space([hd.Fourier(8), hd.Legendre(5, weight=lambda x: 3 + slope * x)], tree)

    assert {build()} == {build(hd.HTTree(2))}
    assert build() != build(hd.CustomTree((1, 0)))
    assert build() != build(slope=2)
    assert (build().d, build().shape, build().tree) == (2, (8, 5), hd.TTTree(2))


def test_a_space_is_immutable():
    bases = [hd.Fourier(8)]
    space = hd.Space(bases)
    bases.append(hd.Fourier(4))
    assert space.bases == (hd.Fourier(8),)
    with pytest.raises(AttributeError):
        space.tree = hd.TTTree(1)


def test_three_thousand_variables():
    space = hd.Space(hd.Fourier(8, weight=lambda x: 2 + np.sin(x)) for _ in range(3000))
    assert repr(space) == "Space([Fourier(8, weight=...)] * 3000, TTTree(3000))"
    assert pickle.loads(pickle.dumps(space)) == copy.deepcopy(space) == space
    assert len(repr(hd.Space([hd.Fourier(4), hd.Hermite(4)] * 1500))) < 120


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ((hd.Fourier(8),), TypeError, "list with a basis"),
        (([],), ValueError, "holds none"),
        (([hd.Fourier(8), 8],), TypeError, r"bases\[1\]"),
        (([hd.Fourier(8)] * 100_001,), ValueError, "100,000"),
        (([hd.Fourier(8)] * 2, (0, 1)), TypeError, "CustomTree"),
        (([hd.Fourier(8)] * 2, hd.HTTree(3)), ValueError, "3 variables, but there are 2"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        hd.Space(*arguments)
