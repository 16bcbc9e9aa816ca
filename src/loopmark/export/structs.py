"""C structs that the templates declare, filled by field name from the structs that the Python kernels run."""

import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmark.export.literals import initialiser, mask, real

_DECLARATION = re.compile(r"(?:const )?(\w+) ([^;]+);")
_INTEGERS = ("int", "int32_t", "int64_t", "uint8_t", "tap")


@dataclass(frozen=True)
class Field:
    kind: str
    name: str
    pointer: bool


def fields_of(body: str) -> list[Field]:
    return [
        Field(kind, re.sub(r"[\s*]|\[.*", "", name), "*" in name)
        for kind, names in _DECLARATION.findall(re.sub(r"/\*.*?\*/", "", body))
        for name in names.split(",")
    ]


class Structs:
    """`adapted` has, for a struct's name, a function that gives the fields which the C lays out otherwise."""

    def __init__(self, prefix: str, precision: str, adapted: Mapping[str, Callable[[Any], dict[str, Any]]]):
        self._prefix, self._precision, self._adapted = prefix, precision, adapted
        self._fixed: dict[str, list[Field]] = {}
        self.states: list[str] = []  # the header's private types
        self.memory = 0  # reals in the state's `memory`

    def fixed(self, name: str, caller: Callable[[], str]) -> str:
        """Declare the part of a struct that the design fixes."""
        body = caller()
        self._fixed[name] = fields_of(body)
        return f"typedef struct {{\n{body}}} {name};\n"

    def state(self, name: str, caller: Callable[[], str]) -> str:
        """Declare the part that changes. The caller allocates that, so it goes in the header."""
        body = re.sub(r"\b(real|mask|[A-Z]\w+State)\b(?= \w+[\[,;])", rf"{self._prefix}_\1", caller())
        self.states.append(f"typedef struct {{\n{body}}} {self._prefix}_{name}State;\n")
        return f"typedef {self._prefix}_{name}State {name}State;\n"

    def reserve(self, count: int) -> int:
        """Returns the place of so many reals."""
        self.memory += count
        return self.memory - count

    def reserve_filters(self, filters: Iterable[Any]) -> int:
        return self.reserve(sum((each.copies + each.states) * each.states for each in filters))

    def filled(self, source: Any, name: str) -> str:
        """The initialiser of one struct, or of an array of them from a list."""
        if isinstance(source, list):
            return _braced([self.filled(each, name) for each in source], always_tall=True)
        own = self._adapted[name](source) if name in self._adapted else {}
        values = ((f, own[f.name] if f.name in own else getattr(source, f.name)) for f in self._fixed[name])
        return _braced([f".{field.name} = {self._value(field, value)}" for field, value in values])

    def _value(self, field: Field, value: Any) -> str:
        kind = field.kind
        if kind in self._fixed:
            return f"(const {kind}[])" * field.pointer + self.filled(value, kind)
        if kind == "place":
            return str(self.reserve(np.size(value)))
        if field.pointer:
            items = [self._number(kind, each) for each in np.ravel(value).tolist()]
            return f"(const {kind}[]){initialiser(items, self._precision)}"
        return self._number(kind, value)

    def _number(self, kind: str, value: Any) -> str:
        if kind in _INTEGERS:
            return str(int(value))
        return mask(value) if kind == "mask" else real(value, self._precision if kind == "real" else kind)


def _braced(items: list[str], always_tall: bool = False) -> str:
    line = ", ".join(items)
    if len(line) < 100 and "\n" not in line and not always_tall:
        return f"{{{line}}}"
    return "{\n" + textwrap.indent(",\n".join(items), "    ") + "\n}"
