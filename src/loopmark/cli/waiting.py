"""A line on the terminal that says what a command is doing, once it has taken more than a moment."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from loopmark import progress

_PATIENCE, _EVERY = 1.0, 0.1  # seconds


class Waiting:
    """Its own thread draws it, so it moves during a long solve too."""

    def __init__(self) -> None:
        self._turn = threading.RLock()
        self._work: tuple[str, float | None] | None = None
        self._bar: Any = None
        self._began = 0.0
        self.held = False  # the parts of the work that is shown do not speak for themselves

    def show(self, work: str, share: float | None) -> None:
        self._work = work, share

    def _hear(self, work: str, share: float | None) -> None:
        if not self.held:
            self.show(work, share)

    @contextmanager
    def hidden(self, until_told: bool) -> Iterator[None]:
        """For as long as something else is printed, or until there is more work."""
        with self._turn:
            if self._bar:
                self._bar.stop()
            self._bar, self._work = None, None if until_told else self._work
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        if not sys.stderr.isatty():
            yield
            return
        self._work, self._began, done = ("Working", None), time.monotonic(), threading.Event()
        progress.listeners.append(self._hear)
        threading.Thread(target=self._draw, args=(done,), daemon=True).start()
        try:
            yield
        finally:
            done.set()
            progress.listeners.remove(self._hear)
            self.stop()

    def stop(self) -> None:
        with self.hidden(until_told=True):
            pass

    def _draw(self, done: threading.Event) -> None:
        done.wait(_PATIENCE)
        while not done.wait(_EVERY):
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

            with self._turn:
                if done.is_set() or not (work := self._work):
                    continue
                if not self._bar:
                    columns = (
                        TextColumn("{task.description}", markup=False),
                        BarColumn(20),
                        TaskProgressColumn(),
                    )
                    quiet: Any = dict.fromkeys(("auto_refresh", "redirect_stdout", "redirect_stderr"), False)
                    self._bar = Progress(*columns, console=Console(stderr=True), transient=True, **quiet)
                    self._bar.add_task("")
                    self._bar.start()
                task, seconds = self._bar.tasks[0], time.monotonic() - self._began
                task.description = f"{seconds:.0f} s  {work[0]}"
                task.total, task.completed = (None, 0) if work[1] is None else (1.0, work[1])
                self._bar.refresh()


line = Waiting()
