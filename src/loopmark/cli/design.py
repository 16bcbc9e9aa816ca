"""loopmark design"""

from typing import TYPE_CHECKING, Any

from loopmark.cli import console, options

if TYPE_CHECKING:
    from loopmark.design.compiled import CompiledDesign

_USEFUL = 100_000  # samples: a limit beyond this protects nothing in practice


def design(
    model: options.Model,
    interval: options.Interval = None,
    watermark: options.Covariance = None,
    cost_increase: options.CostIncrease = None,
    as_json: options.Json = False,
) -> None:
    """Compile a model: its gains, what the watermark costs, and the delays to expect."""
    compiled = options.load_design(model, interval, watermark, cost_increase)
    document = _describe(compiled)
    for note in document["notes"]:
        console.warn(note)
    if as_json:
        console.emit(document)
    else:
        _summarise(compiled, document)


def _describe(compiled: "CompiledDesign") -> dict[str, Any]:
    def rms(scale: float) -> dict[str, float]:
        inputs, outputs = compiled.closed_loop.rms(scale * compiled.watermark_covariance)
        return dict(zip(compiled.inputs + compiled.outputs, [*inputs, *outputs], strict=True))

    notes = list(compiled.notes)
    if compiled.K is None:
        notes.append(
            "The controller is external, so costs and RMS values are those of an LQR stand-in for it."
        )
    fields = (
        "inputs outputs dt K L residual_covariance error_covariance state_covariance delay lag "
        "watermark_covariance "
        "cost cost_increase false_alarm_interval expected_delay max_unverified"
    )
    return {name: getattr(compiled, name) for name in fields.split()} | {
        "rms": rms(1),
        "rms_without_watermark": rms(0),
        "forgery_risk": compiled.model.forgery_risk,
        "proof_age": {name: compiled.life.usual_age(i) for i, name in enumerate(compiled.outputs)},
        "notes": notes + _limit_notes(compiled),
    }


def _limit_notes(compiled: "CompiledDesign") -> list[str]:
    life, wanted, notes = compiled.life, compiled.model.max_unverified, []
    lags = {name: life.usual_lag(i) for i, name in enumerate(compiled.outputs)}
    slow = [name for name, lag in lags.items() if lag > _USEFUL]
    tight = [f"{name} ({lag:,.0f})" for name, lag in lags.items() if isinstance(wanted, int) and lag > wanted]
    if wanted == "auto" and slow:
        notes.append(
            f"No useful limit for {', '.join(slow)}: the watermark shows too faintly there to bound a proof "
            f"of life at {_USEFUL:,} samples. A larger watermark cures that, if it reaches the sensor at all."
        )
    if tight:
        notes.append(
            f"max_unverified = {wanted:,} samples is less than an honest proof can take for "
            f'{", ".join(tight)}, so expect false `unverified` alarms. Raise it, or write "auto".'
        )
    return notes


def _summarise_proofs(compiled: "CompiledDesign", document: dict[str, Any]) -> None:
    from loopmark.detection.life.learning import STRETCH
    from loopmark.report.wording import samples_and_time

    wanted, dt = compiled.model.max_unverified, compiled.dt
    rows = [
        (
            name,
            samples_and_time(age, dt),
            samples_and_time(document["max_unverified"][name], dt) * bool(wanted),
        )
        for name, age in document["proof_age"].items()
    ]
    console.say("")
    console.table(
        [("sensor", "proves itself live in about", "any forgery is caught within" * bool(wanted)), *rows]
    )
    if wanted == "auto":
        console.say(f"A sensor that turns out to prove itself slower gets longer, up to {STRETCH:g} times.")
    elif wanted is None:
        console.say('No time limit is set on a forgery. Add max_unverified = "auto" to [detector] for one.')


def _summarise(compiled: "CompiledDesign", document: dict[str, Any]) -> None:
    from loopmark.report.wording import cost, plural, samples_and_time

    sizes = (
        plural(len(compiled.L), "state"),
        plural(len(compiled.inputs), "input"),
        plural(len(compiled.outputs), "output"),
    )
    console.say(
        f"{', '.join(sizes)}, dt = {compiled.dt:g} s. The watermark first shows after "
        f"{plural(compiled.lag, 'sample')} (k′ = {compiled.delay})."
    )
    console.say(
        f"False alarms: at most one in {samples_and_time(compiled.false_alarm_interval, compiled.dt)}."
    )
    console.say(
        f"LQG cost: {compiled.cost:.3g} without the watermark, {cost(compiled.cost_increase)} with it.\n"
    )
    before, after = document["rms_without_watermark"], document["rms"]
    spread = dict(zip(compiled.inputs, compiled.watermark_covariance.diagonal() ** 0.5, strict=True))
    console.table(
        [("input", "RMS without", "RMS with", "RMS of the watermark")]
        + [
            (name, f"{before[name]:.3g}", f"{after[name]:.3g}", f"{spread[name]:.3g}")
            for name in compiled.inputs
        ]
        + [("", "", "", ""), ("sensor", "", "", "a twin attack on it alone is caught in about")]
        + [
            (name, f"{before[name]:.3g}", f"{after[name]:.3g}", samples_and_time(delay, compiled.dt))
            for name, delay in document["expected_delay"].items()
        ]
    )
    _summarise_proofs(compiled, document)
    console.say("\n--json adds the gains and the covariances.")
