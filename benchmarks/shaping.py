"""The tables of the shaped watermark. `figures.py` prints them.

Figures in brackets are `design`'s predictions. The vehicle and the lags guided the method. The heaters, the
motor and the reactor were looked at, but no constant was fitted to them. "Wound up" replays a recording
whose set-points differ from today's.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import table, vehicle

import loopmark
from loopmark import Attack
from loopmark.report.price import price
from loopmark.report.wording import cost, figure

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import workflow
from process import Process, Rig

SEEDS = range(201, 221)
SETTLING = 1000


def _car(**watermark: object) -> loopmark.Design:
    return vehicle(watermark=watermark, detector={"false_alarm_interval": 10_000})


def _simulated_cost(design: loopmark.Design) -> float:
    """The watermark's share, from the loop with no other noise. The two are independent, so they add."""
    plant, x, total = design._compiled.plant, np.zeros(len(design.L)), 0.0
    for e in design.watermark(bytes(32), bytes(12), 200_000):
        u = e - design.K @ x
        total, x = total + x @ x + u @ u, plant.A @ x + plant.B @ u
    return total / 200_000 / design.cost


def shaped() -> None:
    rows = []
    for name, watermark in (
        ("White, on both inputs", {"covariance": 0.02 / _car(covariance=1.0, shape="white").cost_increase}),
        ("White, for `distance`", {"cost_increase": 0.02, "protect": ["distance"]}),
        ("Shaped, for `distance`", {"cost_increase": 0.02, "protect": ["distance"], "shape": "auto"}),
    ):
        design = _car(**{"shape": "white"} | watermark)
        delays = (
            loopmark.evaluate(design, 400, 12_000, attack=Attack(kind, start=4000)).spoofed_delay.value
            for kind in ("twin", "replay")
        )
        rows.append([name, *map(figure, delays), f"{_simulated_cost(design):.2%}"])
    table(["Watermark, at a stated 2%", "Twin", "Replay", "Simulated cost"], rows)

    rows = []
    for increase in (0.05, 0.17, 1.0):
        for shape in ("white", "auto"):
            design = vehicle(watermark={"cost_increase": increase, "shape": shape})
            cells = [
                ", ".join(_alone(design, name, kind, predicted[name]) for name in design.outputs)
                for kind, predicted in (("twin", design.expected_delay), ("replay", design.replay_delay))
            ]
            rows.append([cost(increase), shape, *cells])
    table(["Cost", "`shape`", "Twin: heading, lateral, distance", "Replay: the same"], rows)


def _alone(design: loopmark.Design, name: str, kind: str, predicted: float) -> str:
    start = int(5 * predicted) if kind == "replay" else 1000
    found = loopmark.evaluate(
        design, 60, start + int(5 * predicted), attack=Attack(kind, start=start, sensors=[name])
    )
    delay = found.spoofed_delay if kind == "twin" else found.forged_delay
    return f"{figure(delay.value)} ({figure(predicted)})"


def _replay(design: loopmark.Design, make: Any, healthy: int, sensor: int | None = None) -> float:
    runs = [
        workflow.protect_then_attack(design, make(seed), healthy, 3 * healthy, seed, sensor) for seed in SEEDS
    ]
    return float(np.mean([run.delay or np.inf for run in runs]))


def _steady(design: loopmark.Design, make: Any, samples: int, marked: bool = True) -> tuple[np.ndarray, ...]:
    """Each output's RMS about its mean, and each input's travel."""
    rig, loop, ys, us = make(SEEDS[0]), design.start(bytes(32), bytes(12)), [], []
    for _ in range(SETTLING + samples):
        ys.append(rig.measure())
        us.append(loop.step(ys[-1], command=rig.control(ys[-1]), manual=not marked))
        rig.actuate(us[-1])
    return np.std(ys[SETTLING:], axis=0), np.abs(np.diff(us[SETTLING:], axis=0)).mean(axis=0)


def _lag_row(lag: int, dead_time: int, size: float) -> list[str]:
    make = partial(Rig, process=Process(lag=lag, dead_time=dead_time, proportional=2, reset=lag))
    found = workflow.identify(make, 1.0, 20_000)
    white, auto = (
        loopmark.build(**found._tables | {"watermark": {"covariance": size**2, "shape": shape}})
        for shape in ("white", "auto")
    )
    delays = [_replay(each, make, 12_000) for each in (white, auto)]
    travels = [
        np.abs(np.diff(each.watermark(bytes(32), bytes(12), 10**5), axis=0)).mean() for each in (white, auto)
    ]
    cells = (
        f"{figure(delay)} ({figure(each.replay_delay['level'])})"
        for delay, each in zip(delays, (white, auto), strict=True)
    )
    return [
        f"{lag}, {dead_time}",
        f"{size:g}%",
        *cells,
        f"{delays[1] / delays[0]:.0%}",
        f"{travels[1] / travels[0]:.0%}",
    ]


def lags() -> None:
    cases = [(lag, lag // 10, size) for lag in (100, 150, 200) for size in (1.0, 0.5, 0.3)]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(_lag_row, *zip(*cases, strict=True)))
    table(
        [
            "Lag, dead time",
            "Watermark's RMS",
            "Replay: white",
            "Shaped",
            "Share of the time",
            "Of the travel",
        ],
        rows,
    )


def _beside(measured: Any, predicted: Any) -> str:
    return ", ".join(f"{figure(a)} ({figure(b)})" for a, b in zip(measured, predicted, strict=True))


def _plant_rows(name: str) -> list[list[str]]:
    import heaters
    import motor
    import tennessee

    make, size, excited, healthy = {
        "Heaters": (partial(heaters.Heaters, steady=True), heaters.WATERMARK, heaters.EXCITED, 6000),
        "Motor": (motor.Motor, motor.WATERMARK, motor.EXCITED, 1500),
        "Reactor": (tennessee.Reactor, tennessee.WATERMARK, tennessee.EXCITED, 2500),
    }[name]
    found, rows = workflow.identify(getattr(make, "func", make), size, excited), []
    for kind, design in (("none", found.design), ("white", found.design), ("shaped", found.proposal)):
        stated, marked = price(design._compiled), kind != "none"
        rms, travel = _steady(design, make, 20_000, marked)
        delays = [_replay(design, make, healthy, i) for i in range(len(design.outputs) * marked)]
        rows.append(
            [
                f"{name}, {kind}",
                _beside(delays, design.replay_delay.values()) if marked else "",
                _beside(
                    rms, [stated["rms" if marked else "rms_without_watermark"][y] for y in design.outputs]
                ),
                _beside(
                    travel, [each["with" if marked else "without"] for each in stated["travel"].values()]
                ),
            ]
        )
        if name == "Heaters" and marked:
            wound = [_replay(design, heaters.Heaters, healthy, i) for i in range(2)]
            rows.append(
                ["The same, wound up", _beside(wound, stated["saturated_replay_delay"].values()), "", ""]
            )
    return rows


def prices() -> None:
    """It needs the `plants` extra."""
    with ProcessPoolExecutor() as pool:
        rows = [row for rows in pool.map(_plant_rows, ("Motor", "Heaters", "Reactor")) for row in rows]
    table(
        ["Plant and watermark", "Replay of each sensor", "RMS of each output", "Travel of each input"], rows
    )
