"""What the text in one cell means."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.names import is_unit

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
        "---",
        "----",
        "--.-",
        "—",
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
# The types of IEC 61131-3's literals for dates and times of day, and Siemens's DTL.
IEC_DATE = r"(?i)^(?:L?(?:DT|DATE_AND_TIME|D|DATE|TOD|TIME_OF_DAY)|DTL)#"
_IEC_SECONDS = {"d": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_IEC_PART = r"(\d+(?:\.\d+)?)([mun]s|[dhms])"
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(([ T_]|(, |-)(?=\d+:))[^;|\t]*)?"
    r"|\d{1,2}:\d\d(:\d\d)?([.,]\d[\d_]*)?( ?[AP]M)?"
    r"|((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(\d{1,2}[- ][a-z]{3}[- ]\d{2,4}[^;|\t]*"
    r"|(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]* +\d\d?,? (\d{4},? )?\d\d?:\d\d[^;|\t]*)",
    re.IGNORECASE,
)
_WORD = r"(?:[^\W\d_]|[%‰°℃℉])[\w%°/·*^().]{0,11}"
_UNIT = rf"{_WORD}(?: \(?{_WORD}){{0,2}}|1/\w+"
_QUANTITY = re.compile(rf"([+-]?[\d.,'’ ]*\d(?:[eE][+-]?\d+)?) ?({_UNIT})")
_NO_QUANTITY = re.compile(rf"([-—?#n][^\s\d%°]{{0,4}})(?: |(?=[%°]))({_UNIT})")
# A unit and what it refers to, as in deg C, % open, in H2O or bar(g).
_QUALIFIED = re.compile(
    r"(?i)(.+?)\.? ?\(?([acdfgk]|abs|gauge|open|closed|h2o|hg|w[cg]|rh|[ad]c|rms|celsius|fahrenheit)\)?"
)
TRUTHS = {"true": 1.0, "on": 1.0, "yes": 1.0, "wahr": 1.0, "false": 0.0, "off": 0.0, "no": 0.0, "falsch": 0.0}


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
    if "#" in text and (duration := _iec_duration(text)) is not None:
        return duration
    if ":" in text or (text[0].isalpha() and text[0] != "i"):  # a time or a word, as most that get here are
        return None
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, '’]" if decimal == "." else r"[. '’]", "", text)
    if decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    if _PLAIN.fullmatch(text):
        return float(text.replace("d", "e"))
    return (-math.inf if text[0] == "-" else math.inf) if _INFINITE.fullmatch(text) else None


def _iec_duration(text: str) -> float | None:
    """t#1m30s in seconds."""
    found = re.fullmatch(rf"l?t(?:ime)?#(-?)((?:{_IEC_PART})+)", text.replace("_", ""))
    if not found:
        return None
    seconds = sum(float(count) * _IEC_SECONDS[unit] for count, unit in re.findall(_IEC_PART, found[2]))
    return -seconds if found[1] else seconds


def is_missing(cell: str) -> bool:
    """A display that has no value may still show its unit, as in --- °C."""
    text = tidy(cell).lower()
    found = _NO_QUANTITY.fullmatch(text)
    return text in MISSING or bool(found and found[1] in MISSING and is_surely_unit(found[2]))


def is_surely_unit(text: str) -> bool:
    found = _QUALIFIED.fullmatch(text)
    if not found or is_unit(text):
        return is_unit(text)
    # Without a blank or a bracket, only a few are no ordinary word.
    joined = text[len(found[1])].isalpha() and not re.fullmatch(r"(?i)(m?bar|psi|kpa)[ag]|.+(h2o|hg)", text)
    return not joined and (is_unit(found[1]) or found[1].lower() in ("in", "inch", "degrees", "grad"))


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return (
        len(cell) < 400
        and ":" not in cell
        and not is_missing(cell)
        and (number(cell, ".") is not None or number(cell, ",") is not None)
    )


def is_date(cell: str) -> bool:
    text = re.sub(IEC_DATE, "", tidy(cell)) if "#" in cell else tidy(cell)
    return bool(_DATE_LIKE.fullmatch(text[:60])) and not is_number(cell)


def split_quantity(cell: str) -> tuple[str, str]:
    """ "60.5 °C" as its number and its unit. Any other cell has no unit.

    After a whole number the unit must be a known one, since 101TT or 3rd is more likely a name.
    """
    found = _QUANTITY.fullmatch(tidy(cell)) if len(cell) < 60 and ":" not in cell else None
    if (
        found
        and is_number(found[1])
        and not is_number(cell)
        and (re.search("[.,]", found[1]) or is_surely_unit(found[2]))
    ):
        return found[1], found[2]
    return cell, ""


def cell_unit(column: Sequence[str]) -> str:
    """The first unit in a column in which most numbers have one."""
    units = [split_quantity(cell)[1] for cell in column if not is_missing(cell)]
    return next(filter(None, units), "") if 2 * sum(map(bool, units)) >= len(units) else ""


def decimal_mark(source: str, cells: Iterable[str]) -> str:
    """The mark that these numbers use. 1,234 alone could be either, and is refused."""
    votes, doubtful = {".": 0, ",": 0}, ""
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark in votes if number(cell, mark) is not None]
            fits = fits or [mark for mark in votes if number(split_quantity(cell)[0], mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and "," in cell:
                doubtful = cell
    if doubtful and not any(votes.values()):
        raise LoopmarkError(
            f"{source}: the comma in {doubtful.strip()!r} may mark decimals or thousands. Say which mark "
            "is the decimal one, with --decimal ',' or --decimal '.'"
        )
    return "," if votes[","] > votes["."] else "."


class Unknowns:
    """What the user has said stands for no value."""

    def __init__(self, given: Sequence[str]) -> None:
        self._words = {tidy(word).casefold() for word in given}
        self._numbers = [value for word in given if (value := number(word, ".")) is not None]

    def names(self, cell: str) -> bool:
        return tidy(cell).casefold() in self._words

    def has_word(self, cell: str) -> bool:
        return "*" in self._words or self.names(cell)

    def has_number(self, value: float) -> bool:
        return value in self._numbers

    def blanked(self, values: Array) -> Array:
        if not self._numbers:
            return values
        with np.errstate(over="ignore"):
            both = [*self._numbers, *np.array(self._numbers, dtype=np.float32).tolist()]
        return np.where(np.isin(values, both), np.nan, values)
