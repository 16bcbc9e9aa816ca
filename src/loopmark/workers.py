"""Spreading independent jobs over local threads or a Dask cluster."""

import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

from loopmark.errors import LoopmarkError, import_extra

Job = TypeVar("Job")
Result = TypeVar("Result")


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
        # The work travels once, as a task's result, so that the scheduler can make it again if it is lost.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(work), pure=False)
        futures = {client.submit(_call, shared, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            if future.status == "cancelled":
                raise LoopmarkError(
                    f"The Dask scheduler at {address} went away. Start it again and repeat the command."
                )
            yield futures.pop(future), future.result()


def _call(work: Callable[[Any], Any], job: Any) -> Any:
    return work(job)
