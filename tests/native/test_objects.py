"""A kernel reads exactly the objects that it understands, and leaks or loses no reference."""

import gc
import sys
import weakref

import numpy as np
import pytest

from loopmark.native.jit import brief
from loopmark.native.layout import pointer_from_address
from loopmark.native.objects import (
    Vectors,
    built_in,
    read_vector,
    return_none,
    return_result,
    start_vectors,
    state_address,
)
from loopmark.native.struct import Ints, field_type

vectors_at = pointer_from_address(field_type(Vectors))


@brief
def echo(owner: int, arguments: Ints, count: int) -> int:
    """It reads as many numbers as the call has arguments."""
    vectors = vectors_at(state_address(owner))
    if read_vector(vectors, arguments[0], vectors.result, count):
        return return_result(vectors)
    return return_none(vectors)


def read(value, length=2):
    return built_in(echo, start_vectors(length))(*[value] * length)


class OwnList(list):
    pass


PAIR = np.array([1.5, -2.0])
READ = [
    PAIR,
    [1.5, -2.0],
    list(PAIR),
    np.array([-2.0, 0.0, 1.5])[::-2],
    np.array([[1.5, 0.0], [-2.0, 0.0]])[:, 0],
    np.frombuffer(PAIR.tobytes()),
]
DECLINED = [
    None,
    1.5,
    "ab",
    (1.5, -2.0),
    [1.5],
    [1.5, -2.0, 0.0],
    [1.5, None],
    [1.5, 2],
    OwnList([1.5, -2.0]),
    np.zeros(3),
    np.array(1.5),
    np.zeros((2, 1)),
    np.ma.array(PAIR, mask=[0, 1]),
    np.frombuffer(bytes(17), offset=1),
    np.zeros(2, "f8,i4")["f0"],
    *(np.zeros(2, kind) for kind in ("f4", "i8", "c16", "O", "M8[s]", "f8,f8", PAIR.dtype.newbyteorder())),
]


@pytest.mark.parametrize("value", READ)
def test_doubles_are_read(value):
    found = read(value)
    assert found.tolist() == [1.5, -2.0] and found.flags.owndata and found.flags.writeable


@pytest.mark.parametrize("value", DECLINED)
def test_anything_else_is_declined(value):
    assert read(value) is None


def test_a_number_is_a_vector_of_one():
    assert [read(each, 1) for each in (1.5, np.float64(1.5), 1, np.float32(1.5))] == [1.5, 1.5, None, None]


def test_no_reference_is_lost_or_kept():
    call, values = built_in(echo, start_vectors(2)), READ + DECLINED[2:]
    watched = [*values, *READ[2], np.ndarray, np.float64, OwnList, np.ma.MaskedArray]
    gc.collect()
    before, nones = list(map(sys.getrefcount, watched)), sys.getrefcount(None)
    for _ in range(1000):
        list(map(call, values, values))
    assert list(map(sys.getrefcount, watched)) == before and abs(sys.getrefcount(None) - nones) < 500


def test_the_function_keeps_its_state_for_as_long_as_it_lasts():
    state = start_vectors(2)
    call, alive = built_in(echo, state), weakref.ref(state)
    del state
    gc.collect()
    assert alive() is not None and call(PAIR, PAIR).tolist() == [1.5, -2.0]
    del call
    assert alive() is None
