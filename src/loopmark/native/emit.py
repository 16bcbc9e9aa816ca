"""What the intrinsics share when they write LLVM instructions."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

INT32, INT64, DOUBLE, VOID = ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.VoidType()
POINTER = ir.IntType(8).as_pointer()


def declare(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """A function of LLVM's or of the interpreter's that takes values like `arguments`."""
    try:
        return builder.module.get_global(name)
    except KeyError:
        return ir.Function(builder.module, ir.FunctionType(result, [each.type for each in arguments]), name)


def call_address(builder: Any, address: Any, result: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)
