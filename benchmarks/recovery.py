"""The tables on recovery, for figures.py.

The vehicle and the oven guided the method, and the other plants had no part in it. Errors in `held` are
ratios to those of an oracle that never used the forged sensor.

In CPSim's scenarios, times count from the sample at which CPSim's own methods are told of the attack.
Virtual sensors are handed the onset and the true state before it, and loopmark is told nothing. The motor's
lower limit is the strip's edge here, since CPSim's is the set-point itself.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from harness import guarded_vehicle, table

import loopmark
from loopmark import Attack
from loopmark.arrays import true_runs
from loopmark.report.wording import figure

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import redundant
import scenarios
import workflow

RUNS = 10
EVERY_KIND = ["spoofed", "unverified", "anomaly"]


def held() -> None:
    rows = []
    for name, plant in redundant.PLANTS.items():
        for pid in (False, True):
            oracle, cells, backs = redundant.oracle_error(plant, pid), [], []
            for kind in ("steer", "replay", "freeze"):
                runs = [redundant.attacked(plant, pid, kind, seed) for seed in range(RUNS)]
                delays, errors, returns = np.transpose([redundant.outcome(run) for run in runs])
                cells.append(
                    f"{figure(delays.mean())}; {errors.mean() / oracle:.2f}, {errors.max() / oracle:.2f}"
                )
                backs += [
                    back for back, run in zip(returns, runs, strict=True) if not run.distrusted[-1].any()
                ]
            alone = redundant.attacked(plant, pid, "steer", 0, recovers=False).plant_y[redundant.END - 1, 0]
            back = f"{len(backs)}; {figure(np.mean(backs))}"
            rows.append([name, "PID" if pid else "Built-in", *cells, back, figure(abs(alone) / oracle)])
    table(["Plant", "Controller", "`steer`", "Replay", "Freeze", "Taken back", "`steer`, no recovery"], rows)


def _pinned(design: loopmark.Design) -> dict:
    return {"covariance": design.watermark_covariance, "filter": design.watermark_filter}


def lane() -> None:
    rows = []
    for throttle in (1e-4, 2e-3):
        watermark = _pinned(guarded_vehicle(watermark={"covariance": [1e-4, throttle]}))
        tables = None, {"trusted": ["gps"]}, {"trusted": ["gps"], "on": EVERY_KIND}
        designs = [guarded_vehicle(watermark=watermark, recovery=each) for each in tables]
        for kind in ("steer", "replay", "freeze"):
            size = [0, 1e-3, 0] if kind == "steer" else None
            attack = Attack(kind, start=4000, sensors=designs[0].outputs[:3], size=size)
            alone, *results = (loopmark.evaluate(design, 100, 24_000, attack=attack) for design in designs)
            cells = [f"{each.safe.value:.0%}; {each.excursion['lateral'].value:.2g} m" for each in results]
            rows.append([f"{throttle:g}", f"`{kind}`", f"{alone.safe.value:.0%}", *cells])
    table(["Throttle's watermark", "Attack", "No recovery", "Recovery", "With `anomaly` in `on`"], rows)


def cpsim() -> None:
    ways = [("none", False), ("virtual", False), ("loopmark", False), ("loopmark", True)]
    rows = [
        [name, *("{}, {}; {:.0%}".format(*scenarios.score(each, way, 100, more)) for way, more in ways)]
        for name, each in scenarios.SCENARIOS.items()
    ]
    table(["Scenario", "No recovery", "Virtual sensors", "loopmark", "With the other states measured"], rows)


def wolves() -> None:
    """Both loops of a pair get the same noise and watermark."""
    rows, samples = [], 2_000_000
    pairs = {
        name: [redundant.design(plant, False, 1e4, recovers) for recovers in (False, True)]
        for name, plant in redundant.PLANTS.items()
    }
    car = guarded_vehicle(detector={"false_alarm_interval": 1e4, "max_unverified": "auto"})
    pairs["Vehicle with a GPS"] = [guarded_vehicle(recovery=None, watermark=_pinned(car)), car]
    for name, designs in pairs.items():
        before, after = (loopmark.simulate(design, samples) for design in designs)
        out, watched = after.distrusted.any(axis=1), int(name.startswith("Vehicle"))
        spells = np.diff(true_runs(out))

        def rise(rows: np.ndarray, runs: tuple = (after, before), watched: int = watched) -> str:
            now, usual = (np.sqrt(np.mean(run.plant_y[rows, watched] ** 2)) for run in runs)
            return f"{now / usual - 1:+.1%}"

        rows.append([name, len(spells), figure(spells.mean()), rise(out), rise(out | True)])
    table(["Plant", "False recoveries", "Samples each", "RMS error during one", "Over the whole run"], rows)


def ridden() -> None:
    import car
    import tennessee

    driven = workflow.identify(car.Car, car.WATERMARK, car.EXCITED)
    cooled = workflow.identify(tennessee.Reactor, tennessee.WATERMARK, tennessee.EXCITED)
    cases = {
        **{f"Car, `{name}`": (driven, car.CarOnARoad, i, "m") for i, name in enumerate(car.Car.outputs)},
        "Car, all four": (driven, car.CarOnARoad, None, "m"),
        "Reactor": (cooled, tennessee.Reactor, None, "°C"),
        "Reactor, disturbance 11": (cooled, partial(tennessee.Reactor, disturbance=11), None, "°C"),
    }
    rows, attacked = [], 1500
    for name, (found, make_rig, sensor, unit) in cases.items():
        cells = []
        for recovery in (None, {}, {"on": EVERY_KIND}):
            design = loopmark.build(**found._tables, recovery=recovery)
            runs = [
                workflow.ride_out(design, make_rig(seed), 2000, attacked, seed, sensor)
                for seed in range(1, 7)
            ]
            peaks = [np.abs(errors).max() for errors, _ in runs if len(errors)]
            lost = sum(len(errors) < 2 * attacked for errors, _ in runs)
            cell = f"{np.median(peaks):.2g} {unit}; {lost}" if peaks else str(lost)
            cells.append(cell + f" ({len(runs) - len(peaks)} with no attack)" * (len(peaks) < len(runs)))
            if recovery == {}:
                early = sum(len(flags) < 2 * attacked and not flags.any() for _, flags in runs)
        rows.append([name, *cells, early])
    table(["Replayed", "No recovery", "Recovery", "With `anomaly` in `on`", "Lost before the alarm"], rows)
