"""The monitor: every loop that it knows, its clockwork, and its last word."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.monitoring.snapshot import Snapshots
from loopmark.monitoring.store import SavedRun, Store
from loopmark.monitoring.telemetry_loop import TelemetryLoop
from loopmark.monitoring.watched import COUNTS, Emit, Watched
from loopmark.runtime.monitor import Monitor
from loopmark.watermark.keys import Key

MAX_LOOPS = 1000
EVERY_LOOP = "#"
_TICK, _SAVE_EVERY = 0.05, 2.0  # seconds
_BLAMED = 60.0  # seconds after a reconnection in which a gap is put down to it


@dataclass(frozen=True)
class Route:
    """Topics that match `pattern` are loops of this design, under this key."""

    pattern: str
    design: CompiledDesign
    key: Key | None = field(repr=False)

    @cached_property
    def snapshots(self) -> Snapshots:
        return Snapshots(self.design)


class Watcher:
    def __init__(
        self,
        routes: Sequence[Route],
        store: Store,
        emit: Emit,
        silence: float | None,
        matches: Callable[[str, str], bool],
    ) -> None:
        self.routes, self.store, self.emit = routes, store, emit
        self._silence, self._matches = silence, matches
        self.watched: dict[str, Watched] = {}
        self.loops: dict[str, TelemetryLoop] = {}
        self.dropped = 0  # messages that no loop got
        self._reported_dropped = 0
        self.accepting: list[str] = []  # patterns of the loops whose changes the next tick accepts
        self._resumed: deque[Callable[[], None]] = deque()  # each saves a run that `resume` began
        self._ticked = self._saved = self._turned = time.monotonic()
        self.usual_cause: str | None = None  # of lost samples
        self._cause: tuple[str | None, float] = None, 0.0
        self._unsaved = False
        for route in routes:
            Monitor(route.design.detector()).check(0)  # compile now, not while messages wait
        # Until its first message a pattern stands in for its loops, so that total silence is noticed.
        self._unheard = {
            route.pattern: Watched(route.pattern, route.design, emit, silence) for route in routes
        }

    def everything(self) -> list[Watched]:
        return [*self.watched.values(), *self._unheard.values()]

    def restore(self) -> None:
        for saved in self.store.saved():
            if saved.nonce and (loop := self._loop(saved.loop)):
                loop.restore(saved)
        self._accept()

    def add(self, name: str, route: Route) -> Watched:
        stand_in = self._unheard.pop(route.pattern, None)
        self.watched[name] = (
            stand_in
            if stand_in and stand_in.name == name
            else Watched(name, route.design, self.emit, self._silence)
        )
        self.watched[name].cause = self._cause_now
        return self.watched[name]

    def resume(self, watched: Watched, route: Route, saved_as: str, first_sample: int = 0) -> None:
        """Begin a run that has no telemetry's nonce. It inherits what the last one of that name learned."""
        snapshots, monitor = route.snapshots, Monitor(route.design.detector(), first_sample=first_sample)
        for saved in (each for each in self.store.saved() if each.loop == saved_as):
            if note := snapshots.restore(monitor, saved.detector, same_run=False):
                watched.emit("note", message=note)
            else:
                monitor.resume_alarms()
        self._resumed.append(
            lambda: self.store.save(SavedRun(saved_as, b"", 0, 0, snapshots.take(monitor, working=False)))
        )
        watched.begin(monitor)
        for alarm in monitor.active():
            watched.announce(alarm, restored=True)

    def blame(self, cause: str) -> None:
        self._cause = cause, time.monotonic() + _BLAMED

    def _cause_now(self) -> str | None:
        return self._cause[0] if time.monotonic() < self._cause[1] else self.usual_cause

    def _loop(self, name: str) -> TelemetryLoop | None:
        if name not in self.loops and len(self.loops) < MAX_LOOPS:
            route = next((route for route in self.routes if self._matches(route.pattern, name)), None)
            if route and route.key is None:
                raise LoopmarkError(
                    "Telemetry holds no watermark, so the monitor needs the loop's key. Give --key FILE."
                )
            if route and route.key:
                self.loops[name] = TelemetryLoop(
                    self.add(name, route), route.key, route.snapshots, self.store
                )
        return self.loops.get(name)

    def receive(self, name: str, payload: bytes | str, redelivered: bool | None = None) -> None:
        if loop := self._loop(name):
            loop.receive(payload, redelivered)
        else:
            self.dropped += 1

    def tick(self) -> None:
        self._accept()
        now = time.monotonic()
        if now - self._ticked < _TICK:
            return
        self._ticked = now
        for loop in self.loops.values():
            loop.tick(now)
        for watched in self.everything():
            watched.listen(now)
        if self.dropped > 2 * self._reported_dropped:
            self._reported_dropped = self.dropped
            self.emit({"event": "dropped", "total": self.dropped})
        # One at a time, since all at once could keep a thread that samples a fast loop waiting.
        if self._resumed and now - self._turned > _SAVE_EVERY / len(self._resumed):
            self._turned = now
            self._resumed.rotate()
            self._resumed[0]()
        if now - self._saved > _SAVE_EVERY:
            self._saved = now
            self._save(resumed=False)

    def _accept(self) -> None:
        """A signal handler may add to `accepting` at any time."""
        while self.accepting and self.watched:
            pattern = self.accepting.pop()
            chosen = [name for name in self.watched if pattern == EVERY_LOOP or self._matches(pattern, name)]
            if not any(self.watched[name].acceptable for name in chosen):
                self.emit({"event": "note", "message": f"No loop of {pattern} has a change to accept."})
            for name in chosen:
                self.watched[name].accept()
            self._save(always=True)

    def _save(self, always: bool = False, resumed: bool = True) -> None:
        for loop in self.loops.values():
            loop.save(always)
        for save in self._resumed if resumed else ():
            save()
        self.commit(retry=True)

    def commit(self, retry: bool = False) -> None:
        """Checking matters more than saving, so a disk that fails is an event, and is tried later."""
        if retry or not self.store.fault:
            self.store.commit()
        if bool(self.store.fault) != self._unsaved:
            self._unsaved = not self._unsaved
            self.emit(
                {"event": "unsaved", "message": self.unsaved()} if self._unsaved else {"event": "saved"}
            )

    def unsaved(self) -> str:
        return (
            f"Cannot write the state file {self.store.path}: {self.store.fault}. Samples are still "
            "checked, but a restart would forget them and their runs. Make room on its disk."
        )

    def finish(self, **more: int) -> dict[str, int]:
        """Check what waits, save, and sum up, with `more` totals."""
        for loop in self.loops.values():
            loop.finish()
        self._save()
        for watched in self.watched.values():
            watched.audit()
            watched.report()
            watched.end()
        totals = {name: sum(watched.counts[name] for watched in self.watched.values()) for name in COUNTS}
        totals |= {"dropped": self.dropped, "loops": len(self.watched), **more}
        totals["unchecked"] = sum(watched.ever_unmarked for watched in self.watched.values())
        self.emit({"event": "summary", **totals})
        return totals
