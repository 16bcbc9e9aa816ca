"""`excite`: white noise on the biases, and a log of what the plant does."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.logs.write import check_log_name, write_log
from loopmark.plc.carriage import Carriage
from loopmark.plc.link import Link
from loopmark.plc.sampler import CHECKING, Gap, Row, Sampler
from loopmark.plc.server import Event
from loopmark.plc.wiring import Wiring
from loopmark.watermark.keys import Key, as_nonce
from loopmark.watermark.shape import Watermark
from loopmark.watermark.stream import Stream

_SAVE_EVERY = 60.0  # seconds
_FIRST_LOOK = 60  # samples, after which a mismatch of units is named without waiting for the end


@dataclass
class Experiment:
    """`sizes` has the standard deviation for each input with a bias."""

    wiring: Wiring
    sizes: dict[str, float]
    samples: int
    path: Path
    taken: int = 0
    faults: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        check_log_name(self.path)
        wiring = self.wiring
        self.spreads = [self.sizes.get(name, 0.0) for name in wiring.inputs]
        self._y = np.full((self.samples, len(wiring.outputs)), np.nan)
        self._u = np.full((self.samples, len(wiring.inputs)), np.nan)
        self._e = np.zeros_like(self._u)
        self._saved = time.monotonic()
        watermark = Watermark.white(np.diag(np.square(self.spreads)))
        self.sampler = Sampler(wiring, Stream(Key(), as_nonce(None), watermark), self.samples)

    @property
    def usable(self) -> int:
        return int((np.isfinite(np.hstack([self._y, self._u])).all(axis=1) & self._e.any(axis=1)).sum())

    def run(self, advance: Callable[[float], None], warn: Callable[[str], None]) -> bool:
        """Returns whether it ran to the end. The log is saved every minute, and on every way out."""

        causes: set[str] = set()

        def hear(_: Sampler, news: Row | Gap) -> None:
            for fault, message in self._record(news).items():
                if not self.faults[fault] or (fault == "lost" and message not in {*causes, CHECKING}):
                    warn(f"Sample {news.sample:,}: {message}")
                    causes.add(message)
                self.faults[fault] += self.taken - news.sample
            if news.sample < _FIRST_LOOK <= self.taken < self.samples / 2:
                for mismatch in self.mismatches():
                    warn(f"{mismatch} Ctrl-C ends this run.")
            advance(self.taken / self.samples)

        def emit(event: Event) -> None:
            if self.taken:
                warn(event.get("message") or f"{event['event'].title()}. {event.get('reason', '')}".strip())

        def tick() -> None:
            if time.monotonic() > self._saved + _SAVE_EVERY:
                try:
                    self._save()
                except LoopmarkError as error:
                    warn(f"{error} The samples are kept in memory, for another try.")

        Link([self.sampler]).run(hear, emit, tick, self._save)
        return self.taken == self.samples

    def _record(self, news: Row | Gap) -> dict[str, str]:
        if isinstance(news, Gap):
            self.taken += news.count
            return {"lost": news.cause}
        limits = np.array([self.wiring.limits.get(name, 0.0) for name in self.wiring.inputs])
        self._y[news.sample], self._u[news.sample] = news.y, news.u
        self._e[news.sample] = np.clip(news.e, -limits, limits)
        self.taken += 1
        return news.faults | ({"manual": "The loop is in manual, so the bias is 0."} if news.manual else {})

    def _save(self) -> None:
        self._saved, wiring, rows = time.monotonic(), self.wiring, slice(self.taken)
        columns = {"time": np.round(np.arange(self.taken) * wiring.dt, 9)}
        columns |= dict(zip(wiring.outputs, self._y[rows].T, strict=True))
        columns |= dict(zip(wiring.inputs, self._u[rows].T, strict=True))
        columns |= {f"e_{name}": self._e[rows, wiring.inputs.index(name)] for name in wiring.limits}
        if self.taken:
            write_log(self.path, [columns], private=True)

    def _carriages(self) -> list[Carriage]:
        columns = {name: self.wiring.inputs.index(name) for name in self.wiring.limits}
        rows = slice(self.taken)
        found = (Carriage.fit(name, self._u[rows, j], self._e[rows, j]) for name, j in columns.items())
        return [each for each in found if each]

    def mismatches(self) -> list[str]:
        """The commands that are in other units than their biases."""
        return [each.mismatch(self.wiring) for each in self._carriages() if each.has_other_units]

    def doubts(self) -> list[str]:
        """The commands that do not carry the whole of their biases in the same row."""
        return [note for each in self._carriages() if not each.has_other_units and (note := each.doubt())]
