"""C-like structs that Python fills and kernels read by name.

A kernel takes a struct as one pointer. That is what makes the live step cheap: Numba spends about
as long unpacking one array argument as the step spends on a whole test. Fields are 8 bytes each:
`int`, `float`, a pointer (`Floats`, `Ints`), another struct, or a list of structs. Pointers are
unchecked, so the Python side of each struct owns its arrays and checks their sizes.
"""

import operator
import typing
import weakref
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, ClassVar, TypeVar, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

S = TypeVar("S", bound="Struct")
Floats = Annotated[Any, "float64"]
Ints = Annotated[Any, "int64"]


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)


def field_type(annotation: Any) -> Any:
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if annotation in (Floats, Ints):
        return types.CPointer(types.float64 if annotation == Floats else types.int64)
    if typing.get_origin(annotation) is list:
        return types.CPointer(typing.get_args(annotation)[0]._numba_type_)
    return annotation._numba_type_


def aligned(values: Any, dtype: Any = np.float64) -> Any:
    """A flat-in-memory copy that starts on a cache line, with a spare vector after it."""
    values = np.asarray(values, dtype=dtype)
    memory = np.zeros(values.size + 16, dtype=dtype)
    start = -memory.ctypes.data % 64 // 8
    copy = memory[start : start + values.size].reshape(values.shape)
    copy[...] = values
    return copy


_shared: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def shared(values: Any) -> Any:
    """A large table of floats that no kernel writes. Structs point to it, where they would copy another."""
    table = aligned(values)
    table.flags.writeable = False
    _shared[id(table)] = table
    return table


def _scalar(slot: int, view: str) -> property:
    def read(self: Any) -> Any:
        return getattr(self, view)[slot]

    def write(self: Any, value: Any) -> None:
        getattr(self, view)[slot] = value

    return property(read, write)


@dataclass_transform(kw_only_default=True)
class Struct:
    """Subclass this with annotated fields. Arrays are copied in; change them in place afterwards."""

    scratch: ClassVar[tuple[str, ...]] = ()  # fields that a saved state can do without
    _numba_type_: ClassVar[Any]
    _fields: ClassVar[dict[str, Any]]
    _defaults: ClassVar[dict[str, Any]]
    _slot_of: ClassVar[dict[str, int]]

    def __init_subclass__(cls) -> None:
        cls._fields = dict(cls.__annotations__)
        cls._defaults = {name: vars(cls)[name] for name in cls._fields if name in vars(cls)}
        cls._slot_of = {name: slot for slot, name in enumerate(cls._fields)}
        native = {name: field_type(annotation) for name, annotation in cls._fields.items()}
        cls._numba_type_ = _StructType(f"{cls.__module__}.{cls.__name__}", native)
        for slot, (name, annotation) in enumerate(cls._fields.items()):
            if annotation in (int, float):
                setattr(cls, name, _scalar(slot, "_ints" if annotation is int else "_floats"))

    def __init__(self, **values: Any) -> None:
        self.slots = slots = np.zeros(len(self._fields), dtype=np.int64)
        self._ints, self._floats = slots.data, slots.view(np.float64).data
        self._tables = []
        self.address = slots.ctypes.data
        values = self._defaults | values
        for slot, (name, annotation) in enumerate(self._fields.items()):
            value = values[name]
            if annotation in (int, float):
                value = annotation(value)
            elif annotation in (Floats, Ints):
                if id(value) not in _shared:
                    value = aligned(value, np.float64 if annotation == Floats else np.int64)
                slots[slot] = value.ctypes.data
            elif isinstance(value, list):
                self._tables.append(np.array([item.address for item in value], dtype=np.int64))
                slots[slot] = self._tables[-1].ctypes.data
            else:
                slots[slot] = value.address
            setattr(self, name, value)

    def __reduce__(self) -> Any:
        # A copy must get its own memory, never the original's addresses.
        return _rebuild, (type(self), {name: getattr(self, name) for name in self._fields})


def walk(struct: Struct, path: str) -> Iterator[tuple[str, Struct, str]]:
    """Every number and array in a struct and in those that it holds, as (path, owner, field)."""
    for name in struct._fields:
        value = getattr(struct, name)
        if isinstance(value, Struct | list):
            for index, child in enumerate(value if isinstance(value, list) else [value]):
                yield from walk(child, f"{path}.{name}.{index}")
        else:
            yield f"{path}.{name}", struct, name


def assign(struct: Struct, name: str, value: Any) -> None:
    """Set a number, or fill an array in place, which keeps the pointer to it good."""
    old = getattr(struct, name)
    if isinstance(old, np.ndarray):
        old[...] = np.reshape(value, old.shape)
    else:
        setattr(struct, name, np.asarray(value).item())


def altered(struct: S, **values: Any) -> S:
    """A copy with other values for some fields. It has its own arrays, and shares the structs within."""
    return type(struct)(**{name: getattr(struct, name) for name in struct._fields} | values)


def exchange(a: Struct, b: Struct, names: Iterable[str]) -> None:
    """Swap arrays of equal size between two structs of one class, without copying them."""
    for name in names:
        slot = a._slot_of[name]
        vars(a)[name], vars(b)[name] = vars(b)[name], vars(a)[name]
        a._ints[slot], b._ints[slot] = b._ints[slot], a._ints[slot]


def _rebuild(cls: type[Struct], values: dict[str, Any]) -> Struct:
    return cls(**values)


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct: Any) -> None:
        super().__init__(manager, struct, cgutils.voidptr_t)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: Any, name: str) -> Any:
        return struct.fields.get(name)


def _slot(context: Any, builder: Any, struct: Any, base: Any, name: str) -> Any:
    address = builder.gep(base, [ir.IntType(64)(8 * list(struct.fields).index(name))])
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
def _unbox(struct: Any, instance: Any, c: Any) -> Any:
    builder, address = c.builder, cgutils.alloca_once(c.builder, cgutils.voidptr_t)
    is_number = builder.icmp_unsigned("==", c.pyapi.get_type(instance), c.pyapi.get_c_object("PyLong_Type"))
    with builder.if_else(is_number) as (number, other):
        with number:
            builder.store(c.pyapi.long_as_voidptr(instance), address)
        with other:
            attribute = c.pyapi.object_getattr_string(instance, "address")
            builder.store(c.pyapi.long_as_voidptr(attribute), address)
            c.pyapi.decref(attribute)
    pointer = builder.load(address)
    return NativeValue(pointer, is_error=c.pyapi.c_api_error())


def _pointer_sum_type(_: Any) -> Any:
    return lambda a, b: a if isinstance(a, types.CPointer) and isinstance(b, types.Integer) else None


type_callable(operator.add)(_pointer_sum_type)
type_callable(operator.sub)(_pointer_sum_type)


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _pointer_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])


@lower_builtin(operator.sub, types.CPointer, types.Integer)
def _pointer_difference(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [builder.neg(arguments[1])])
