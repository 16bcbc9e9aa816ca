"""The tables of the challenge. `figures.py` prints them.

The rule was made on the example's PI loop and on the vehicle. The other two loops and the seeds had no part.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import guarded_vehicle, table, vehicle
from scipy.optimize import brentq
from worn_loops import LOOPS

import loopmark
from loopmark import Attack
from loopmark.report.wording import figure
from loopmark.simulation.story import tell

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import workflow
from process import EXCITED, Process, Rig

BUDGET, BOOST = {"travel": 0.2, "spread": 0.25, "shape": "auto"}, 4
SEEDS, HEALTHY = range(301, 321), 20_000
PI_LOOPS = dict(list(LOOPS.items())[:3])


class _Moving(Rig):
    """Its gain swings by that share, over about 9,400 samples."""

    def __init__(self, seed: int, loop: Process, swing: float) -> None:
        super().__init__(seed, loop)
        self.usual, self.swing = loop, swing

    def actuate(self, u: list[float]) -> None:
        self.process = replace(
            self.usual, gain=self.usual.gain * (1 + self.swing * np.sin(self.sample / 1500))
        )
        super().actuate(u)


def _designs(loop: Process, *watermarks: dict[str, Any]) -> list[loopmark.Design]:
    found = workflow.identify(partial(Rig, process=loop), loop.watermark, EXCITED, seed=300)
    with tempfile.TemporaryDirectory() as folder:
        found.save(path := Path(folder, "loop.toml"), proposed=True)
        return [loopmark.load(path, watermark=each) for each in watermarks]


def _motion(loop: Process, design: loopmark.Design | None) -> np.ndarray:
    """The valve's travel and the reading's spread."""
    rig, live, rows = Rig(300, loop), design and design.start(bytes(32), bytes(12)), []
    for _ in range(200_000):
        y = rig.measure()
        u = live.step(y, command=rig.control(y)) if live else rig.control(y)
        rig.actuate(u)
        rows.append((u[0], y[0]))
    u, y = np.transpose(rows)
    return np.array([np.abs(np.diff(u)).mean(), y.std()])


def _replay(loop: Process, design: loopmark.Design) -> float:
    """A replay that is missed counts as the whole attack."""
    runs = (
        workflow.protect_then_attack(design, Rig(seed, loop), 8000, 6000, seed) for seed in range(301, 361)
    )
    return float(np.mean([run.delay or 6000 for run in runs]))


def _budget_row(name: str) -> list[str]:
    loop, cells = PI_LOOPS[name], []
    steady, boosted = _designs(loop, BUDGET | {"boost": 1}, BUDGET | {"boost": BOOST})
    plain = _motion(loop, None)
    for design in (steady, boosted):
        added = _motion(loop, design) / plain - 1
        cells += ["{:+.0%}, {:+.0%}".format(*added), figure(_replay(loop, design))]
    return [name, *cells]


def _power_for_equal_delay(name: str) -> str:
    """Each has the best shape for its power. The boosted one shrinks until it is as slow as the other."""
    loop, attack = PI_LOOPS[name], Attack("replay", start=6000)
    found = workflow.identify(partial(Rig, process=loop), loop.watermark, EXCITED, seed=300)
    with tempfile.TemporaryDirectory() as folder:
        found.save(path := Path(folder, "loop.toml"))
        size = float(loopmark.load(path, watermark=BUDGET).watermark_covariance[0, 0])

        def measure(variance: float, boost: float) -> tuple[float, float]:
            design = loopmark.load(path, watermark={"covariance": variance, "shape": "auto", "boost": boost})
            delay = loopmark.evaluate(
                design, 200, 9000, attack=attack, seed=301, threads=1
            ).forged_delay.value
            return delay, float(np.var(loopmark.simulate(design, 200_000, seed=301).e))

        delay, power = measure(size, 1)
        share = brentq(lambda x: measure(size * np.exp(x), BOOST)[0] - delay, -3.5, 0, xtol=0.05)
        return f"{measure(size * np.exp(share), BOOST)[1] / power:.0%}"


def budgets() -> None:
    with ProcessPoolExecutor() as pool:
        rows, powers = list(pool.map(_budget_row, PI_LOOPS)), pool.map(_power_for_equal_delay, PI_LOOPS)
        header = [
            "Steady: travel, spread",
            "Replay",
            "Boost of 4: travel, spread",
            "Replay",
            "Equal delay at",
        ]
        table(["Loop", *header], [[*row, power] for row, power in zip(rows, powers, strict=True)])


def _forged(loop: Process) -> np.ndarray:
    """[fault, design]. A valve's fault is three times the RMS of the steady watermark."""
    white = ({"covariance": loop.watermark**2 / power, "shape": "white"} for power in (1, 1.39))
    marks = [
        size | {"boost": boost} for size, boost in zip([*white, BUDGET, BUDGET], (1, BOOST) * 2, strict=True)
    ]
    designs, shares = _designs(loop, *marks), []
    for k, design in enumerate(designs):
        band = 3 * float(designs[k // 2 * 2].watermark_covariance[0, 0]) ** 0.5
        rigs = [partial(Rig, process=replace(loop, **{fault: band})) for fault in ("backlash", "stiction")]
        rigs += [partial(_Moving, loop=loop, swing=swing) for swing in (0.3, 0.5)]
        runs = [
            [workflow.protect_then_attack(design, rig(s), HEALTHY, 0, s) for s in SEEDS[:6]] for rig in rigs
        ]
        shares.append([np.mean([run.on(*workflow.FORGED) for run in each]) for each in runs])
    return np.transpose(shares)


def worn() -> None:
    with ProcessPoolExecutor() as pool:
        shares = np.mean(list(pool.map(_forged, PI_LOOPS.values())), axis=0)
    faults = ("Backlash", "A sticking valve", "A gain that swings by 30%", "By 50%")
    table(
        ["Time called forged", "White, steady", "Boost of 4", "Within the budget, steady", "Boost of 4"],
        [[fault, *(f"{share:.1%}" for share in row)] for fault, row in zip(faults, shares, strict=True)],
    )


def challenged_car() -> None:
    rows = []
    for boost in (1, BOOST):
        cheap = {"cost_increase": 0.02, "protect": ["distance"], "boost": boost}
        design = vehicle(watermark=cheap, detector={"false_alarm_interval": 10_000})
        twin = loopmark.evaluate(design, 400, 5500, attack=Attack("twin", start=4000), seed=301).spoofed_delay
        car = guarded_vehicle(watermark={"covariance": [1e-4, 2e-3], "boost": boost})
        attacks = (Attack(kind, start=4000, sensors=car.outputs[:3]) for kind in ("replay", "freeze"))
        safe = (loopmark.evaluate(car, 100, 24_000, attack=each, seed=301).safe.value for each in attacks)
        rows.append([str(boost), figure(twin.value), *(f"{share:.0%}" for share in safe)])
    table(["Boost", "Twin, at 2% of cost", "In its lane under a replay", "Under a freeze"], rows)
    stories = [tell(seed) for seed in range(301, 341)]
    back = [((story.back or len(story.level)) - story.end) * story.dt for story in stories]
    kept = sum(np.abs(story.protected.true).max() <= story.lane for story in stories)
    print(f"The demo's sensors are back in {np.mean(back):.1f} s on average, and {max(back):.1f} s at most.")
    print(f"Its car keeps its lane in {kept} of {len(stories)} runs.")
