"""Reading a vector from its Python object in a kernel, and making one, in less time than NumPy copies it.

The fields' places are those of NumPy's `PyArrayObject`, which is part of its stable binary interface, and of
CPython's lists and floats, which are checked at the start. The kernel must hold the GIL.
"""

import ctypes
import importlib
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, box, intrinsic, models, register_model, unbox

from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.struct import Floats, Ints, Struct

_DATA, _DIMENSIONS, _SHAPE, _STRIDES, _BASE, _DTYPE = range(6)
_SIZE, _ITEMS = range(2)  # of a list
_NEW = 93  # the place of `PyArray_New` in the table of NumPy's C functions
_DOUBLE = np.dtype(np.float64).num


class _ObjectType(types.Type):
    """Any Python object, which the caller keeps alive. A kernel sees only its `identity`."""


OBJECT = _ObjectType("loopmark.object")
register_model(_ObjectType)(models.OpaqueModel)


@unbox(_ObjectType)
def _unbox(_: Any, instance: Any, c: Any) -> Any:
    return NativeValue(c.builder.bitcast(instance, cgutils.voidptr_t))


@box(_ObjectType)
def _box(_: Any, instance: Any, c: Any) -> Any:
    """A kernel may return None, or an array that it has made, whose one reference goes to the caller."""
    instance = c.builder.bitcast(instance, c.pyapi.pyobj)
    with c.builder.if_then(c.builder.icmp_unsigned("==", instance, c.pyapi.borrow_none())):
        c.pyapi.incref(instance)
    return instance


@intrinsic
def object_at(_: Any, address: Any) -> Any:
    return OBJECT(types.int64), lambda _c, builder, _s, args: builder.inttoptr(args[0], cgutils.voidptr_t)


@intrinsic
def identity(_: Any, given: Any) -> Any:
    return types.int64(given), lambda _c, builder, _s, args: builder.ptrtoint(args[0], cgutils.intp_t)


class VectorReader(Struct):
    """The ids of types. 0 matches nothing."""

    header: int = object.__basicsize__  # the type is its last word
    float64: int
    array: int
    sequence: int
    number: int
    numpy_number: int
    new_array: int  # the address of the function


def start_reader() -> VectorReader:
    known = _lists_are_as_expected()
    return VectorReader(
        float64=id(np.dtype(np.float64)),
        array=id(np.ndarray),
        sequence=id(list) * known,
        number=id(float) * known,
        numpy_number=id(np.float64) * known,
        new_array=_numpy_function(_NEW),
    )


def _numpy_function(place: int) -> int:
    """Found as every compiled extension finds it."""
    kind = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_int64), ctypes.py_object, ctypes.c_char_p)
    table = importlib.import_module("numpy._core._multiarray_umath")._ARRAY_API
    return kind(("PyCapsule_GetPointer", ctypes.pythonapi))(table, None)[place]


def _lists_are_as_expected() -> bool:
    """Without the GIL, another thread could change a list while it is read."""
    if not getattr(sys, "_is_gil_enabled", lambda: True)():
        return False
    probe, header = [1.5, np.float64(2.5)], object.__basicsize__
    kind, size, items = (ctypes.c_int64 * 3).from_address(id(probe) + header - 8)
    return (
        (kind, size) == (id(list), 2)
        and list((ctypes.c_int64 * 2).from_address(items)) == list(map(id, probe))
        and [ctypes.c_double.from_address(id(each) + header).value for each in probe] == probe
    )


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def at(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), emit

    return at


_ints_at, _floats_at = _pointer_to(types.int64), _pointer_to(types.float64)


@inline
def read_vector(reader: VectorReader, source: int, target: Floats, length: int) -> bool:
    """`source` is the id of a live object. Returns False unless it is `length` doubles and nothing else."""
    fields = _ints_at(source + reader.header)
    if fields[-1] == reader.array:
        return _read_array(reader, fields, target, length)
    if fields[-1] != reader.sequence:
        return length == 1 and _read_number(reader, source, target)
    read = fields[_SIZE] == length
    for i in range(length if read else 0):
        no_unroll()
        read &= _read_number(reader, _ints_at(fields[_ITEMS])[i], target + i)
    return read


@inline
def _read_number(reader: VectorReader, source: int, target: Floats) -> bool:
    kind = _ints_at(source + reader.header)[-1]
    if kind != reader.number and kind != reader.numpy_number:
        return False
    target[0] = _floats_at(source + reader.header)[0]
    return True


@inline
def _read_array(reader: VectorReader, fields: Ints, target: Floats, length: int) -> bool:
    if fields[_DTYPE] != reader.float64 or fields[_DIMENSIONS] & 0xFFFFFFFF != 1:
        return False
    data, stride = fields[_DATA], _ints_at(fields[_STRIDES])[0]
    if _ints_at(fields[_SHAPE])[0] != length or (data | stride) & 7:
        return False
    for i in range(length):
        no_unroll()
        target[i] = _floats_at(data + i * stride)[0]
    return True


@intrinsic
def _empty(_: Any, function: Any, kind: Any, length: Any) -> Any:
    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        small, null = ir.IntType(32), cgutils.intp_t(0)
        shape = cgutils.alloca_once_value(builder, args[2])
        values = [args[1], small(1), shape, small(_DOUBLE), null, null, small(0), small(0), null]
        signature = ir.FunctionType(cgutils.intp_t, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], signature.as_pointer()), values)

    return types.int64(types.int64, types.int64, types.int64), emit


@inline
def new_vector(reader: VectorReader, source: Floats, places: Ints, length: int) -> Any:
    """`source[places]`, for the kernel to return. Without the memory for it, its caller gets the error."""
    made = _empty(reader.new_array, reader.array, length)
    for i in range(length if made else 0):
        no_unroll()
        _floats_at(_ints_at(made + reader.header)[_DATA])[i] = source[places[i]]
    return object_at(made)
