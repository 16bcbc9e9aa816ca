"""Recordings of PI loops under every fault and forger that we have."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from tapes import Case, Forger, Forgery, drive, run_and_forge

import loopmark

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import process
import workflow
from process import Process, Rig

LOOPS = {
    "the example's loop": Process(),
    "a quicker loop": Process(gain=0.8, lag=10, dead_time=3, noise=0.05, proportional=1.2, reset=10),
    "a slower loop": Process(gain=2.0, lag=50, dead_time=8, watermark=1.2, proportional=0.9, reset=50),
    "the slower loop, shaped": Process(2.0, 50, 8, watermark=1.2, proportional=0.9, reset=50),
}
MENDED_AT = 8000


class _Faulty(Rig):
    """The example's rig, with the faults that its `Process` cannot state."""

    added, lagging = (0.0, 0.0), 0.0  # the mean and spread of what a forger adds to the reading; a load

    def __init__(self, seed: int, loop: Process, fault: str) -> None:
        super().__init__(seed, loop if "at once" in fault else process.changes(loop).get(fault, loop))
        self.process = replace(loop, load_step=10.0) if fault.startswith("Load") else self.process
        self.fault, self.turn, self.ringing = fault, 3000 + 37 * (seed % 20), (0.0, 0.0, 50.0)
        self.later = process.changes(loop).get(fault.removesuffix(" at once"), loop)

    def measure(self) -> list[float]:
        self.process = self.later if self.sample == self.turn and "at once" in self.fault else self.process
        share = 0.6 if "Most" in self.fault else 0.2
        lost = "lost" in self.fault and self.random.random() < share
        lost |= self.fault == "Outages" and 1200 <= self.sample % 2000 < 1350
        if any(self.added):
            return [super().measure()[0] + self.random.normal(*self.added)]
        if self.fault == "Forged for a time" and 3000 <= self.sample < 11_000:
            return [50 + 0.1 * self.random.normal() * (self.sample % 2000 < 1100 and self.sample < 9500)]
        if "mended" in self.fault:
            self.process = replace(self.process, dead_time=self.later.dead_time + (self.sample < MENDED_AT))
        return [np.nan] if lost else super().measure()

    def actuate(self, u: list[float]) -> None:
        if self.fault == "A new resonance":
            ring, before, last = self.ringing
            self.ringing = 0.9 * ring - 0.9 * before + 1.5 * (u[0] - last), ring, u[0]
            u = [u[0] + ring]
        if self.fault == "Lagging load steps":
            self.lagging += 0.5 * (15 * (self.sample // 2500 % 2) - self.lagging)
        super().actuate([u[0] + self.lagging])

    def control(self, y: list[float]) -> list[float]:
        far = 90 * self.process.gain * (self.sample % 5000 > 4500) if self.fault == "Saturation" else 0.0
        step = 5.0 * (self.sample // 1500 % 2) if self.fault == "Set-point steps" else 0.0
        return super().control([y[0] - far - step])


_FAULTS = [*process.changes(Process()), "Dead time +1 at once", "Gain -50% at once", "Backlash at once"]
_FAULTS += ["A fifth of the readings lost", "Saturation", "Set-point steps", "Load steps, readings lost"]
_FAULTS += ["Dead time +1, then mended", "A new resonance", "Forged for a time"]
_FAULTS += ["Most readings lost", "Outages", "Coarse sensor at once", "Lagging load steps"]
_HIDING: dict[str, Forger] = {
    "noise, 3 times the usual": lambda y, random: 50 + random.normal(0, 0.3, y.shape),
    "noise, 100 times the usual": lambda y, random: 50 + random.normal(0, 10, y.shape),
    "replay with bursts of noise": lambda y, random: (
        y + random.normal(0, 3, y.shape) * (np.arange(len(y)) % 100 < 20)[:, None]
    ),
    "replay with half dropped": lambda y, random: np.where(random.random(y.shape) < 0.5, np.nan, y),
    "replay that saturates": lambda y, _: y - 60,
    "frozen reading": lambda y, _: np.full_like(y, y[0]),
}


def pi_loop(name: str, seeds: range) -> Iterator[Case]:
    loop = LOOPS[name]
    tables = workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED)._tables
    if "shaped" in name:
        tables = tables | {"watermark": {"covariance": loop.watermark**2, "shape": "auto"}}
    design = loopmark.build(**tables)
    for fault in _FAULTS:
        length = 5000 if "Backlash" in fault or fault == "Stiction" else 1500
        runs = [
            run_and_forge(design, _Faulty(s, loop, fault), s, (14_000, 18_000, 22_000), length) for s in seeds
        ]
        yield Case(name, fault, tables, runs)
    runs = [run_and_forge(design, Rig(seed, loop), seed, (3000, 5000), 1500, **_HIDING) for seed in seeds]
    yield Case(name, "", tables, runs)
    for kind, (bias, noise) in {
        "bias of 10 times the noise": (10, 0),
        "noise added, as large": (0, 1),
    }.items():
        runs = []
        for seed in seeds:
            rig, e = _Faulty(seed, loop, "None"), design.watermark(bytes(32), seed.to_bytes(12), 3500)
            healthy, rig.added = drive(rig, e[:2000]), (bias * loop.noise, noise * loop.noise)
            runs.append((healthy, [Forgery(kind, 2000, drive(rig, e[2000:]))]))
        yield Case(name, "", tables, runs)


def fast_loop(seeds: range) -> Iterator[Case]:
    """One sample is much of its response."""
    loop = Process(gain=2, lag=4, dead_time=2, proportional=0.15, reset=5)
    found = workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED)
    for fault in ("None", "Dead time +1 at once", "Dead time -1 at once"):
        many = range(3 * seeds.start, 3 * seeds.stop)
        runs = [run_and_forge(found.design, _Faulty(seed, loop, fault), seed, (6000,), 1000) for seed in many]
        yield Case("a fast process", fault, found._tables, runs)
