"""Compiling kernels in a second process, since Numba uses one core. The cache hands them over."""

import atexit
import gc
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from loopmark.workers import usable_cores

_PATIENCE = 60.0  # seconds


class _Job(NamedTuple):
    process: "subprocess.Popen[bytes]"
    kernels: list[Any]
    queue: BinaryIO  # a pipe with each kernel's index. Whichever process reads one compiles it.
    cleanup: ExitStack


_asked: set[Any] = set()
_jobs: list[_Job] = []
_turn = threading.Lock()


def compile_as_annotated(kernel: Any) -> None:
    kernel.address(kernel.annotated)


def begin(*kernels: Any) -> None:
    """Start on those that the cache lacks. If that fails or is cut short, their first use compiles them."""
    with _turn:
        wanted = [each for each in kernels if each not in _asked and _is_missing(each)]
        _asked.update(kernels)
        if wanted and usable_cores() > 1 and Path(sys.executable or "").name.lower().startswith("python"):
            with suppress(OSError):
                _jobs.append(_start(wanted))


def wait() -> None:
    """Compile here what the second process has not begun, and wait for the rest."""
    with _turn:
        for job in _jobs:
            _work_through(job.queue, job.kernels)
        for job in _jobs:
            with suppress(subprocess.TimeoutExpired):
                job.process.wait(_PATIENCE)
        _stop()


def _is_missing(kernel: Any) -> bool:
    entry = None if kernel.compiled else kernel.cache_entry(kernel.annotated)
    return entry is not None and not os.path.exists(entry)


def _start(kernels: list[Any]) -> _Job:
    names = [f"{each.__module__}:{each.__name__}" for each in kernels]
    with ExitStack() as cleanup:
        scratch = tempfile.mkdtemp(prefix="loopmark-")  # a process that is killed cannot tidy up
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        reading, writing = os.pipe()
        queue = cleanup.enter_context(open(reading, "rb", buffering=0))
        with open(writing, "wb") as pipe:
            pipe.write(bytes(range(len(kernels))))
        start = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _serve; _serve({names!r})"
        process = subprocess.Popen(
            [sys.executable, "-c", start],
            stdin=queue,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"TMPDIR": scratch},
        )
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        return _Job(process, kernels, queue, cleanup.pop_all())


@atexit.register
def _stop() -> None:
    while _jobs:
        _jobs.pop().cleanup.close()


def _work_through(queue: BinaryIO, kernels: list[Any]) -> None:
    while index := queue.read(1):
        compile_as_annotated(kernels[index[0]])


def _serve(names: list[str]) -> None:
    gc.disable()
    places = (each.split(":") for each in names)
    kernels = [getattr(importlib.import_module(module), name) for module, name in places]
    with open(0, "rb", buffering=0) as queue:
        _work_through(queue, kernels)
    os._exit(0)
