"""Whether a log's units are its model's."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from loopmark.errors import LoopmarkError
from loopmark.logs.names import is_unit
from loopmark.logs.table import Table

_SPELLINGS = {
    r"(deg(ree)?s?\.?|grad|°) ?c(elsius)?|celsius": "c",
    r"(deg(ree)?s?\.?|°) ?f(ahrenheit)?|fahrenheit": "f",
    r"kelvin": "k",
    r"deg(ree)?s?|°": "deg",
    r"percent|pct|% ?open": "%",
    r"met(er|re)s?": "m",
    r"volts?": "v",
    r"radians?": "rad",
    r"sec(ond)?s?": "s",
    r"hours?|hr": "h",
    r"-": "1",
}


def _plain(unit: str) -> str:
    parts = unicodedata.normalize("NFKC", unit).casefold().replace("^", "").replace("μ", "u").split("/")
    return "/".join(_usual(part.strip()) for part in parts)


def _usual(word: str) -> str:
    """Blanks and brackets before a qualifier do not matter: bar g, bar(g) and barg are one unit."""
    bare = re.sub(r"(?<=\w) ?\(?(g|a|h2o|hg|wc)\)?$", r"\1", word)
    return next((usual for spelling, usual in _SPELLINGS.items() if re.fullmatch(spelling, word)), bare)


def known_to_differ(one: str, other: str) -> bool:
    return all(is_unit(each) or is_unit(_plain(each)) for each in (one, other)) and not same_unit(one, other)


@lru_cache(256)
def same_unit(one: str, other: str) -> bool:
    """Case does not matter, except between milli and mega."""
    return _plain(one) == _plain(other) and {one[:1], other[:1]} != {"m", "M"}


def check_units(
    table: Table, places: Mapping[str, int], units: Mapping[str, str], history: bool = False
) -> None:
    """Two units that are both known are an error. Any others may be two spellings of one, and draw a note."""
    clear, (own, other) = [], ("history", "log") if history else ("log", "model")
    for name, unit in units.items():
        logged = table.columns[places[name]].unit
        if logged and _plain(logged) != _plain(unit):
            fault = f"{name} is in {logged} in the {own}, and in {unit} in the {other}"
            if is_unit(_plain(logged)) and is_unit(_plain(unit)):
                clear.append(fault)
            else:
                table.note(f"{fault}. If those are not one unit, every alarm and verdict here is wrong.")
    if clear:
        result, also = (
            ("cannot be used", "") if history else ("was not checked", ", or plant.units in the model")
        )
        raise LoopmarkError(
            f"{table.source} {result}: {'; '.join(clear)}. Convert the {own}. If only the label is wrong, "
            f"mend it{also}."
        )
