"""Protect the two-heater board that `tclab` simulates, under two PI controllers.

pip install ".[examples]" && python examples/heaters.py [RUNS]
"""

import contextlib
import io
import random
import sys

import numpy as np
import tclab
from workflow import tell_story

WATERMARK = 12.0  # percent of full power
EXCITED, HEALTHY = 4000, 20_000


class Heaters:
    """Its sensors read in steps of 0.32 °C, and its heaters saturate at each change of set-point."""

    inputs, outputs, dt, limits = ("Q1", "Q2"), ("T1", "T2"), 5.0, (0.0, 100.0)

    def __init__(self, seed: int, steady: bool = False) -> None:
        random.seed(seed)  # tclab draws its sensor noise from this
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab = tclab.TCLabModel(synced=False)
        self.lab.tlast = 0.0
        self.random, self.sample = np.random.default_rng([seed, 1]), 0
        self.setpoint, self.integral = np.array([45.0, 38.0]), np.zeros(2)
        self.steady = steady

    def measure(self) -> np.ndarray:
        return np.array([self.lab.T1, self.lab.T2])

    @property
    def error(self) -> np.ndarray:
        return self.setpoint - (self.lab._T1, self.lab._T2)

    def control(self, y: np.ndarray) -> np.ndarray:
        if self.sample % 300 == 299 and not self.steady:
            self.setpoint = self.random.uniform((38, 34), (58, 46))
        error = self.setpoint - y
        self.integral = np.clip(self.integral + 6.0 / 150 * self.dt * error, *self.limits)
        return 6.0 * error + self.integral

    def actuate(self, u: np.ndarray) -> None:
        self.lab.Q1(u[0])
        self.lab.Q2(u[1])
        self.sample += 1
        self.lab.update(self.sample * self.dt)


if __name__ == "__main__":
    tell_story(Heaters, WATERMARK, EXCITED, HEALTHY, "°C", runs=int(sys.argv[1]) if sys.argv[1:] else 3)
