"""Telling whether a user's function is still the one that it was."""

import contextlib
import hashlib
import inspect
import random
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from types import BuiltinMethodType, CellType, CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_Parts = Callable[[Any], list[Any]]


def code_digest(function: Any, thorough: bool = False) -> str:
    """Stands for its code, and for the values and the user's other code that it refers to.

    A `thorough` one also covers queues, and the numbers in a library's objects, such as a transfer function.
    Stored checkpoints have their attack's digest without those.
    """
    return _digest(function, _numbers if thorough else lambda _: [])


def state_digest(value: Any) -> str:
    """A thorough digest that also changes as a generator is drawn from, or a user's module is written to."""
    return _digest(value, lambda each: _numbers(each) + _hidden_state(each))


def _digest(value: Any, more: _Parts) -> str:
    digest = hashlib.sha256()
    for word in _words(value, {}, more):
        digest.update(word.encode(errors="replace") + b"\0")
    return digest.hexdigest()


def _words(value: Any, seen: dict[int, Any], more: _Parts) -> Iterator[str]:
    if value is None or isinstance(value, int | float | complex | str | bytes | range | Path | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted(code_digest(item) for item in value)
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that no other takes its id
        yield type(value).__qualname__
        for part in _parts(value) + more(value):
            yield from _words(part, seen, more)


def _numbers(value: Any) -> list[Any]:
    if isinstance(value, deque):
        return list(value)
    if isinstance(value, np.ndarray):  # of objects, as a transfer matrix has its polynomials
        return list(value.flat)
    if isinstance(value, type | ModuleType):
        return []
    return [each for each in getattr(value, "__dict__", {}).values() if isinstance(each, float | np.ndarray)]


def _hidden_state(value: Any) -> list[Any]:
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    if isinstance(value, np.random.RandomState):
        return [value.get_state(legacy=False)]
    if type(value) is random.Random:
        return [value.getstate()]
    if isinstance(value, GeneratorType):
        return [value.gi_frame.f_lasti, dict(value.gi_frame.f_locals)] if value.gi_frame else []
    if isinstance(value, ModuleType):
        own = list(vars(value).items()) if is_users_module(value) else []
        return [item for item in own if item[0][:2] != "__"]
    if isinstance(value, BuiltinMethodType):
        return [getattr(value, "__self__", None)]
    if isinstance(value, Iterator):
        with contextlib.suppress(TypeError):  # an open file does not tell where it is
            return list(value.__reduce__()[1:])
    if is_users_class(type(value)):
        return [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return []


def cell_contents(cells: Iterable[CellType]) -> list[Any]:
    """The values of a closure's variables, without those that have none yet."""
    found = []
    for cell in cells:
        with contextlib.suppress(ValueError):
            found.append(cell.cell_contents)
    return found


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, FunctionType):
        cells = cell_contents(value.__closure__ or ())
        if value.__code__.co_filename.startswith(_INSTALLED):
            return [value.__qualname__, [cell for cell in cells if callable(cell)]]
        used = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", None) or ""
        own = file.endswith(".py") and not file.startswith(_INSTALLED) and Path(file).exists()
        return [Path(file).read_bytes() if own else value.__name__]
    if isinstance(value, type):
        own = [item for base in value.__mro__ if is_users_class(base) for item in vars(base).items()]
        return [value.__qualname__, [item for item in own if item[0][:2] != "__" or callable(item[1])]]
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    if is_users_class(type(value)) or type(value).__name__ == "SimpleNamespace":
        return [type(value), getattr(value, "__dict__", None)]
    return [getattr(value, "__wrapped__", None)]


def _names(code: CodeType) -> list[str]:
    inner = [
        name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)
    ]
    return [*code.co_names, *inner]


def is_users_class(kind: type) -> bool:
    try:
        return not inspect.getfile(kind).startswith(_INSTALLED) and not kind.__module__.startswith("loopmark")
    except (TypeError, OSError):  # built in, or defined where there is no file
        return kind.__module__ in ("__main__", "<run_path>")


def is_users_module(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None) or ""
    ours = module.__name__.partition(".")[0] == "loopmark"
    return module.__name__ == "__main__" or (
        file.endswith(".py") and not file.startswith(_INSTALLED) and not ours
    )
