"""Dynamic watermarking: find out whether a control loop's sensors are telling the truth.

The names listed here are the public API. Submodules may change in any release.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
_IMPORTED_IN = os.getpid()  # a process with another id was forked

if TYPE_CHECKING:
    from loopmark.api.design import Design, build, load
    from loopmark.api.detect import detect, deviations
    from loopmark.api.export import export_c, export_fmu
    from loopmark.api.identification import Identification
    from loopmark.api.identify import identify
    from loopmark.api.loop import Loop
    from loopmark.api.publisher import Publisher
    from loopmark.api.results import Detection, Deviations, Evaluation
    from loopmark.api.simulate import Simulation, evaluate, simulate
    from loopmark.detection.alarms import Alarm
    from loopmark.errors import LoopmarkError
    from loopmark.runtime.coverage import Span
    from loopmark.simulation.attacks import Attack
    from loopmark.simulation.estimates import Calibration, Estimate
    from loopmark.simulation.own_test.function import Signals
    from loopmark.watermark.keys import Key

__all__ = [
    "Alarm",
    "Attack",
    "Calibration",
    "Design",
    "Detection",
    "Deviations",
    "Estimate",
    "Evaluation",
    "Identification",
    "Key",
    "Loop",
    "LoopmarkError",
    "Publisher",
    "Signals",
    "Simulation",
    "Span",
    "build",
    "detect",
    "deviations",
    "evaluate",
    "export_c",
    "export_fmu",
    "identify",
    "load",
    "simulate",
]

# Each name is imported on first use, so that `loopmark --help` does not wait for NumPy and Numba.
_HOMES = {
    "api.design": ("Design", "build", "load"),
    "api.loop": ("Loop",),
    "api.detect": ("detect", "deviations"),
    "api.export": ("export_c", "export_fmu"),
    "api.identification": ("Identification",),
    "api.identify": ("identify",),
    "api.publisher": ("Publisher",),
    "api.results": ("Detection", "Deviations", "Evaluation"),
    "api.simulate": ("Simulation", "evaluate", "simulate"),
    "detection.alarms": ("Alarm",),
    "errors": ("LoopmarkError",),
    "runtime.coverage": ("Span",),
    "simulation.attacks": ("Attack",),
    "simulation.estimates": ("Calibration", "Estimate"),
    "simulation.own_test.function": ("Signals",),
    "watermark.keys": ("Key",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"loopmark.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'loopmark' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
