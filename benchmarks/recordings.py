"""The runs that `detector.py` judges. They do not depend on the detector, so they are kept on disk."""

import copy
import pickle
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import random_loops
from harness import DATA, VEHICLE
from tapes import Case, Forgery, Tape, run_and_forge
from worn_loops import LOOPS, fast_loop, pi_loop

import loopmark
from loopmark import Attack
from loopmark.simulation.attacks import KINDS

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import workflow

FOLDER = Path(__file__).parents[1] / ".venv" / "recordings"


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
    runs = [run_and_forge(found.design, make(seed), seed, (healthy,), 1500) for seed in seeds]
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
        **{f"loop-{k}": partial(pi_loop, name) for k, name in enumerate(LOOPS)},
        **{f"vehicle-{k}": partial(_vehicle, *each) for k, each in enumerate(sizes)},
        **{f"vehicle-halved-{k}": partial(_halved, size) for k, size in enumerate((0.5, 0.005))},
        "fast": fast_loop,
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
