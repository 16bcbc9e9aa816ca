"""Talking to the terminal: results on standard output, everything else on standard error."""

import functools
import json
import math
import os
import re
import signal
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from loopmark.cli.waiting import line
from loopmark.errors import LoopmarkError

ALARM, FAILURE, INCONCLUSIVE = 1, 2, 3


def say(text: str = "", *, error: bool = False) -> None:
    """Print text that may quote a user's file, whose control characters must not reach the terminal."""
    safe = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    with line.hidden(until_told=not error):
        print(safe, file=sys.stderr if error else sys.stdout, flush=True)


def warn(text: str) -> None:
    say(f"note: {text}", error=True)


def table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
        say("  " + "  ".join(padded).rstrip())


def _width(text: str) -> int:
    return sum(
        1 + (unicodedata.east_asian_width(each) in "WF") - bool(unicodedata.combining(each)) for each in text
    )


def _plain(value: Any) -> Any:
    """JSON has no arrays of NumPy's, no NaN and no infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def emit(document: Any) -> None:
    with line.hidden(until_told=True):
        print(json.dumps(_plain(document)), flush=True)


def check_output(path: Path | None, *inputs: Path | None) -> None:
    """Before any long work: refuse an output that would replace an input, or that has no folder."""
    if path is None:
        return
    if not path.absolute().parent.is_dir():
        raise LoopmarkError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise LoopmarkError(f"{path} is also an input, and writing it would lose it. Choose another name.")


@functools.cache
def announce_compiling() -> None:
    from loopmark.native.jit import on_first_compile

    on_first_compile(
        lambda: say("Compiling for this machine, for some seconds. The result is kept.", error=True)
    )


@contextmanager
def progress_bar(label: str, logged: bool = False) -> Iterator[Callable[[float], None]]:
    """Where there is no terminal, a `logged` one prints a line at each tenth."""
    tenths = 0

    def advance(done: float) -> None:
        nonlocal tenths
        line.show(label, done)
        if logged and not sys.stderr.isatty() and int(10 * done) > tenths:
            tenths = int(10 * done)
            say(f"{label}: {done:.0%}", error=True)

    line.show(label, 0.0)
    line.held = True
    try:
        yield advance
    finally:
        line.held = False


@contextmanager
def _interruptible() -> Iterator[None]:
    """Being told to end is the same as Ctrl-C, so that files that are half written are removed."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    numbers *= threading.current_thread() is threading.main_thread()
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            if signal.getsignal(number) == signal.default_int_handler:
                signal.signal(number, signal.SIG_DFL)


def guarded(command: Callable[..., int | None]) -> Callable[..., None]:
    """Exit with the command's status. Any failure is one message and status 2, never 1, which is an alarm."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with _interruptible(), line.running():
                status = command(**arguments) or 0
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = FAILURE
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("LOOPMARK_TRACEBACK"):
                import traceback

                traceback.print_exc()
            message, status = explain(error), FAILURE
            say(f"error: {message}", error=True)
            if arguments.get("as_json") and command.__name__ not in ("watch", "protect"):
                emit({"error": message})
        raise typer.Exit(status)

    return run


def explain(error: BaseException) -> str:
    if isinstance(error, LoopmarkError | OSError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted before the work was finished."
    if isinstance(error, MemoryError):
        return "There is not enough memory for this. Use a smaller model, or fewer samples or runs."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a bug in loopmark; LOOPMARK_TRACEBACK=1 "
        f"shows where."
    )
