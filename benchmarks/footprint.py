"""Start-up time and peak memory of whole commands."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl
from harness import VEHICLE, duration, table

# A child's peak memory starts at its parent's, so a small Python stands between this one and the command.
_LAUNCHER = (
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:], stdout=-3, stderr=-3); "
    "print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, "-m", "loopmark", *map(str, arguments)]
    start = time.perf_counter()
    status, peak = map(int, subprocess.check_output(command).split())
    assert status in (0, 1), f"failed: {arguments}"
    return time.perf_counter() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def write_long_table(log: Path, target: Path) -> None:
    """As a historian exports it: dates and qualities, and all of one tag before the next."""
    wide = pl.read_parquet(log, n_rows=10**7 // 7 + 1)
    stamps = pl.datetime(2026, 3, 4) + pl.duration(
        milliseconds=(pl.col("time") * 1000).round().cast(pl.Int64)
    )
    long = wide.with_columns(time=stamps).unpivot(index="time", variable_name="tag")
    long.with_columns(quality=pl.lit("Good")).write_csv(target)


def main() -> bool:
    rows, met = [], True
    with tempfile.TemporaryDirectory() as folder:
        small = Path(folder, "small.csv")
        measure("simulate", VEHICLE, "-o", small, "--samples", 2000)
        for name, command, limit in (
            ("--help", ["--help"], 0.3),
            ("detect, 2,000 rows", ["detect", VEHICLE, small], 2.0),
        ):
            seconds, peak = min(measure(*command) for _ in range(4))
            rows.append([f"`{name}`", duration(seconds), f"{peak:.0f} MB", f"under {limit:g} s"])
            met &= seconds < limit
        for suffix in ("csv", "parquet"):
            log, peaks = Path(folder, f"log.{suffix}"), []
            for count in (10**6, 10**7):
                measure("simulate", VEHICLE, "-o", log, "--samples", count)
                seconds, peak = measure("detect", VEHICLE, log)
                rows.append(
                    [
                        f"`detect`, {count:,} rows of {suffix}",
                        duration(seconds),
                        f"{peak:.0f} MB",
                        "under 500 MB and 1.2 times the above" * bool(peaks),
                    ]
                )
                peaks.append(peak)
            met &= peaks[1] < min(500, 1.2 * peaks[0])
        page = Path(folder, "report.html")
        seconds, peak = measure("detect", VEHICLE, log, "--false-alarm-interval", 1000, "--report", page)
        size = os.path.getsize(page) / 1e6
        rows.append(
            [
                "the same with `--report`",
                duration(seconds),
                f"{peak:.0f} MB",
                f"page under 5 MB: {size:.2f} MB",
            ]
        )
        long = Path(folder, "long.csv")
        write_long_table(log, long)
        seconds, peak = measure("detect", VEHICLE, long)
        rows.append(
            [
                "`detect`, a long table of 10,000,000 rows, tag by tag",
                duration(seconds),
                f"{peak:.0f} MB",
                "under 500 MB",
            ]
        )
        met &= peak < 500
        campaigns = [
            measure("evaluate", VEHICLE, "--runs", 32, "--samples", count) for count in (10**5, 10**7)
        ]
        for (seconds, peak), count in zip(campaigns, (10**5, 10**7), strict=True):
            rows.append(
                [
                    f"`evaluate`, 32 runs of {count:,}",
                    duration(seconds),
                    f"{peak:.0f} MB",
                    "no growth" * (count > 10**5),
                ]
            )
    table(["Command", "Time", "Peak memory", "Target"], rows)
    return met and size < 5 and campaigns[1][1] < 1.1 * campaigns[0][1]
