"""Time zones: the offsets that their names stand for, and the hours that daylight saving skips or repeats."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from loopmark.errors import LoopmarkError, suggest

# One zone for each rule. Chicago, for example, changes at the same local time as New York.
RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "Europe/Chisinau", "Atlantic/Azores"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago", "America/Sao_Paulo"),
    *("America/Asuncion", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Asia/Beirut"),
    *("Asia/Tehran", "Africa/Cairo", "Africa/Casablanca"),
)
_TRANSLATED = {"MEZ": "CET", "MESZ": "CEST"}
_WEEK = 7 * 86400


def find_zone(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def check_zone(name: str) -> None:
    if name == "UTC" or find_zone(name):
        return
    if not (known := available_timezones()):
        raise LoopmarkError("This computer has no list of time zones. Install one: pip install tzdata")
    offer = suggest(name, [each for each in known if "/" in each or each == "UTC"])
    raise LoopmarkError(
        f"There is no time zone {name!r}. {offer + ' ' if offer.startswith('Did') else ''}Give a name such "
        "as Europe/Berlin or America/Chicago, or UTC for a clock that never changes."
    )


@cache
def clock_changes(name: str, year: int) -> tuple[tuple[int, int], ...]:
    """What the zone's clocks show just before and just after each change, in seconds since 1970."""
    if not (zone := find_zone(name)) or not 1970 < year < 2200:
        return ()

    def offset(instant: int) -> int:
        return int((datetime.fromtimestamp(instant, zone).utcoffset() or timedelta()).total_seconds())

    found, first = [], int(datetime(year, 1, 1, tzinfo=UTC).timestamp())
    for low in range(first, first + 53 * _WEEK, _WEEK):
        before, after, high = offset(low), offset(low + _WEEK), low + _WEEK
        if before != after:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == before else (low, middle)
            found.append((high + before, high + after))
    return tuple(found)


@cache
def _abbreviations(year: int) -> dict[str, dict[str, int]]:
    """For a name such as CEST, the zones that use it, and its offset in each."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for name in available_timezones():
        for month in (1, 7) if (zone := find_zone(name)) else ():
            day = datetime(year, month, 15, tzinfo=zone)
            found[(day.tzname() or "").upper()][name] = int((day.utcoffset() or timedelta()).total_seconds())
    return dict(found)


def _stated_offset(text: str) -> int | None:
    if found := re.match(r"(?i)(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?\b", text):
        return int(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 0 if re.match(r"(?i)(Z|UTC?|GMT)\b", text) else None


class Offsets:
    """The seconds by which each zone that a log names is ahead of UTC.

    CST is in use in America and in China. If the first name is like that, the offsets count from it instead.
    """

    def __init__(self) -> None:
        self.label = ""  # of the first zone, as it is shown after a time
        self.place: str | None = None  # a name such as Europe/Berlin, which leaves the times local
        self._known: dict[str, int] = {}
        self._absolute = False

    def of(self, text: str, year: int, given: str | None) -> int | None:
        """`None` if it cannot be compared with the first. `given` is the zone that the user named."""
        if text in self._known:
            return self._known[text]
        users, stated = self._users(text, year, given), _stated_offset(text)
        options = set(users.values()) if stated is None else {stated}
        offset = options.pop() if len(options) == 1 else None
        if not self._known:
            self._begin(text, offset, bool(users))
            offset = offset or 0
        elif offset is None or not self._absolute:
            first, base = next(iter(self._known.items()))
            both = self._users(first, year, given)
            shifts = {users[zone] - both[zone] for zone in users.keys() & both.keys()}
            if {first, text} <= {"", "Z", "UTC"} or first.casefold() == text.casefold():
                shifts = {0}
            offset = base + shifts.pop() if len(shifts) == 1 else None
        if offset is not None:
            self._known[text] = offset
        return offset

    def _begin(self, text: str, offset: int | None, is_zone: bool) -> None:
        self._absolute = offset is not None
        if offset is None:
            self.label = f" {text.upper()}" * is_zone
            self.place = text if "/" in text and find_zone(text) else None
        elif not offset and not re.search(r"\d", text):
            self.label = "Z"
        else:
            self.label = f"{'-' if offset < 0 else '+'}{abs(offset) // 3600:02}:{abs(offset) // 60 % 60:02}"

    @staticmethod
    def _users(text: str, year: int, given: str | None) -> dict[str, int]:
        name = text.strip("()").upper()
        if not name.isalpha() or name in ("Z", "UTC"):
            return {}
        users = _abbreviations(year).get(_TRANSLATED.get(name, name), {})
        return {given: users[given]} if given in users else users
