"""What a kernel can tell the compiler and the processor. None of it changes a result."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from loopmark.native.emit import INT32, POINTER, VOID, declare


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start bringing that place into the cache. It need not be a valid one."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> None:
        values = [builder.bitcast(args[0], POINTER), INT32(0), INT32(3), INT32(1)]
        builder.call(declare(builder, "llvm.prefetch.p0", VOID, values), values)

    return types.void(pointer), emit


@intrinsic
def no_unroll(_: Any) -> Any:
    """In a loop of a few turns: keeps the compiler from unrolling it, which would cost more than it saves."""

    def emit(_c: Any, builder: Any, _s: Any, _args: Any) -> None:
        # LLVM does not vectorise a loop with assembly in it, or unroll one whose length it does not know.
        builder.asm(ir.FunctionType(VOID, []), "", "", [], side_effect=True)

    return types.void(), emit


@intrinsic
def seldom(_: Any) -> Any:
    """In a helper that seldom runs: keeps it small and out of its callers, which saves compiling time."""

    def emit(_c: Any, builder: Any, _s: Any, _args: Any) -> None:
        builder.function.attributes.discard("alwaysinline")
        for attribute in ("noinline", "cold", "optsize"):
            builder.function.attributes.add(attribute)

    return types.void(), emit
