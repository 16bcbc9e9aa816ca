"""A log that arrives line by line."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.clocks.arrange import clocks_of
from loopmark.logs.clocks.own_clocks import with_own_clocks
from loopmark.logs.clocks.timing import falls, usual_step
from loopmark.logs.exports.long_layout import long_layout
from loopmark.logs.formats import renamed
from loopmark.logs.heading import COMMENT
from loopmark.logs.interpreter import Interpreter
from loopmark.logs.layout import count_values
from loopmark.logs.lines import CellJoiner
from loopmark.logs.quality import with_qualities
from loopmark.logs.rows import RowParser
from loopmark.logs.table import Table
from loopmark.logs.text import find_separator, layout_of, split
from loopmark.monitoring.watched import Watched
from loopmark.runtime.source import LogOptions, Samples, Source
from loopmark.watermark.audit import marked_rows

_SOURCE = "standard input"
_ENOUGH_ROWS, _LONGEST_HEAD = 8, 1000  # to tell the layout from; and to find them in
_AUDITED = 1024


def _needs_a_file(fault: str) -> LoopmarkError:
    return LoopmarkError(
        f"The log on {_SOURCE} {fault}, so it cannot be checked as it arrives. Save it, and use "
        "`loopmark detect`."
    )


class TableFeed:
    def __init__(self, watched: Watched, options: LogOptions) -> None:
        self._watched, self._options = watched, options
        self._head: list[str] = []
        self._source: Source | None = None
        self._line = 1
        self._joiner, self._compressed = CellJoiner(), False
        self._recent: list[Samples] = []
        self._unswept: list[Array] = []  # the latest rows of the watermark
        self._proofs: dict[str, int | None] = {}
        self._noted: set[str] = set()

    def receive(self, lines: Sequence[str], final: bool = False) -> None:
        text = self._joiner.feed("".join(f"{line}\n" for line in lines), final)
        lines = text.split("\n")[:-1]
        if self._source is None:
            self._head += lines
            separator = find_separator(_SOURCE, self._head[:_LONGEST_HEAD])
            rows = sum(
                count_values(split(line, separator)) > 1
                for line in self._head[:_LONGEST_HEAD]
                if not COMMENT.match(line)
            )
            if rows < _ENOUGH_ROWS and len(self._head) < _LONGEST_HEAD and not final:
                return
            lines = self._start(separator)
        assert self._source is not None
        numbered = [
            (number, split(line, self._separator)) for number, line in enumerate(lines, start=self._line)
        ]
        self._line += len(lines)
        timeline = self._source.timeline
        for chunk in self._parse(numbered):
            chunk, clocks = chunk[: len(timeline.wanted)], chunk[len(timeline.wanted) :]
            if clocks and timeline.clock and len(chunk[-1]):
                step = timeline.clock.step or usual_step(chunk[-1])[0]
                if any((np.abs(own - chunk[-1]) > step / 2).any() for own in clocks):
                    raise _needs_a_file("has a clock for each signal, and they differ")
            before = timeline.next_sample + len(chunk[0])
            for stretch in timeline.place(chunk):
                self._recent.append(self._source.samples(stretch))
                self._watched.check(self._recent[-1])
                self._sweep(self._recent[-1])
            if surplus := timeline.next_sample - before:
                self._watched.count("lost" if surplus > 0 else "duplicate", abs(surplus))
        self._pass_on_notes(final)

    def _sweep(self, samples: Samples) -> None:
        """Each new proof is checked at once for a watermark that a forger could have guessed."""
        monitor, source = self._watched.monitor, self._source
        assert monitor is not None and source is not None
        self._unswept.append(samples.steady)
        if monitor.verified != self._proofs or len(self._unswept) > _AUDITED:
            e = np.concatenate(self._unswept)
            source.sweep(samples.first + len(samples.e) - len(e), e)
            self._proofs, self._unswept = monitor.verified, [e[-_AUDITED:]]

    def stop(self) -> None:
        """Check the rows that still wait for the layout to be clear, if it can be told from them."""
        with contextlib.suppress(LoopmarkError):
            self.receive([], final=True)

    def _start(self, separator: str) -> list[str]:
        design, options, head = self._watched.design, self._options, self._head[:_LONGEST_HEAD]
        reading = options.reading(design.outputs + design.inputs)
        layout = layout_of(_SOURCE, head, separator, reading)

        def read_head(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
            rows = enumerate(
                (split(line, separator) for line in head[layout.first_data :]), start=layout.first_data + 1
            )
            yield RowParser(table, layout, wanted, reading).parse(rows)

        table = renamed(Table(_SOURCE, list(layout.columns), read_head, layout.header is not None), reading)
        if long_layout(table, reading):
            raise _needs_a_file("is a long table, with a row for each value")
        table.notes += layout.notes
        with_qualities(with_own_clocks(table), reading)
        self._source, self._separator, self._line = (
            Source(design, table, options),
            separator,
            layout.first_data + 1,
        )
        if self._source.boosted and not self._source.keyed and self._watched.monitor:
            self._watched.monitor.join_midway()
        if clock := self._source.timeline.clock:
            clock.strict = False  # a live monitor does not stop because a clock was set back
        selection, wanted = self._source.timeline.selection, self._source.timeline.wanted
        if selection.time is not None:
            newest_first = False
            with contextlib.suppress(LoopmarkError):  # a bad line is counted when its turn comes
                newest_first = falls(next(table.read([selection.time]))[0])
            if newest_first:
                raise _needs_a_file("has its newest row first")
            own = clocks_of(table, selection.signals, selection.time)
            wanted = wanted + sorted(set(own) - {selection.time})
        self._interpreter = Interpreter(table, wanted, replace(reading, lenient=True))
        self._parser = RowParser(table, layout, self._interpreter.needed, reading)
        self._interpreter.check_modes(table.read)
        lines, self._head = self._head[layout.first_data :], []
        return lines

    def _parse(self, rows: list[tuple[int, list[str]]]) -> Iterator[Sequence[Array]]:
        """A line that cannot be read is counted, and stands as a missing sample."""
        try:
            chunk = self._interpreter(self._parser.parse(rows))
        except LoopmarkError as error:
            if len(rows) == 1:
                self._watched.count("malformed", reason=str(error))
                yield [np.full(1, np.nan) for _ in self._interpreter.wanted]
            else:
                yield from self._parse(rows[: len(rows) // 2])
                yield from self._parse(rows[len(rows) // 2 :])
        else:
            yield chunk

    def _pass_on_notes(self, final: bool) -> None:
        source = self._source
        assert source is not None
        if self._recent and (final or sum(len(part.e) for part in self._recent) >= _AUDITED):
            u, e = (
                np.concatenate([getattr(part, name) for part in self._recent]) for name in ("u", "steady")
            )
            source.doubt(*marked_rows(u, e, self._watched.design.watermark))
            self._recent = []
        self._watched.sound_from = source.sound_from
        if not self._compressed and (found := source.timeline.restorer.notes()):
            self._compressed = True
            self._watched.emit("note", message=found[0])
        for note in source.notes() if final else [*source.timeline.table.notes, *source.doubts.values()]:
            if note not in self._noted:
                self._noted.add(note)
                self._watched.emit("note", message=note)
