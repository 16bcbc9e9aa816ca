"""Copying a user's callable together with its state.

`copy.deepcopy` shares a function, and so its closure and its globals. Here a function is rebuilt around
copies of both. Classes and modules are still shared, and a copy can tell if state was kept in those.
"""

import dis
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from loopmark.design.compiled import CompiledDesign
from loopmark.simulation.code_digest import cell_contents, is_users_class, is_users_module, state_digest

_GLOBAL = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME")


class NotCopyable(Exception):
    """Its message is the reason."""


class Copy:
    """`function` is the copy."""

    def __init__(self, original: Callable[..., Any]) -> None:
        file = io.BytesIO()
        writer = _Writer(file)
        try:
            writer.dump(original)
            self.function: Callable[..., Any] = _Reader(file.getvalue(), writer.shared).load()
        except Exception as error:  # any object's own __reduce__ may refuse, in its own way
            raise NotCopyable(str(error).replace("pickle", "copy").rstrip(".")) from error
        shared = list(writer.shared.values())
        self._classes = [each for each in shared if isinstance(each, type) and is_users_class(each)]
        self._modules = [each for each in shared if isinstance(each, ModuleType) and is_users_module(each)]
        # A shared method goes on reading the original of a global that the copy has its own of.
        self._doubled = [
            (namespace, name)
            for method in _methods(self._classes)
            if (namespace := writer.namespaces.get(id(method.__globals__)))
            for name in _global_names(method.__code__)
        ]
        self._digest = self._shared_state()

    def _shared_state(self) -> str:
        doubled = [namespace.get(name) for namespace, name in self._doubled]
        return state_digest([self._classes, self._modules, doubled])

    def check_apart(self) -> None:
        """Raise if the copy or the original has since changed something that the two share."""
        if self._shared_state() != self._digest:
            raise NotCopyable("it keeps state in a class, in a module, or in a global that a method uses")


class _Writer(pickle.Pickler):
    """Pickling finds all that an object holds, and keeps which of those are one and the same."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: dict[int, Any] = {}
        self.namespaces: dict[int, dict[str, Any]] = {}  # the copy's globals, by the id of the original's

    def persistent_id(self, value: Any) -> int | None:
        if id(value) not in self.shared and not _is_shared(value):
            return None
        self.shared[id(value)] = value
        return id(value)

    def reducer_override(self, value: Any) -> Any:
        """Each is made empty and then filled, since it may refer to itself."""
        if isinstance(value, MethodType):
            return MethodType, (value.__func__, value.__self__)
        if isinstance(value, CellType):
            return CellType, (), cell_contents([value]), None, None, _fill_cell
        if not isinstance(value, FunctionType):
            return NotImplemented
        namespace, used = value.__globals__, {}
        if _in_library(value):  # it knows its own constants by their identity
            self.shared.update({id(each): each for each in list(namespace.values())})
        else:
            used = {name: namespace[name] for name in _global_names(value.__code__) if name in namespace}
            namespace = self.namespaces.setdefault(id(namespace), dict(namespace))
        self.shared[id(namespace)] = namespace
        parts = value.__code__, namespace, value.__name__, None, value.__closure__
        state = used, value.__defaults__, value.__kwdefaults__, vars(value)
        return FunctionType, parts, state, None, None, _fill_function


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, shared: dict[int, Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def persistent_load(self, key: int) -> Any:
        return self._shared[key]


def _fill_cell(cell: CellType, contents: list[Any]) -> None:
    if contents:
        cell.cell_contents = contents[0]


def _fill_function(function: FunctionType, state: tuple[Any, ...]) -> None:
    used, function.__defaults__, function.__kwdefaults__, attributes = state
    function.__globals__.update(used)
    vars(function).update(attributes)


def _is_shared(value: Any) -> bool:
    if isinstance(value, FunctionType):  # a library's inner function may close over the user's state
        return (_in_library(value) and not value.__closure__) or _is_exported(value)
    if isinstance(value, type | ModuleType | CodeType | CompiledDesign) or type(value) is object:
        return True
    # Such as a function that a library has compiled, or whose results it caches.
    wraps = callable(value) and not isinstance(value, MethodType) and hasattr(value, "__wrapped__")
    return wraps and not is_users_class(type(value))


def _in_library(function: FunctionType) -> bool:
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    return module is not None and vars(module) is function.__globals__ and not is_users_module(module)


def _is_exported(function: FunctionType) -> bool:
    """Whether a library offers it by name, as it does one that it has decorated."""
    module = sys.modules.get(function.__module__)
    if module is None or is_users_module(module):
        return False
    return vars(module).get(function.__name__) is function


def _methods(classes: list[type]) -> list[FunctionType]:
    bases = [base for each in classes for base in each.__mro__ if is_users_class(base)]
    return [member for base in bases for member in vars(base).values() if isinstance(member, FunctionType)]


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname in _GLOBAL)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
