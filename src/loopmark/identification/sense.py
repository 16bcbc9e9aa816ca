"""Checks of common sense on a fit. Each finding says what is wrong and what to do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import impulse_response
from loopmark.design.compiled import CompiledDesign
from loopmark.identification.evidence import plant_of
from loopmark.identification.excitation import is_stepped
from loopmark.identification.record import Record
from loopmark.identification.search import Fits
from loopmark.identification.tables import Drafts
from loopmark.identification.terms import Response
from loopmark.model.modes import radius

_GROWTH = 20  # time constants in the log. An integrator's pole can be fitted a little too high
_COARSE, _STRETCH = 2.0, 500  # a sensor's step over its swing, and the samples in which that is measured
_WASHED = 3.0  # times its lasting effect, by which a response peaks above that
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


def _is_washed_out(pid: Mapping[str, Any], responses: Sequence[Response]) -> bool:
    """In every output that the input moves, since coupled loops can hand a lasting effect to each other."""
    own = [each for each in responses if each.input == pid["input"] and each.kind != "none"]
    fallen = [each.kind == "settles" and not each.time_constant and each.overshoot > _WASHED for each in own]
    return "ti" in pid and bool(own) and all(fallen)


def findings(
    fits: Fits,
    record: Record,
    drafts: Drafts,
    responses: Sequence[Response],
    design: CompiledDesign,
    watermarked: bool,
) -> list[str]:
    """The log is `watermarked` if it was rehearsed."""
    found, controller = [], drafts.final["controller"]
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
    if drafts.unstable:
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
    if any(_is_washed_out(pid, responses) for pid in controller.get("pid", ())):
        found.append(
            "By this model a step of the command has almost no lasting effect, though the logged controller "
            "relies on one. If the log skips some of the watermark's values, log every sample. Otherwise "
            "look for a valve that sticks, and log a larger test."
        )
    reach = max((guess.horizon for guess in design.life.guesses.values()), default=0)
    for name, period in zip(record.inputs, fits.structure.periods, strict=True):
        if period and period <= reach and record.inputs.index(name) in record.actuators:
            found.append(
                f"{name} repeats every {period:,} samples, before its effect is over, so the dead time and "
                f"the lags may be aliases. Excite it with a signal that does not repeat."
            )
    return found + _of_sensors(record)


def _of_sensors(record: Record) -> list[str]:
    found, steps = [], record.steps[: len(record.outputs)]
    # Rounding adds step² / 12 to the variance. Changes of the set-point are left out, stretch by stretch.
    stretches = np.array_split(record.y, max(len(record.y) // _STRETCH, 1))
    swings = np.median([np.var(each, axis=0) for each in stretches], axis=0) - steps**2 / 12
    for name, step, swing, scale in zip(record.outputs, steps, swings, record.output_scale, strict=True):
        if step**2 > _COARSE**2 * swing:
            found.append(
                f"{name} reads in steps of {step * scale:.3g}, which is over {_COARSE:g} times its usual "
                "swing. It can stand still for long, and would then be called forged. Read it with more "
                "digits, or use a larger watermark."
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
