"""Whether a history is of the same signals as the log, in the same units, where no label says."""

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.history.spells import closed
from loopmark.identification.history.survey import Survey
from loopmark.identification.record import Record

_LIVELIER, _QUIETER = 20.0, 2.5  # times the log's spread from row to row; and its noise, over the whole span


def _unlike(source: str, name: str, evidence: str) -> LoopmarkError:
    return LoopmarkError(
        f"{name} seems to be in other units in the {source}: {evidence}. Convert the history to the log's "
        "units. If they are the same, check that it has the right column, from a time when the plant was "
        "running as it does now."
    )


def check_scales(source: str, survey: Survey, record: Record) -> None:
    trace, m = survey.trace, len(record.outputs)
    spans = np.fmax.reduce(trace.high[:, survey.signals]) - np.fmin.reduce(trace.low[:, survey.signals])
    scales, shut = np.append(record.output_scale, record.input_scale), closed(survey, record).mean(axis=0)
    for k, name in enumerate(record.outputs + record.inputs):
        if np.isnan(spans[k]):
            raise LoopmarkError(f"The {source} has no values of {name}. Export it again with that signal.")
        movement = trace.low[:, survey.movement][:, k]
        if np.isfinite(movement).any() and (step := np.nanmedian(movement)) > _LIVELIER * scales[k]:
            evidence = f"it moves by {step:.3g} from row to row, and by only {scales[k]:.3g} in the whole log"
            raise _unlike(source, name, evidence)
        if k < m and 0 < _QUIETER * spans[k] < (noise := survey.estimator.noise[k]):
            raise _unlike(source, name, f"it spans {spans[k]:.3g}, and its noise in the log is {noise:.3g}")
        if k >= m and shut[k - m] > 0.95:
            raise _unlike(source, name, f"it stays near 0, and is {record.input_mean[k - m]:.4g} in the log")


def check_levels(
    source: str, survey: Survey, kept: NDArray[np.bool_], record: Record, guessed: Array
) -> list[str]:
    """The log is of the same plant, so its loads, which are 0, should not be far from those of the history.

    A gap that is wider than a `guessed` load is refused, and a narrower one gets a note.
    """
    (low, high), names, notes = survey.ranges(kept).T, record.outputs + record.inputs, []
    usual = np.nanmedian(survey.trace.low[kept, survey.signals], axis=0)
    logged, scale = (
        np.append(record.output_mean, record.input_mean),
        np.append(record.output_scale, record.input_scale),
    )
    with np.errstate(all="ignore"):
        rescaled = (np.abs(logged) > 5 * scale) & ~(np.abs(np.log(usual / logged)) < 1)
    gaps = np.maximum(low, -high) - 2 * survey.estimator.alarm_margin
    for g in np.flatnonzero(gaps > (high - low) / 2):
        weights = np.append(survey.estimator.readings[g], survey.estimator.commands[g])
        k = int(np.argmax(np.abs(weights * (usual - logged))))
        evidence = f"it is usually {usual[k]:.4g} there and {logged[k]:.4g} in the log"
        if gaps[g] > guessed[g] or rescaled.any():
            raise _unlike(source, names[k], evidence)
        notes.append(
            f"Check the units of {names[k]} in the history: {evidence}, and none of its loads is near the "
            "log's. The range takes in both, which widens max_error."
        )
    return notes
