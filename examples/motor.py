"""Protect the two current loops of `gym-electric-motor`'s synchronous motor, and then change its speed.

pip install ".[plants]" && python examples/motor.py
"""

import warnings

import gym_electric_motor
import numpy as np
from gym_electric_motor.physical_systems import ExternalSpeedLoad
from workflow import identify, protect_then_attack

WATERMARK = 0.005  # of the converter's full voltage
EXCITED, HEALTHY = 4000, 40_000
SPEEDS = (140, 170, 200, 230, 260)  # rad/s; the model is identified at 200
TARGET = np.array([0.0, 50.0])  # amperes


class Motor:
    """The speed couples the two axes, so a model holds at one speed only."""

    inputs, outputs, dt, limits = ("ud", "uq"), ("id", "iq"), 1e-4, (-1.0, 1.0)

    def __init__(self, seed: int, speed: float = 200.0) -> None:
        load = ExternalSpeedLoad(speed_profile=lambda t: speed, tau=self.dt)
        with warnings.catch_warnings(action="ignore"):  # Gymnasium's remarks on the observation space
            environment = gym_electric_motor.make(
                "Cont-CC-PMSM-v0", load=load, tau=self.dt, constraints=(), visualization=()
            ).unwrapped
            environment.reset(seed=seed)
        self.drive, self.random = environment.physical_system, np.random.default_rng([seed, 3])
        self.places = [self.drive.state_names.index(name) for name in ("i_sd", "i_sq", "epsilon")]
        self.currents, self.angle, self.integral = np.zeros(2), 0.0, np.zeros(2)
        # A bandwidth of 1,500 rad/s, from the inductances and the 150 V that a command of 1 gives.
        self.gains = np.array([0.37e-3, 1.2e-3]) * 1500 / 150
        for _ in range(600):  # up to the operating point
            self.actuate(np.clip(self.control(self.measure()), *self.limits))

    @property
    def error(self) -> np.ndarray:
        return self.currents - TARGET

    def measure(self) -> np.ndarray:
        return self.random.normal(self.currents, 0.2)

    def control(self, y: np.ndarray) -> np.ndarray:
        push = self.gains * (TARGET - y)
        self.integral = np.clip(self.integral + 0.03 * push, *self.limits)
        return self.integral + push

    def actuate(self, u: np.ndarray) -> None:
        phases = np.array(self.drive.dq_to_abc_space(u, self.angle))
        state = (self.drive.simulate(phases) * self.drive.limits)[self.places]
        self.currents, self.angle = state[:2], state[2]


if __name__ == "__main__":
    found = identify(Motor, WATERMARK, EXCITED)
    print(*found.summary(), sep="\n")
    for speed in SPEEDS:
        print(f"{speed} rad/s:", protect_then_attack(found.design, Motor(1, speed), HEALTHY, 3000, 1))
