"""Checks of common sense on a fit. Each finding says what is wrong and what to do."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import impulse_response
from loopmark.design.compiled import CompiledDesign
from loopmark.identification.evidence import plant_of
from loopmark.identification.record import Record
from loopmark.identification.search import Fits
from loopmark.identification.terms import Response

_CLIPPED = 0.02  # the share of readings at a limit from which the detector would keep raising alarms


def is_inverse(fits: Fits, record: Record) -> bool:
    """Whether the fit may be a controller run backwards, in a log that has nothing to rule that out.

    The inverse of a gain jumps and stays, and the inverse of an integral falls back to nothing. A plant that
    has any lag does neither.
    """
    if record.instruments is not None or fits.structure.experiment:
        return False
    with np.errstate(all="ignore"):
        pulses = impulse_response(*plant_of(fits.final), len(record.y) // 4)[:, :, record.actuators]
        sizes = np.abs(np.cumsum(pulses, axis=0))
        for i, j in enumerate(sizes.max(axis=0).argmax(axis=1)):
            peak = sizes[:, i, j].max()
            if np.abs(pulses[:, i, j]).max() > 0.9 * peak or sizes[-1, i, j] < 0.1 * peak:
                return True
    return False


def findings(
    fits: Fits, record: Record, responses: Sequence[Response], design: CompiledDesign, unstable: bool
) -> list[str]:
    """`unstable` says that the logged controller does not hold this model."""
    found = []
    if is_inverse(fits, record):
        found.append(
            "This may be the controller run backwards, and not the plant: its step response jumps and stays, "
            "or falls back to nothing. Check that the inputs and outputs are not swapped or a row apart. If "
            "the loop was in automatic, name its set-point with --setpoint."
        )
    if unstable:
        found.append(
            "The controller that the log shows would make this model unstable, though the real loop was "
            "not. So the model is wrong at some frequency. Log a longer or larger test."
        )
    elif not fits.structure.feedback and (
        wild := [each.output for each in responses if each.kind == "accelerates" and _unstable(design)]
    ):
        found.append(
            f"The model of {wild[0]} is unstable, which a plant in open loop cannot have been. If a "
            "controller was on, log the excitation as e_<input>."
        )
    reach = max((guess.horizon for guess in design.life.guesses.values()), default=0)
    for name, period in zip(record.inputs, fits.structure.periods, strict=True):
        if period and period <= reach and record.inputs.index(name) in record.actuators:
            found.append(
                f"{name} repeats every {period:,} samples, before its effect is over, so the dead time and "
                f"the lags may be aliases. Excite it with a signal that does not repeat."
            )
    found += [
        f"{name} is at the end of its range {share:.0%} of the time, where it shows nothing of the plant. "
        "Widen the sensor's or the logger's range, and log again."
        for name, share in record.clipped.items()
        if share > _CLIPPED
    ]
    return found


def _unstable(design: CompiledDesign) -> bool:
    """Enough to grow tenfold in a thousand samples."""
    return bool(np.abs(np.linalg.eigvals(design.plant.A)).max() > 1.0023)


def cautions(fits: Fits, record: Record) -> list[str]:
    """What a reader should know, though it is no bar to deploying."""
    structure, notes = fits.structure, []
    if structure.feedback and record.e is None:
        notes.append(
            "The log has feedback and no e_ columns, so feedthrough cannot be told from the controller. "
            "It was taken as 0."
        )
    if record.seen is not None and (
        structure.feedback or (record.e is not None and np.std(record.u - record.e) > 1e-6)
    ):
        notes.append(
            "Many measurements are missing. If the controller acted on values that the log lacks, the fit is "
            "biased: log every one that it sees."
        )
    if fits.instrumented:
        notes.append(
            "The commands move with something that the log lacks, so the fit rests on the "
            f"{'set-points' if record.e is None else 'watermark'} alone. If that is a feedforward signal, "
            "log it as a measured input, and forgeries are caught sooner. If the controller runs faster than "
            "the log, the gain may be too low: log every sample."
        )
    notes += [
        f"{name} repeats every {period:,} samples, so a dead time that is longer by a multiple of that would "
        "fit as well. The shortest was taken."
        for name, period in zip(record.inputs, structure.periods, strict=True)
        if period
    ]
    return notes
