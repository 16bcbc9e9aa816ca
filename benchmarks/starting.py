"""What a user waits for before anything runs: the first use, a large design, and `identify`."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import random_loops
from harness import best_times, duration, table
from scaling import dense_plant
from scipy.linalg import solve_discrete_are

import loopmark
from loopmark.examples import VEHICLE
from loopmark.threads import one_thread

ROOT, RELEASE = Path(__file__).parent.parent, "0e2cccb"
Row = tuple[bool, list[str]]


def timed(folder: str, *commands: str, **environment: str) -> float:
    start = time.perf_counter()
    for command in commands:
        line = [sys.executable, "-m", "loopmark", *command.split()]
        done = subprocess.run(line, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode in (0, 1), done.stderr
    return time.perf_counter() - start


def first_use(folder: str) -> Row:
    Path(folder, "vehicle.toml").write_text(VEHICLE.read_text())
    readme = (
        "simulate vehicle.toml -o run.csv --attack replay",
        "detect vehicle.toml run.csv --report run.html",
    )
    pairs = [
        [timed(folder, *readme, NUMBA_CACHE_DIR=f"{folder}/cache{turn}") for _ in range(2)]
        for turn in range(3)
    ]
    cold, warm = np.min(pairs, axis=0)
    cells = [duration(cold), "The same, warm", duration(warm), f"{cold / warm:.1f}× as long", "5×", "3×"]
    return cold <= 5 * warm, ["The README's `simulate` and `detect --report`, on first use", *cells]


def large_design() -> Row:
    plant = dense_plant(250)._compiled.plant
    with one_thread():
        ours, riccati = best_times(
            lambda: dense_plant(250).start(),
            lambda: solve_discrete_are(plant.A.T, plant.C.T, plant.process, plant.measurement),
            repeats=3,
        )
    cells = [duration(ours), "SciPy's Riccati solve", duration(riccati), f"{ours / riccati:.1f}× as long"]
    return ours <= 6 * riccati, ["250 states, from model to started loop", *cells, "6×", "3×"]


def write_log(path: Path, states: int = 40, rows: int = 20_000) -> None:
    """Of a dense random plant under the built-in controller."""
    random = np.random.default_rng(0)
    A = random.standard_normal((states, states))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    plant = {
        "dt": 1,
        "A": A,
        "B": random.standard_normal((states, 4)),
        "C": random.standard_normal((4, states)),
    }
    design = loopmark.build(
        plant, noise={"process": 1e-3, "measurement": 1e-2}, watermark={"covariance": 0.01}
    )
    loopmark.simulate(design, rows).save(path)


def identification(folder: str) -> Row:
    """The release comes from this repository's history. Each side first compiles on a short log."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    write_log(Path(folder, "long.csv"))
    write_log(Path(folder, "short.csv"), states=4, rows=2000)
    times = []
    for environment in ({}, {"PYTHONPATH": f"{folder}/src"}):
        for log in ("short", "long"):
            command = f"identify {log}.csv --inputs u1,u2,u3,u4 --outputs y1,y2,y3,y4 --dt 1 -o model.toml"
            seconds = timed(folder, command, **environment)
        times.append(seconds)
    ours, theirs = times
    cells = [
        duration(ours),
        f"Commit {RELEASE}",
        duration(theirs),
        f"{theirs / ours:.1f}× as fast",
        "5×",
        "10×",
    ]
    return theirs >= 5 * ours, ["`identify`: 4 inputs, 4 outputs, 20,000 rows, 40 states", *cells]


def rehearsal(name: str, log: object, inputs: list[str], outputs: list[str]) -> Row:
    """Against the same call, in which the rehearsal and the check of the whole log do nothing."""
    module = importlib.import_module("loopmark.api.identify")
    found = loopmark.identify(log, inputs, outputs, dt=1)

    def untried() -> None:
        with mock.patch.multiple(
            module, _rehearsed=lambda *_: found._rehearsal, rehearsal_tasks=lambda *_: []
        ):
            loopmark.identify(log, inputs, outputs, dt=1)

    ours, without = best_times(lambda: loopmark.identify(log, inputs, outputs, dt=1), untried, repeats=3)
    cells = [duration(ours), "Without the rehearsal", duration(without), f"{ours / without:.2f}× as long"]
    return ours <= 1.5 * without, [f"`identify`: {name}", *cells, "1.5×", ""]


def main() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        rows = [first_use(folder), large_design(), identification(folder)]
        names = [[f"{letter}{k}" for k in range(1, 5)] for letter in "uy"]
        rows.append(rehearsal("the same, in Python", Path(folder, "long.csv"), *names))
    loop = {
        name: values for name, values in random_loops.log(random_loops.draw(34), 34).items() if name != "time"
    }
    rows.append(rehearsal("a PI loop with dead time, 4,000 rows", loop, ["u"], ["y"]))
    table(["Work", "Time", "Against", "Time", "Ratio", "Must", "Aim"], [row for _, row in rows])
    return all(met for met, _ in rows)
