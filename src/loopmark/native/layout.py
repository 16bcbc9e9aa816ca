"""A struct as a kernel sees it: a pointer to 8-byte fields. Also sums of a pointer and a number."""

import operator
import zlib
from typing import Any

from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

from loopmark.native.emit import INT64, POINTER


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        # Numba tells types apart by name alone.
        super().__init__(f"{name}.{zlib.crc32(repr(fields).encode()):x}")


def struct_type(name: str, fields: dict[str, Any]) -> Any:
    """Numba's type for a struct with fields of those types."""
    struct = _StructType(name, fields)
    resolvers = {f"resolve_{field}": lambda *_, kind=kind: kind for field, kind in fields.items()}
    infer_getattr(type("Fields", (AttributeTemplate,), {"key": struct, **resolvers}))
    return struct


def pointer_from_address(kind: Any) -> Any:
    """A function for kernels, which turns an address into a pointer or a struct of that type."""

    @intrinsic
    def at(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), emit

    return at


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct: Any) -> None:
        super().__init__(manager, struct, POINTER)


def _slot(context: Any, builder: Any, struct: Any, base: Any, name: str) -> Any:
    address = builder.gep(base, [INT64(8 * list(struct.fields).index(name))])
    return builder.bitcast(address, context.get_value_type(struct.fields[name]).as_pointer())


@lower_getattr_generic(_StructType)
def _read_field(context: Any, builder: Any, struct: Any, base: Any, name: str) -> Any:
    return builder.load(_slot(context, builder, struct, base, name))


@lower_setattr_generic(_StructType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, arguments[1], given, struct.fields[name])
    builder.store(value, _slot(context, builder, struct, arguments[0], name))


@unbox(_StructType)
def _unbox(_: Any, instance: Any, c: Any) -> Any:
    attribute = c.pyapi.object_getattr_string(instance, "address")
    address = c.unbox(types.int64, attribute)
    c.pyapi.decref(attribute)
    return NativeValue(c.builder.inttoptr(address.value, POINTER), is_error=address.is_error)


def _pointer_sum_type(_: Any) -> Any:
    return lambda a, b: a if isinstance(a, types.CPointer) and isinstance(b, types.Integer) else None


type_callable(operator.add)(_pointer_sum_type)
type_callable(operator.sub)(_pointer_sum_type)


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _pointer_sum(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])


@lower_builtin(operator.sub, types.CPointer, types.Integer)
def _pointer_difference(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [builder.neg(arguments[1])])
