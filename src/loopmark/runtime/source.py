"""A log as a design's y, u and e, with the watermark checked on the way."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from loopmark.arrays import Array, joined
from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.logs.formats import open_log
from loopmark.logs.names import level_column
from loopmark.logs.quality import note_if_unrated
from loopmark.logs.selection import find_compared, find_level, select
from loopmark.logs.signals import Stretch, Timeline
from loopmark.logs.table import Table
from loopmark.logs.units import check_units
from loopmark.runtime.level_slips import LevelSlips
from loopmark.runtime.levels import Ladder
from loopmark.runtime.log_options import LogOptions
from loopmark.runtime.samples import Samples
from loopmark.watermark import audit
from loopmark.watermark.repeats import Sketch
from loopmark.watermark.sweep import predictable_stretches

_AUDIT_EVERY, _AUDIT_ROWS = 2**18, 2**13  # all but its predictability is audited in spot checks


class Source:
    def __init__(
        self, design: CompiledDesign, table: Table, options: LogOptions, needs_watermark: bool = True
    ) -> None:
        self._design, self._needs_watermark = design, needs_watermark
        self._stream = design.optional_stream(options.key, options.nonce)
        self._marked = np.flatnonzero(np.diag(design.watermark_covariance))
        logged = needs_watermark and not self._stream and not options.inputs_are_watermark
        sought = [design.inputs[j] for j in self._marked] if logged else []
        selection = select(
            table, design.inputs, design.outputs, sought, options.mapping or {}, options.ignore_time
        )
        boosted = needs_watermark and design.watermark.boost > 1
        self._ladder = Ladder(design.watermark) if boosted else None
        self._level_name = level_column(design.inputs, design.outputs)
        if needs_watermark:
            level = find_level(table, design.inputs, design.outputs, options.mapping or {}, boosted)
            selection = replace(selection, level=level)
        if boosted and self._stream:
            loudest = design.inputs[int(np.argmax(design.watermark.spread))]
            selection = replace(selection, compared=find_compared(table, loudest, options.mapping or {}))
        if boosted and selection.level is None:
            raise LoopmarkError(
                f"{table.source} has no column {self._level_name}, which says how loud the watermark was. "
                f"Log `loop.level` under that name, or give --map {self._level_name}=COLUMN. If the loop ran "
                "without a boost, give the model that it ran."
            )
        names, places = design.outputs + design.inputs, selection.outputs + selection.inputs
        check_units(table, dict(zip(names, places, strict=True)), dict(design.plant.units))
        note_if_unrated(table, selection.signals, options.reading(()))
        self._guessed = False  # that the inputs are a shaped watermark
        if logged and not selection.watermark:
            if not design.model.inputs_are_watermark and (table.has_header or design.K is not None):
                raise LoopmarkError(
                    f"{table.source} has no column {', '.join(f'e_{name}' for name in sought)} for the "
                    f"watermark. Log it, "
                    "or give --key and --nonce, or --inputs-are-watermark if the inputs were white noise "
                    "and nothing else."
                )
            self._guessed = not design.model.inputs_are_watermark and design.watermark.order > 0
            table.note("The log has no e_ columns, so its inputs were taken as the watermark.")
        if options.first_sample < 0:
            raise LoopmarkError("The first sample's index cannot be negative.")
        measured = [j for j in range(len(design.inputs)) if j not in design.plant.actuators]
        self.timeline = Timeline(table, selection, design.dt, options.first_sample, measured)
        self.sketch = Sketch()
        self.doubts: dict[str, str] = {}
        self.guessable: list[tuple[int, int]] = []  # spans in which the watermark was predictable
        self._unaudited = _AUDIT_EVERY
        self._rows, self._ever_marked = 0, False

    @classmethod
    def open(
        cls, design: CompiledDesign, log: Any, options: LogOptions, needs_watermark: bool = True
    ) -> "Source":
        return cls(
            design, open_log(log, options.reading(design.outputs + design.inputs)), options, needs_watermark
        )

    def __iter__(self) -> Iterator[Samples]:
        slips = LevelSlips(self._design.watermark, f"{self._level_name} in {self.timeline.table.source}")
        for stretch in self.timeline:
            samples = self.samples(stretch)
            if self._needs_watermark:
                slips.add(samples)
                self._spot_check(samples)
                self.sweep(samples.first, samples.steady)
                j = self._marked[0]
                whitening = np.append(1.0, -self._design.watermark.filter[j])
                self.sketch.add(samples.first, np.convolve(samples.steady[:, j], whitening)[: len(samples.e)])
            yield samples
        if repeat := self.sketch.own_repeat():
            self.doubts["repeat"] = audit.REPEATED.format(*repeat)
        slips.finish()
        if self._rows > 1 and not self._ever_marked:
            self.refuse_if_compressed()
            raise LoopmarkError(
                f"The watermark in {self.timeline.table.source} is zero or missing, so nothing was "
                "checked. Look at its e_ columns with `loopmark inspect`."
            )

    def refuse_if_compressed(self) -> None:
        if notes := self.timeline.restorer.notes(unusable=True):
            raise LoopmarkError(
                f"{self.timeline.table.source} cannot be judged, so nothing was checked. {notes[0]}"
            )

    def samples(self, stretch: Stretch) -> Samples:
        m, q = self._design.plant.D.shape
        y, u = np.stack(stretch.values[:m], axis=1), np.stack(stretch.values[m : m + q], axis=1)
        selection, manual = self.timeline.selection, None
        if self._stream:
            e = self._stream.samples(stretch.first, len(y))
        else:
            e = np.zeros((len(y), q))
            for k, j in enumerate(self._marked if self._needs_watermark else ()):
                offset = self._design.plant.input_offset[j]
                e[:, j] = stretch.values[m + q + k] if selection.watermark else u[:, j] - offset
        if selection.manual is not None:
            manual = np.abs(stretch.values[-1]) > 0
            e[manual] = 0.0
        samples = Samples(stretch.first, y, u, e, manual, stretch.excused, stretch.times)
        if selection.level is None:
            return samples
        level = stretch.values[selection.level_place]
        if self._ladder:
            logged = stretch.values[selection.level_place - 1] if selection.compared else None
            return replace(self._ladder.levelled(samples, level, self.keyed), logged=logged)
        if (loud := np.abs(level - 1) > 1e-6).any():
            raise LoopmarkError(
                f"In {self.timeline.table.source}, {self._level_name} is {level[loud][0]:g} at sample "
                f"{stretch.first + loud.argmax():,}, but this model's watermark has no boost. Give the "
                "model that the loop ran, with its watermark.boost."
            )
        return samples

    @property
    def boosted(self) -> bool:
        return self._ladder is not None

    @property
    def keyed(self) -> bool:
        """Without a key, nothing says where in its run a log begins."""
        return self._stream is not None

    def _spot_check(self, samples: Samples) -> None:
        u, e = samples.u, samples.steady
        self._rows += len(e) - (0 if samples.manual is None else int(samples.manual.sum()))
        if self._unaudited >= _AUDIT_EVERY:
            count = _AUDIT_ROWS if audit.is_on(e[:_AUDIT_ROWS]).mean() > 0.5 else len(e)
            rows = audit.marked_rows(u[:count], e[:count], self._design.watermark)
            u, marked, fresh = (part[:_AUDIT_ROWS] for part in rows)
            self._ever_marked |= len(marked) > 0
            self._audit(u, marked, fresh)
            self._unaudited = 0 if len(marked) > 100 else self._unaudited
        self._unaudited += len(e)

    def sweep(self, first: int, e: Array) -> None:
        """Find where the watermark of those samples was `guessable`. They may have been swept before."""
        if self._stream or self.predictable:
            return
        watermark = self._design.watermark
        fresh = watermark.innovations(e)
        for j in self._marked:
            found = predictable_stretches(fresh[:, j] / watermark.drive[j, j] ** 0.5)
            self.guessable = joined(
                [*self.guessable, *((first + start, first + end) for start, end in found)]
            )
        if self.guessable:
            self.doubts.setdefault("stretch", audit.GUESSABLE.format(self.guessable[0][0]))

    def _audit(self, u: Array, e: Array, fresh: Array) -> None:
        design, source = self._design, self.timeline.table.source
        self.doubt(u, e, fresh)
        if absent := audit.absent_from_commands(u, e, design.watermark):
            cure = (
                "Check the key, the nonce, --first-sample and the model's watermark."
                if self._stream
                else (
                    "Each input column must be the whole command as applied, in the same row as its "
                    "watermark."
                )
            )
            names = ", ".join(design.inputs[j] for j in absent)
            raise LoopmarkError(
                f"The commands {names} in {source} do not carry this watermark, so nothing was checked. "
                f"{cure}"
            )

    def doubt(self, u: Array, e: Array, fresh: Array) -> None:
        """Note what weakens the verdict without voiding it. It takes `audit.marked_rows`."""
        design = self._design
        for j in self._marked if len(e) else ():
            if audit.pinned(u[:, j], e[:, j]).mean() > 0.6:
                self.doubts["pinned"] = (
                    f"The input {design.inputs[j]} is mostly at a limit, where its watermark cannot reach "
                    f"the plant."
                )
        if not self._stream:
            self.doubts = audit.doubts(e, fresh, design.watermark, design.inputs) | self.doubts
        if self.doubts.keys() & {"colour", "size"} and (coarse := audit.too_coarse(e, design.watermark)):
            raise LoopmarkError(
                f"The watermark on {design.inputs[coarse[0]]} in {self.timeline.table.source} has too few "
                "digits to show its unpredictable part, so it cannot be checked. Log it to the nearest "
                f"{0.1 * design.watermark.drive[coarse[0], coarse[0]] ** 0.5:.1g}, or give --key and --nonce."
            )
        if self._guessed and "colour" in self.doubts:
            raise LoopmarkError(
                f"{self.timeline.table.source} has no e_ columns, and its inputs are not this model's "
                "watermark: they are not white, even after its filter. So nothing was checked. Log the "
                "watermark, or give --key and --nonce."
            )

    @property
    def predictable(self) -> bool:
        """Whether a forger could guess the watermark's sign, which voids every proof of life."""
        return any(kind in self.doubts for kind in audit.PREDICTABLE)

    @property
    def sound_from(self) -> float:
        """A proof of life counts only if it begins at this sample or later."""
        return math.inf if self.predictable else max((end + 1 for _, end in self.guessable), default=0)

    def notes(self) -> list[str]:
        unlike = self.boosted and bool(self.doubts.keys() & {"colour", "size", "shape"})
        hint = f"The watermark was first divided by {self._level_name}, so that column may be what is wrong."
        return [*self.timeline.notes(), *self.doubts.values(), *[hint] * unlike]
