"""Random control loops, and the ways in which plants log them. Nothing here comes from loopmark."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

KINDS = ("lag", "lag", "two lags", "integrator", "ringing", "inverse response", "unstable")


@dataclass(frozen=True)
class Case:
    """Times are in the controller's own samples, and the command is in percent."""

    kind: str
    gain: float
    lag: float
    dead_time: int
    kp: float
    ti: float
    td: float
    noise: float
    load: float  # the spread of a wandering load, in percent
    rows: int
    watermark: float  # 0 for an ordinary log
    every: int  # the log has one of so many samples
    held: (
        bool  # the watermark lasts from row to row, as `excite` writes it. Or else the log misses some of it
    )
    digits: int | None
    limit: float  # how far the actuator can go from 50%
    setpoint_steps: float
    feedforward: float  # the spread of a load that the controller cancels, and that the log lacks

    @property
    def excited(self) -> bool:
        return self.watermark > 0 and self.held

    def polynomials(self) -> tuple[list[float], Any]:
        k, lag = self.gain, self.lag
        return {
            "lag": ([k], [lag, 1]),
            "two lags": ([k], np.polymul([lag, 1], [lag / 4, 1])),
            "integrator": ([k / lag], [1, 0]),
            "ringing": ([k], [lag**2 / 9, 0.8 * lag / 3, 1]),
            "inverse response": ([-k * lag / 6, k], np.polymul([lag, 1], [lag / 4, 1])),
            "unstable": ([k], [4 * lag, -1]),
        }[self.kind]


def draw(seed: int) -> Case:
    """The controller is tuned by Skogestad's rules, more or less gently."""
    random = np.random.default_rng([seed, 21])

    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def perhaps(chance: float, value: float) -> float:
        return value * bool(random.random() < chance)

    kind, every = KINDS[random.integers(len(KINDS))], int(perhaps(0.25, random.integers(2, 6))) or 1
    gain, lag = between(0.3, 5) * random.choice([-1, 1]), between(4, 50) * every
    dead_time = int(perhaps(0.6, random.uniform(0, 0.1 if kind == "unstable" else 0.5) * lag))
    delay = (
        dead_time + every + lag * {"two lags": 1 / 8, "inverse response": 0.3, "ringing": 1.0}.get(kind, 0)
    )
    closing = delay + max(delay, lag / 8) * random.uniform(1, 3)
    kp, ti = lag / gain / closing, min(lag, 4 * closing)
    if kind in ("integrator", "unstable"):
        kp, ti = (
            (kp, 4 * closing) if kind == "integrator" else (max(abs(2 * kp * gain), 3) / gain, 8 * closing)
        )
    elif kind == "ringing":
        kp, ti = kp / 4, lag / 3
    noise = between(0.02, 0.3)
    # An engineer sizes the test so that it shows in the reading, by anything from a half to twice the noise.
    slow = 4 * lag if kind == "unstable" else lag
    size = min(between(0.5, 2) * noise * math.sqrt(2 * slow / every) / abs(gain), 10.0)
    size = max(size, min(abs(kp) * noise, 10.0))
    return Case(
        kind=kind,
        gain=float(gain),
        lag=lag,
        dead_time=dead_time,
        kp=float(kp),
        ti=ti,
        td=perhaps(0.5, lag / 8) if kind == "two lags" else 0.0,
        noise=noise,
        load=between(0.3, 3) * noise / abs(gain),
        rows=int(random.choice([4000, 6000, 10_000])),
        watermark=perhaps(0.65, size),
        every=every,
        held=every == 1 or bool(random.random() < 0.6),
        digits=math.ceil(-math.log10(min(noise, size))) if random.random() < 0.4 else None,
        limit=random.uniform(1.5, 3) * math.hypot(size, kp * noise)
        if random.random() < 0.25 and kind != "unstable"
        else 50.0,
        setpoint_steps=perhaps(0.5, min(between(3, 30) * noise, 3 * abs(gain))),
        feedforward=perhaps(0.1, size),
    )


class Rig:
    """The loop, a row of its log at a time."""

    def __init__(self, case: Case, seed: int) -> None:
        numerator, denominator, _ = signal.cont2discrete(case.polynomials(), 1.0)
        self.b, self.a = (
            np.pad(np.ravel(each)[1:], (0, 2))[:2].tolist() for each in (numerator, denominator)
        )
        self.case, self.random, self.sample = case, np.random.default_rng([seed, 22]), 0
        self.pipe, self.normals = deque([0.0] * case.dead_time), iter(())
        self.x = self.x2 = self.load = self.ahead = self.integral = self.smooth = self.setpoint = 0.0

    def _normal(self) -> float:
        if (value := next(self.normals, None)) is None:
            self.normals = iter(self.random.standard_normal(4096).tolist())
            return self._normal()
        return value

    def row(self, watermark: Callable[[float, float], float], forged: list[float] | None = None) -> tuple:
        """`watermark` takes a reading and a command, and gives the bias. `forged` has each sample's reading.

        Returns the set-point, the reading, the command and the bias, and then every sample's true reading.
        """
        c, readings = self.case, []
        if self.sample % 700 == 699 and not forged:  # a forger picks a quiet time
            reach = min(c.setpoint_steps, 0.5 * c.limit * abs(c.gain))
            self.setpoint = reach * self.random.uniform(-1, 1)
        self.sample += 1
        for k in range(c.every):
            readings.append(self.x + c.noise * self._normal())
            y = forged[k] if forged else readings[-1]
            slope = (y - self.smooth) / (1 + c.td / 8)
            self.smooth += slope
            self.ahead = 0.98 * self.ahead + 0.2 * c.feedforward * self._normal()
            rest = c.kp * (self.setpoint - y - c.td * slope) + self.ahead
            integral = self.integral + c.kp / c.ti * (self.setpoint - y)
            self.integral = min(max(integral, -c.limit), c.limit)
            command = min(max(self.integral + rest, -c.limit), c.limit)
            if k == 0:
                bias = watermark(y + 20, command + 50)
            elif not c.held:
                bias = c.watermark * self._normal()
            u = min(max(command + bias, -c.limit), c.limit)
            if k == 0:
                logged = self.setpoint + 20, y + 20, u + 50, bias
            self.load = 0.995 * self.load + 0.1 * c.load * self._normal()
            self.pipe.append(u - self.ahead + self.load)
            flow = self.pipe.popleft()
            self.x, self.x2 = (
                self.x2 - self.a[0] * self.x + self.b[0] * flow,
                self.b[1] * flow - self.a[1] * self.x,
            )
        return *logged, readings


def log(case: Case, seed: int) -> dict[str, np.ndarray]:
    rig, random = Rig(case, seed), np.random.default_rng([seed, 23])
    rows = np.array([rig.row(lambda *_: case.watermark * random.normal())[:4] for _ in range(case.rows)])
    columns = dict(
        zip(
            ("setpoint", "y", "u", "e_u"),
            rows.T if case.digits is None else rows.round(case.digits).T,
            strict=True,
        )
    )
    return {"time": case.every * np.arange(case.rows)} | {
        name: values for name, values in columns.items() if values.any()
    }
