"""Results as users hold them: each says what it is, draws itself, and gives a table."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from loopmark.api.shown import Shown, add_columns
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import DEFAULT
from loopmark.detection.test import KINDS
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import ISO_DAY, Times
from loopmark.logs.names import level_column
from loopmark.report import wording
from loopmark.report.campaign import evaluation_rows
from loopmark.runtime import asymptotic, scan
from loopmark.runtime.recording import RecordedLog
from loopmark.runtime.trace import Trace
from loopmark.simulation import estimates

if TYPE_CHECKING:
    from loopmark.report.plots.sheet import Sheet

Result = TypeVar("Result")
_LISTED = 5  # alarms in a repr
_CHANGED = "The log has changed since it was checked. Call detect again."


def public(kind: type[Result], result: Any, **more: Any) -> Result:
    return kind(**{each.name: getattr(result, each.name) for each in fields(result)}, **more)


@dataclass(frozen=True, repr=False)
class Detection(scan.Detection, Shown):
    """What `detect` found.

    `verified` has, for each sensor, the latest sample from which its data proves it live, or `None`.
    `unproved` lists the spans that were not proved. `verdict` is "alarm"; or "verified" if there is no
    alarm and no such span; or else "inconclusive". A live reading can still be wrong: by up to its
    `max_error` for long without an alarm, or by any amount where that is `None`.

    `samples` spans the log, lost ones included. `missing` and `absurd` count, for each sensor, the
    values that could not be checked. `notes` say what else qualifies the verdict. `windows`,
    `rejected` and `threshold` belong to the tests on windows, and are otherwise `None`. Your own test has a
    `threshold` too, and a `calibration` that says how it was found. `loud_share` is the share of the time in
    challenges, or `None` without a `boost`.

    A result keeps no samples, so `plot`, `to_frame`, `columns` and `residuals` read the log again.
    """

    calibration: estimates.Calibration | None = None
    _design: CompiledDesign | None = field(default=None, compare=False)
    _scan: Callable[[scan.Record], scan.Detection] | None = field(default=None, compare=False)
    _read: Callable[[], RecordedLog] | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds neither the log nor a key."""
        return vars(self) | {"_design": None, "_scan": None, "_read": None}

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | ({"calibration": asdict(self.calibration)} if self.calibration else {})

    @property
    def residuals(self) -> Array:
        """The whitened residuals, as in `Signals`, with the same rows as `to_frame`."""
        self._known_design()
        assert self._read is not None
        log = self._read()
        if (log.found.samples, log.found.missing) != (self.samples, self.missing):
            raise LoopmarkError(_CHANGED)
        return log.recording.residuals

    def _again(self, record: scan.Record) -> None:
        assert self._scan is not None
        found = self._scan(record)
        if (found.samples, found.alarms, found.missing) != (self.samples, self.alarms, self.missing):
            raise LoopmarkError(_CHANGED)

    def _known_design(self) -> CompiledDesign:
        if self._design is None:
            raise LoopmarkError("This result is a copy, which has lost its log. Call detect again.")
        return self._design

    def _scored(self) -> list[str]:
        return self._known_design().detector().scored if self.test == DEFAULT else [self.test]

    def columns(self) -> dict[str, Any]:
        """For each sample: its signals, each test's statistic ÷ its threshold, and the alarms that are on."""
        design, samples, parts, moments = self._known_design(), [], [], []

        def keep(first: int, values: Array, times: Times | None) -> None:
            samples.append(first + np.arange(len(values)))
            parts.append(values)
            if times and times.calendar.day == ISO_DAY:
                start = np.datetime64(times.calendar.moment(0.0), "us")
                moments.append(start + np.rint(1e6 * times.at(samples[-1])).astype("timedelta64[us]"))

        self._again(keep)
        index, tests = np.concatenate(samples), self._scored()
        names = [*design.outputs, *design.inputs, *(f"{test}_statistic" for test in tests)]
        names += [f"e_{name}" for name in design.inputs]
        names += [level_column(design.inputs, design.outputs)] * (self._loudness is not None)
        time = np.concatenate(moments) if len(moments) == len(parts) else index * design.dt
        alarmed: dict[str, Any] = {kind: np.zeros(len(index), dtype=bool) for kind in KINDS}
        for alarm in self.alarms:
            alarmed[alarm.kind][slice(*np.searchsorted(index, (alarm.start, alarm.end + 1)))] = True
        return add_columns(
            dict(zip(names, np.vstack(parts).T, strict=True)), {"sample": index, "time": time}, alarmed
        )

    def _draw(self, sheet: "Sheet") -> None:
        from loopmark.report.plots import detection

        design = self._known_design()
        trace = Trace(len(design.outputs + design.inputs) + len(self._scored()))
        self._again(trace.add)
        for draw in (detection.timeline, detection.signals, detection.statistics):
            draw(sheet, design, self, trace)

    def __repr__(self) -> str:
        lines = [
            f"  {each.kind}, samples {each.start:,} to "
            f"{each.end:,}{f' (from {each.time})' * bool(each.time)}: " + ", ".join(each.sensors)
            for each in self.alarms[:_LISTED]
        ]
        more = [f"  and {len(self.alarms) - _LISTED:,} more"] * (len(self.alarms) > _LISTED)
        return "\n".join(
            [
                f"<Detection> {wording.verdict(self)}",
                *lines,
                *more,
                *(f"  {x}" for x in wording.loudness(self.loud_share)),
                *(f"  note: {x}" for x in self.notes),
            ]
        )


@dataclass(frozen=True, repr=False)
class Evaluation(estimates.Evaluation, Shown):
    __doc__ = estimates.Evaluation.__doc__

    def columns(self) -> dict[str, Any]:
        """A row for each figure that was measured, with its 95% interval."""
        found = vars(self) | {f"excursion of {name}": each for name, each in (self.excursion or {}).items()}
        rows = {name: each for name, each in found.items() if isinstance(each, estimates.Estimate)}
        return {"figure": list(rows)} | {
            part: np.array([getattr(each, part) for each in rows.values()])
            for part in ("value", "low", "high")
        }

    def _draw(self, sheet: "Sheet") -> None:
        from loopmark.report.plots import campaigns

        campaigns.estimates(sheet, self)

    def __repr__(self) -> str:
        rows = (f"{name}: {text}" for name, text in evaluation_rows(self))
        return "\n  ".join(["<Evaluation>", *rows, *wording.controller_notes(self.controller)])


@dataclass(frozen=True, eq=False, repr=False)
class Deviations(asymptotic.Deviations, Shown):
    __doc__ = asymptotic.Deviations.__doc__

    def _tests(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if name != "residuals"}

    def columns(self) -> dict[str, Any]:
        residuals = {f"residual_{i + 1}": each for i, each in enumerate(self.residuals.T)}
        return {"sample": np.arange(len(self.residuals))} | self._tests() | residuals

    def _draw(self, sheet: "Sheet") -> None:
        from loopmark.report.plots import runs

        runs.deviations(sheet, self._tests())

    def __repr__(self) -> str:
        last = ", ".join(f"{name} {values[-1]:.3g}" for name, values in self._tests().items())
        return f"<Deviations after {len(self.residuals):,} samples: {last}>"
