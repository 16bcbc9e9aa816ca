"""The decorators that kernels are written with, and calls from one kernel to another by address."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from numba import types
from numba.core import event
from numba.extending import intrinsic, overload

from loopmark.native.compiled import OPTIONS, Kernel, plain_kind
from loopmark.native.emit import INT64, POINTER, VOID, call_address

F = TypeVar("F", bound=Callable[..., Any])


def _for_kernels(name: Any, function: F, merge: bool) -> F:
    """In a kernel, a call of `name` compiles `function`. Unlike `njit`, this adds no wrapper for Python."""
    overload(name, jit_options=OPTIONS | {"forceinline": merge})(wraps(function)(lambda *_, **__: function))
    return cast(F, name)


def kernel(function: F) -> F:
    """Compile on first use and cache on disk, if any cache folder can be written."""
    return _for_kernels(Kernel(function), function, merge=False)


def merged(function: F) -> F:
    """A kernel that Python can call, and that is merged into other kernels that call it."""
    return _for_kernels(Kernel(function), function, merge=True)


def brief(function: F) -> F:
    """A kernel too short to release the GIL for: getting it back can take another thread's whole turn."""
    return _for_kernels(Kernel(function, hold_gil=True), function, merge=False)


def helper(function: F) -> F:
    """A function that only kernels call."""
    return _for_kernels(function, function, merge=False)


def inline(function: F) -> F:
    """A small function that only kernels call, merged into them."""
    return _for_kernels(function, function, merge=True)


def kernel_address(function: Any, *example: object) -> int:
    """Where `call_kernel` or `ask_kernel` finds a kernel, compiled for structs and numbers like `example`."""
    return function.address(tuple(map(plain_kind, example)))


@intrinsic
def call_kernel(_: Any, address: Any, state: Any, block: Any, scores: Any, count: Any) -> Any:
    """Call a kernel by its address. It takes the struct at `state`, two more structs and a number."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> None:
        call_address(builder, args[0], VOID, [builder.inttoptr(args[1], POINTER), *args[2:]])

    return types.void(types.int64, types.int64, block, scores, types.int64), emit


@intrinsic
def ask_kernel(_: Any, address: Any, state: Any, count: Any) -> Any:
    """Call a kernel by its address. It takes a struct and a number, and returns a number."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return call_address(builder, args[0], INT64, args[1:])

    return types.int64(types.int64, state, types.int64), emit


def on_first_compile(notify: Callable[[], None]) -> None:
    """Call `notify` once, if a kernel turns out not to be in the cache."""
    pending = [notify]

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:run_pass", Listener())
