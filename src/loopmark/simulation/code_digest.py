"""Telling whether a user's function is still the one that it was."""

import hashlib
import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def code_digest(function: Any) -> str:
    """Stands for its code, and for the values and the user's other code that it refers to."""
    digest = hashlib.sha256()
    for word in _words(function, {}):
        digest.update(word.encode(errors="replace") + b"\0")
    return digest.hexdigest()


def _words(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, int | float | complex | str | bytes | range | Path | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted(code_digest(item) for item in value)
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that no other takes its id
        yield type(value).__qualname__
        for part in _parts(value):
            yield from _words(part, seen)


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
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if value.__code__.co_filename.startswith(_INSTALLED):
            return [value.__qualname__, [cell for cell in cells if callable(cell)]]
        used = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", None) or ""
        own = file.endswith(".py") and not file.startswith(_INSTALLED) and Path(file).exists()
        return [Path(file).read_bytes() if own else value.__name__]
    if isinstance(value, type):
        own = [item for base in value.__mro__ if _is_users(base) for item in vars(base).items()]
        return [value.__qualname__, [item for item in own if item[0][:2] != "__" or callable(item[1])]]
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    if _is_users(type(value)) or type(value).__name__ == "SimpleNamespace":
        return [type(value), getattr(value, "__dict__", None)]
    return [getattr(value, "__wrapped__", None)]


def _names(code: CodeType) -> list[str]:
    inner = [
        name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)
    ]
    return [*code.co_names, *inner]


def _is_users(kind: type) -> bool:
    try:
        return not inspect.getfile(kind).startswith(_INSTALLED) and not kind.__module__.startswith("loopmark")
    except (TypeError, OSError):  # built in, or defined where there is no file
        return kind.__module__ in ("__main__", "<run_path>")
