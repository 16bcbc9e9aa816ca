"""A heated tank whose load comes and goes, and forgers who keep its thermometer live but make it wrong.

python examples/tank.py
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import loopmark

SETPOINT, AMBIENT, EXCITED, ONSET = 60.0, 20.0, 5000, 2000
Schedule = Callable[[int], float]
Forger = Callable[[int, np.ndarray], np.ndarray]


def never(sample: int) -> float:
    return 0.0


@dataclass(frozen=True)
class Tank:
    """Under PI control, with a sample each second. The load is heat from elsewhere, in percent of power."""

    gain: float = 1.0
    lag: float = 20.0
    dead_time: int = 4
    noise: float = 0.05
    stirring: float = 0.02  # the noise on the temperature itself
    load: float = 5.0
    load_lag: float = 1.0  # samples in which a step of it arrives
    proportional: float = 2.0
    thermometers: int = 1

    @property
    def sensors(self) -> list[str]:
        return ["temperature", "spare", "third"][: self.thermometers]

    def load_steps(self, sample: int) -> float:
        return self.load * (sample // 3000 % 2)


def run(
    tank: Tank,
    samples: int,
    seed: int,
    loop: loopmark.Loop | None = None,
    *,
    watermark: float = 0.0,
    load: Schedule = never,
    setpoint: Schedule = never,
    forge: Forger = lambda sample, y: y,
    mode: Callable[[int], str] = lambda sample: "auto",
    until: Callable[[], object] = lambda: False,
) -> dict[str, np.ndarray]:
    """A log, with the `truth` and the readings' largest `error` in it. `setpoint` is a change from 60 °C.

    In the `mode` "manual" the heater is held and a door is open. When "off", cold water flushes the tank.
    """
    random, rows, usual = np.random.default_rng([seed, 3]), [], (SETPOINT - AMBIENT) / tank.gain
    noises = random.standard_normal((samples, tank.thermometers + 2))
    truth, integral, heat, pipe = SETPOINT, usual, 0.0, deque([usual] * tank.dead_time)
    for sample, noise in enumerate(noises):
        honest = truth + tank.noise * noise[2:]
        y, e, state = forge(sample, honest), watermark * noise[0], mode(sample)
        error = SETPOINT + setpoint(sample) - (loop.trusted(y) if loop else y)[0]
        if state == "auto":
            integral = min(max(integral + tank.proportional / tank.lag * error, 0.0), 100.0)
        command = {"manual": usual, "off": 0.0}.get(state, integral + tank.proportional * error)
        if loop:
            power, e = loop.step(y, command=[command], manual=state != "auto")[0], loop.watermark[0]
        else:
            power = min(max(command + e, 0.0), 100.0)
        rows.append((sample, *y, power, e, truth, 0.0 if y is honest else np.abs(y - honest).max()))
        pipe.append(power)
        heat += (load(sample) - heat) / tank.load_lag
        settled = AMBIENT + tank.gain * (pipe.popleft() + heat) - {"manual": 8, "off": 12}.get(state, 0)
        truth += (settled - truth) / tank.lag + tank.stirring * noise[1]
        if until():
            break
    names = ["time", *tank.sensors, "heater", "e_heater", "truth", "error"]
    return dict(zip(names, np.array(rows).T, strict=True))


def history(tank: Tank, samples: int = 120_000, seed: int = 1, every: int = 30) -> dict[str, np.ndarray]:
    """As a historian keeps it: a row now and then, through set-point changes, manual spells and shutdowns."""

    def mode(sample: int) -> str:
        return {7: "manual", 17: "off"}.get(sample // 2500 % 24, "auto")

    log = run(
        tank, samples, seed, load=tank.load_steps, setpoint=lambda k: (0, 5, 0, -5)[k // 7700 % 4], mode=mode
    )
    return {name: log[name][::every] for name in ("time", *tank.sensors, "heater")}


def identify(tank: Tank, seed: int = 0, **ranges: object) -> loopmark.Identification:
    log = run(tank, EXCITED, seed, watermark=1.0)
    return loopmark.identify(log, ["heater"], tank.sensors, input_min=0, input_max=100, **ranges)


def ramp(tank: Tank, slope: float, sensor: int = 0) -> Forger:
    """`slope` is in standard deviations of the noise, in each sample."""
    rise = slope * tank.noise * np.eye(tank.thermometers)[sensor]
    return lambda sample, y: y + rise * max(sample - ONSET, 0)


def slow_swap(memory: float, shown: float) -> Forger:
    """It keeps what is quick in the true reading, which has the watermark, and fades the rest to `shown`."""
    slow = told = SETPOINT

    def forge(sample: int, y: np.ndarray) -> np.ndarray:
        nonlocal slow, told
        slow += (y[0] - slow) / memory
        told = slow if sample < ONSET else told + (shown - told) / memory
        return np.append(y[0] - slow + told, y[1:])

    return forge


def until_caught(
    tank: Tank, design: loopmark.Design, forge: Forger, samples: int, seed: int, **schedules: Schedule
) -> tuple[float, loopmark.Alarm | None]:
    """The largest error up to the first alarm, and that alarm."""
    # A fixed key makes the example repeatable. In a real loop, leave the key and the nonce out.
    loop = design.start(bytes(32), seed.to_bytes(12))
    log = run(tank, samples, seed, loop, forge=forge, until=lambda: loop.alarm, **schedules)
    return float(log["error"].max()), loop.alarm


if __name__ == "__main__":
    for each in (Tank(), Tank(thermometers=2)):
        found = identify(each, history=history(each)).design
        error, alarm = until_caught(each, found, ramp(each, 0.01), 50_000, 2)
        print(f"With {' and '.join(each.sensors)}, max_error is {found.max_error['temperature']:.2f} °C.")
        print(f"  A ramp got to {error:.2f} °C. Then came {alarm.kind}: {alarm.cause}")
