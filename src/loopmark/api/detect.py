"""Checking a log."""

from typing import Any

from loopmark.api.design import Design, unwrap
from loopmark.detection.detector import DEFAULT
from loopmark.files import PathLike
from loopmark.runtime.asymptotic import Deviations, running_deviations
from loopmark.runtime.scan import Detection, calibrated, open_and_scan
from loopmark.runtime.source import LogOptions


def detect(
    design: Design,
    log: Any,
    *,
    test: str = DEFAULT,
    window: int | None = None,
    alpha: float | None = None,
    calibrate: Any = None,
    report: PathLike | None = None,
    **reading: Any,
) -> Detection:
    """Check a log: a path, a pandas or Polars frame, a dict of arrays, or a `Simulation`.

    `window`, `alpha` and `calibrate` (a healthy log) go with the tests `wishart` and `chi2`. `report`
    writes an HTML page. The other keywords say how to read the log: `key`, `nonce`, `first_sample`,
    `inputs_are_watermark`, `columns`, `mapping`, `ignore_time`, `decimal`, `date_format`, `sheet`,
    `missing`, `good`.

    >>> result = loopmark.detect(design, loopmark.simulate(design, 2000))
    >>> result.alarms
    ()
    """
    compiled, options = unwrap(design), LogOptions(**reading)
    detector = compiled.detector(test, window, alpha)
    if calibrate is not None:
        detector = calibrated(compiled, detector, calibrate, options)
    result, name = open_and_scan(compiled, detector, log, options, traced=report is not None)
    if report is not None:
        from loopmark.report.detection import write_detection_report  # Matplotlib is slow to import

        write_detection_report(report, compiled, result, name)
    return result


def deviations(design: Design, log: Any, **reading: Any) -> Deviations:
    """Run the asymptotic tests over a log, which is given and read as for `detect`.

    >>> loopmark.deviations(design, loopmark.simulate(design, 2000)).correlation.shape
    (2000,)
    """
    return running_deviations(unwrap(design), log, LogOptions(**reading))
