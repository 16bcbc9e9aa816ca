"""A kernel as Python sees it: compiled on first use, for the types of its arguments.

One that takes only structs and numbers becomes a C function, which has an address for other kernels to call.
One that takes arrays becomes an ordinary Numba function.
"""

import ctypes
import typing
from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from loopmark.native import cache
from loopmark.native.struct import Struct, field_type

Kinds = tuple[Any, ...]  # Numba's types of a kernel's arguments

# Division by zero gives infinity, and "contract" allows fused multiply-adds.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_RESULTS = {type(None): types.void, int: types.int64, float: types.float64}
_C_TYPES = {types.void: None, types.int64: ctypes.c_int64, types.float64: ctypes.c_double}


def plain_kind(value: object) -> Any:
    """Numba's type for a struct or a number, and None for anything else."""
    if isinstance(value, Struct):
        return field_type(type(value))
    if isinstance(value, int | np.integer):
        return types.int64
    return types.float64 if isinstance(value, float) else None


def _form(value: object) -> Any:
    """All that decides Numba's type for a value, found in a tenth of the time that Numba takes."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable, flags.aligned
    return (type(value), *map(_form, value)) if isinstance(value, tuple) else type(value)


class Kernel:
    def __init__(self, function: Any, hold_gil: bool = False) -> None:
        update_wrapper(self, function)
        cache.folder()  # it is named after the source, which could change once it has been imported
        self._function, self._hold_gil = function, hold_gil
        self._c_functions: dict[Kinds, Any] = {}
        self._numba_functions: dict[Kinds, Any] = {}
        self._calls: dict[tuple[Any, ...], Callable[..., Any]] = {}  # by the arguments' forms

    def __call__(self, *arguments: Any) -> Any:
        return (self._calls.get(tuple(map(type, arguments))) or self._call_for(arguments))(*arguments)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @property
    def compiled(self) -> bool:
        """Whether this process has compiled or loaded it."""
        return bool(self._c_functions or self._numba_functions)

    @cached_property
    def annotated(self) -> Kinds:
        return tuple(field_type(each) for name, each in self._hints.items() if name != "return")

    def cache_entry(self, kinds: Kinds) -> Path | None:
        """The file of the C function."""
        return cache.entry(self._function, ("C", kinds))

    def address(self, kinds: Kinds) -> int:
        """Of the C function, which lasts as long as this object does."""
        if kinds not in self._c_functions:
            signature = self._result(*kinds)
            made = cache.load_or_compile(
                self.cache_entry(kinds),
                lambda cached: numba.cfunc(signature, cache=cached, **OPTIONS)(self._function),
            )
            self._c_functions.setdefault(kinds, made)  # another thread may have handed out its own
        return self._c_functions[kinds].address

    @cached_property
    def _hints(self) -> dict[str, Any]:
        return typing.get_type_hints(self._function, include_extras=True)

    @property
    def _result(self) -> Any:
        return _RESULTS.get(self._hints.get("return", Any), types.void)

    def _call_for(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        form = tuple(map(_form, arguments))
        if form in self._calls:
            return self._calls[form]
        kinds = tuple(map(plain_kind, arguments))
        if None in kinds or self._hints.get("return") not in _RESULTS:
            call = self._numba_function(tuple(map(numba.typeof, arguments)))
        else:
            prototype = ctypes.PYFUNCTYPE if self._hold_gil else ctypes.CFUNCTYPE
            c_types: list[Any] = [_C_TYPES.get(each, ctypes.c_void_p) for each in (self._result, *kinds)]
            call = prototype(*c_types)(self.address(kinds))
        return self._calls.setdefault(form, call)

    def _numba_function(self, kinds: Kinds) -> Callable[..., Any]:
        if kinds not in self._numba_functions:
            nogil = not self._hold_gil
            self._numba_functions[kinds] = cache.load_or_compile(
                cache.entry(self._function, ("Numba", kinds)),
                lambda cached: numba.njit([kinds], nogil=nogil, cache=cached, **OPTIONS)(self._function),
            )
        return self._numba_functions[kinds]
