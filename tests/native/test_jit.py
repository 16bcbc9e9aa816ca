"""Python and kernels reach the same code by name and by address."""

import copy
import math

import numpy as np

from loopmark.native.jit import ask_kernel, call_kernel, helper, inline, kernel, kernel_address, merged
from loopmark.native.struct import Struct


class Counter(Struct):
    count: int = 0


class Padded(Struct):
    padding: int = 0
    count: int = 0


@inline
def twice(x):
    return 2 * x


@helper
def ratio(a, b):
    return a / b


@merged
def add(counter: Counter, amount: int) -> int:
    counter.count += twice(amount)
    return counter.count


@kernel
def add_both(counter: Counter, first: Counter, second: Counter, times: int) -> None:
    add(counter, times * (first.count + second.count))


@kernel
def by_address(adding_both: int, adding: int, address: int, other: Counter) -> int:
    call_kernel(adding_both, address, other, other, 10)
    return ask_kernel(adding, other, 1)


@kernel
def divided(a: float, b: float) -> float:
    return ratio(a, b)


@kernel
def corner(counter: Counter, values: np.ndarray) -> float:
    return counter.count + values[0, 1]


def test_a_kernel_is_called_by_name_or_by_address():
    counter, other = Counter(), Counter(count=1)
    assert add(counter, np.int32(2)) == 4 and add(counter, True) == 6
    addresses = kernel_address(add_both, counter, other, other, 0), kernel_address(add, other, 0)
    assert by_address(*addresses, counter.address, other) == 3 and counter.count == 46


def test_each_struct_gets_code_for_its_own_layout():
    counter, padded = Counter(), Padded()
    assert add(counter, 1) == add(padded, 1) == 2 and padded.padding == 0
    assert kernel_address(add, counter, 0) != kernel_address(add, padded, 0)


def test_each_array_gets_code_for_its_own_layout():
    values = np.array([[0.0, 1.0], [2.0, 3.0]])
    given = values, values.T, values[::-1], values.astype(int)
    assert [corner(Counter(count=10), each) for each in given] == [11, 12, 13, 11]


def test_division_by_zero_is_infinite():
    assert divided(1.0, 0.0) == math.inf


def test_a_copy_of_a_kernel_is_the_kernel():
    assert copy.deepcopy(add) is add
