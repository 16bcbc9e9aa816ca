"""The one exception that bad input raises, and helpers that word it."""

import difflib
import importlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType


class LoopmarkError(ValueError):
    """Bad input. The message names the cause and, where there is one, the cure."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or lists them all."""
    by_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_case, n=1)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    shown = list(by_case.values())
    return f"The choices are: {', '.join(shown[:30])}{', ...' if len(shown) > 30 else ''}."


def listed(items: Sequence[str], most: int = 4) -> str:
    """As in "a, b and c". Beyond `most`, the last ones are only counted."""
    items = items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


@contextmanager
def reading_as(kind: str, path: object, cure: str) -> Iterator[None]:
    """Other libraries' readers have many exceptions for a damaged file. This words them all alike."""
    try:
        yield
    except LoopmarkError:
        raise
    except Exception as error:
        raise LoopmarkError(f"{path} is not a readable {kind} ({error}). {cure}") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LoopmarkError(
            f"This needs the package {module.split('.')[0]!r}. Install loopmark with its {extra!r} extra: "
            f'pip install ".[{extra}]" in the checkout.'
        ) from error
