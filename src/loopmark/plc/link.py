"""The thread that talks to the servers, and takes every bias off on the way out.

Python raises a signal's exception only in the main thread, so none can land in this one. Whatever else goes
wrong here, at any line, falls through to a last attempt over new connections.
"""

import asyncio
import gc
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.plc.binding import Unreadable, refuse_shared
from loopmark.plc.opcua.session import Session
from loopmark.plc.sampler import Gap, Row, Sampler
from loopmark.plc.server import POLL, Event, Server

_UNATTENDED = 10.0  # seconds that the samples may wait to be checked before the watermark is taken off
_TURN = 0.0005  # seconds for which the checking thread may keep Python's lock from this one


class Link:
    """Loops with one address share a session."""

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        self._samplers = samplers
        self._news: queue.SimpleQueue[Event | tuple[Sampler, Row | Gap]] = queue.SimpleQueue()
        addresses = dict.fromkeys(each.wiring.address for each in samplers)
        self._servers = [
            Server([each for each in samplers if each.wiring.address == address], self._news.put)
            for address in addresses
        ]
        self._started = self.stopping = False
        self._attended = time.monotonic()
        self._failure: BaseException | None = None

    def rehearse(self) -> float:
        """Check every node and write nothing. Returns the longest of ten round trips, in seconds."""

        async def look() -> float:
            longest = 0.0
            try:
                await self._open(patient=False)
                for server in self._servers * 10:
                    began, first = time.monotonic(), server.samplers[0]
                    await server.current().read([first.binding.nodes[first.wiring.outputs[0]].id])
                    longest = max(longest, time.monotonic() - began)
            finally:
                await self._finish()
            return longest

        return asyncio.run(look())

    def run(
        self,
        hear: Callable[[Sampler, Row | Gap], None],
        emit: Callable[[Event], None],
        tick: Callable[[], None],
        finish: Callable[[], None],
    ) -> None:
        """Sample until the end or a signal, and hand over all that comes, in the caller's thread.

        `finish` is called on every way out of a run that began, where no signal can cut it short.
        """
        thread = threading.Thread(target=self._work, args=(threading.current_thread(),))
        with _signals(self._interrupt), _punctual(), ExitStack() as ending:
            ending.callback(self._confirm_off)  # last, since nothing else that went wrong matters as much
            ending.callback(lambda: finish() if self._started else None)
            ending.callback(lambda: thread.join() if thread.ident else None)
            ending.callback(self._interrupt)
            self._attended = time.monotonic()
            thread.start()
            while thread.is_alive() or not self._news.empty():
                self._attended = time.monotonic()
                with suppress(queue.Empty):
                    news = self._news.get(timeout=POLL)
                    emit(news) if isinstance(news, dict) else hear(*news)
                tick()
        if self._failure:
            raise self._failure

    def _confirm_off(self) -> None:
        if notes := [note for server in self._servers for note in server.unconfirmed()]:
            raise LoopmarkError(f"{' '.join(notes)} Set it to 0 at the PLC, unless its heartbeat logic has.")

    def _interrupt(self, *_: object) -> None:
        self.stopping = True

    def _work(self, owner: threading.Thread) -> None:
        try:
            asyncio.run(self._serve(owner))
        except BaseException as error:
            self._failure = error
        finally:
            asyncio.run(self._insist())

    async def _insist(self) -> None:
        """The connections belonged to an event loop that has ended."""
        for server in self._servers:
            if server.session:
                server.session.abort()
        await self._finish()

    async def _finish(self) -> None:
        await asyncio.gather(*(server.finish() for server in self._servers), return_exceptions=True)

    async def _open(self, patient: bool = True) -> None:
        """Nothing is written until every loop's nodes are known. A loop whose device is dead joins later."""
        for server in self._servers:
            server.session = await server.dialer.open()
        sessions = {each: server.current() for server in self._servers for each in server.samplers}
        unreadable = []
        for sampler, session in sessions.items():
            try:
                await sampler.attach(session)
            except LoopmarkError as error:
                unreadable.append(sampler)
                if not (patient and isinstance(error, Unreadable)) or len(unreadable) == len(sessions):
                    where = f"{sampler.wiring.name}: " * (len(sessions) > 1)
                    raise LoopmarkError(f"{where}{error} Nothing was written.") from error
        refuse_shared([each.binding for each in self._samplers])

    async def _serve(self, owner: threading.Thread) -> None:
        stopping, start = asyncio.get_running_loop().create_future(), 0.0
        runs: list[asyncio.Task[None]] = []
        keepers: list[asyncio.Task[None]] = []
        try:
            opening = asyncio.create_task(self._open())
            while not opening.done() and not self.stopping:  # a long timeout must not hold up Ctrl-C
                await asyncio.wait([opening], timeout=POLL)
            opening.result() if opening.done() else opening.cancel()
            self._started, start = True, time.monotonic() + POLL
            for server in self._servers * (not self.stopping):
                server.tell("connected")
                keepers.append(asyncio.create_task(server.keep()))
                for sampler in server.samplers:
                    turn = sampler.wiring.dt * len(runs) / len(self._samplers)  # so that they do not queue
                    work = self._sample(server, sampler, start + turn, stopping)
                    runs.append(asyncio.create_task(work))
            while not self.stopping and owner.is_alive() and not all(run.done() for run in runs):
                await asyncio.sleep(POLL)
                for task in runs + keepers:
                    if task.done():
                        task.result()
        finally:
            stopping.set_result(None)
            for task in runs + keepers:
                task.cancel()  # so that no loop's 0 waits for another's dead device
            await asyncio.gather(*runs, *keepers, return_exceptions=True)
            await self._finish()

    async def _sample(
        self, server: Server, sampler: Sampler, start: float, stopping: "asyncio.Future[None]"
    ) -> None:
        async def session() -> Session:
            """A watermark that nobody checks only disturbs the plant, and `verified` would be a lie."""
            while time.monotonic() > self._attended + _UNATTENDED and not stopping.done():
                with suppress(LoopmarkError):
                    await sampler.writer.zero(server.current())
                await asyncio.sleep(POLL)
            return server.current()

        await sampler.run(start, session, stopping, partial(self._tell, sampler))

    def _tell(self, sampler: Sampler, news: Row | Gap) -> None:
        self._news.put((sampler, news))


@contextmanager
def _signals(stop: Callable[..., None]) -> Iterator[None]:
    """Every signal that would end the process only asks it to, and Ctrl-Z does not leave a bias on."""
    wanted: dict[str, Any] = dict.fromkeys(("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"), stop)
    wanted["SIGTSTP"] = signal.SIG_IGN
    earlier = {}
    for name, handler in wanted.items() if threading.current_thread() is threading.main_thread() else ():
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # as under nohup
            earlier[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def _punctual() -> Iterator[None]:
    """A full collection of garbage among the libraries' objects takes longer than a fast loop's sample."""
    usual = sys.getswitchinterval()
    gc.freeze()
    sys.setswitchinterval(_TURN)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)
        gc.unfreeze()
