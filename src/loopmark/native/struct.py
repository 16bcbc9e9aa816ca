"""C-like structs that Python fills and kernels read by name.

A kernel takes a struct as one pointer. That is what makes the live step cheap: Numba spends about
as long unpacking one array argument as the step spends on a whole test. Fields are 8 bytes each:
`int`, `float`, a pointer (`Floats`, `Ints`), a Python `Object`, another struct, or a list of structs.
Pointers are unchecked, so the Python side of each struct owns its arrays and checks their sizes.
"""

import ctypes
import typing
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, ClassVar, NoReturn, TypeVar, dataclass_transform

import numpy as np
from numba import types
from numba.extending import typeof_impl

from loopmark.native.layout import struct_type

S = TypeVar("S", bound="Struct")
Floats = Annotated[Any, "float64"]
Ints = Annotated[Any, "int64"]
Object = Annotated[Any, "object"]  # a kernel sees its address


def field_type(annotation: Any) -> Any:
    if annotation in (int, Object, float):
        return types.float64 if annotation is float else types.int64
    if annotation in (Floats, Ints):
        return types.CPointer(types.float64 if annotation == Floats else types.int64)
    if typing.get_origin(annotation) is list:
        return types.CPointer(typing.get_args(annotation)[0]._native)
    return annotation._native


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


class _Pointer:
    """A field that holds an address. It has no `__get__`, so reading it is as quick as any attribute."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, struct: "Struct", value: Any) -> None:
        name, old = self._name, vars(struct)[self._name]
        where = f"{type(struct).__name__}.{name}"
        if struct._fields[name] not in (Floats, Ints):
            if struct._fields[name] != Object and _sizes(value) != _sizes(old):
                raise ValueError(f"{where} can only be replaced by structs of the same classes and sizes.")
            struct._point(name, value)
        elif np.shape(value) != old.shape:
            raise ValueError(f"{where} has the shape {old.shape}, and cannot take {np.shape(value)}.")
        elif not old.flags.writeable:
            raise ValueError(f"{where} is shared with other structs. Use `altered` to make one with another.")
        else:
            np.copyto(old, value)

    def __delete__(self, struct: "Struct") -> NoReturn:
        raise AttributeError(f"{type(struct).__name__}.{self._name} cannot be deleted.")


class _FixedList(list[Any]):
    """Kernels read a table of addresses, which would not follow a change to the list."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A struct's list cannot be changed in place. Assign a whole list to the field.")

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> Any:
        return list, (list(self),)


def _sizes(value: Any) -> Any:
    """All that a kernel takes for granted about what a field points to."""
    if isinstance(value, Struct):
        return type(value), [_sizes(getattr(value, name)) for name in value._fields]
    if isinstance(value, list):
        return [_sizes(each) for each in value]
    return value.shape if isinstance(value, np.ndarray) else None


@dataclass_transform(kw_only_default=True)
class Struct:
    """Subclass this with annotated fields.

    Arrays are copied in, and so is one that is assigned later, which must have the same shape. A struct or a
    list of them is pointed to, and can be replaced by another with the same sizes throughout.
    """

    scratch: ClassVar[tuple[str, ...]] = ()  # fields that a saved state can do without
    _native: ClassVar[Any]
    _fields: ClassVar[dict[str, Any]]
    _defaults: ClassVar[dict[str, Any]]
    _slot_of: ClassVar[dict[str, int]]

    def __init_subclass__(cls) -> None:
        cls._fields = dict(cls.__annotations__)
        cls._defaults = {name: vars(cls)[name] for name in cls._fields if name in vars(cls)}
        cls._slot_of = {name: slot for slot, name in enumerate(cls._fields)}
        native = {name: field_type(annotation) for name, annotation in cls._fields.items()}
        cls._native = struct_type(f"{cls.__module__}.{cls.__name__}", native)
        for slot, (name, annotation) in enumerate(cls._fields.items()):
            if annotation in (int, float):
                setattr(cls, name, _scalar(slot, "_ints" if annotation is int else "_floats"))
            else:
                setattr(cls, name, _Pointer(name))

    def __init__(self, **values: Any) -> None:
        self.slots = slots = np.zeros(len(self._fields), dtype=np.int64)
        self._ints, self._floats = slots.data, slots.view(np.float64).data
        self._kept: dict[int, object] = {}  # what a slot has pointed to, since a kernel may still hold it
        self.address = slots.ctypes.data
        self._as_parameter_ = ctypes.c_void_p(self.address)
        values = self._defaults | values
        for name, annotation in self._fields.items():
            value = values[name]
            if annotation in (int, float):
                setattr(self, name, annotation(value))
            elif annotation in (Floats, Ints):
                if id(value) not in _shared:
                    value = aligned(value, np.float64 if annotation == Floats else np.int64)
                self._ints[self._slot_of[name]], vars(self)[name] = value.ctypes.data, value
            else:
                self._point(name, value)

    def _point(self, name: str, value: Any) -> None:
        """The target is kept before the slot points to it, so an interrupt leaves no stale pointer."""
        target = value
        if self._fields[name] == Object:
            address = id(value)
        elif isinstance(value, list):
            value = _FixedList(value)
            table = np.array([each.address for each in value], dtype=np.int64)
            target, address = (value, table), table.ctypes.data
        else:
            address = value.address
        self._kept[id(target)] = target
        self._ints[self._slot_of[name]], vars(self)[name] = address, value

    def __reduce__(self) -> Any:
        # A copy must get its own memory, never the original's addresses.
        return _rebuild, (type(self), {name: getattr(self, name) for name in self._fields})


@typeof_impl.register(Struct)
def _type_of(struct: Struct, _: Any) -> Any:
    return struct._native


def walk(struct: Struct, path: str) -> Iterator[tuple[str, Struct, str]]:
    """Every number and array in a struct and in those that it holds, as (path, owner, field)."""
    for name in struct._fields:
        value = getattr(struct, name)
        if isinstance(value, Struct | list):
            for index, child in enumerate(value if isinstance(value, list) else [value]):
                yield from walk(child, f"{path}.{name}.{index}")
        else:
            yield f"{path}.{name}", struct, name


def bookmark(fields: Iterable[tuple[Struct, str]]) -> Callable[[], None]:
    """A function that puts back what those fields, and their structs' numbers, hold now."""
    values = (value for owner, name in fields for value in (owner.slots, getattr(owner, name)))
    saved = {id(value): (value, value.copy()) for value in values if isinstance(value, np.ndarray)}

    def rewind() -> None:
        for array, contents in saved.values():
            array[...] = contents

    return rewind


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


def _rebuild(cls: type[Struct], values: dict[str, Any]) -> Struct:
    return cls(**values)
