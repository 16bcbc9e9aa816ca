"""What a long table holds of each tag: its spellings, its unit, and whether it has any numbers."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.names import plain
from loopmark.logs.table import NUMBER, TEXT, Column, Reading, Table, listed
from loopmark.logs.units import same_unit


@dataclass
class Tag:
    name: str
    places: list[int]  # of its spellings, among those that the table has
    numbers: int = 0
    units: list[str] = field(default_factory=list)

    @property
    def column(self) -> Column:
        kind = NUMBER if self.numbers else TEXT
        return Column(self.name, kind, self.units[0] if self.units else "")

    @property
    def other_unit(self) -> str | None:
        return next((unit for unit in self.units if not same_unit(unit, self.units[0])), None)


class Census:
    def __init__(self) -> None:
        self.spellings: dict[str, int] = {}
        self._rows: Counter[int] = Counter()
        self._numbers: Counter[int] = Counter()
        self._units: defaultdict[int, list[str]] = defaultdict(list)

    def count(self, tags: Array, values: Array) -> None:
        places = tags.astype(int) + 1
        self._rows.update(dict(enumerate(np.bincount(places)[1:].tolist())))
        self._numbers.update(dict(enumerate(np.bincount(places[~np.isnan(values)])[1:].tolist())))

    def add_units(self, tags: Array, units: Array, spelled: Sequence[str]) -> None:
        """`units` are places in `spelled`, or -1."""
        stated = (units >= 0) & (tags >= 0)
        pairs, firsts = np.unique(tags[stated] * len(spelled) + units[stated], return_index=True)
        for pair in pairs[np.argsort(firsts)].astype(int).tolist():
            tag, unit = divmod(pair, len(spelled))
            self._units[tag] += [spelled[unit]] * (spelled[unit] not in self._units[tag])

    def tags(self, table: Table, reading: Reading, chunks: Iterable[tuple[Array, Array]]) -> list[Tag]:
        """Spellings that differ only in case or separators are one tag, unless they run side by side."""
        groups, names = defaultdict(list), list(self.spellings)
        for place, name in enumerate(names):
            groups[plain(name)].append(place)
        low, high = np.full(len(names) + 1, np.inf), np.full(len(names) + 1, -np.inf)
        for times, tags in chunks if len(groups) < len(names) else ():
            np.fmin.at(low, tags.astype(int), times)
            np.fmax.at(high, tags.astype(int), times)
        rows = {key: sum(self._rows[j] for j in places) for key, places in groups.items()}
        found = []
        for key, places in groups.items():
            if len(places) > 1:
                spelled, places = (
                    listed([names[j] for j in places]),
                    sorted(places, key=lambda j: -self._rows[j]),
                )
                usual = max(
                    [self._rows[places[0]], *(count for other, count in rows.items() if other != key)]
                )
                overlap = (np.sort(low[places])[1:] <= np.sort(high[places])[:-1]).any()
                both_sought = sum(plain(name) == key for name in set(reading.expected)) > 1
                if both_sought or (overlap and rows[key] > 1.1 * usual):
                    table.note(
                        f"The tags {spelled} run side by side, so they were read as different signals."
                    )
                    found += [self._tag(names, [j]) for j in sorted(places)]
                    continue
                table.note(f"The tags {spelled} were read as one.")
            found.append(self._tag(names, places))
        return found

    def _tag(self, names: Sequence[str], places: list[int]) -> Tag:
        units = [unit for j in sorted(places) for unit in self._units[j]]
        return Tag(names[places[0]], places, sum(self._numbers[j] for j in places), units)
