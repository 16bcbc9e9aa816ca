"""Whatever Python does to a struct's fields, a kernel sees the same values through good pointers."""

import copy
import gc
import weakref

import numpy as np
import pytest

from loopmark.native.jit import kernel
from loopmark.native.struct import Floats, Ints, Struct, altered, assign, shared


class Leaf(Struct):
    values: Floats


class OtherLeaf(Struct):
    values: Floats


class Tree(Struct):
    scale: float = 1.0
    values: Floats
    counts: Ints
    leaf: Leaf
    leaves: list[Leaf]


@kernel
def seen(tree: Tree) -> float:
    """One digit from each field."""
    digits = 1000 * tree.values[1] + 100 * tree.counts[1] + 10 * tree.leaf.values[1]
    return tree.scale * (digits + tree.leaves[1].values[1])


def leaf(value, size=2):
    return Leaf(values=np.full(size, value))


@pytest.fixture
def tree():
    return Tree(values=[0, 1], counts=[0, 2], leaf=leaf(3), leaves=[leaf(0), leaf(4)])


def test_an_assigned_array_is_copied_in(tree):
    view, given = tree.values, np.array([0.0, 5.0])
    tree.values, tree.counts = given, [0, 6]
    given[1] = 9
    assert seen(tree) == 5634 and tree.values is view
    tree.values += 1
    assign(tree, "counts", [[0], [7]])
    assert seen(tree) == 6734


def test_assigned_structs_are_pointed_to_and_kept(tree):
    old = weakref.ref(tree.leaf)
    tree.leaf, tree.leaves = leaf(7), [leaf(0), leaf(8)]
    gc.collect()
    assert seen(tree) == 1278 and old() is not None
    tree.leaf.values[1], tree.leaves[1].values = 5, [0, 6]
    assert seen(tree) == 1256


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("values", np.zeros(1)),
        ("values", np.zeros(3)),
        ("values", np.zeros((2, 1))),
        ("values", 0.0),
        ("values", None),
        ("counts", [0.5, 0.5]),
        ("leaf", leaf(0, size=1)),
        ("leaf", OtherLeaf(values=[0, 0])),
        ("leaf", None),
        ("leaves", [leaf(0)]),
        ("leaves", [leaf(0), leaf(0, size=3)]),
        ("leaves", leaf(0)),
    ],
)
def test_another_size_or_kind_is_refused(tree, name, value):
    with pytest.raises((ValueError, TypeError), match=rf"Tree\.{name}|cast"):
        setattr(tree, name, value)
    assert seen(tree) == 1234


def test_a_list_cannot_change_behind_its_table(tree):
    given = [leaf(0), leaf(4)]
    tree.leaves = given
    given.clear()
    for change in (lambda: tree.leaves.__setitem__(1, leaf(9)), tree.leaves.pop, tree.leaves.reverse):
        with pytest.raises(TypeError, match="Assign a whole list"):
            change()
    with pytest.raises(AttributeError, match="cannot be deleted"):
        del tree.leaves
    assert seen(tree) == 1234


def test_a_shared_table_is_never_written(tree):
    table = shared([0, 5])
    sharing = altered(tree, values=table)
    with pytest.raises(ValueError, match="altered"):
        sharing.values = [0, 6]
    assert sharing.values is table and seen(sharing) == 5234


def test_a_copy_has_its_own_memory(tree):
    twin = copy.deepcopy(tree)
    tree.values, tree.leaves[1].values = [0, 9], [0, 9]
    assert seen(twin) == 1234
