"""Saying where an exception arose in the user's own code."""

import sysconfig
import traceback
from pathlib import Path

_NOT_THEIRS = (
    str(Path(__file__).parent.parent),
    "<frozen",
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


def raised(error: BaseException) -> str:
    """The exception, and the innermost line of the user's that led to it."""
    what = f"{type(error).__name__}: {error}".rstrip(":. ")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_NOT_THEIRS)]
    if not own:
        return f"{what}."
    frame = own[-1]
    line = f"\n    {frame.line}" if frame.line else ""
    return f"{what}.\n  It came from {frame.filename}, line {frame.lineno}, in {frame.name}{line}"
