"""What the benchmarks share: the vehicle, timing, and tables."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import loopmark
from loopmark.examples import WITH_GPS
from loopmark.workers import usable_cores

# The example with a watermark of variance 0.0001, which keeps the figures comparable from release to release.
VEHICLE = Path(__file__).parents[1] / "tests" / "stored" / "model-1-vehicle.toml"
DATA = Path(os.environ.get("LOOPMARK_DATA", Path(__file__).parents[2] / "shared" / "data"))


def vehicle(**tables: Any) -> loopmark.Design:
    return loopmark.load(VEHICLE, **tables)


def guarded_vehicle(**tables: Any) -> loopmark.Design:
    return vehicle(**(WITH_GPS | tables))


def best_times(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each one's least time in seconds. They take turns, so that a busy moment slows them alike."""
    times = [float("inf")] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[index] = min(times[index], time.perf_counter() - start)
    return times


def duration(seconds: float) -> str:
    scale, unit = next(
        (pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= pair[0]), (1e-9, "ns")
    )
    return f"{seconds / scale:.3g} {unit}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].split(": ")[1] if names else platform.machine()
    return f"{processor}, {usable_cores()} cores, Python {platform.python_version()}"
