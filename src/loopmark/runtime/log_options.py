"""How to read a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from loopmark.logs.table import Reading
from loopmark.watermark.keys import KeyLike


@dataclass(frozen=True)
class LogOptions:
    """How to read a log. These are the keyword arguments that `detect` and `deviations` share."""

    key: KeyLike | None = field(default=None, repr=False)
    nonce: bytes | str | None = None
    first_sample: int = 0
    inputs_are_watermark: bool = False
    columns: Sequence[str] | None = None
    mapping: Mapping[str, str | int] | None = None
    ignore_time: bool = False
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    missing: Sequence[str | float] | str | float = ()
    good: Sequence[str | int] | str | int = ()
    time_zone: str | None = None
    automatic: Sequence[str | int] | str | int = ()

    def reading(self, expected: Sequence[str]) -> Reading:
        missing, good, automatic = (
            [str(each) for each in np.ravel(np.array(given, object))]
            for given in (self.missing, self.good, self.automatic)
        )
        mapped = [str((self.mapping or {}).get(name, name)) for name in expected]
        sought = (*expected, *(name for name in mapped if name not in expected))
        return Reading(
            self.columns,
            self.decimal,
            self.date_format,
            self.sheet,
            sought,
            missing,
            good,
            time_zone=self.time_zone,
            automatic=automatic,
        )
