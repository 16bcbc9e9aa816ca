"""The demo's story: a forger steers the car out of its lane, with loopmark and without."""

from dataclasses import dataclass, replace

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compile import compile_design
from loopmark.design.compiled import CompiledDesign
from loopmark.examples import VEHICLE, WITH_GPS
from loopmark.logs.write import log_columns
from loopmark.model.file import read_model
from loopmark.runtime.scan import Detection, open_and_scan
from loopmark.runtime.source import LogOptions
from loopmark.runtime.trace import Trace
from loopmark.simulation.attacks import Attack
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import make_scenario
from loopmark.simulation.simulate import whole_run

SENSOR = "lateral"
_FORGED = ("heading", SENSOR, "distance")
_START, _END, _TOLD, _SAMPLES = 1200, 3200, 4400, 12_000  # it drives on until even the GPS has proved itself
_DRAG = 0.001  # metres a sample
# Larger than the example's, so that the sensors soon come back. The steering's is a quick wobble: while the
# sensors are forged nothing corrects it, and a slow one would carry the car out of its lane in a challenge.
_WATERMARK = {"covariance": [2e-3, 2e-3], "filter": [[1.39, -0.81], [1.05, -0.49]], "boost": 6}
_RECOVERY = WITH_GPS["recovery"] | {"transfer": "0.5 s"}


@dataclass(frozen=True, eq=False)
class Drive:
    true: Array
    received: Array


@dataclass(frozen=True, eq=False)
class Story:
    """`attack`, `alarm`, `end` and `back`, when every sensor is in use again, are samples."""

    design: CompiledDesign
    protected: Drive
    unprotected: Drive
    level: Array  # of the protected car's watermark
    lane: float
    attack: int
    alarm: int | None
    end: int
    back: int | None
    detection: Detection
    trace: Trace

    @property
    def dt(self) -> float:
        return self.design.dt


def tell(seed: int) -> Story:
    design = compile_design(read_model(VEHICLE, WITH_GPS | {"watermark": _WATERMARK, "recovery": _RECOVERY}))
    i, attack = (
        design.outputs.index(SENSOR),
        Attack("steer", start=_START, end=_END, sensors=_FORGED, size=[0.0, _DRAG, 0.0]),
    )
    scenario = make_scenario(design, _SAMPLES, attack, None, 1.0, None)
    y, u, e, _, true, distrusted, level = whole_run(Run(scenario, seed))
    quiet = replace(scenario, samples=_TOLD, design=replace(design, watermark=design.watermark.at_level(1.0)))
    plain_y, *_, plain_true, _, _ = whole_run(Run(quiet.without_recovery(), seed))
    trace = Trace(len(design.outputs + design.inputs) + len(design.detector().scored))
    log = log_columns(design.plant, 0, y, u, e, level)
    detection, _ = open_and_scan(design, design.detector(), log, LogOptions(), trace.add)
    without = np.flatnonzero(distrusted[:_TOLD].any(axis=1))
    return Story(
        design=design,
        protected=Drive(true[:_TOLD, i], y[:_TOLD, i]),
        unprotected=Drive(plain_true[:, i], plain_y[:, i]),
        level=level[:_TOLD],
        lane=float(design.plant.safe[1][i]),
        attack=_START,
        alarm=next((each.start for each in detection.alarms if each.kind in ("spoofed", "unverified")), None),
        end=_END,
        back=int(without[-1]) + 1 if len(without) and without[-1] < _TOLD - 1 else None,
        detection=detection,
        trace=trace,
    )
