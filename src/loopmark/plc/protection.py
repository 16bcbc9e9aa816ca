"""`protect`: each loop's samples through the monitor of `watch`, and its verdict back to the PLC."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.challenge.level import CALM
from loopmark.logs.calendar import Calendar, Times
from loopmark.logs.signals import LONGEST_FILL
from loopmark.monitoring.watcher import Route, Watcher
from loopmark.plc.levels import Levels
from loopmark.plc.link import Link
from loopmark.plc.running_log import RunningLog
from loopmark.plc.sampler import Gap, Row, Sampler
from loopmark.plc.wiring import Wiring
from loopmark.runtime.samples import Samples
from loopmark.watermark.keys import Key, as_nonce

# As in the exported C.
_BITS = {"spoofed": 1, "anomaly": 2, "unverified": 8, "changed": 16, "implausible": 64}
_UNTRUE = ("spoofed", "unverified", "implausible")  # the alarms under which no reading counts as verified
UNMARKED = (
    "The PLC does not add the bias, the tag is not the command as applied or lacks its --scale, or no write "
    "arrives in time."
)


@dataclass(frozen=True)
class Assignment:
    """A loop to protect. Its key is drawn anew in each process and never leaves it, so nothing repeats."""

    design: CompiledDesign
    wiring: Wiring
    log: Path | None

    def sampler(self) -> Sampler:
        challenge = self.design.detector().challenge if self.design.watermark.boost > 1 else None
        levels = Levels(challenge.start_level()) if challenge else None
        return Sampler(self.wiring, self.design.stream(Key(), as_nonce(None)), levels=levels)

    @property
    def route(self) -> Route:
        return Route(self.wiring.name, self.design, None)

    def cautions(self) -> list[str]:
        design = self.design
        notes = [
            *design.notes,
            *self.wiring.cautions(design.watermark.spread.tolist(), design.watermark.boost),
        ]
        if design.plant.D[:, design.plant.actuators].any():
            notes.append(
                "The model has feedthrough, but each measurement is read before its sample's bias is "
                "written. Identify the plant from a log that `loopmark excite` made."
            )
        if design.model.recovery:
            notes.append("[recovery] does nothing here: the PLC's controller reads its own sensors.")
        return notes


class _Protected:
    def __init__(self, loop: Assignment, route: Route, sampler: Sampler, watcher: Watcher) -> None:
        self._sampler, self._design = sampler, loop.design
        self._log = RunningLog(loop.log, loop.wiring, bool(sampler.levels)) if loop.log else None
        self._watched = watched = watcher.add(route.pattern, route)
        self._cause: str | None = None
        watched.cause, watched.unmarked_cause = lambda: self._cause, UNMARKED
        watcher.resume(watched, route, f"{route.pattern} (a PLC's)")
        assert watched.monitor is not None
        self._rule = watched.monitor.rule
        self._rule.audit.on = 0  # the levels are this process's own
        self._lags = [
            min(self._design.life.limit(i), self._design.life.usual_lag(i))
            for i in range(len(self._design.outputs))
        ]

    def hear(self, news: Row | Gap) -> None:
        watched = self._watched
        if isinstance(news, Gap):
            self._cause = news.cause
            watched.lose(news.sample, news.count)
            for first in range(news.sample, news.sample + news.count, LONGEST_FILL):
                count, (m, q) = (
                    min(LONGEST_FILL, news.sample + news.count - first),
                    self._design.plant.D.shape,
                )
                y, u = np.full((count, m), np.nan), np.full((count, q), np.nan)
                e = np.zeros((count, q))
                level = np.full(count, np.nan)
                e[0], level[0] = (news.e, news.level) if first == news.sample else (0.0, np.nan)
                self._check(
                    Samples(first, y, u, e, np.full(count, watched.manual and not e.any())), level, False
                )
        else:
            for fault, message in news.faults.items():
                watched.count(fault, sample=news.sample, message=message)
            row = Samples(news.sample, news.y[None], news.u[None], news.e[None], np.array([news.manual]))
            self._check(row, np.array([news.level]), True, news.heeded)
        self._sampler.alarm = sum(bit for kind, bit in _BITS.items() if watched.is_on(kind))
        self._sampler.verified = self._is_verified()

    def _check(self, samples: Samples, level: Array, arrived: bool, heeded: bool = True) -> None:
        levels, ignored = self._sampler.levels, not heeded and self._rule.urge != CALM
        if levels:
            samples = replace(samples, level=level, quiet=samples.e / np.fmax(level, 1.0)[:, None])
        began = np.array([self._sampler.began])
        times = Times(Calendar(0, zone="Z"), np.zeros(1, np.int64), began, self._design.dt)
        self._watched.check(replace(samples, times=times), arrived)
        if levels:
            levels.want(self._rule.urge, samples.first + len(level) - 1)
            if ignored:  # the rule did not choose this level, so the log does not vouch for it
                samples = replace(samples, level=level * np.nan)
        if self._log and (news := self._log.add(self._sampler.began, samples)):
            self._watched.emit("note", message=news)

    def _is_verified(self) -> bool:
        """Every sensor has a recent proof, counting the samples in which nothing could be proved."""
        watched, trusted = self._watched, self._design.model.trusted
        assert watched.monitor is not None
        if watched.manual or watched.unmarked or any(map(watched.is_on, _UNTRUE)):
            return False
        return all(
            i in trusted or (proved is not None and watched.monitor.sample - proved <= self._lags[i])
            for i, proved in enumerate(watched.verified.values())
        )


def protect(loops: list[Assignment], watcher: Watcher) -> dict[str, int]:
    """Until a signal. `watcher` has the loops' routes. Returns its totals."""
    samplers = [loop.sampler() for loop in loops]
    link = Link(samplers)
    protected = {
        sampler: _Protected(loop, route, sampler, watcher)
        for loop, route, sampler in zip(loops, watcher.routes, samplers, strict=True)
    }
    totals: dict[str, int] = {}
    link.run(
        lambda sampler, news: protected[sampler].hear(news),
        watcher.emit,
        watcher.tick,
        lambda: totals.update(watcher.finish()),
    )
    return totals
