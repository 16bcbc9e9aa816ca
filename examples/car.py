"""Protect the nonlinear single-track car of `commonroad-vehicle-models`, keeping its lane in gusts.

pip install ".[examples]" && python examples/car.py [RUNS]
"""

import sys

import numpy as np
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st
from workflow import Tripped, tell_story

WATERMARK = np.array([0.02, 0.2])  # rad/s of steering rate, m/s² of acceleration
EXCITED, HEALTHY = 6000, 3000
CAR = parameters_vehicle2()


class Car:
    """A PD lane keeper around a steering servo, and a PI cruise control. The lane and the speed change."""

    inputs, outputs, dt = (
        ("steering_rate", "acceleration"),
        ("lateral", "heading", "wheel_angle", "speed"),
        0.05,
    )
    limits = (np.array([-0.4, -3.0]), np.array([0.4, 3.0]))
    sensor_noise = np.array([0.02, 0.002, 0.001, 0.02])

    def __init__(self, seed: int) -> None:
        self.random, self.sample = np.random.default_rng([seed, 1]), 0
        # The state: x, y, wheel angle, speed, yaw, yaw rate, slip.
        self.x = np.array([0.0, 0.0, 0.0, 15.0, 0.0, 0.0, 0.0])
        self.lane, self.speed, self.gust, self.integral = 0.0, 15.0, 0.0, 0.0

    def measure(self) -> np.ndarray:
        return self.x[[1, 4, 2, 3]] + self.sensor_noise * self.random.standard_normal(4)

    @property
    def error(self) -> float:
        return self.lane - self.x[1]

    def control(self, y: np.ndarray) -> np.ndarray:
        if self.sample % 500 == 499:
            self.lane, self.speed = self.random.uniform((-0.5, 14.5), (0.5, 15.5))
        lateral, heading, wheel_angle, speed = y
        self.integral += 0.1 * self.dt * (self.speed - speed)
        wanted_angle = 0.02 * (self.lane - lateral) - 0.4 * heading
        return np.array([6.0 * (wanted_angle - wheel_angle), 0.8 * (self.speed - speed) + self.integral])

    def actuate(self, u: np.ndarray) -> None:
        self.gust = 0.95 * self.gust + 0.1 * self.random.standard_normal()  # sideways, in m/s²
        self.sample += 1
        step = self.dt / 2
        for _ in range(2):
            self.x = self.x + step * self._rates(self.x + step / 2 * self._rates(self.x, u), u)

    def _rates(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rates = np.array(vehicle_dynamics_st(x.tolist(), u.tolist(), CAR))
        rates[6] += self.gust / x[3]
        return rates


class CarOnARoad(Car):
    """It is lost when it is far off the road, or too slow for this model."""

    def actuate(self, u: np.ndarray) -> None:
        super().actuate(u)
        if abs(self.error) > 20 or self.x[3] < 5:
            raise Tripped


if __name__ == "__main__":
    tell_story(Car, WATERMARK, EXCITED, HEALTHY, "m", runs=int(sys.argv[1]) if sys.argv[1:] else 3)
