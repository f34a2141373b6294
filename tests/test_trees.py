import copy
import pickle
from dataclasses import dataclass

import pytest

import hierdo as hd


class EvenOdd(hd.BinaryTree):
    def split(self, variables):
        return list(variables[::2]), list(variables[1::2])


def nesting(node):
    return node.variable if isinstance(node, hd.Leaf) else (nesting(node.left), nesting(node.right))


def left_comb(d):
    nested = 0
    for j in range(1, d):
        nested = (nested, j)
    return hd.CustomTree(nested)


@pytest.mark.parametrize(
    "tree, expected",
    [
        (hd.TTTree(1), 0),
        (hd.TTTree(4), (0, (1, (2, 3)))),
        (hd.HTTree(5), ((0, 1), (2, (3, 4)))),
        (hd.CustomTree([[3, [0, 2]], 1]), ((3, (0, 2)), 1)),
        (EvenOdd(5), (((0, 4), 2), (1, 3))),
    ],
)
def test_structure(tree, expected):
    assert nesting(tree.root) == expected
    assert tree == hd.CustomTree(expected) and hash(tree) == hash(hd.CustomTree(expected))
    assert tuple(leaf.variable for leaf in tree.leaves) == tree.root.variables
    assert len(tree.branches) == tree.d - 1
    for branch in tree.branches:
        assert branch.variables == branch.left.variables + branch.right.variables
        left, right = tree.split(tuple(sorted(branch.variables)))
        assert (set(left), set(right)) == (set(branch.left.variables), set(branch.right.variables))


def test_branches_come_in_pre_order():
    variables = [branch.variables for branch in hd.HTTree(5).branches]
    assert variables == [(0, 1, 2, 3, 4), (0, 1), (2, 3, 4), (3, 4)]


def test_trees_differ_by_structure_alone():
    assert hd.TTTree(3) == hd.HTTree(3)
    assert hd.TTTree(4) != hd.HTTree(4)
    assert hd.CustomTree((0, 1)) != hd.CustomTree((1, 0))


@pytest.mark.parametrize("build", [hd.TTTree, hd.HTTree, left_comb, EvenOdd])
def test_three_thousand_variables_need_no_recursion(build):
    tree = build(3000)
    assert len(repr(tree) + repr(tree.root)) < 150
    assert pickle.loads(pickle.dumps(tree)) == copy.deepcopy(tree) == tree
    assert pickle.loads(pickle.dumps(tree.root)) == tree.root


def test_a_dataclass_can_be_a_tree():
    @dataclass
    class Blocks(hd.BinaryTree):
        d: int
        size: int

        def split(self, variables):
            cut = self.size if len(variables) > self.size else 1
            return variables[:cut], variables[cut:]

    assert {Blocks(4, 2)} == {hd.HTTree(4)}


def test_trees_are_immutable_and_the_bases_abstract():
    with pytest.raises(AttributeError, match="TTTree.d"):
        hd.TTTree(3).d = 4
    with pytest.raises(TypeError, match="abstract"):
        hd.BinaryTree(3)
    with pytest.raises(TypeError, match="abstract"):
        hd.Node(hd.TTTree(1), 0)


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: hd.TTTree(0), ValueError, "at least 1"),
        (lambda: hd.HTTree(2.0), TypeError, "integer"),
        (lambda: hd.HTTree(10**9), ValueError, "at most 100,000"),
        (lambda: hd.CustomTree((0, 1, 2)), ValueError, "3 entries"),
        (lambda: hd.CustomTree(((0, 1), (1, 3))), ValueError, r"lacks \[2\]"),
        (lambda: hd.CustomTree((0, "1")), TypeError, "integer"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_nesting_that_holds_itself_is_refused():
    loop = [0]
    loop.append(loop)
    with pytest.raises(ValueError, match="at most"):
        hd.CustomTree(loop)


@pytest.mark.parametrize(
    "answer, error",
    [
        (None, TypeError),
        ((0, (1, 2)), TypeError),
        (((), (0, 1, 2)), ValueError),
        (((0, 1), (1, 2)), ValueError),
        (((0,), (1,)), ValueError),
    ],
)
def test_a_wrong_split_names_the_class_and_the_method(answer, error):
    class Broken(hd.BinaryTree):
        def split(self, variables):
            return answer

    with pytest.raises(error, match=r"Broken\.split\(\(0, 1, 2\)\)"):
        hd.Space([hd.Fourier(4)] * 3, Broken(3))
