"""A log in memory, centred and scaled for fitting."""

from dataclasses import dataclass, field, replace

import numpy as np

from loopmark.arrays import Array
from loopmark.identification.gaps import long_gaps
from loopmark.identification.glitches import Mask, resolution


@dataclass(frozen=True, eq=False)
class Record:
    """`u`, `y`, `e` and `setpoints` are in units of their scale, with holes filled. `valid` marks the rows to
    fit."""

    source: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float
    u: Array
    y: Array
    e: Array | None  # zero for an input without an e_ column
    valid: Mask
    input_mean: Array
    input_scale: Array
    input_min: Array  # limits that a watermarked input ran into
    input_max: Array
    output_mean: Array
    output_scale: Array
    notes: tuple[str, ...]
    losses: tuple[str, ...]  # those of the notes that say why samples cannot be used
    actuators: list[int]  # the inputs that the controller commands
    automatic: Mask  # the rows in which the controller was in charge, with its watermark on if it has one
    logged: Array  # [y, u, e] in the log's units, with NaN for what is missing or a glitch
    clipped: Array  # the share of each output's readings that are at its sensor's limits
    seen: Mask | None = None  # of the outputs, if too few to fill. `y` then holds its last value
    units: dict[str, str] = field(default_factory=dict)
    setpoints: Array | None = None
    wraps: dict[str, tuple[float, float]] = field(default_factory=dict)  # angles, which are unwrapped here
    sensor_limits: dict[tuple[int, str], float] = field(default_factory=dict)  # by output and model key
    level: Array | None = None  # of a watermark that was loud at times. `e` includes it
    excused: int = 0  # a mask of the outputs whose missing values a historian is to blame for

    @property
    def instruments(self) -> Array | None:
        """The signals that are known to owe nothing to the plant's noise."""
        marks = [] if self.e is None else [self.e[:, self.e.any(axis=0)]]
        known = marks + ([] if self.setpoints is None else [self.setpoints])
        return np.hstack(known) if known else None

    @property
    def quiet(self) -> Mask:
        """The rows that are known to have had no challenge."""
        return np.ones(len(self.y), dtype=bool) if self.level is None else self.level == 1

    @property
    def boost(self) -> float:
        return 1.0 if self.level is None else float(np.nanmax(self.level))

    @property
    def steps(self) -> Array:
        """The last digit that the log has of each of [y, u, e], in units of its scale."""
        scales = np.concatenate([self.output_scale, self.input_scale, self.input_scale])
        known = (column[np.isfinite(column)] for column in self.logged.T)
        return np.array([resolution(each) if len(each) else 0.0 for each in known]) / scales

    def bridged(self) -> "Record":
        """With straight lines between the outputs that were seen: biased, but something to start from."""
        if self.seen is None:
            return self
        rows = np.arange(len(self.y))
        y = np.column_stack(
            [np.interp(rows, rows[own], each[own]) for each, own in zip(self.y.T, self.seen.T, strict=True)]
        )
        return replace(self, y=y, valid=~long_gaps(~self.valid[:, None]), seen=None)

    def shortage(self, count: int) -> str:
        """Why a record has only so many usable samples."""
        if self.losses and count < len(self.y) / 2:
            return f"only {count:,} of its {len(self.y):,} samples can be used. {' '.join(self.losses[:2])}"
        return ""

    def head(self, count: int) -> "Record":
        rows = ("u", "y", "e", "valid", "automatic", "logged", "seen", "setpoints", "level")
        cut = {name: getattr(self, name)[:count] for name in rows if getattr(self, name) is not None}
        return replace(self, **cut)
