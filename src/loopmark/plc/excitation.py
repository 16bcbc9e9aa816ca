"""`excite`: white noise on the biases, and a log of what the plant does."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.logs.write import check_log_name, write_log
from loopmark.plc.link import Link
from loopmark.plc.sampler import Gap, Row, Sampler
from loopmark.plc.server import Event
from loopmark.plc.wiring import Wiring
from loopmark.watermark.keys import Key, as_nonce
from loopmark.watermark.shape import Watermark
from loopmark.watermark.stream import Stream

_SAVE_EVERY = 60.0  # seconds
_WHOLE, _NONE = 0.8, 0.25  # shares of the bias that show in a command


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

        def hear(_: Sampler, news: Row | Gap) -> None:
            for fault, message in self._record(news).items():
                if not self.faults[fault]:
                    warn(f"Sample {news.sample:,}: {message}")
                self.faults[fault] += self.taken - news.sample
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

    def doubts(self) -> list[str]:
        """Whether each command carries its bias in the same row. Changes leave the controller's drift out."""
        notes = []
        for name in self.wiring.limits:
            j = self.wiring.inputs.index(name)
            change, e = np.diff(self._u[:, j]), self._e[1:, j]
            known = np.isfinite(change) & (e != 0)
            change, e = change[known], e[known]
            if len(e) < 30:
                continue
            before = self._e[:-1, j][known]
            (share, _), *_ = np.linalg.lstsq(np.column_stack([e, before]), change, rcond=None)
            share_at_most = share + 3 * np.std(change - share * e) / np.linalg.norm(e)
            if share_at_most < _NONE:
                notes.append(
                    f"{name} does not carry its bias. Its tag must be the command as applied, after the PLC "
                    f"has added e_{name}, and the PLC must scan several times in each sample."
                )
            elif share_at_most < _WHOLE:
                notes.append(
                    f"{name} shows only {share:.0%} of its bias in the same sample. It is often at a limit, "
                    "or the PLC scans too slowly for this --dt."
                )
        return notes
