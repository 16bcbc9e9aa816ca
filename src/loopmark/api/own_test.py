"""Checking a log with the user's own test."""

from dataclasses import replace
from functools import partial
from typing import Any

from loopmark.api.results import Detection, public
from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.report.campaign import calibration_note
from loopmark.runtime import scan
from loopmark.runtime.recording import record_log
from loopmark.runtime.source import LogOptions
from loopmark.runtime.trace import Trace
from loopmark.simulation.own_test.causality import checked_scores
from loopmark.simulation.own_test.function import OwnTest
from loopmark.simulation.own_test.logs import judge, logged_calibration, simulated_calibration


def detect_with_own(
    design: CompiledDesign,
    test: OwnTest,
    log: Any,
    options: LogOptions,
    healthy: Any,
    report: PathLike | None,
) -> Detection:
    if healthy is not None and (test.threshold is not None or test.calibration_samples is not None):
        raise LoopmarkError(
            "The threshold comes from the healthy log, so give no threshold and no calibration samples."
        )
    read = partial(record_log, design, log, options, test.name)
    recorded = read()
    scores, threshold, calibration = checked_scores(test, recorded.recording), test.threshold, None
    if threshold is None:
        calibration = (
            simulated_calibration(design, test, len(scores))
            if healthy is None
            else logged_calibration(design, test, healthy, options)
        )
        threshold = calibration.threshold.value
    trace = Trace(len(design.outputs + design.inputs) + 1)
    result = judge(design, recorded, scores, threshold, None if report is None else trace.add)
    if calibration:
        origin = calibration_note(calibration, simulated=healthy is None)
        result = replace(result, notes=(*result.notes, origin, *calibration.notes))
    if report is not None:
        from loopmark.report.pages.detection import write_detection_report  # Matplotlib is slow to import

        write_detection_report(report, design, result, trace, recorded.name)

    def again(record: scan.Record) -> scan.Detection:
        anew = read()
        return judge(design, anew, test.scores(anew.recording), threshold, record)

    return public(Detection, result, calibration=calibration, _design=design, _scan=again, _read=read)
