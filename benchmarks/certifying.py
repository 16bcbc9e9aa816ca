"""The tables on whether "fit to deploy" is earned, for figures.py.

The method was developed on other loops from the same generator, and the measured records were looked at.
"Fit after the advice" runs the test that an unfit model's verdict asks for, and identifies that.
"""

import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import random_loops
from harness import DATA, table
from random_loops import Case, Rig

import loopmark

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import workflow

HEALTHY = 50_000
SEEDS = range(1000, 1400)  # the method was developed on those under 1,000


@dataclass(frozen=True)
class Deployed:
    quiet: bool
    delay: float  # of a replay, over the stated one

    @property
    def good(self) -> bool:
        return self.quiet and self.delay <= 2


@dataclass(frozen=True)
class Outcome:
    case: Case
    response: dict[str, Any] | None = None  # where there is a model
    logged: Deployed | None = None  # where it is fit
    proposed: Deployed | None = None
    spread: float | None = None  # of a simulation under the logged controller, over the log's
    advised: bool | None = None  # whether the log that a model's advice asks for is fit


def deploy(design: loopmark.Design, case: Case, seed: int) -> Deployed:
    """The watermark comes from the loop, and lasts from one of its samples to the next."""
    rig, tape = Rig(replace(case, held=True), seed + 10**6), []
    loop = design.start(bytes(32), seed.to_bytes(12))

    def bias(y: float, command: float) -> float:
        loop.step([y], [command])
        return float(loop.watermark[0])

    for _ in range(HEALTHY):
        tape.append(rig.row(bias))
    quiet, stated = not any(alarm.kind in workflow.FORGED for alarm in loop.alarms), design.replay_delay["y"]
    for count in range(1, int(4 * stated)):
        setpoint, *_, readings = tape[(HEALTHY // 4 + count) % HEALTHY]
        rig.row(bias, [each - (setpoint - 20) + rig.setpoint for each in readings])
        if loop.alarm and loop.alarm.kind in workflow.FORGED:
            return Deployed(quiet, count / stated)
    return Deployed(quiet, np.inf)


def _or_none(*given: Any, **more: Any) -> loopmark.Identification | None:
    try:
        return loopmark.identify(*given, **more)
    except loopmark.LoopmarkError:
        return None


def identify(case: Case, log: dict[str, Any], **more: Any) -> loopmark.Identification | None:
    return _or_none(log, "u", "y", input_min=50 - case.limit, input_max=50 + case.limit, **more)


def _advised(case: Case, found: loopmark.Identification, seed: int) -> bool | None:
    advice = " ".join(found.to_do).replace(",", "")
    if test := re.search(r"about (\S+) on u for (\d+)", advice):
        case = replace(case, watermark=float(test[1]), rows=int(test[2]), held=True, digits=None)
    elif longer := re.search(r"Log at least (\d+)", advice):
        case = replace(case, rows=int(longer[1]))
    else:
        return None
    again = identify(case, random_loops.log(case, seed + 2 * 10**6))
    return bool(again and not again.to_do)


def outcome(seed: int) -> Outcome:
    case = random_loops.draw(seed)
    log = random_loops.log(case, seed)
    # Half of the ordinary logs that have steps of the set-point are given with that column.
    named = {"setpoint": "setpoint"} if case.setpoint_steps and not case.watermark and seed % 2 else {}
    if not (found := identify(case, log, **named)):
        return Outcome(case)
    result = Outcome(case, found.as_dict()["responses"][0])
    if found.to_do:
        return replace(result, advised=_advised(case, found, seed))
    if len(found._tables["controller"]) > 1:
        run = loopmark.simulate(found.design, case.rows, seed=seed, setpoint=log["setpoint"])
        result = replace(result, spread=float(run.y.std() / log["y"].std()))
    proposed = None if found._to_do(found.proposal) else deploy(found.proposal, case, seed)
    return replace(result, logged=deploy(found.design, case, seed), proposed=proposed)


def _of(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}" if flags else ""


def certificates() -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(outcome, SEEDS))
    groups: dict[str, Callable[[Case], object]] = {
        "With a watermark": lambda c: c.excited,
        "  and rounded": lambda c: c.excited and c.digits is not None,
        "  and a controller 2 to 5 times as fast as the log": lambda c: c.excited and c.every > 1,
        "  and saturating": lambda c: c.excited and c.limit < 50,
        "  and with steps of the set-point": lambda c: c.excited and c.setpoint_steps,
        "  and with feedforward": lambda c: c.excited and c.feedforward,
        "A historian that misses most of the watermark": lambda c: c.watermark and not c.excited,
        "No watermark": lambda c: not c.watermark,
        "All": lambda _: True,
    }
    rows = []
    for name, belongs in groups.items():
        own = [each for each in results if belongs(each.case)]
        fit = [each for each in own if each.logged]
        shares = (
            [each.logged.quiet for each in fit],
            [each.logged.delay <= 2 for each in fit],
            [each.logged.good for each in fit],
            [each.proposed.good for each in fit if each.proposed],
            [each.advised for each in own if each.advised is not None],
        )
        rows.append([name, len(own), sum(not each.response for each in own), len(fit), *map(_of, shares)])
    headings = ["Never called forged", "Replay within twice the stated delay", "Both"]
    table(
        ["Logs", "Loops", "Refused", "Fit", *headings, "Both, with `--proposed`", "Fit after the advice"],
        rows,
    )
    rows = []
    for name, belongs in groups.items():
        if name.startswith((" ", "All")):
            continue
        own = [each for each in results if belongs(each.case) and each.response]
        gains = [
            (each.response["gain"], each.case.gain)
            for each in own
            if each.response["kind"] == "settles" and each.case.kind not in ("integrator", "unstable")
        ]
        errors = [abs(gain["value"] / true - 1) for gain, true in gains]
        spreads = [each.spread for each in own if each.spread]
        rows.append(
            [
                name,
                f"{np.median(errors):.0%}",
                _of([abs(gain["value"] - true) <= gain["margin"] for gain, true in gains]),
                _of([abs(each - 1) <= 0.25 for each in spreads]),
                f"{min(spreads):.2f} to {max(spreads):.2f}" if spreads else "",
            ]
        )
    table(["Logs", "Median error of the gain", "Gain within its range", "Spread within 25%", "Spread"], rows)


def _in_lane(rig: Any) -> Any:
    """The car changes its lane and its speed by its count of samples."""
    control = rig.control

    def held(y: Any) -> Any:
        rig.sample = 0
        return control(y)

    rig.control = held
    return rig


def _plants() -> Iterator[tuple[str, dict[str, Any], dict[str, Any], dict[str, Any]]]:
    """Each one's name, its log, one at a steady set-point, and how to identify it."""
    import car
    import heaters
    import motor
    import process
    import tank
    import tennessee
    import worn_loops

    rigs = {
        name: (partial(process.Rig, process=loop), loop.watermark, process.EXCITED)
        for name, loop in worn_loops.LOOPS.items()
        if "shaped" not in name
    }
    for module, name in ((heaters, "Heaters"), (car, "Car"), (motor, "Motor"), (tennessee, "Reactor")):
        rigs[name] = getattr(module, name), module.WATERMARK, module.EXCITED
    for name, (make, size, samples) in rigs.items():
        rig = make(0)
        limits = dict(zip(("input_min", "input_max"), rig.limits, strict=True))
        signals = {"inputs": rig.inputs, "outputs": rig.outputs, "dt": rig.dt}
        log = workflow.excite(rig, size, samples, 0)
        held = {"Heaters": lambda: heaters.Heaters(1, steady=True), "Car": lambda: _in_lane(car.Car(1))}
        steady = log
        if name in held:  # their own logs have changes of set-point
            steady = {
                key: rows[500:] for key, rows in workflow.excite(held[name](), size, samples, 1).items()
            }
        yield name, log, steady, signals | limits
    for name, each in (("The tank", tank.Tank()), ("With a spare thermometer", tank.Tank(thermometers=2))):
        log = tank.run(each, tank.EXCITED, 0, watermark=1.0)
        yield name, log, log, {"inputs": "heater", "outputs": each.sensors}


def _verdict(found: loopmark.Identification | None) -> str:
    if not found:
        return "Refused"
    return found.to_do[0].split(". ")[0].split(", so")[0].split(":")[0] if found.to_do else "Fit"


def known_plants() -> None:
    rows = []
    for name, log, steady, how in _plants():
        found = loopmark.identify(log, **how)
        trials = found.as_dict()["rehearsal"]["sensors"].values()
        ratios = (
            [each[f"measured_{key}"] / each[f"predicted_{key}"] for each in trials if each[f"measured_{key}"]]
            for key in ("proof", "replay")
        )
        run = loopmark.simulate(found.design, 20_000)
        spreads = run.y.std(axis=0) / [np.std(steady[output]) for output in found.design.outputs]
        spans = (", ".join(f"{x:.2f}" for x in each) for each in (*ratios, spreads))
        rows.append([name, _verdict(found), *spans, run.controller])
    table(
        [
            "Plant",
            "Verdict",
            "Proof: measured ÷ predicted",
            "Replay",
            "Spread: simulated ÷ logged",
            "Controller",
        ],
        rows,
    )
    _records()


def _records() -> None:
    """Each is fitted to its first half, and meets the second, with the first replayed into it."""
    from scipy.io import loadmat

    records = {
        "Evaporator": (np.loadtxt(DATA / "records/evaporator.dat"), 3),
        "Dryer": (np.loadtxt(DATA / "records/dryer.dat"), 1),
        "CD player": (np.loadtxt(DATA / "records/CD_player_arm.dat"), 2),
        "Two heaters": (loadmat(DATA / "records/prbs_test_60min.mat")["data"][:, 1:], 2),
    }
    rows = []
    for name, (data, q) in records.items():
        signals, (first, second) = np.arange(1, data.shape[1] + 1).tolist(), np.array_split(data, 2)
        whole, found = (_or_none(each, signals[:q], signals[q:]) for each in (data, first))
        rows.append([name, f"{len(data):,}", _verdict(whole), _verdict(found), "", ""])
        if found and not found.to_do:
            rows[-1][-2] = sum(
                each.kind in workflow.FORGED for each in loopmark.detect(found.design, second).alarms
            )
            delays = [
                _replayed(found.design, first, second, q + i, onset) / stated
                for i, stated in enumerate(found.design.replay_delay.values())
                for onset in np.linspace(50, len(second) - 2 * stated, 8).astype(int)
            ]
            rows[-1][-1] = f"{_of([each <= 2 for each in delays])}, at most {max(delays):.2f} times"
    headings = ["Healthy second half: called forged", "Replays of one sensor within twice the stated delay"]
    table(["Record", "Rows", "Verdict on all of it", "On its first half", *headings], rows)


def _replayed(
    design: loopmark.Design, first: np.ndarray, second: np.ndarray, column: int, onset: int
) -> float:
    log = second.copy()
    log[onset:, column] = first[: len(log) - onset, column]
    starts = [each.start for each in loopmark.detect(design, log).alarms if each.kind in workflow.FORGED]
    return min(starts, default=np.inf) - onset + 1
