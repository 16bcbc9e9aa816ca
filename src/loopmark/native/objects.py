"""Kernels that Python calls as it does a built-in function, and that read and return vectors.

Numba spends longer on an array argument than the live step does on a whole test, and far longer on a list.
All here is in CPython 3.11's stable ABI, which every later Python 3 keeps. In a kernel an object is its
address, and the GIL is held.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from loopmark.native.emit import DOUBLE, INT32, INT64, POINTER, VOID, declare
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.layout import pointer_from_address
from loopmark.native.struct import Floats, Ints, Object, Struct

_METH_FASTCALL = 0x80
_PYBUF_RECORDS_RO = 0x1C  # with a format, a shape and strides
_DOUBLE_FORMAT = ord("d")


class _PyMethodDef(ctypes.Structure):
    _fields_ = (
        ("ml_name", ctypes.c_char_p),
        ("ml_meth", ctypes.c_void_p),
        ("ml_flags", ctypes.c_int),
        ("ml_doc", ctypes.c_char_p),
    )


class _PyBuffer(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("buf", "obj")),
        *((name, ctypes.c_ssize_t) for name in ("len", "itemsize")),
        *((name, ctypes.c_int) for name in ("readonly", "ndim")),
        *((name, ctypes.c_void_p) for name in ("format", "shape", "strides", "suboffsets", "internal")),
    )


_BUF, _NDIM, _FORMAT, _SHAPE, _STRIDES = (
    getattr(_PyBuffer, name).offset for name in ("buf", "ndim", "format", "shape", "strides")
)
_bytes_at, _c_ints_at, _ints_at, _floats_at = (
    pointer_from_address(types.CPointer(each))
    for each in (types.uint8, types.int32, types.int64, types.float64)
)


def _c_function(name: str, result: Any, *parameters: Any) -> Any:
    """A function of the interpreter's, for kernels to call with up to three integers or addresses."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        values = [
            builder.inttoptr(value, kind) if kind is POINTER else builder.trunc(value, kind)
            for value, kind in zip(args, parameters, strict=True)
        ]
        value = builder.call(declare(builder, name, result, values), values)
        if result is POINTER:
            return builder.ptrtoint(value, INT64)
        return None if result is VOID else value

    returned = {VOID: types.void, DOUBLE: types.float64, INT32: types.int32}.get(result, types.int64)
    typed = returned(*[types.int64] * len(parameters)), emit
    by_count = lambda _: typed, lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed
    return intrinsic(by_count[len(parameters)])


_hold = _c_function("Py_IncRef", VOID, POINTER)
_release = _c_function("Py_DecRef", VOID, POINTER)
_clear_error = _c_function("PyErr_Clear", VOID)
_held_type = _c_function("PyObject_Type", POINTER, POINTER)
_call = _c_function("PyObject_CallNoArgs", POINTER, POINTER)
_tuple_item = _c_function("PyTuple_GetItem", POINTER, POINTER, INT64)
_list_size = _c_function("PyList_Size", INT64, POINTER)
_held_item = _c_function("PySequence_GetItem", POINTER, POINTER, INT64)
_as_address = _c_function("PyLong_AsVoidPtr", POINTER, POINTER)
_as_float = _c_function("PyFloat_AsDouble", DOUBLE, POINTER)
_get_buffer = _c_function("PyObject_GetBuffer", INT32, POINTER, POINTER, INT32)
_release_buffer = _c_function("PyBuffer_Release", VOID, POINTER)


@cache  # a built-in function points to its definition, which must therefore never be freed
def _definition(kernel: Any) -> _PyMethodDef:
    return _PyMethodDef(kernel.__name__.encode(), kernel.address(kernel.annotated), _METH_FASTCALL, None)


def built_in(kernel: Any, state: Struct) -> Callable[..., Any]:
    """A Python function that keeps `state` alive, and calls `kernel(owner, arguments, count)`.

    The kernel finds its state at `state_address(owner)`, and returns a new reference to an object.
    """
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    create = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    return create(ctypes.addressof(_definition(kernel)), (state.address, state), None)


@inline
def state_address(owner: int) -> int:
    return _as_address(_tuple_item(owner, 0))


class Vectors(Struct):
    """What a kernel needs to read its arguments and to return its result."""

    none: Object = None
    array: Object = np.ndarray
    sequence: Object = list
    number: Object = float
    numpy_number: Object = np.float64
    buffer: Ints  # room for a Py_buffer
    buffer_address: int = 0
    result: Floats
    copy_result: Object = None


def start_vectors(result_length: int) -> Vectors:
    vectors = Vectors(buffer=np.zeros(ctypes.sizeof(_PyBuffer) // 8), result=np.zeros(result_length))
    vectors.buffer_address, vectors.copy_result = vectors.buffer.ctypes.data, vectors.result.copy
    return vectors


@inline
def return_none(vectors: Vectors) -> int:
    _hold(vectors.none)
    return vectors.none


@inline
def return_result(vectors: Vectors) -> int:
    """A new array with `result` in it. Without the memory for one, the kernel's caller gets the error."""
    return _call(vectors.copy_result)


@inline
def read_vector(vectors: Vectors, source: int, target: Floats, length: int) -> bool:
    """Returns False unless the object is `length` doubles and nothing else.

    Only exact types are read, so no Python code runs, and no subclass loses its mask or its labels.
    """
    kind = _held_type(source)
    _release(kind)
    if kind == vectors.array:
        return _read_array(vectors.buffer_address, source, target, length)
    if kind != vectors.sequence:
        return length == 1 and _read_number(vectors, source, target)
    if _list_size(source) != length:
        return False
    for i in range(length):
        item = _held_item(source, i)
        if not item:
            _clear_error()
            return False
        read = _read_number(vectors, item, target + i)
        _release(item)
        if not read:
            return False
    return True


@inline
def _read_number(vectors: Vectors, source: int, target: Floats) -> bool:
    kind = _held_type(source)
    _release(kind)
    if kind != vectors.number and kind != vectors.numpy_number:
        return False
    target[0] = _as_float(source)
    return True


@inline
def _read_array(buffer: int, source: int, target: Floats, length: int) -> bool:
    if _get_buffer(source, buffer, _PYBUF_RECORDS_RO):
        _clear_error()
        return False
    code = _bytes_at(_ints_at(buffer + _FORMAT)[0])
    read = code[0] == _DOUBLE_FORMAT and code[1] == 0 and _c_ints_at(buffer + _NDIM)[0] == 1
    if read:
        data, stride = _ints_at(buffer + _BUF)[0], _ints_at(_ints_at(buffer + _STRIDES)[0])[0]
        read = _ints_at(_ints_at(buffer + _SHAPE)[0])[0] == length and (data | stride) & 7 == 0
        for i in range(length if read else 0):
            no_unroll()
            target[i] = _floats_at(data + i * stride)[0]
    _release_buffer(buffer)
    return read
