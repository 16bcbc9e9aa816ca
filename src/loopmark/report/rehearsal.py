"""A rehearsal in words, and what it leaves to do."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.evidence.life.payoff import NOISE_MARGIN
from loopmark.errors import listed
from loopmark.identification.forgeries import FORGED
from loopmark.identification.reading import MOST_SAMPLES
from loopmark.identification.record import Record
from loopmark.identification.rehearsal import FEWEST, PROOFS, SPARE, Rehearsal
from loopmark.identification.search import MOST_HELD_OUT
from loopmark.identification.tape import all_alarms
from loopmark.report.wording import figure, plural, samples_and_time

# A real record has outliers and changes of load. Alarms that are on for more than this share of it are not
# those, but the model's own.
_NOISY = 0.2
# The watermark that `excite` is advised to add has this signal-to-noise ratio in the residuals. So many
# samples of it give the gain to about ±10%.
_ECHO, _EXCITED = 0.5, 4000


def rehearsal_figures(found: Rehearsal | None) -> dict[str, Any] | None:
    if found is None:
        return None
    factors = {"samples": found.samples, "samples_needed": found.needed}
    return factors | {
        "alarms": [alarm.as_dict() for alarm in found.alarms],
        "sensors": {name: asdict(trial) for name, trial in found.trials.items()},
    }


def rehearsal_lines(found: Rehearsal | None, outputs: Sequence[str]) -> list[str]:
    if found is None:
        return ["There was no rehearsal, since the log has no watermark to try the detector with."]
    kinds = Counter(alarm.kind for alarm in found.alarms)
    raised = listed([f"{count:,} `{kind}`" for kind, count in kinds.items()]) if kinds else "none"
    lines = [
        f"Rehearsal on the last {plural(found.samples, 'sample')}, using a model fitted without them:",
        f"  alarms on that healthy data: {raised}",
    ]
    for name, trial in found.trials.items():
        proof = _took(trial.measured_proof, "never came", "took")
        lines.append(f"  {name}: a proof of life {proof} (predicted: {figure(round(trial.predicted_proof))})")
        if trial.measured_replay is not None and trial.measured_frozen and trial.predicted_frozen:
            lines += [
                f"  {name}: a replay {_took(trial.measured_replay)} "
                f"(predicted: {figure(round(trial.predicted_replay))})",
                f"  {name}: a frozen reading {_took(trial.measured_frozen)} "
                f"(timeout: {figure(trial.predicted_frozen)})",
            ]
    factors = zip(outputs, found.proof_factor, found.delay_factor, strict=True)
    slower = {
        name: "timeout and delays" if proof > 1 else "delays"
        for name, proof, delay in factors
        if max(proof, delay) > 1
    }
    for what in dict.fromkeys(slower.values()):
        names = [name for name in slower if slower[name] == what]
        lines.append(f"The stated {what} of {listed(names)} were lengthened to match the rehearsal.")
    return lines


def _took(samples: float, missed: str = "was missed", verb: str = "was caught in") -> str:
    return f"{verb} {figure(round(samples))} samples" if samples < math.inf else missed


def rehearsal_tasks(found: Rehearsal, design: CompiledDesign, record: Record) -> list[str]:
    """`design` is the final one, which must pass the whole log as well."""
    tasks, enough = [], found.watermarked >= found.needed
    silent = [name for name, trial in found.trials.items() if trial.measured_proof == math.inf]
    if silent and all(PROOFS * found.trials[name].predicted_proof <= found.watermarked for name in silent):
        tasks.append(
            f"In the rehearsal {listed(silent)} never proved itself live, though the model says that it "
            "would. Look for a sticking valve or a change of the plant late in the log, and log again with a "
            "larger watermark."
        )
    elif not enough:
        tasks.append(_too_short(found, design, record))
    whole = all_alarms(design, record)
    if forged := [alarm for alarm in (*found.alarms, *whole) if alarm.kind in FORGED]:
        tasks.append(
            f"The healthy log itself raises `{forged[0].kind}` on {listed(list(forged[0].sensors))}, at "
            f"sample {forged[0].start:,}. Cut out any stretch in which the loop was disturbed, saturated or "
            "in manual. If there is none, the model is wrong: log again with a larger watermark."
        )
    for kind in ("implausible", "anomaly", "changed"):
        share, where = max(
            (_share(found.alarms, kind, found.samples), "rehearsal"),
            (_share(whole, kind, len(record.y)), "log"),
        )
        if share > _NOISY:
            tasks.append(
                f"`{kind}` is on for {share:.0%} of the healthy {where}, so the plant or its noise is not "
                "the same throughout. Add any input that is missing, or log a steadier stretch."
            )
    for name, trial in found.trials.items():
        if math.inf in (trial.measured_replay, trial.measured_frozen):
            what = "a replay" if trial.measured_replay == math.inf else "a frozen reading"
            tasks.append(
                f"In the rehearsal {what} of {name} was not caught. Log again with a watermark that is "
                "random and never repeats."
            )
    return tasks


def proposal_tasks(found: Rehearsal) -> list[str]:
    """A model that mispredicts the log's watermark says little about another one."""
    worst = max(found.proof_factor)
    return [
        f"Proofs took {worst:.1f} times as long as the model predicts, as behind a valve that sticks, so its "
        "prediction for the proposed watermark cannot be trusted. Keep the log's watermark, or log a run "
        "with the proposed one and identify that."
    ] * (worst > NOISE_MARGIN)


def _share(alarms: Sequence[Alarm], kind: str, samples: int) -> float:
    return sum(alarm.end - alarm.start + 1 for alarm in alarms if alarm.kind == kind) / samples


def _length(design: CompiledDesign, louder: float = 1.0) -> int:
    """Of a log that is long enough for a rehearsal, with the watermark so many times as large."""
    life = (design if louder == 1 else design.resized(louder)).life
    count = SPARE * max([FEWEST, *(PROOFS * life.usual_age(i) for i in life.guesses)]) / MOST_HELD_OUT
    unit = 10 ** (math.floor(math.log10(count)) - 1)
    return int(math.ceil(count / unit) * unit)


def _too_short(found: Rehearsal, design: CompiledDesign, record: Record) -> str:
    had = int(record.automatic.sum())
    wanted = max(_length(design), math.ceil(SPARE * had / 100) * 100)
    cure = f"Log at least {samples_and_time(wanted, record.dt)} with the watermark on."
    if wanted > MOST_SAMPLES:
        cure = f"That would take a log of {wanted:,}, and identify reads only {MOST_SAMPLES:,}."
    if found.needed > FEWEST:
        louder = 4 if wanted > MOST_SAMPLES else 2
        cure += f" If you excite the plant {louder} times as hard, {_length(design, louder):,} will do."
    return (
        f"The log is too short to tell: it has {plural(had, 'sample')}, and the rehearsal needs "
        f"{found.needed:,} more than the fit uses. {cure}"
    )


def _hold(e: Array) -> int:
    """The rows for which every value lasts, or 1 if they differ."""
    holds = np.diff(np.flatnonzero(np.diff(e, axis=0).any(axis=1)))
    return int(np.median(holds)) if len(holds) and np.mean(holds == np.median(holds)) > 0.9 else 1


def first_model_task(white: CompiledDesign, record: Record, feedback: bool) -> str:
    """`white` is the model under a white watermark of any size."""
    if record.e is not None and (hold := _hold(record.e)) > 1:
        return (
            f"The watermark holds each value for {hold} rows, and can be tried only at its own rate. Give "
            f"--dt {hold * record.dt:g}, or log a test in which it changes in every row."
        )
    plant, spread = white.plant, white.watermark.spread
    echo = min((float(np.sum(each**2)) for each in white.life.echoes.values()), default=_ECHO)
    room = (plant.input_max - plant.input_min)[spread > 0] / 10 / spread[spread > 0]
    scale = min(math.sqrt(_ECHO / max(echo, 1e-12)), float(room.min()))
    sizes = [
        f"{float(f'{scale * spread[j]:.2g}'):g} on {record.inputs[j]}" for j in record.actuators if spread[j]
    ]
    samples = min(max(_EXCITED, _length(white, scale)), MOST_SAMPLES)
    unaided = feedback and record.instruments is None
    lack = (
        "known excitation"
        if unaided
        else "watermark"
        if record.e is None
        else "watermark that is random enough"
    )
    return (
        f"The log has no {lack}, so this is only a first model, "
        f"which could not be tried. Add white noise with a standard deviation of about {listed(sizes)} for "
        f"{samples_and_time(samples, record.dt)}, and log it as e_<input>: `loopmark excite` does that. Then "
        "identify that log."
        + " If this log has a set-point column, name it with --setpoint for a better first model."
        * unaided
    )
