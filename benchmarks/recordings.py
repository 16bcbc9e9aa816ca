"""The runs that `detector.py` judges. They do not depend on the detector, so they are kept on disk."""

import copy
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import random_loops
from harness import DATA

import loopmark
from loopmark import Attack
from loopmark.examples import VEHICLE
from loopmark.simulation.attacks import KINDS

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import process
import workflow
from process import Process, Rig

FOLDER = Path(__file__).parents[1] / ".venv" / "recordings"
LOOPS = {
    "the example's loop": Process(),
    "a quicker loop": Process(gain=0.8, lag=10, dead_time=3, noise=0.05, proportional=1.2, reset=10),
    "a slower loop": Process(gain=2.0, lag=50, dead_time=8, watermark=1.2, proportional=0.9, reset=50),
    "the slower loop, shaped": Process(2.0, 50, 8, watermark=1.2, proportional=0.9, reset=50),
}
MENDED_AT = 8000
Tape = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # y, u, e, and where the loop is in manual
Forger = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Forgery:
    """It branches off a healthy run at `onset`. Honest samples follow it from `end` on."""

    name: str
    onset: int
    tape: Tape
    end: int | None = None
    sensor: str | None = None


@dataclass(frozen=True)
class Case:
    plant: str
    fault: str  # empty where the runs are only there for their forgeries
    tables: dict[str, Any] | None  # of the model. Without any, `changes` apply to the example vehicle
    runs: list[tuple[Tape, list[Forgery]]]
    changes: dict[str, Any] = field(default_factory=dict)

    def design(self) -> loopmark.Design:
        return loopmark.build(**self.tables) if self.tables else loopmark.load(VEHICLE, **self.changes)


def _drive(rig: Any, e: np.ndarray, forged: np.ndarray | None = None) -> Tape:
    """The controller holds its last reading through a gap. A forged plant need not be moved."""
    rows, (low, high), held = [], rig.limits, [50.0]
    for t, mark in enumerate(e.tolist()):
        y, manual = rig.measure() if forged is None else forged[t].tolist(), getattr(rig, "manual", False)
        held = y if y[0] == y[0] else held
        mark = [0.0] * len(mark) if manual and forged is None else mark
        if isinstance(low, float):
            u = [min(max(min(max(c, low), high) + m, low), high) for c, m in zip(rig.control(held), mark)]  # noqa: B905
        else:
            u = np.clip(np.clip(rig.control(held), low, high) + mark, low, high)
        if forged is None:
            rig.actuate(np.asarray(u) if len(u) > 1 else u)
        rows.append((*y, *u, *mark, manual and forged is None))
    y, u, e, manual = np.split(np.array(rows), np.cumsum([len(rig.outputs), e.shape[1], e.shape[1]]), axis=1)
    return y, u, e, manual[:, 0] != 0


def _replay(tape: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return tape


def _run(
    design: loopmark.Design, rig: Any, seed: int, onsets: Sequence[int], length: int, **forgers: Forger
) -> tuple[Tape, list[Forgery]]:
    """Each forger makes `length` readings from a recording of the run's own past."""
    e = design.watermark(bytes(32), seed.to_bytes(12), onsets[-1] + length)
    pieces, forgeries, random = [], [], np.random.default_rng([seed, 5])
    for start, onset in zip([0, *onsets], onsets, strict=False):
        pieces.append(_drive(rig, e[start:onset]))
        y = np.vstack([each[0] for each in pieces])
        recorded = y[(onset // 4 + np.arange(length)) % onset]
        for name, forger in (forgers or {"replay": _replay}).items():
            twin = copy.deepcopy(rig) if len(onsets) > 1 or len(forgers) > 1 else rig
            forgeries.append(Forgery(name, onset, _drive(twin, e[onset:][:length], forger(recorded, random))))
    y, u, e, manual = (np.concatenate(each) for each in zip(*pieces, strict=True))
    return (y, u, e, manual), forgeries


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


def _pi_loop(name: str, seeds: range) -> Iterator[Case]:
    loop = LOOPS[name]
    tables = workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED)._tables
    if "shaped" in name:
        tables = tables | {"watermark": {"covariance": loop.watermark**2, "shape": "auto"}}
    design = loopmark.build(**tables)
    for fault in _FAULTS:
        length = 5000 if "Backlash" in fault or fault == "Stiction" else 1500
        runs = [_run(design, _Faulty(s, loop, fault), s, (14_000, 18_000, 22_000), length) for s in seeds]
        yield Case(name, fault, tables, runs)
    runs = [_run(design, Rig(seed, loop), seed, (3000, 5000), 1500, **_HIDING) for seed in seeds]
    yield Case(name, "", tables, runs)
    for kind, (bias, noise) in {
        "bias of 10 times the noise": (10, 0),
        "noise added, as large": (0, 1),
    }.items():
        runs = []
        for seed in seeds:
            rig, e = _Faulty(seed, loop, "None"), design.watermark(bytes(32), seed.to_bytes(12), 3500)
            healthy, rig.added = _drive(rig, e[:2000]), (bias * loop.noise, noise * loop.noise)
            runs.append((healthy, [Forgery(kind, 2000, _drive(rig, e[2000:]))]))
        yield Case(name, "", tables, runs)


def _fast_loop(seeds: range) -> Iterator[Case]:
    """One sample is much of its response."""
    loop = Process(gain=2, lag=4, dead_time=2, proportional=0.15, reset=5)
    found = workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED)
    for fault in ("None", "Dead time +1 at once", "Dead time -1 at once"):
        many = range(3 * seeds.start, 3 * seeds.stop)
        runs = [_run(found.design, _Faulty(seed, loop, fault), seed, (6000,), 1000) for seed in many]
        yield Case("a fast process", fault, found._tables, runs)


def _tape(log: loopmark.Simulation, start: int = 0, stop: int | None = None) -> Tape:
    y, u, e = (each[start:stop] for each in (log.y, log.u, log.e))
    return y, u, e, np.zeros(len(y), dtype=bool)


def _vehicle(size: float, shape: str, seeds: range) -> Iterator[Case]:
    """False alarms are counted at an interval of 10,000, so that there are enough of them."""
    name = f"vehicle, σ² = {size:g}{', shaped' * (shape == 'auto')}"
    changes = {
        "watermark": {"covariance": size, "shape": shape},
        "detector": {"false_alarm_interval": 10_000},
    }
    design = loopmark.load(VEHICLE, **changes)
    louder = loopmark.load(VEHICLE, **changes, noise={"measurement": 4e-5})
    truths: dict[str, Any] = {"None": {}, "Heavy tails": {"student_t": 3}, "Gain -10%": {"gain": 0.9}}
    for fault, truth in (truths | {"Four times the noise": {"plant": louder}}).items():
        runs = [(_tape(loopmark.simulate(design, 30_000, seed=seed, **truth)), []) for seed in seeds]
        yield Case(name, fault, None, runs, changes)
    attacks = {kind: Attack(kind, start=1500, end=2500) for kind in KINDS if kind != "creep"}
    attacks["paper"] = Attack("paper", start=1500, end=2500, process=1e-8, measurement=1e-8)
    for sensor, delay in design.expected_delay.items():
        if delay < 2000:
            attacks[f"twin of {sensor}"] = Attack("twin", start=1500, sensors=[sensor])
    runs = []
    for seed in range(3 * seeds.start, 3 * seeds.stop):
        forgeries = []
        for kind, attack in attacks.items():
            sensor = attack.sensors[0] if attack.sensors else None
            length = int(5 * design.expected_delay[sensor]) if sensor else 2000
            log = loopmark.simulate(design, 1500 + length, seed=seed, attack=attack)
            forgeries.append(Forgery(kind, 1500, _tape(log, 1500), attack.end and attack.end - 1500, sensor))
        runs.append((_tape(log, 0, 1500), forgeries))
    yield Case(name, "", None, runs, changes)


def _halved(size: float, seeds: range) -> Iterator[Case]:
    """A forger who halves one sensor's response, which must not be learned before it is called `spoofed`."""
    changes = {"watermark": {"covariance": size, "shape": "white"}}
    design, runs = loopmark.load(VEHICLE, **changes), []
    for seed in range(6 * seeds.start, 6 * seeds.stop):
        forgeries = []
        for sensor in ("heading", "distance"):
            log = loopmark.simulate(
                design, 5000, seed=seed, attack=Attack("scaling", start=1000, sensors=[sensor])
            )
            forgeries.append(Forgery(f"scaling of {sensor}", 1000, _tape(log, 1000), sensor=sensor))
        runs.append((_tape(log, 0, 1000), forgeries))
    yield Case(f"vehicle, σ² = {size:g}, long interval", "", None, runs, changes)


def _faint(seeds: range) -> Iterator[Case]:
    """A false alarm from a sensor that the watermark barely reaches can last long."""
    changes = {"watermark": {"shape": "white"}, "detector": {"false_alarm_interval": 10_000}}
    truth = loopmark.load(VEHICLE, **changes)
    runs = [(_tape(loopmark.simulate(truth, 150_000, seed=seed)), []) for seed in seeds]
    yield Case("vehicle, long runs", "None", None, runs, changes)
    changes = changes | {"noise": {"measurement": 1e-3}}
    cautious = loopmark.load(VEHICLE, **changes)
    runs = [(_tape(loopmark.simulate(cautious, 20_000, seed=seed, plant=truth)), []) for seed in seeds]
    yield Case("vehicle, long runs", "A hundredth of the modelled noise", None, runs, changes)
    changes = {"watermark": {"covariance": 0.005, "shape": "white"}, "noise": {"measurement": 1e-3}}
    cautious = loopmark.load(VEHICLE, **changes)
    runs = [(_tape(loopmark.simulate(cautious, 150_000, seed=seed, plant=truth)), []) for seed in seeds]
    yield Case("vehicle, long runs", "The same, with σ² = 0.005", None, runs, changes)


def _outside(name: str, seeds: range) -> Iterator[Case]:
    """Plants that others wrote."""
    module, kind, healthy = {
        "heaters": ("heaters", "Heaters", 5000),
        "car": ("car", "Car", 3000),
        "motor": ("motor", "Motor", 2000),
        "reactor": ("tennessee", "Reactor", 2000),
    }[name]
    example = __import__(module)
    make = getattr(example, kind)
    found = workflow.identify(make, getattr(example, "WATERMARK", 3.0), example.EXCITED)
    runs = [_run(found.design, make(seed), seed, (healthy,), 1500) for seed in seeds]
    yield Case(name, "None", found._tables, runs)


def _evaporator(_: range) -> Iterator[Case]:
    first, second = np.split(np.loadtxt(DATA / "records" / "evaporator.dat"), [3152])
    found = loopmark.identify(first, [1, 2, 3], [4, 5, 6])
    u, off = second[:, :3], np.zeros(len(second), dtype=bool)
    e = u - found.design._compiled.plant.input_offset
    forgeries = [
        Forgery("replay", at, (first[: len(u) - at, 3:], u[at:], e[at:], off[at:]))
        for at in range(200, 2900, 180)
    ]
    yield Case("evaporator", "None", found._tables, [((second[:, 3:], u, e, off), forgeries)])


class _Random(random_loops.Rig):
    def tape(self, e: np.ndarray, forged: list[list[float]] | None = None) -> tuple[Tape, list[list[float]]]:
        rows = [
            self.row(lambda *_, mark=mark: mark, forged and [self.setpoint + each for each in forged[t]])
            for t, mark in enumerate(e[:, 0].tolist())
        ]
        y, u = np.array([row[1:3] for row in rows]).T[:, :, None]
        errors = [[each - row[0] + 20 for each in row[4]] for row in rows]
        return (y, u, e, np.zeros(len(y), dtype=bool)), errors


def _random_loops(seeds: range) -> Iterator[Case]:
    """One run of each loop that `identify` calls fit."""
    for seed in range(4 * seeds.start + 2000, 4 * seeds.stop + 2000):
        if not (case := random_loops.draw(seed)).excited:
            continue
        limits = {"input_min": 50 - case.limit, "input_max": 50 + case.limit}
        try:
            found = loopmark.identify(random_loops.log(case, seed), "u", "y", **limits)
        except loopmark.LoopmarkError:
            continue
        if not found.to_do:
            rig, e = (
                _Random(replace(case, held=True), seed),
                found.design.watermark(bytes(32), bytes(12), 23_000),
            )
            healthy, errors = rig.tape(e[:20_000])
            replays = [copy.deepcopy(rig).tape(e[20_000:], errors[at:])[0] for at in (3000, 8000, 13_000)]
            forgeries = [Forgery("replay", 20_000, tape) for tape in replays]
            yield Case("random loops", "None", found._tables, [(healthy, forgeries)])


def families() -> dict[str, Callable[[range], Iterator[Case]]]:
    """Those whose library or data is absent are left out."""
    needs = {
        "heaters": "tclab",
        "car": "vehiclemodels",
        "motor": "gym_electric_motor",
        "reactor": "tep_studio",
    }
    sizes = ((0.5, "white"), (0.005, "white"), (1e-4, "white"), (1e-4, "auto"))
    return {
        **{f"loop-{k}": partial(_pi_loop, name) for k, name in enumerate(LOOPS)},
        **{f"vehicle-{k}": partial(_vehicle, *each) for k, each in enumerate(sizes)},
        **{f"vehicle-halved-{k}": partial(_halved, size) for k, size in enumerate((0.5, 0.005))},
        "fast": _fast_loop,
        "vehicle-faint": _faint,
        **{name: partial(_outside, name) for name, library in needs.items() if find_spec(library)},
        **({"evaporator": _evaporator} if DATA.is_dir() else {}),
        "random": _random_loops,
    }


def recorded(family: str, seeds: range) -> list[Case]:
    path = FOLDER / f"{family}-{seeds.start}-{seeds.stop}.pickle"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(list(families()[family](seeds))))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())
