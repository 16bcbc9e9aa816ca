"""Checking a log."""

from functools import partial
from typing import Any

from loopmark.api.design import Design, unwrap
from loopmark.api.own_test import detect_with_own
from loopmark.api.results import Detection, Deviations, public
from loopmark.detection.detector import DEFAULT
from loopmark.files import PathLike
from loopmark.runtime import scan
from loopmark.runtime.asymptotic import running_deviations
from loopmark.runtime.recording import record_log
from loopmark.runtime.scan import Record, calibrated, open_and_scan
from loopmark.runtime.source import LogOptions
from loopmark.runtime.trace import Trace
from loopmark.simulation.own_test.function import OwnTest, TestLike, chosen_test


def detect(
    design: Design | PathLike,
    log: Any,
    *,
    test: TestLike | OwnTest = DEFAULT,
    window: int | None = None,
    alpha: float | None = None,
    calibrate: Any = None,
    threshold: float | None = None,
    calibration_samples: int | None = None,
    report: PathLike | None = None,
    **reading: Any,
) -> Detection:
    """Check a log: a path, a pandas or Polars frame, a dict of arrays, or a `Simulation`.

    `window`, `alpha` and `calibrate` (a healthy log) go with the tests `wishart` and `chi2`. `report`
    writes an HTML page. The other keywords say how to read the log: `key`, `nonce`, `first_sample`,
    `inputs_are_watermark`, `columns`, `mapping`, `ignore_time`, `decimal`, `date_format`, `sheet`,
    `time_zone`, `missing`, `good`, `automatic`.

    `test` can be your own function, as for `evaluate`. Unless you give its `threshold`, that comes from the
    healthy log `calibrate`, or else from simulated runs that are as long as this log. It proves no sensor
    live, so its verdict is never "verified".

    >>> result = loopmark.detect(design, loopmark.simulate(design, 2000))
    >>> result.alarms
    ()
    """
    compiled, options = unwrap(design), LogOptions(**reading)
    chosen = chosen_test(test, window, alpha, threshold, calibration_samples)
    if isinstance(chosen, OwnTest):
        return detect_with_own(compiled, chosen, log, options, calibrate, report)
    detector = compiled.detector(chosen, window, alpha)
    if calibrate is not None:
        detector = calibrated(compiled, detector, calibrate, options)
    trace = Trace(len(compiled.outputs + compiled.inputs) + len(detector.scored))
    result, name = open_and_scan(compiled, detector, log, options, None if report is None else trace.add)
    if report is not None:
        from loopmark.report.pages.detection import write_detection_report  # Matplotlib is slow to import

        write_detection_report(report, compiled, result, trace, name)

    def again(record: Record) -> scan.Detection:
        return open_and_scan(compiled, detector, log, options, record)[0]

    read = partial(record_log, compiled, log, options, chosen, detector.bank.rank > 0)
    return public(Detection, result, _design=compiled, _scan=again, _read=read)


def deviations(design: Design | PathLike, log: Any, **reading: Any) -> Deviations:
    """Run the asymptotic tests over a log, which is given and read as for `detect`.

    >>> loopmark.deviations(design, loopmark.simulate(design, 2000)).correlation.shape
    (2000,)
    """
    return public(Deviations, running_deviations(unwrap(design), log, LogOptions(**reading)))
