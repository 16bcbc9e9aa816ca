"""Compiling kernels in a second process, since Numba uses one core. The cache hands them over."""

import atexit
import gc
import importlib
import os
import subprocess
import sys
import threading
import typing
from contextlib import suppress
from pathlib import Path
from typing import Any

from loopmark.native.cache import CheckedCache
from loopmark.native.struct import field_type
from loopmark.workers import usable_cores

_PATIENCE = 60.0  # seconds
_asked: set[Any] = set()
_helpers: list["subprocess.Popen[bytes]"] = []
_turn = threading.Lock()


def compile_as_annotated(kernel: Any) -> None:
    hints = typing.get_type_hints(kernel.py_func, include_extras=True)
    kernel.compile(tuple(field_type(each) for name, each in hints.items() if name != "return"))


def begin(*kernels: Any) -> None:
    """Start on those that the cache lacks. If that fails or is cut short, their first use compiles them."""
    with _turn:
        wanted = [each for each in kernels if each not in _asked and not each.overloads]
        _asked.update(kernels)
        names = [
            f"{each.__module__}:{each.__name__}"
            for each in wanted
            if isinstance(each._cache, CheckedCache) and each._cache.is_empty()
        ]
        if names and usable_cores() > 1 and Path(sys.executable or "").name.lower().startswith("python"):
            start = (
                f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _serve; _serve({names!r})"
            )
            streams: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            with suppress(OSError):
                _helpers.append(subprocess.Popen([sys.executable, "-c", start], **streams))


def wait() -> None:
    for helper in _helpers:
        with suppress(subprocess.TimeoutExpired):
            helper.wait(_PATIENCE)
    _stop()


@atexit.register
def _stop() -> None:
    for helper in _helpers:
        helper.kill()
        helper.wait()


def _serve(names: list[str]) -> None:
    gc.disable()
    for module, name in (each.split(":") for each in names):
        compile_as_annotated(getattr(importlib.import_module(module), name))
    os._exit(0)
