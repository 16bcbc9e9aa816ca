"""A stretch of a run, as a monitor takes it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.logs.calendar import Times


@dataclass(frozen=True)
class Samples:
    """Arrays with one row a sample, from sample `first` on."""

    first: int
    y: Array
    u: Array
    e: Array
    manual: NDArray[np.bool_] | None = None
    excused: int = 0  # see `Stretch`
    times: Times | None = None
    level: Array | None = None  # of the watermark, which `e` includes
    quiet: Array | None = None  # `e` without it
    keyed: bool = False  # `quiet` is from the key
    logged: Array | None = None  # beside the key's, a log's own column of its largest watermark

    @property
    def steady(self) -> Array:
        """The watermark as it was drawn."""
        return self.e if self.quiet is None else self.quiet
