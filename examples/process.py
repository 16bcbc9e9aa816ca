"""A first-order process with dead time under a PI controller, and the everyday ways in which it changes.

python examples/process.py
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from workflow import identify, protect_then_attack

EXCITED, HEALTHY = 5000, 40_000


@dataclass(frozen=True)
class Process:
    """Signals are in percent, and times in samples of 1 s."""

    gain: float = 1.5
    lag: float = 30.0
    dead_time: int = 5
    noise: float = 0.1
    watermark: float = 1.0
    proportional: float = 1.0  # the integral time is `reset`
    reset: float = 30.0
    backlash: float = 0.0
    stiction: float = 0.0  # the valve stays put until the command is this far away, and then jumps to it
    rate_limit: float = math.inf
    resolution: float = 0.0  # of the sensor
    load_step: float = 0.0  # on and off for 5,000 samples each
    fading: float = math.inf  # samples in which the gain falls to half
    manual: bool = False  # for 1,000 samples in every 4,000


def changes(process: Process) -> dict[str, Process]:
    """The valve's faults are in proportion to the watermark, and the sensor's to its noise."""
    settings = {
        "None": {},
        **{f"Dead time {more:+}": {"dead_time": process.dead_time + more} for more in (1, -1, 3, -3)},
        "Gain -50%": {"gain": process.gain / 2},
        "Gain fading to half": {"fading": 20_000},
        "Time constant +50%": {"lag": 1.5 * process.lag},
        "Time constant -50%": {"lag": 0.5 * process.lag},
        "Backlash": {"backlash": 3 * process.watermark},
        "Stiction": {"stiction": 3 * process.watermark},
        "Rate limit": {"rate_limit": 0.83 * process.watermark},
        "Coarse sensor": {"resolution": 5 * process.noise},
        "Load steps": {"load_step": 10.0},
        "Spells in manual": {"manual": True},
    }
    return {name: replace(process, **setting) for name, setting in settings.items()}


class Rig:
    inputs, outputs, dt, limits = ("valve",), ("level",), 1.0, (0.0, 100.0)

    def __init__(self, seed: int, process: Process = Process()) -> None:
        self.process, self.random, self.sample = process, np.random.default_rng([seed, 2]), 0
        self.error, self.load, self.integral, self.valve = 0.0, 0.0, 50.0, 50.0
        self.pipe: deque[float] = deque()

    @property
    def manual(self) -> bool:
        return self.process.manual and self.sample % 4000 >= 3000

    def measure(self) -> list[float]:
        level, step = 50 + self.error + self.process.noise * self.random.normal(), self.process.resolution
        return [round(level / step) * step if step else level]

    def control(self, y: list[float]) -> list[float]:
        if self.manual:
            return [52.0]
        push = self.process.proportional * (50 - y[0])
        self.integral = min(max(self.integral + push / self.process.reset, 0.0), 100.0)
        return [self.integral + push]

    def actuate(self, u: list[float]) -> None:
        p, move = self.process, float(u[0]) - self.valve
        if abs(move) > p.stiction:
            self.valve += math.copysign(min(max(abs(move) - p.backlash / 2, 0.0), p.rate_limit), move)
        self.pipe.append(self.valve)
        while len(self.pipe) != p.dead_time + 1:  # at the start, or when the dead time has just changed
            if len(self.pipe) > p.dead_time:
                self.pipe.popleft()
            else:
                self.pipe.appendleft(self.pipe[0])
        self.load = 0.995 * self.load + 0.03 * self.random.normal()
        flow = self.pipe.popleft() - 50 + self.load + p.load_step * (self.sample // 5000 % 2)
        gain = p.gain * (1 - min(self.sample / p.fading, 1.0) / 2)
        self.error += (1 - math.exp(-1 / p.lag)) * (gain * flow - self.error)
        self.sample += 1


if __name__ == "__main__":
    found = identify(Rig, Process.watermark, EXCITED)
    print(*found.summary(), sep="\n")
    for name, changed in changes(Process()).items():
        print(f"{name}: {protect_then_attack(found.design, Rig(1, changed), HEALTHY, 10_000, 1)}")
