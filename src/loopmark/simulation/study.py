"""The paper's vehicle study: with and without an attack, tested with and without a wind model."""

from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compile import compile_design
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.baselines.thresholds import wishart_law
from loopmark.examples import VEHICLE
from loopmark.logs.write import log_columns
from loopmark.model.file import read_model
from loopmark.runtime.asymptotic import Deviations, running_deviations
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.source import LogOptions
from loopmark.simulation.attacks import Attack
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import make_scenario
from loopmark.simulation.simulate import whole_run

WINDOW, ALPHA, SAMPLES = 100, 0.05, 5001
_PAPERS = {"covariance": 0.5, "shape": "white"}
ATTACK = Attack("paper", alpha=-0.6, process=1e-8, measurement=1e-8)


@dataclass(frozen=True, eq=False)
class StudyRun:
    wind_model: bool
    attacked: bool
    deviations: Deviations
    statistics: Array  # the Wishart test's, window by window
    threshold: float
    radius: float  # of the true closed loop: over 1, it diverges

    @property
    def label(self) -> str:
        return (
            f"{'attack' if self.attacked else 'no attack'}, {'with' if self.wind_model else 'without'} "
            f"the wind model"
        )

    @property
    def rejected(self) -> int:
        return int(np.sum(self.statistics > self.threshold))


def vehicle_study(seed: int) -> list[StudyRun]:
    windy = compile_design(read_model(VEHICLE, {"watermark": _PAPERS}))
    calm = compile_design(read_model(VEHICLE, {"watermark": _PAPERS, "disturbance": []}))
    return [_run(design, windy, attack, seed) for design in (calm, windy) for attack in (None, ATTACK)]


def _run(design: CompiledDesign, truth: CompiledDesign, attack: Attack | None, seed: int) -> StudyRun:
    scenario = make_scenario(design, SAMPLES, attack, truth, 1.0, None)
    y, u, e, *_ = whole_run(Run(scenario, seed))
    detector = design.detector("wishart", WINDOW, ALPHA)
    return StudyRun(
        wind_model=design is truth,
        attacked=attack is not None,
        deviations=running_deviations(design, log_columns(design.plant, 0, y, u, e), LogOptions()),
        statistics=np.array(Monitor(detector, known=True).window_statistics(y, u, e)),
        threshold=wishart_law.threshold(ALPHA, WINDOW, len(design.inputs + design.outputs)),
        radius=scenario.radius(),
    )
