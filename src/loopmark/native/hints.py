"""What a kernel can tell the compiler and the processor. None of it changes a result."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start bringing that place into the cache. It need not be a valid one."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> None:
        small = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, small, small, small])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(args[0], cgutils.voidptr_t), small(0), small(3), small(1)])

    return types.void(pointer), emit


@intrinsic
def no_unroll(_: Any) -> Any:
    """In a loop of a few turns: keeps the compiler from unrolling it, which would cost more than it saves."""

    def emit(_c: Any, builder: Any, _s: Any, _args: Any) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True).attributes.add(
            "convergent"
        )

    return types.void(), emit


@intrinsic
def seldom(_: Any) -> Any:
    """In a helper that seldom runs: keeps it small and out of its callers, which saves compiling time."""

    def emit(_c: Any, builder: Any, _s: Any, _args: Any) -> None:
        builder.function.attributes.discard("alwaysinline")
        for attribute in ("noinline", "cold", "optsize"):
            builder.function.attributes.add(attribute)

    return types.void(), emit
