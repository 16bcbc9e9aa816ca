"""Using Polars in a forked process, where its threads are gone and it would wait for them for ever."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import loopmark

Result = TypeVar("Result")

_FORKED_WITHOUT_EXEC = 0x40  # among the flags in /proc/self/stat
_helpers: dict[int, "_Helper | None"] = {}  # by process; None where Polars works


class _Helper:
    """A fresh Python that runs functions for this one, and ends when this one does."""

    def __init__(self) -> None:
        start = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _serve; _serve()"
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._turn = threading.Lock()

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        with self._turn:
            try:
                pickle.dump((function, arguments), self._process.stdin)
                self._process.stdin.flush()
                failed, result = pickle.load(self._process.stdout)
            except BaseException:  # an answer that was left half read must not pass for the next
                self._process.kill()
                _helpers[os.getpid()] = _Helper()
                raise
        if failed:
            raise result
        return result


def _serve() -> None:
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer = False, function(*arguments)
            except Exception as error:
                answer = True, error
            pickle.dump(answer, sys.stdout.buffer)
            sys.stdout.buffer.flush()


def polars_may_hang() -> bool:
    """Whether this process may have inherited a Polars that was running."""
    if "polars" not in sys.modules or _helpers.get(os.getpid(), True) is None:
        return False
    with suppress(OSError, ValueError, IndexError):
        if int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]) & _FORKED_WITHOUT_EXEC:
            return True
    parent = getattr(sys.modules.get("multiprocessing"), "parent_process", lambda: None)()
    by_fork = parent is not None and sys.modules["multiprocessing"].get_start_method(True) != "spawn"
    return by_fork or os.getpid() != loopmark._IMPORTED_IN


def with_polars(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function that uses Polars. Nothing of Polars may go in or come out."""
    if os.getpid() not in _helpers:
        _helpers[os.getpid()] = _Helper() if polars_may_hang() else None
    helper = _helpers[os.getpid()]
    return helper.call(function, arguments) if helper else function(*arguments)
