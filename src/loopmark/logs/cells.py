"""What the text in one cell means."""

import math
import re
import shlex
from collections.abc import Iterable, Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError

MISSING = frozenset(
    (
        "",
        "nan",
        "-nan",
        "+nan",
        "-nan(ind)",
        "na",
        "n/a",
        "#n/a",
        "#nv",
        "<na>",
        "null",
        "none",
        "-",
        "--",
        "?",
        "1.#qnan",
        "-1.#ind",
    )
)
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞|1\.#inf)")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_UNUSUAL = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None}
)
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T_].*)?|\d{1,2}:\d\d(:\d\d)?([.,]\d+)?( ?[AP]M)?"
    r"|\d{1,2}[- ][A-Za-z]{3}[- ]\d{2,4}.*"
)


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_UNUSUAL)).strip()


def number(cell: str, decimal: str) -> float | None:
    """The value, NaN for a missing one, or `None` if the cell is not a number."""
    if decimal == "." and cell.isascii() and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = tidy(cell).lower().removeprefix("'")
    if text in MISSING:
        return math.nan
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, '’]" if decimal == "." else r"[. '’]", "", text)
    if decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    if _PLAIN.fullmatch(text):
        return float(text.replace("d", "e"))
    return (-math.inf if text[0] == "-" else math.inf) if _INFINITE.fullmatch(text) else None


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return (
        len(cell) < 400
        and not is_missing(cell)
        and (number(cell, ".") is not None or number(cell, ",") is not None)
    )


def is_date(cell: str) -> bool:
    return bool(_DATE_LIKE.fullmatch(tidy(cell)[:60])) and not is_number(cell)


def decimal_mark(source: str, cells: Iterable[str]) -> str:
    """The mark that these numbers use. 1,234 alone could be either, and is refused."""
    votes, doubtful = {".": 0, ",": 0}, ""
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark in votes if number(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and "," in cell:
                doubtful = cell
    if doubtful and not any(votes.values()):
        raise LoopmarkError(
            f"{source}: the comma in {doubtful.strip()!r} may mark decimals or thousands. Say which mark "
            f"is the "
            "decimal one, with --decimal , or --decimal ."
        )
    return "," if votes[","] > votes["."] else "."


class Unknowns:
    """What the user has said stands for no value."""

    def __init__(self, given: Sequence[str]) -> None:
        self._words = {tidy(word).casefold() for word in given}
        self._numbers = [value for word in given if (value := number(word, ".")) is not None]

    def has_word(self, cell: str) -> bool:
        return "*" in self._words or tidy(cell).casefold() in self._words

    def blanked(self, values: Array) -> Array:
        if not self._numbers:
            return values
        with np.errstate(over="ignore"):
            both = [*self._numbers, *np.array(self._numbers, dtype=np.float32).tolist()]
        return np.where(np.isin(values, both), np.nan, values)


def not_a_number(place: str, word: str) -> LoopmarkError:
    word = tidy(word)[:40]
    return LoopmarkError(
        f"{place}: {word!r} is not a number. Correct it, or if it stands for no value, give --missing "
        f"{shlex.quote(word)}. With --missing '*' every word does."
    )
