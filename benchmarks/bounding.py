"""The tables on readings that are live but wrong, for figures.py.

The example's tank and process, the models in loaded.py and the vehicle guided the method, and the measured
records were looked at. The other tanks had no part in it.

A swap keeps the fast part of the true reading and replaces its slow part. For a measured record, the first
half is the history, and the ramp is added to the second half, so no controller answers it.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import DATA, guarded_vehicle, table
from scipy.io import loadmat

import loopmark
from loopmark.detection.alarms import Alarm
from loopmark.report.wording import amount, figure
from loopmark.runtime.monitor import Monitor

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

import heaters
import loaded
import process
import tank
import workflow

SLOPES = (0.003, 0.01, 0.03, 0.15)
TANKS = {
    "The example's": tank.Tank(),
    "Quicker, with a larger load": tank.Tank(lag=12, dead_time=3, gain=0.8, load=12, proportional=1.5),
    "Slower": tank.Tank(lag=60, dead_time=12, gain=2, load=4, noise=0.1, stirring=0.01, proportional=1),
    "A load that arrives slowly": tank.Tank(lag=25, dead_time=7, load=8, load_lag=10, proportional=1.5),
    "Two thermometers": tank.Tank(thermometers=2),
    "Three thermometers": tank.Tank(thermometers=3),
}


def _tank_row(name: str) -> list[str]:
    each, errors, swaps, delays = TANKS[name], [], [], []
    design = tank.identify(each, history=tank.history(each)).design
    bound = max(design.max_error.values())
    for seed, (slope, sign) in enumerate((slope, sign) for slope in SLOPES for sign in (1, -1)):
        for sensor in range(each.thermometers):
            forger, samples = (
                tank.ramp(each, sign * slope, sensor),
                tank.ONSET + round(2 * bound / slope / each.noise),
            )
            errors.append(
                tank.until_caught(
                    each, design, forger, samples, seed, load=lambda _, s=sign: each.load * (s < 0)
                )[0]
            )
    for seed, (memory, shown) in enumerate((m, x) for m in (100, 1000) for x in (59.9, 60, 60.1)):
        swaps.append(
            tank.until_caught(
                each, design, tank.slow_swap(memory, shown), 40_000, seed, load=each.load_steps
            )[0]
        )
    for seed in range(10):
        jump = (-1) ** seed * 20 * each.noise * np.eye(each.thermometers)[0]
        alarm = tank.until_caught(
            each, design, lambda k, y, jump=jump: y + jump * (k >= tank.ONSET), 2100, seed
        )[1]
        delays.append(alarm.start - tank.ONSET + 1 if alarm else np.inf)
    counts = []
    for setpoint in (tank.never, lambda k: (0, 10, -10, 15)[k // 2300 % 4]):
        loop = design.start(bytes(32), bytes(12))
        tank.run(each, 60_000, 20, loop, load=each.load_steps, setpoint=setpoint)
        counts.append(len(loop.alarms))
    effect = f"{each.gain * each.load:g}"
    return [
        name,
        effect,
        figure(bound),
        figure(max(errors)),
        figure(max(swaps)),
        "{}; {}".format(*counts),
        figure(max(delays)),
    ]


def ramps() -> None:
    header = [
        "Tank",
        "The load's effect",
        "`max_error`",
        "Worst ramp",
        "Worst swap",
        "False alarms",
        "Samples to see a bias",
    ]
    with ProcessPoolExecutor() as pool:
        table(header, list(pool.map(_tank_row, TANKS)))


def creeps() -> None:
    wandering = process.Process(load_step=10)
    past = workflow.excite(process.Rig(5, wandering), 0.0, 100_000, 5)
    log = workflow.excite(process.Rig(0, replace(wandering, load_step=0)), 1.0, process.EXCITED, 0)
    history = {name: past[name][::10] for name in ("level", "valve")}
    designs = {name: loaded.design(name) for name in loaded.MODELS} | {
        name: tank.identify(each, history=tank.history(each)).design
        for name, each in (
            ("The tank, identified", tank.Tank()),
            ("With two thermometers", TANKS["Two thermometers"]),
        )
    }
    designs["The example process, identified"] = loopmark.identify(
        log, ["valve"], ["level"], dt=1, history=history, history_dt=10
    ).design
    designs["The two heaters, with guessed ranges"] = workflow.identify(
        heaters.Heaters, heaters.WATERMARK, heaters.EXCITED
    ).design
    designs["The vehicle with a GPS, with no ranges"] = guarded_vehicle(recovery=None)
    rows = []
    for name, design in designs.items():
        sensors = [sensor for sensor, bound in design.max_error.items() if bound]
        shares, unseen = zip(*(loaded.creep(design, sensor, 20) for sensor in sensors), strict=True)
        bounds = ", ".join(figure(design.max_error[sensor]) for sensor in sensors)
        rows.append(
            [name, bounds, ", ".join(f"{share:.0%}" for share in shares), ", ".join(map(str, unseen))]
        )
    table(["Plant", "`max_error` of each sensor", "`creep` reaches", "Runs of 20 with no alarm"], rows)


def _alarms(design: loopmark.Design, y: np.ndarray, u: np.ndarray) -> list[Alarm]:
    """As with the watermark off: the balance and the residuals need none."""
    monitor = Monitor(design._compiled.detector())
    return monitor.feed(y, u, np.zeros(u.shape)) + monitor.active()


def _share(alarms: list[Alarm], kind: str, samples: int) -> str:
    return f"{sum(each.end - each.start + 1 for each in alarms if each.kind == kind) / samples:.1%}"


def _caught(design: loopmark.Design, y: np.ndarray, u: np.ndarray, sensor: int) -> float:
    """The larger error, of a ramp up and one down, at which the balance test first adds an alarm.

    The ramp is as steep as `max_error` allows for, or steeper where the record would otherwise end first.
    """
    healthy = {each.start for each in _alarms(design, y, u) if each.kind == "implausible"}
    noise, bound, start = (
        design.residual_covariance[sensor, sensor] ** 0.5,
        design.max_error[design.outputs[sensor]],
        len(y) // 10,  # by when the balance has found the plant's state
    )
    slope, errors = max(0.15 * noise, 1.5 * (bound or 0) / (len(y) - start)), []
    for sign in (1, -1):
        offsets = np.outer(sign * slope * (np.arange(len(y)) - start).clip(min=0), np.eye(y.shape[1])[sensor])
        starts = {
            each.start for each in _alarms(design, y + offsets, u) if each.kind == "implausible"
        } - healthy
        errors.append(slope * (min(starts) - start) if starts else np.inf)
    return max(errors)


def records() -> None:
    """The first half of each is its history, and is what it is fitted to unless that moves too little."""
    folder, rows = DATA / "records", []
    heated = loadmat(folder / "prbs_test_60min.mat")["data"][:, 1:]
    data = {
        "Evaporator": (np.loadtxt(folder / "evaporator.dat"), 3),
        "Hair dryer": (np.loadtxt(folder / "dryer.dat"), 1),
        "Two heaters": (heated, 2),
        "CD player's arm": (np.loadtxt(folder / "CD_player_arm.dat"), 2),
    }
    for name, (record, q) in data.items():
        first, second = np.array_split(record, 2)
        names = [*(f"u{j + 1}" for j in range(q)), *(f"y{i + 1}" for i in range(record.shape[1] - q))]
        log, (u, y) = dict(zip(names, first.T, strict=True)), np.hsplit(second, [q])
        fitted = dict(zip(names, record.T, strict=True)) if record is heated else log
        design = loopmark.identify(fitted, names[:q], names[q:], dt=1, history=log).design
        alarms, sensors = _alarms(design, y, u), range(y.shape[1])
        rows.append(
            [
                name,
                ", ".join(figure(np.ptp(y[:, i])) for i in sensors),
                ", ".join(amount(bound, "") for bound in design.max_error.values()),
                ", ".join(figure(_caught(design, y, u, i)) for i in sensors),
                *(_share(alarms, kind, len(y)) for kind in ("implausible", "anomaly")),
            ]
        )
    table(
        ["Record", "Each output's swing", "`max_error`", "A ramp is caught by", "`implausible`", "`anomaly`"],
        rows,
    )


def _reactor_log(disturbance: int | None, samples: int, seed: int, size: float) -> dict[str, np.ndarray]:
    import tennessee

    return workflow.excite(tennessee.Reactor(seed, disturbance=disturbance), size, samples, seed)


def _reactor_row(design: loopmark.Design, disturbance: int | None) -> list[str]:
    """The disturbance begins at sample 1,000, and a ramp at 3,000."""
    import tennessee

    cells, slope = [], 0.15 * design.residual_covariance[0, 0] ** 0.5
    for sign in (0, 1, -1):
        rig, loop = tennessee.Reactor(30 + sign, disturbance=disturbance), design.start(bytes(32), bytes(12))
        coming, rig.disturbances, offset = rig.disturbances, 0 * rig.disturbances, 0.0
        try:
            for sample in range(12_000):
                rig.disturbances = coming if sample == 1000 else rig.disturbances
                offset = sign * slope * max(sample - 3000, 0)
                y = [rig.measure()[0] + offset]
                rig.actuate(loop.step(y, command=rig.control(y)))
                if offset and any(each.kind == "implausible" for each in loop._monitor.active()):
                    cells.append(figure(abs(offset)) if sample > 3001 else "on already")
                    break
            else:
                cells += (
                    [f"over {figure(abs(offset))}"]
                    if sign
                    else [_share(list(loop.alarms), kind, loop.sample) for kind in ("implausible", "anomaly")]
                )
        except workflow.Tripped:
            cells += (
                [f"trips at {figure(abs(offset))}"]
                if sign
                else [
                    _share(list(loop.alarms), kind, loop.sample) + " until it trips"
                    for kind in ("implausible", "anomaly")
                ]
            )
    return [str(disturbance or "None"), *cells]


def reactor() -> None:
    """It needs the `plants` extra. The history has no disturbance, or 1, 4, 8 and 11 in turn."""
    with ProcessPoolExecutor() as pool:
        log, *parts = pool.map(
            _reactor_log, (None, None, 1, 4, 8, 11), (5000, *[12_000] * 5), range(6), (3.0, *[0.0] * 5)
        )
        for seen in (parts[:1], parts):
            history = {
                name: np.concatenate([part[name][::10] for part in seen])
                for name in ("temperature", "cooling")
            }
            found = loopmark.identify(
                log,
                ["cooling"],
                ["temperature"],
                dt=1.8,
                input_min=0,
                input_max=100,
                history=history,
                history_dt=18,
            )
            print(f"Range {found._tables['disturbance'][0]['range']}. {found.summary()[-1]}")
            disturbances = (None, 1, 2, 4, 8, 11, 13, 14)
            rows = pool.map(_reactor_row, [found.design] * len(disturbances), disturbances)
            table(
                ["Disturbance", "`implausible`", "`anomaly`", "A ramp up is caught by", "A ramp down"],
                list(rows),
            )
