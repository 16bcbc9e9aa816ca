"""The text of dates and clock times, parsed by Polars."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopmark.errors import LoopmarkError
from loopmark.logs.cells import IEC_DATE

CLOCKS = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p")
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%d %b %Y"),
)
_FORMATS = (*(f"{day} {clock}" for day in _DAYS for clock in CLOCKS), *_DAYS, *CLOCKS)

# Other spellings, and how each becomes one of the formats. Python and Polars must both understand them.
_WITH_NAMES = (
    (r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", ""),
    (r"(?i)^([a-z]{3}) +(\d\d?) (\d\d?:.+) (\d{4})$", "${2} ${1} ${4} ${3}"),  # Java, and Unix's date
    (r"(?i)^([a-z]{3})[a-z]* +(\d\d?),? (\d{4})", "${2} ${1} ${3}"),
)
_PUNCTUATION = (
    (IEC_DATE, ""),
    (r"^(\d{4}-\d\d?-\d\d?)-(\d\d?:)", "${1} ${2}"),
    (r"(:\d\d\.\d+)_(\d+)_?(\d*)$", "${1}${2}${3}"),
    (r"(\d)(?:[Tt_]|, |\s\s+)(\d)", "${1} ${2}"),
    (r"(:\d\d),(\d)", "${1}.${2}"),
)
_ZONED = (
    r"(?i)^(.*?\d(?::\d\d| \d{6})(?::\d\d)?(?:[.,]\d+)?(?:\s?[AP]M\b)?)"
    r"(\s?(?:[A-Z]+/[A-Z_/-]+|[A-Z]{1,5})?(?:\s?[+-]\d\d?(?::?\d\d)?)?(?:\s[A-Z]{2,5}|\s?\(.+\)|\[.+\])?)$"
)


class Stamps(NamedTuple):
    known: NDArray[np.bool_]
    readings: dict[str, NDArray[np.int64]]  # the known ones in nanoseconds, by each format that fits them all
    misfit: int | None = None  # the row of a cell that does not fit
    zones: Sequence[str] = ("",)  # as written, in the order in which they come
    which: Any = 0  # for each known cell, its place in `zones`


def formats_to_try(given: str | None) -> list[str]:
    """The user's format loses what the cells lose before they are parsed. It may give only the day."""
    if not given:
        return list(_FORMATS)
    form = re.sub(r"^([^%]*(?:%Y-%m-%d|%F))-(?=%H:|%[TR])", r"\1 ", re.sub(IEC_DATE, "", given))
    form = re.sub(r"(%\w)(?:T|_|, )%", r"\1 %", re.sub(r"[.,]%f", "%.f", form))
    form = re.sub(r"(%[SMp]|%\.f)(?: ?(?:%[#:]?[zZ]|[A-Z]{1,5}))+$", r"\1", form)
    return [form] if re.search("%[HITRs]", form) else [*(f"{form} {clock}" for clock in CLOCKS), form]


def has_day(form: str) -> bool:
    return bool(re.search("%[dYyjsF]", form))


def read_stamps(cells: Any, formats: Sequence[str]) -> Stamps:
    import polars as pl

    text = pl.Series(cells, dtype=pl.String).str.strip_chars().replace("", None)
    known = text.is_not_null().to_numpy()
    if not known.any():
        return Stamps(known, {})
    text = text.drop_nulls()
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.replace_all(r"\s", " ")  # such as the narrow blank before AM
    # Only a user's format has literal text before its first field, or begins with a name.
    prefix = formats[0][: max(formats[0].find("%"), 0)]
    text = text.str.strip_prefix(prefix.lstrip()) if prefix else text
    fields = {form: form.removeprefix(prefix) for form in formats}
    named_first = any(re.match("%[aAbB]", each) for each in fields.values())
    spellings = _PUNCTUATION if named_first else _WITH_NAMES + _PUNCTUATION
    for alike in (True, False):  # nearly always, every cell is spelled as the first is
        local, zones, which = _without_zones(_respelled(text, spellings, alike), alike)
        tried = {
            form: _parse(local, each)
            for form, each in fields.items()
            if (len(formats) == 1 or _marks(each) <= set(local[0]))
            and not _parse(local.head(1), each).null_count()
        }
        if complete := {form: each.to_numpy() for form, each in tried.items() if not each.null_count()}:
            return Stamps(known, complete, None, zones, which)
    misfit = max((each.is_null().arg_max() for each in tried.values()), default=0)
    return Stamps(known, {}, int(np.flatnonzero(known)[misfit]))


def _marks(form: str) -> set[str]:
    """The punctuation that a cell needs to fit."""
    return set(re.sub(r"%[-.]?\d?\w|\s", "", form))


def _respelled(text: Any, spellings: Sequence[tuple[str, str]], alike: bool) -> Any:
    for pattern, usual in spellings:
        if not alike or re.search(pattern, text[0]):
            text = text.str.replace(pattern, usual)
    return text


def _without_zones(text: Any, alike: bool) -> tuple[Any, list[str], Any]:
    import polars as pl

    if alike:
        zone = found[2] if (found := re.match(_ZONED, text[0])) else ""
        if not zone or text.str.ends_with(zone).all():
            return text.str.strip_suffix(zone) if zone else text, [zone.strip()], 0
    parts = text.str.extract_groups(_ZONED).struct.unnest()
    zones = parts[:, 1].fill_null("").str.strip_chars()
    distinct = zones.unique(maintain_order=True).to_list()
    return parts[:, 0].fill_null(text), distinct, zones.cast(pl.Enum(distinct)).to_physical().to_numpy()


def _parse(text: Any, form: str) -> Any:
    """Nanoseconds, or null where the text does not fit."""
    import polars as pl

    if not has_day(form):
        text, form = "2000-01-01 " + text, "%Y-%m-%d " + form
    elif re.match(r"(%-?\w\W){2}%Y", form) and re.match(r"\w+\W\w+\W\d\d\b", text[0]):
        form = form.replace("%Y", "%y")
    elif form.startswith("%Y"):
        text = text.set(~text.str.contains(r"^\d{4}"), None)
    try:
        return text.str.to_datetime(form, strict=False, time_unit="ns").cast(pl.Int64)
    except pl.exceptions.PolarsError as error:
        raise LoopmarkError(
            f"The date format {form!r} is not valid. Write it like '%d/%m/%Y %H:%M:%S'."
        ) from error
