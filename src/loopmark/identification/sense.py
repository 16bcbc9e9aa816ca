"""Checks of common sense on a fit. Each finding says what is wrong and what to do."""

import numpy as np

from loopmark.arrays import impulse_response
from loopmark.design.compiled import CompiledDesign
from loopmark.identification.evidence import plant_of
from loopmark.identification.excitation import is_stepped
from loopmark.identification.record import Record
from loopmark.identification.search import Fits
from loopmark.model.modes import radius

_GROWTH = 20  # time constants in the log. An integrator's pole can be fitted a little too high
_CLIPPED = 0.1  # the share of its time that a sensor may be blind


def _is_inverse(fits: Fits, record: Record) -> bool:
    """Whether the fit may be a controller run backwards, in a log that has nothing to rule that out.

    The inverse of a gain is all jump, and negative feedback jumps against the way that the plant then goes.
    The inverse of an integral falls back to nothing. A plant that has any lag does none of these.
    """
    if record.instruments is not None:
        return False
    with np.errstate(all="ignore"):
        pulses = impulse_response(*plant_of(fits.final), len(record.y) // 4)
        for j in record.actuators:
            steps, first = np.cumsum(pulses[:, :, j], axis=0), int(j not in fits.structure.direct)
            sizes, jump = np.linalg.norm(steps, axis=1), steps[first]
            sudden = sizes[first] > 0.9 * np.linalg.norm(pulses[:, :, j], axis=1).max()
            stops = (steps[first:] @ jump).max() < 1.5 * jump @ jump
            if not is_stepped(record.u[:, j], record.y) and (
                (sudden and stops) or sizes[-1] < 0.1 * sizes.max()
            ):
                return True
    return False


def findings(
    fits: Fits,
    record: Record,
    design: CompiledDesign,
    watermarked: bool,
    unstable: bool,
) -> list[str]:
    """The log is `watermarked` if it was rehearsed, and the fit `unstable` under the logged controller."""
    found = []
    if _is_inverse(fits, record):
        found.append(
            "This may be the controller run backwards, and not the plant: its step response has no lag, or "
            "falls back to nothing. Check that the inputs and outputs are not swapped or a row apart. If the "
            "loop was in automatic, name its set-point with --setpoint. If you made the inputs yourself, log "
            "each one less its usual value as e_<input>."
        )
    elif watermarked and record.e is None and not fits.structure.experiment:
        found.append(
            "The inputs look random, but nothing shows that they are not a controller's answer to the noise. "
            "If you made them yourself, log each one less its usual value as e_<input>. If not, the log has "
            "no known excitation: add some with `loopmark excite`."
        )
    if unstable:
        found.append(
            "The controller that the log shows would make this model unstable, though the real loop was "
            "not. So the model is wrong at some frequency. Log a longer or larger test."
        )
    elif radius(design.plant.A) > 1 + _GROWTH / len(record.y) and not (
        fits.structure.feedback and watermarked
    ):
        found.append(
            "The model is unstable. If the plant holds still in manual, the model is wrong."
            if fits.structure.feedback
            else "The model is unstable, which a plant in open loop cannot have been. If a controller was "
            "on, log the excitation as e_<input>."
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
        for name, share in zip(record.outputs, record.clipped, strict=True)
        if share > _CLIPPED
    ]
    return found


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
            "log it as a measured input. The gain is then surer, and forgeries are caught sooner."
        )
    notes += [
        f"{name} repeats every {period:,} samples, so a dead time that is longer by a multiple of that would "
        "fit as well. The shortest was taken."
        for name, period in zip(record.inputs, structure.periods, strict=True)
        if period
    ]
    return notes
