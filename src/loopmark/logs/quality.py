"""Which values a historian or an OPC server marks as not to be trusted.

Good words are `Good…`, `OK`, `true`, `valid` and `normal`. Good numbers are 192 and up among OPC DA's
codes, 1 under `Valid`, and otherwise 0 and OPC UA's good codes. A column such as `level_status` may
describe the process instead, so it rejects a value only with a word or code that is plainly bad.
"""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.logs.modes import is_manual
from loopmark.logs.names import is_time, matches, plain
from loopmark.logs.table import DATE, Reading, Table, listed

_ONE_IS_GOOD = r"validity|(?:is_?)?(?:valid|good)"
_ONE_IS_BAD = r"(?:is_?)?(?:bad|invalid|questionable)"
_QUALITY = rf"(?:opc_?|data_?)?quality(?:_?(?:code|flag))?|qualität|qual|qlty|qc|{_ONE_IS_GOOD}|{_ONE_IS_BAD}"
# pump_status may say whether a pump runs, and i_q may be a current. These need OPC's terms or --good.
_PERHAPS = r"status(?:_?code)?|state|q|flag"
_GOOD = re.compile(r"(?i)[\W\d]*(good|ok|true|yes|valid|normal|gut).*")
_BAD = re.compile(r"(?i)[\W\d]*(bad|uncertain|questionable|invalid).*")
_FALSE = re.compile(r"(?i)false|no")
_MOST = 200  # different qualities. A column with more is a measurement
_NAME_THEM = "name every good one with --good"
CURE = f"If such a quality is a good one, {_NAME_THEM}."


def _code(quality: str) -> int | None:
    """OPC UA's codes have 32 bits, and some exports give them a sign."""
    if found := re.fullmatch(r"(?i)(?:0x|16#|&h)([\da-f]{1,8})", quality):
        return int(found[1], 16)
    return int(quality) % 2**32 if re.fullmatch(r"-?\d{1,10}", quality) else None


def _is_good_in_opc_da(code: int) -> bool:
    """The upper byte is the vendor's."""
    return code < 2**16 and (192 <= code % 256 <= 195 or 216 <= code % 256 <= 219)


def bad_qualities(title: str, counts: Mapping[str, int], given: Sequence[str]) -> set[str] | None:
    """Of those that a column has. Its numbers tell which convention it follows; `None` if they do not."""
    if given:
        good = {"*"} & set(given) or {each.casefold() for each in given} | ({*map(_code, given)} - {None})
        return {each for each in counts if not good & {"*", each.casefold(), _code(each)}}
    codes = {each: code for each in counts if (code := _code(each)) is not None}
    if re.fullmatch(_ONE_IS_BAD, title):
        return {each for each in counts if codes.get(each) != 0 and not _FALSE.fullmatch(each)}
    bad = {each for each in counts if each not in codes and not _GOOD.fullmatch(plain(each))}
    if len(counts) == 1 and not any(_BAD.fullmatch(each) or _FALSE.fullmatch(each) for each in bad):
        bad = set()
    if any(map(_is_good_in_opc_da, codes.values())):
        return bad | {each for each, code in codes.items() if code % 256 < 192}
    if re.fullmatch(_ONE_IS_GOOD, title):
        return bad | {each for each, code in codes.items() if code != 1}
    # OPC UA's good codes have neither of the top two bits, and Wonderware's is 0.
    small = {each: counts[each] for each, code in codes.items() if 0 < code < 2**16 and len(counts) > 1}
    if sum(small.values()) > sum(counts[each] for each, code in codes.items() if not code):
        return None
    return bad | set(small) | {each for each, code in codes.items() if code >= 2**30}


def undecided(where: str, counts: Mapping[str, int]) -> str:
    usual = [each for each, _ in Counter(counts).most_common()]
    return (
        f"{where} has the qualities {listed(usual)}, and does not show which are good. Name them, as in "
        f"--good {usual[0]}, or give --good '*' to use every value."
    )


def with_qualities(table: Table, reading: Reading) -> Table:
    """Finds `level_quality`, a `Quality` column after each value, or one for the whole row."""
    if table.streams or not table.has_header:
        return table
    names = [_words(column.title) for column in table.columns]
    parts = {j: found for j, name in enumerate(names) if (found := _split(name))}
    for name in reading.expected if parts else ():
        for j in matches(table.columns, name)[:1]:
            parts.pop(j, None)
    if not parts:
        return table
    values = [
        j
        for j, each in enumerate(table.columns)
        if j not in parts and each.kind != DATE and not is_time(each.name)
    ]
    by_stem = defaultdict(list)
    for j in values:
        for name in {names[j], _words(table.columns[j].name)}:
            by_stem[re.sub(r"_(value|val|pv)$", "", name)].append(j)
            by_stem[name].append(j)
    bare = Counter(word for stem, word in parts.values() if not stem)
    # The surest name comes last, and a signal's own column after one for the row.
    for q, (stem, word) in sorted(parts.items(), key=lambda item: (bool(item[1][0]), _is_sure(*item[1]))):
        rated = by_stem[stem] if stem else values if bare[word] == 1 else [j for j in values if j == q - 1]
        for j in rated:
            if table.columns[j].length == table.columns[q].length:
                table.columns[j] = replace(table.columns[j], quality=q)
    return table


def note_if_unrated(table: Table, used: Iterable[int], reading: Reading) -> None:
    rated = table.reads_qualities or any(table.columns[j].quality not in (None, table.mode) for j in used)
    if reading.good and "*" not in reading.good and not rated:
        table.note(
            "--good was not applied, because no column of qualities was found for the signals. Such a column "
            "is called Quality or Status, alone or after its signal's name."
        )


def names_a_quality(title: str) -> bool:
    found = _split(_words(title))
    return found is not None and _is_sure(*found)


def _words(title: str) -> str:
    return re.sub(r"[\W_]+", "_", plain(re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", "_", title))).strip("_")


def _split(name: str) -> tuple[str, str] | None:
    """The signal that a column of qualities names, if any, and its word for quality."""
    word = f"{_QUALITY}|{_PERHAPS}"
    if found := re.fullmatch(rf"({word})(?:_\d+)?", name):  # pandas numbers a repeated name
        return "", found[1]
    if found := re.fullmatch(rf"(.+?)_({word})", name):
        return found[1], found[2]
    return (found[2], found[1]) if (found := re.fullmatch(rf"({word})_(.+)", name)) else None


def _is_sure(stem: str, word: str) -> bool:
    """A column called just `quality` may be the product's."""
    return bool(re.fullmatch(_QUALITY if stem else _ONE_IS_GOOD, word))


class Rating:
    """One column of qualities in a wide table, chunk after chunk."""

    def __init__(self, table: Table, column: int, reading: Reading) -> None:
        self._table, self._column, self._reading = table, column, reading
        self._title = table.columns[column].title
        self._where = f"{table.source}, column {self._title}"
        stem, self._word = _split(_words(self._title)) or ("", "")
        others = {each.quality for each in table.columns} - {column, table.mode}
        self._rivals = [table.columns[j].title for j in others if j is not None]
        meant = bool(reading.good) and bool(re.fullmatch(_QUALITY, self._word) or not self._rivals)
        self._sure = _is_sure(stem, self._word) or meant
        self._binary = bool(re.fullmatch("good|bad", self._word))  # or else it may count a line's products
        self._counts: Counter[str] = Counter()
        self._bad: set[str] = set()
        self._mentioned: set[str] = set()
        self._measured = False  # the column has turned out to be no quality

    def rejects(self, numbers: Array, codes: Array) -> NDArray[np.bool_]:
        self._measured |= bool((numbers > np.floor(numbers)).any() or (self._binary and (numbers > 1).any()))
        if self._measured or self._column == self._table.mode:
            return self._nothing(len(numbers))
        seen: dict[str, int] = {}
        places = self._table.words[self._column].labels(numbers, codes, seen).astype(int)
        passed = self._counts.keys() - self._bad
        self._counts.update(dict(zip(seen, np.bincount(places + 1)[1:].tolist(), strict=False)))
        self._measured = len(self._counts) > _MOST
        if self._measured:
            return self._nothing(len(numbers))
        self._sure = self._sure or self._has_a_named_value()
        bad = self._judged()
        if bad and bad & passed and self._reading.good:
            self._table.refuse(
                f"{self._where} begins with no good value, so it was at first not taken for a quality, and "
                f"values marked {listed(sorted(bad & passed))} were used. Put Quality in its name.",
                self._reading,
            )
        elif bad is None or bad & passed:
            self._table.refuse(undecided(self._where, self._counts), self._reading)
        self._bad = bad or set()
        for quality in sorted(self._bad & seen.keys())[:6]:
            self._table.note(f"Values count as missing where {self._title} is {quality}. {CURE}")
        self._mention_unknown_words()
        return np.array([*(quality in self._bad for quality in seen), False])[places]

    def finish(self) -> None:
        """At the end of a file, in which the only column of qualities may have rejected everything."""
        if self._reading.good and not self._rivals and self._counts and self._counts.keys() == self._bad:
            self._table.refuse(
                f"{self._where} has only {listed(list(self._counts))}, and none of the values that --good "
                "names, so every value that it rates is missing. Correct --good, or leave it out.",
                self._reading,
            )

    def _nothing(self, rows: int) -> NDArray[np.bool_]:
        if self._measured and set(self._reading.good) - {"*"}:
            self._table.note(f"--good was not applied to {self._title}, which holds measurements.")
        return np.zeros(rows, dtype=bool)

    def _has_a_named_value(self) -> bool:
        """Any status may be 0 or 1, so a number counts only if no other column is surely a quality."""
        named = self._counts.keys() - (bad_qualities(self._word, self._counts, self._reading.good) or set())
        numbers_count = not any(map(names_a_quality, self._rivals))
        return bool(self._reading.good) and any(numbers_count or _code(each) is None for each in named)

    def _mention_unknown_words(self) -> None:
        """In a column that may describe the process, the values beside them are used."""
        if self._sure or len(self._mentioned) >= 6:
            return
        if self._reading.good:
            if self._counts and not self._mentioned and not any(map(names_a_quality, self._rivals)):
                self._mentioned = set(self._counts)
                self._table.note(f"--good was not applied to {self._title}, which has none of its values.")
            return
        words = [each for each in self._counts if _code(each) is None and is_manual(each) is None]
        good = [each for each in words if _GOOD.fullmatch(plain(each))]
        unknown = [each for each in words if each not in {*good, *self._bad, *self._mentioned}]
        if unknown and len(self._counts) > 1:
            self._mentioned.update(unknown)
            flags = " ".join(f"--good {shlex.quote(each)}" for each in good[:6])
            self._table.note(
                f"Values were used where {self._title} is {listed(unknown)}, since that column may describe "
                f"the process. If it is their quality, {f'give {flags}' if good else _NAME_THEM}."
            )

    def _judged(self) -> set[str] | None:
        if self._sure:
            return bad_qualities(self._word, self._counts, self._reading.good)
        codes = {each: code for each in self._counts if (code := _code(each)) is not None}
        good = sum(self._counts[each] for each, code in codes.items() if _is_good_in_opc_da(code))
        # In OPC DA the good codes are common, and none lies from 96 to 191. OPC UA's bad ones are vast.
        in_da = 4 * good > self._counts.total() and not any(96 <= code % 256 < 192 for code in codes.values())
        marked = {
            each
            for each in self._counts
            if _BAD.fullmatch(each)
            or (
                each in codes
                and (codes[each] % 256 < 192 if in_da else codes[each] >> 24 in (0x40, 0x80, 0x81))
            )
        }
        return marked & (bad_qualities(self._word, self._counts, self._reading.good) or set())
