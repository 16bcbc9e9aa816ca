"""The page for one checked log."""

from pathlib import Path
from typing import Any

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.test import KINDS
from loopmark.files import PathLike
from loopmark.report import plots
from loopmark.report.page import write_page
from loopmark.runtime.scan import Detection

_LISTED = 2000  # alarms in the table; the plots show them all


def detection_section(design: CompiledDesign, result: Detection) -> dict[str, Any]:
    signals, left_out = plots.signals(design, result)
    kinds = {alarm.kind for alarm in result.alarms}
    listed = sorted(result.alarms, key=lambda alarm: alarm.kind == "anomaly")[:_LISTED]
    return {
        "design": design,
        "result": result,
        "state": next((kind for kind in KINDS if kind in kinds), result.verdict),
        "listed": sorted(listed, key=lambda alarm: alarm.start),
        "signals": signals,
        "left_out": left_out,
        "statistics": plots.statistics(design, result),
    }


def write_detection_report(path: PathLike, design: CompiledDesign, result: Detection, source: str) -> None:
    write_page(path, "detection.html", source=Path(source).name, scan=detection_section(design, result))
