"""An exported FMU, instantiated by FMPy."""

from pathlib import Path

import fmpy

import loopmark
from support.keys import KEY, NONCE
from support.programs import need

SECRET = {"key": KEY.hex(), "nonce": NONCE.hex()}
KINDS = ("spoofed", "unverified", "anomaly", "changed")


class Unit:
    def __init__(self, design, **parameters):
        need("cc")
        if not Path("unit").exists():
            fmpy.extract(loopmark.export_fmu(design, "lane 1.fmu"), "unit")
        description, self.dt, self.time = fmpy.read_model_description("unit"), design.dt, 7.0
        self.variables = {each.name: each for each in description.modelVariables}
        self.fmu = fmpy.instantiate_fmu(str(Path("unit").resolve()), description)
        self.start(**parameters)

    def start(self, **parameters):
        self.fmu.setupExperiment(startTime=self.time)
        self.set(parameters)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, values):
        for name, value in values.items():
            getattr(self.fmu, f"set{self.variables[name].type}")(
                [self.variables[name].valueReference], [value]
            )

    def get(self, *names):
        own = [self.variables[name] for name in names]
        return [getattr(self.fmu, f"get{each.type}")([each.valueReference])[0] for each in own]

    def step(self, parts=1):
        for _ in range(parts):
            self.fmu.doStep(self.time, self.dt / parts)
            self.time += self.dt / parts
