"""Protect the reactor temperature loop of the Tennessee Eastman plant, as `tep-studio` simulates it.

pip install ".[plants]" && python examples/tennessee.py [WATERMARK]
"""

import sys
from dataclasses import replace

import numpy as np
from tep_studio import TennesseeEastmanProcess
from tep_studio.control import RickerMultiLoopController
from workflow import Tripped, identify, protect_then_attack

WATERMARK = 3.0  # percent of the cooling water valve's travel
EXCITED, HEALTHY = 5000, 40_000
TEMPERATURE, VALVE = 8, 9  # their places among the plant's measurements and commands


class Reactor:
    """The package's own controller runs the whole plant. Disturbance 11 is wandering cooling water."""

    inputs, outputs, dt, limits = ("cooling",), ("temperature",), 1.8, (0.0, 100.0)

    def __init__(self, seed: int, production: float = 1.0, disturbance: int | None = None) -> None:
        self.plant, self.controller = (
            TennesseeEastmanProcess(solver_method="Euler"),
            RickerMultiLoopController(),
        )
        self.readings, _ = self.plant.reset(seed=1000.0 + seed)
        self.controller.reset(self.readings)
        wanted = self.controller.setpoints
        self.controller.setpoints = replace(wanted, production_rate=production * wanted.production_rate)
        self.disturbances = (np.arange(1, 29) == disturbance).astype(float)

    @property
    def error(self) -> float:
        """As measured: the package does not publish the true temperature."""
        return self.readings[TEMPERATURE] - self.controller.setpoints.reactor_temperature

    def measure(self) -> list[float]:
        return [self.readings[TEMPERATURE]]

    def control(self, y: list[float]) -> list[float]:
        told = self.readings.copy()
        told[TEMPERATURE] = y[0]
        self.commands, _ = self.controller.compute_action(told, time=self.plant.time)
        return [self.commands[VALVE]]

    def actuate(self, u: list[float]) -> None:
        self.commands[VALVE] = u[0]
        step = self.plant.advance(
            self.commands, control_interval=self.dt / 3600, disturbances=self.disturbances
        )
        self.readings = step.measurements
        if step.shutdown_status["terminated"]:
            raise Tripped


if __name__ == "__main__":
    found = identify(Reactor, float(sys.argv[1]) if sys.argv[1:] else WATERMARK, EXCITED)
    print(*found.summary(), sep="\n")
    for name, production in (("As identified", 1.0), ("Production down 30%", 0.7)):
        print(f"{name}:", protect_then_attack(found.design, Reactor(1, production), HEALTHY, 3000, 1))
    for seed in range(3, 9):
        rig = Reactor(seed, disturbance=11)
        print(f"Disturbance 11, run {seed}:", protect_then_attack(found.design, rig, 4000, 3000, seed))
