"""Dynamic watermarking: find out whether a control loop's sensors are telling the truth.

The names listed here are the public API. Submodules may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from loopmark.design.compile import build, load
    from loopmark.design.design import Design
    from loopmark.detection.alarms import Alarm
    from loopmark.errors import LoopmarkError
    from loopmark.export.c import export_c
    from loopmark.identification.identify import Identification, identify
    from loopmark.monitoring.publisher import Publisher
    from loopmark.runtime.asymptotic import Deviations, deviations
    from loopmark.runtime.loop import Loop
    from loopmark.runtime.scan import Detection, detect
    from loopmark.simulation.attacks import Attack
    from loopmark.simulation.campaign import evaluate
    from loopmark.simulation.estimates import Estimate, Evaluation
    from loopmark.simulation.simulate import Simulation, simulate
    from loopmark.watermark.keys import Key

__all__ = [
    "Alarm",
    "Attack",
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
    "Simulation",
    "build",
    "detect",
    "deviations",
    "evaluate",
    "export_c",
    "identify",
    "load",
    "simulate",
]

# Each name is imported on first use, so that `loopmark --help` does not wait for NumPy and Numba.
_HOMES = {
    "design.compile": ("build", "load"),
    "design.design": ("Design",),
    "detection.alarms": ("Alarm",),
    "errors": ("LoopmarkError",),
    "export.c": ("export_c",),
    "identification.identify": ("Identification", "identify"),
    "monitoring.publisher": ("Publisher",),
    "runtime.asymptotic": ("Deviations", "deviations"),
    "runtime.loop": ("Loop",),
    "runtime.scan": ("Detection", "detect"),
    "simulation.attacks": ("Attack",),
    "simulation.campaign": ("evaluate",),
    "simulation.estimates": ("Estimate", "Evaluation"),
    "simulation.simulate": ("Simulation", "simulate"),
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
