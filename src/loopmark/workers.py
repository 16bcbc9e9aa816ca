"""Spreading independent jobs over local threads or a Dask cluster."""

import hashlib
import os
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from loopmark import progress
from loopmark.errors import LoopmarkError, import_extra

Job = TypeVar("Job")
Result = TypeVar("Result")

WORKER_PATIENCE = 30.0  # seconds for which a cluster may have no workers
_LARGE = 100  # states or signals from which a design is mostly array work, which frees other threads
_AT_ONCE = 2  # such steps, each of which can take half a gigabyte
_OTHER_CODE = (
    "A Dask worker has another version of loopmark, or none, so its results would not be this one's. "
    "Install the same version on every worker, and start them again."
)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(
    work: Callable[[Job], Result], jobs: Sequence[Job], threads: int | None
) -> Generator[tuple[Job, Result], None, None]:
    """Each job with its result, as they finish. Closing the iterator drops the jobs not yet begun."""
    if threads is not None and threads < 1:
        raise LoopmarkError(f"threads must be at least 1, not {threads}.")
    pool = ThreadPoolExecutor(threads or usable_cores())
    try:
        futures = {pool.submit(work, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def design_each(what: str, work: Callable[[Job], Result], jobs: Sequence[Job], size: int) -> list[Result]:
    """One step of a design for each sensor or channel, in order and with progress."""
    if size < _LARGE:
        return [work(job) for job in progress.through(what, jobs)]
    results: dict[int, Result] = {}
    with closing(on_threads(lambda k: work(jobs[k]), range(len(jobs)), _AT_ONCE)) as finishing:
        for _ in progress.through(what, jobs):
            results.update([next(finishing)])
    return [results[k] for k in range(len(jobs))]


def ahead(items: Iterator[Result]) -> Generator[Result, None, None]:
    """The same items, of which the next is made on another thread while one is in use."""
    item = next(items, None)
    with ThreadPoolExecutor(1) as pool:
        while item is not None:
            coming = pool.submit(next, items, None)
            yield item
            item = coming.result()


def on_cluster(
    work: Callable[[Job], Result], jobs: Sequence[Job], address: str
) -> Generator[tuple[Job, Result], None, None]:
    """The same through a Dask scheduler, which runs a lost worker's jobs again elsewhere."""
    distributed = import_extra("distributed", "dask")
    import cloudpickle

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LoopmarkError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from error
    with client:
        _wait_for_workers(client, address)
        if any(found != _identity() for found in _worker_identities(client)):
            raise LoopmarkError(_OTHER_CODE)
        # The work travels once, as a task's result, so that the scheduler can make it again if it is lost.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(work), pure=False)
        futures = {client.submit(_checked_call, _identity(), shared, job, pure=False): job for job in jobs}
        finishing = distributed.as_completed(list(futures), loop=client.loop)
        while futures:
            waited = time.monotonic()
            while not (ready := finishing.next_batch(block=False)):
                time.sleep(0.01)
                if time.monotonic() - waited > 1.0:
                    _wait_for_workers(client, address)
                    waited = time.monotonic()
            for future in ready:
                if future.status == "cancelled":
                    raise _went_away(address)
                try:
                    result = future.result()
                except (AttributeError, ImportError) as error:  # a worker that joined later
                    raise LoopmarkError(f"{_OTHER_CODE} It said: {error}") from error
                yield futures.pop(future), result


def _went_away(address: str) -> LoopmarkError:
    return LoopmarkError(f"The Dask scheduler at {address} went away. Start it again and repeat the command.")


def _wait_for_workers(client: Any, address: str) -> None:
    deadline, warned = time.monotonic() + WORKER_PATIENCE, False
    try:
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise LoopmarkError(
                    f"The Dask scheduler at {address} has had no workers for {WORKER_PATIENCE:g} s. Start "
                    f"some with `dask worker {address}`, and repeat the command."
                )
            if not warned and time.monotonic() > deadline - 0.8 * WORKER_PATIENCE:
                warnings.warn(
                    f"The Dask scheduler at {address} has no workers. Waiting for one.", stacklevel=1
                )
                warned = True
            time.sleep(0.1)
    except (OSError, RuntimeError, AttributeError) as error:  # the ways in which a closed client fails
        raise _went_away(address) from error


@cache
def _identity() -> str:
    """A digest of the source, since two checkouts can differ under one version number."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{sys.modules['loopmark'].__version__} {digest.hexdigest()}"


def _worker_identities(client: Any) -> list[Any]:
    def ask() -> str:  # it travels by value, so a worker without this loopmark can still answer
        try:
            from loopmark.workers import _identity as theirs
        except ImportError:
            return "another"
        return theirs()

    return list(client.run(ask, on_error="ignore").values())


def _checked_call(identity: str, work: Callable[[Any], Any], job: Any) -> Any:
    if identity != _identity():
        raise LoopmarkError(_OTHER_CODE)
    return work(job)
