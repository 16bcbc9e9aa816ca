"""The page for one checked log."""

from functools import partial
from pathlib import Path
from typing import Any

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.test import KINDS
from loopmark.files import PathLike
from loopmark.report.pages.page import write_page
from loopmark.report.plots import detection as plots
from loopmark.report.plots.sheet import picture
from loopmark.runtime.scan import Detection
from loopmark.runtime.trace import Trace

_LISTED = 2000  # alarms in the table; the plots show them all


def detection_section(design: CompiledDesign, result: Detection, trace: Trace) -> dict[str, Any]:
    kinds = {alarm.kind for alarm in result.alarms}
    listed = sorted(result.alarms, key=lambda alarm: alarm.kind == "anomaly")[:_LISTED]
    drawn = (plots.timeline, plots.signals, plots.statistics)
    return {
        "design": design,
        "result": result,
        "state": next((kind for kind in KINDS if kind in kinds), result.verdict),
        "listed": sorted(listed, key=lambda alarm: alarm.start),
        "left_out": max(len(design.outputs + design.inputs) - plots.MOST_SIGNALS, 0),
        **{
            draw.__name__: picture(partial(draw, design=design, result=result, trace=trace)) for draw in drawn
        },
    }


def write_detection_report(
    path: PathLike, design: CompiledDesign, result: Detection, trace: Trace, source: str
) -> None:
    write_page(
        path, "detection.html", source=Path(source).name, scan=detection_section(design, result, trace)
    )
