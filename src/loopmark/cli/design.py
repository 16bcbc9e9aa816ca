"""loopmark design"""

from typing import TYPE_CHECKING, Any

from loopmark.cli import console, options

if TYPE_CHECKING:
    from loopmark.design.compiled import CompiledDesign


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
    from loopmark.report.price import UNKNOWN_CONTROLLER, price
    from loopmark.report.recovery import prospect_notes, prospects

    notes, recovery = list(compiled.notes), prospects(compiled)
    if not compiled.effect:
        notes.append(f"{UNKNOWN_CONTROLLER} Until then, --json has the figures of an LQR stand-in.")
    fields = (
        "inputs outputs dt K L residual_covariance error_covariance state_covariance delay lag "
        "cost cost_increase false_alarm_interval max_unverified"
    )
    return {name: getattr(compiled, name) for name in fields.split()} | {
        **price(compiled),
        "forgery_risk": compiled.model.forgery_risk,
        "proof_age": {name: compiled.life.usual_age(i) for i, name in enumerate(compiled.outputs)},
        **recovery,
        "notes": notes + _limit_notes(compiled) + prospect_notes(compiled, recovery),
    }


def _limit_notes(compiled: "CompiledDesign") -> list[str]:
    from loopmark.detection.life.test import USEFUL

    life, wanted, notes = compiled.life, compiled.model.max_unverified, []
    lags = {
        name: life.usual_lag(i) for i, name in enumerate(compiled.outputs) if i not in compiled.model.trusted
    }
    slow = [name for name, lag in lags.items() if lag > USEFUL]
    tight = [f"{name} ({lag:,.0f})" for name, lag in lags.items() if isinstance(wanted, int) and lag > wanted]
    if wanted == "auto" and slow:
        notes.append(
            f"No useful limit for {', '.join(slow)}: the watermark shows too faintly there to bound a proof "
            f"of life at {USEFUL:,} samples. A larger watermark cures that, if it reaches the sensor at all."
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
        if name in document["held_without"]
    ]
    console.say("")
    console.table(
        [("sensor", "proves itself live in about", "any forgery is caught within" * bool(wanted)), *rows]
    )
    if wanted == "auto":
        console.say(f"A sensor that turns out to prove itself slower gets longer, up to {STRETCH:g} times.")
    elif wanted is None:
        console.say('No time limit is set on a forgery. Add max_unverified = "auto" to [detector] for one.')


def _summarise_recovery(compiled: "CompiledDesign", document: dict[str, Any]) -> None:
    from loopmark.report.recovery import prospect_rows
    from loopmark.report.wording import samples_and_time

    console.say("")
    console.table(prospect_rows(compiled, document))
    if memory := document["recovery_memory"]:
        console.say(f"Recovery can go back {samples_and_time(memory, compiled.dt)}.")
    else:
        console.say("The controller goes on using a forged sensor. Add a [recovery] table to stop that.")


def _summarise_price(compiled: "CompiledDesign", document: dict[str, Any]) -> None:
    from loopmark.design.spectrum import band_edges
    from loopmark.report.wording import samples_and_time

    def loop(*cells: str | float) -> tuple[str, ...]:
        """The cells that need the controller."""
        return tuple(each if isinstance(each, str) else f"{each:.3g}" for each in cells if compiled.effect)

    watermark, dt = compiled.watermark, compiled.dt
    inputs = [
        (
            "input",
            "watermark: RMS",
            "mostly below",
            "travel a sample",
            *loop("command's travel without", "with"),
        )
    ]
    for j, (name, edge) in enumerate(zip(compiled.inputs, band_edges(watermark.filter, dt), strict=True)):
        travel, band = document["travel"][name], f"{edge:.3g} Hz" if watermark.filter[j].any() else "white"
        own = f"{watermark.spread[j]:.3g}", band * bool(watermark.spread[j]), f"{travel['watermark']:.3g}"
        inputs.append((name, *own, *loop(travel["without"], travel["with"])))
    sensors = [("sensor", *loop("RMS without", "with", "added"), "alone, a twin is caught in", "a replay in")]
    for name in compiled.outputs:
        sizes = (document[key][name] for key in ("rms_without_watermark", "rms", "rms_added"))
        delays = (samples_and_time(document[key][name], dt) for key in ("expected_delay", "replay_delay"))
        sensors.append((name, *loop(*sizes), *delays))
    for rows in (inputs, sensors):
        console.say("")
        console.table(rows)
    if any(abs(limit) < float("inf") for limit in (*compiled.plant.input_min, *compiled.plant.input_max)):
        slower = (
            f"{name} {samples_and_time(each, dt)}"
            for name, each in document["saturated_replay_delay"].items()
        )
        console.say(f"A replay that winds the controller up to a limit takes longer: {', '.join(slower)}.")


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
    if compiled.K is not None:
        console.say(
            f"LQG cost: {compiled.cost:.3g} without the watermark, {cost(compiled.cost_increase)} with it."
        )
    _summarise_price(compiled, document)
    _summarise_proofs(compiled, document)
    _summarise_recovery(compiled, document)
    console.say("\n--json adds the gains and the covariances.")
