"""Checking a whole log."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from loopmark import progress
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.baselines.thresholds.windows import Windowed, calibrated_threshold
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.sensors import allowed_lag
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import Times
from loopmark.runtime.alarm_book import in_order
from loopmark.runtime.coverage import Span
from loopmark.runtime.dating import Dater
from loopmark.runtime.logged_levels import LoggedLevels
from loopmark.runtime.loudness import Loudness
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.present import present_bound
from loopmark.runtime.source import LogOptions, Source
from loopmark.runtime.stages import Stages
from loopmark.runtime.unproved import reconciled
from loopmark.threads import one_thread
from loopmark.watermark.repeats import Sketch, find_repeats

# Hears each block: its first sample, and its columns of y, u, each test's score, e, and any level.
Record = Callable[[int, Array, Times | None], None]

_IDLE = "The watermark is zero for long stretches. Sensors cannot be checked against it there."


@dataclass(frozen=True)
class Detection:
    """What a scan found. `loopmark.Detection` documents it."""

    samples: int
    alarms: tuple[Alarm, ...]
    missing: dict[str, int]
    absurd: dict[str, int]
    notes: tuple[str, ...]
    test: str
    windows: int | None = None
    rejected: int | None = None
    threshold: float | None = None
    verified: dict[str, int | None] = field(default_factory=dict)
    unproved: tuple[Span, ...] = ()
    max_error: dict[str, float | None] = field(default_factory=dict)
    loud_share: float | None = None
    _loudness: Loudness | None = field(default=None, repr=False, compare=False)
    _units: dict[str, str] = field(default_factory=dict, repr=False, compare=False)
    _first: int = field(default=0, repr=False, compare=False)
    _sketch: Sketch = field(default_factory=Sketch, repr=False, compare=False)

    @property
    def verdict(self) -> Literal["alarm", "verified", "inconclusive"]:
        proved = self.verified and None not in self.verified.values() and not self.unproved
        return "alarm" if self.alarms else "verified" if proved else "inconclusive"

    def as_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if value is not None and name[0] != "_"}
        lists = {name: [each.as_dict() for each in fields[name]] for name in ("alarms", "unproved")}
        return {"verdict": self.verdict} | fields | lists | {"notes": list(self.notes)}


def open_and_scan(
    design: CompiledDesign, detector: Detector, log: Any, options: LogOptions, record: Record | None = None
) -> tuple[Detection, str]:
    """The result, and the name of the log."""
    source = Source.open(design, log, options, detector.bank.rank > 0)
    return scan(design, detector, source, record), source.timeline.table.source


def with_repeats(names: Sequence[str], results: Sequence[Detection]) -> list[Detection]:
    """A log proves nothing if another has its watermark: either could be a replay of the other."""
    notes: dict[int, list[str]] = {}
    for pair, starts in find_repeats([result._sketch for result in results]).items() if results else ():
        for own, other in ((0, 1), (1, 0)):
            notes.setdefault(pair[own], []).append(
                f"The watermark repeats: from sample {starts[own]:,} it is that of {names[pair[other]]} from "
                f"sample {starts[other]:,}. A replay of one run would pass in the other, so no sensor "
                "counts as proved live. Start every run with a fresh nonce."
            )
    return [_unproved(result, notes[i][:3]) if i in notes else result for i, result in enumerate(results)]


def _unproved(result: Detection, notes: Sequence[str]) -> Detection:
    first, last = result._first, result._first + result.samples - 1
    return replace(
        result,
        notes=(*result.notes, *notes),
        verified=dict.fromkeys(result.verified),
        unproved=tuple(Span(name, first, last, "predictable watermark") for name in result.verified),
    )


def calibrated(design: CompiledDesign, detector: Detector, healthy: Any, options: LogOptions) -> Detector:
    """The detector with its threshold taken from a healthy log, which must hold its own watermark."""
    test = copy.copy(detector.tests[0])
    if not isinstance(test, Windowed):
        raise LoopmarkError(f"The {detector.name} test needs no calibration. It is for wishart and chi2.")
    source = Source.open(
        design, healthy, replace(options, key=None, nonce=None, first_sample=0), detector.bank.rank > 0
    )
    monitor = Monitor(detector)
    statistics = [
        value for part in source for value in monitor.window_statistics(part.y, part.u, part.e, part.level)
    ]
    test.threshold = calibrated_threshold(np.array(statistics), test.alpha, test.window)
    return replace(detector, tests=(test,))


@one_thread()
def scan(
    design: CompiledDesign,
    detector: Detector,
    source: Source,
    record: Record | None = None,
    after_block: Callable[[Monitor, int], None] | None = None,
) -> Detection:
    first = source.timeline.next_sample
    stages, alarms, active = Stages(Monitor(detector, first_sample=first)), [], []
    monitor, tester = stages.prover, stages.tester
    if not source.keyed:
        tester.join_midway()
    dater, levels = Dater(), LoggedLevels(design, first) if source.boosted else None
    for part in stages.run(source):
        stages.coverage.after_alarms(part.ended + part.active, part.proofs)
        dated = dater.date(part.ended + part.active, part.samples.times)
        alarms += dated[: len(part.ended)]
        active = dated[len(part.ended) :]
        if not part.first:
            progress.tell(f"Checking sample {part.samples.first:,}")
        if levels:
            if not part.first:
                levels.add(part.samples)
            levels.after_block(tester.rule.audit)
        if after_block:
            after_block(tester, part.count)
        if record:
            block, scores = tester.block, tester.scores
            columns = (block.y, block.u, *scores, block.e, *[block.levels] * source.boosted)
            values = np.column_stack([each[: part.count] for each in columns])
            record(part.samples.first + part.first, values, part.samples.times)
    count, name = monitor.sample - first, source.timeline.table.source
    missing = dict(zip(design.outputs, (monitor.integrity.missing + monitor.skipped).tolist(), strict=True))
    tally = monitor.tally
    if min(missing.values()) > 0.98 * count:
        source.refuse_if_compressed()
    refuse_unchecked(name, count, missing, detector, tally.windows if tally else None)
    guessable = [(first, first + count - 1)] if source.predictable else source.guessable
    unproved = stages.coverage.spans(guessable)
    idle = any(span.reason == "watermark off" for span in unproved)
    belied, on_levels = levels.finish(alarms + active) if levels else ([], [])
    return Detection(
        samples=count,
        alarms=in_order(alarms + active + belied * bool(detector.challenge)),
        missing=missing,
        absurd=dict(zip(design.outputs, monitor.integrity.absurd.tolist(), strict=True)),
        notes=(*source.notes(), *on_levels, *[_IDLE] * idle, *_limits(design, monitor, count, missing)),
        test=detector.name,
        windows=tally.windows if tally else None,
        rejected=tally.rejected if tally else None,
        threshold=tally.threshold if tally else None,
        verified=monitor.verified_from(source.sound_from),
        unproved=reconciled(unproved, monitor.verified, source.sound_from, first, first + count - 1),
        max_error=design.by_sensor(present_bound(design, tester, ever=True)),
        loud_share=levels.loudness.share if levels else None,
        _loudness=levels.loudness if levels else None,
        _units=dict(design.plant.units),
        _first=first,
        _sketch=source.sketch,
    )


def refuse_unchecked(
    name: str, count: int, missing: dict[str, int], detector: Detector, windows: int | None
) -> None:
    """A log from which the test could learn nothing must not pass as clean."""
    needed = max(test.least_samples for test in detector.tests)
    if count < needed:
        raise LoopmarkError(
            f"{name} is too short: it has {count} samples, and one window of the {detector.name} test "
            f"needs {needed}. "
            "Give a longer log" + (" or a shorter --window." if windows is not None else ".")
        )
    if count - min(missing.values()) < needed:
        raise LoopmarkError(
            f"{name} has almost no measurements, or lacks an input or the watermark throughout, so "
            f"nothing was checked. Check its columns with `loopmark "
            f"inspect`."
        )
    if windows == 0:
        raise LoopmarkError(
            f"{name} is too short for one whole window, once samples with missing values and the first "
            f"few, which "
            "only locate the state, are set aside. Give a longer log or a shorter --window."
        )


def _limits(design: CompiledDesign, monitor: Monitor, count: int, missing: dict[str, int]) -> list[str]:
    notes = list(design.notes)
    if any(missing.values()):
        listed = ", ".join(f"{name} {number:,}" for name, number in missing.items() if number)
        clipped = ", or at their sensor's limit" * (design.plant.sensor_limits is not None)
        notes.append(
            f"Measurements not checked, because they or their commands are missing{clipped}: {listed}."
        )
    if monitor.life:
        for sensor in monitor.life.sensors:
            if (lag := allowed_lag(sensor)) > sensor.usual_lag:
                name, slower = design.outputs[sensor.signals.sensor], lag / sensor.usual_lag
                notes.append(
                    f"{name} proves itself live {slower:.1f} times slower than its model would, so its proof "
                    f"may now be {lag:,} samples old."
                )
        slow = [
            f"{name} (about {delay:,.0f})"
            for name, delay in design.expected_delay.items()
            if count < delay < np.inf
        ]
        if slow:
            notes.append(
                f"The log has fewer samples than it takes to catch a careful forgery of {', '.join(slow)} "
                f"alone."
            )
    return notes
