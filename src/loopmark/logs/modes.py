"""A mode column as 1 in manual and 0 in automatic, however the controller words it.

`--automatic VALUE` replaces the built-in words. Each value that it names is automatic, and all others are
manual. It is needed for any other word, for numbered modes, and for a column that is 1 in automatic. Such a
column is refused without it, if its name or the logged watermark shows the opposite sense.
"""

import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.table import Reading, Table, Words

# Foundation Fieldbus's modes, and those of common controllers. In the manual ones, something other than the
# controller sets the output.
_AUTOMATIC = re.compile(r"aut(o|omatic|omatik|omatique|omatico)?|[rb]?casc?|cascade|kaskade|ratio|closed")
_MANUAL = re.compile(r"i?man(u|ual|uell?)?|hand(betrieb)?|oos|rout|trk|track(ing)?|override|open")
_SHORT = {"a": False, "c": False, "rc": False} | dict.fromkeys(
    ("m", "im", "lo", "os", "ro", "outofservice", "remoteoutput"), True
)
_FILLERS = re.compile(
    r"mode|pid|e|p|ctrl|control|loop|in|remote|local|prog(ram)?|oper(ator)?|initiali[sz]ation"
)
_NEGATION = re.compile(r"not?|non|off|disabled?|inactive")
_EVIDENCE = 16  # rows


def _parts(text: str) -> list[str]:
    """The words in AUTO_MODE or bAutoMode."""
    return [part.lower() for part in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)]


def is_manual(word: str) -> bool | None:
    """`None` for a word that is no mode. Of two, as in Yokogawa's AUT IMAN, the manual one counts."""
    whole = re.sub(r"[^a-z]", "", word.lower())
    if whole in _SHORT:
        return _SHORT[whole]
    for parts in ([whole], [part for part in _parts(word) if not _FILLERS.fullmatch(part)]):
        if parts and all(_MANUAL.fullmatch(part) or _AUTOMATIC.fullmatch(part) for part in parts):
            return any(map(_MANUAL.fullmatch, parts))
    return None


def _title_means_manual(title: str) -> bool | None:
    parts = _parts(re.split(r"[./\\]", title)[-1])
    manual, automatic = (
        any(re.fullmatch(each, part) for part in parts) for each in ("man(ual)?|hand", "auto(matic)?")
    )
    return None if manual == automatic or any(map(_NEGATION.fullmatch, parts)) else manual


def _key(value: str) -> str:
    """1, 1.0 and True are one value."""
    number = cells.TRUTHS.get(value.strip().lower(), cells.number(value, "."))
    return value.strip().casefold() if number is None else f"{number + 0:.15g}"


class Modes:
    def __init__(self, source: str, title: str, reading: Reading) -> None:
        self._where, self._title = f"{source}, column {title}", _title_means_manual(title)
        self._given, self._unknowns = set(map(_key, reading.automatic)), cells.Unknowns(reading.missing)
        self._named: dict[str, bool] = {}  # the words seen that name a mode

    def __call__(self, numbers: Array, codes: Array, words: Words) -> Array:
        seen: dict[str, int] = {}
        places = words.labels(numbers, codes, seen).astype(int)
        return self._values(list(seen), places)

    def of_numbers(self, numbers: Array) -> Array:
        return self(numbers, np.zeros(len(numbers)), Words())

    def of_words(self, words: NDArray[np.str_]) -> Array:
        seen, places = np.unique(words, return_inverse=True)
        return self._values(seen.tolist(), places)

    def _values(self, seen: Sequence[str], places: NDArray[np.intp]) -> Array:
        self._named |= {word: manual for word in seen if (manual := is_manual(word)) is not None}
        return np.array([*map(self._value, seen), np.nan], dtype=float)[places]

    def _value(self, value: str) -> float:
        key = _key(value)
        if self._unknowns.names(value) or not value:
            return np.nan
        if self._given:
            return key not in self._given
        if value in self._named:
            return self._named[value]
        switch = value.lower() in ("on", "off")
        if switch and self._named and key == "0":  # a controller that is off, beside AUTO and MAN
            return True
        if cells.is_number(key) and not self._named and not (switch and self._title is None):
            if self._title is False:
                raise LoopmarkError(
                    f"{self._where} has the opposite sense, by its name: a mode column is read as 0 in "
                    "automatic. If it is 1 or true in automatic, give --automatic 1. If it is 0, give "
                    "--automatic 0."
                )
            return key != "0"
        if self._unknowns.has_word(value):
            return np.nan
        known = [f"--automatic {shlex.quote(word)}" for word, manual in self._named.items() if not manual]
        example = f", as in {' '.join(known)}" if known else " with --automatic"
        raise LoopmarkError(
            f"{self._where}: the mode {value[:40]!r} could be manual or automatic. Name every mode in which "
            f"the controller is in charge{example}. The others are then manual."
        )


class SenseCheck:
    """The watermark is off in manual. A mode column that says otherwise would have the wrong rows checked."""

    def __init__(self, table: Table) -> None:
        assert table.mode is not None
        self._where = f"{table.source}, column {table.columns[table.mode].title}"
        self._rows = np.zeros((2, 2), dtype=int)  # by whether in manual, and whether the watermark is on

    def add(self, manual: Array, watermark: Array) -> None:
        known = ~np.isnan(manual + watermark)
        kinds = 2 * (manual[known] != 0) + (watermark[known] != 0)
        self._rows += np.bincount(kinds, minlength=4).reshape(2, 2)
        if min(self._rows[0, 0], self._rows[1, 1]) >= _EVIDENCE + 10 * (self._rows[0, 1] + self._rows[1, 0]):
            raise LoopmarkError(
                f"{self._where} has the opposite sense: the watermark is on where it was read as manual, "
                "and off elsewhere. Give its value in automatic, as in --automatic 1."
            )

    def notes(self) -> Iterator[str]:
        if not self._rows[0].any() and self._rows[1, 1] >= _EVIDENCE:
            yield (
                f"{self._where} was read as manual in every row, although the watermark is on. Give its "
                "value in automatic with --automatic."
            )
