"""A design for its reader: the JSON, and the lines and tables that the terminal and the page share."""

from collections.abc import Sequence
from typing import Any

from loopmark.design.compile import UNFIT
from loopmark.design.compiled import CompiledDesign
from loopmark.design.spectrum import band_edges
from loopmark.report.errors import error_figures, error_rows, error_sentences, range_rows
from loopmark.report.price import UNKNOWN_CONTROLLER, price, rises
from loopmark.report.readiness import design_tasks, limit_notes, reach_tasks
from loopmark.report.recovery import prospect_notes, prospect_rows, prospects
from loopmark.report.wording import LIVE, PERFECT, cost, false_alarms, plural, samples_and_time

Section = list[str | Sequence[Sequence[str]]]  # sentences, and tables that begin with their headings
_FIELDS = (
    "inputs outputs dt K L residual_covariance error_covariance state_covariance delay lag "
    "cost cost_increase false_alarm_interval max_unverified"
)


def describe(design: CompiledDesign) -> dict[str, Any]:
    notes, recovery = [note for note in design.notes if note != UNFIT], prospects(design)
    if not design.effect:
        notes.append(f"{UNKNOWN_CONTROLLER} Until then, --json has the figures of a stand-in.")
    tasks = design_tasks(design) + reach_tasks(design, recovery) + prospect_notes(design, recovery)
    return {name: getattr(design, name) for name in _FIELDS.split()} | {
        **price(design),
        "units": dict(design.plant.units),
        "forgery_risk": design.model.forgery_risk,
        "proof_age": {name: design.life.usual_age(i) for i, name in enumerate(design.outputs)},
        **error_figures(design),
        **recovery,
        "notes": notes + limit_notes(design) + prospect_notes(design, recovery),
        "fit_to_deploy": not tasks,
        "to_do": tasks,
    }


def sections(design: CompiledDesign, document: dict[str, Any]) -> dict[str, Section]:
    sizes = (len(design.L), "state"), (len(design.inputs), "input"), (len(design.outputs), "output")
    opening: Section = [
        f"The model has {', '.join(plural(*each) for each in sizes)}, and dt = {design.dt:g} s. The "
        f"watermark reaches a sensor after {plural(design.lag, 'sample')}.",
        false_alarms(design),
    ]
    return {
        "The loop": opening,
        "What the watermark costs": _price(design, document),
        "How soon a forgery is caught": _delays(design, document),
        "How wrong a live reading can be": [
            error_rows(design),
            *error_sentences(design),
            *filter(None, [range_rows(design)]),
        ],
        "After an alarm": _recovery(design, document),
    }


def _price(design: CompiledDesign, document: dict[str, Any]) -> Section:
    watermark, known = design.watermark, bool(design.effect)
    inputs = [["input", "watermark RMS", "95% of power below", "watermark travel"]]
    inputs[0] += ["travel with no watermark", "travel with the watermark"] * known
    for j, edge in enumerate(band_edges(watermark.filter, design.dt)):
        travel = document["travel"][design.inputs[j]]
        band = f"{edge:.3g} Hz" if watermark.filter[j].any() else "white"
        own = f"{watermark.spread[j]:.3g}", band * bool(watermark.spread[j]), f"{travel['watermark']:.3g}"
        inputs.append([design.plant.label(design.inputs[j]), *own])
        inputs[-1] += [f"{travel[key]:.3g}" for key in ("without", "with")] * known
    keys = ("rms_without_watermark", "rms", "rms_added")
    sensors = [
        [design.plant.label(name), *(f"{document[key][name]:.3g}" for key in keys)] for name in design.outputs
    ]
    headings = ["sensor", "RMS with no watermark", "RMS with the watermark", "RMS due to the watermark"]
    travel_note = "Travel is the mean absolute change from one sample to the next."
    section: Section = [inputs, travel_note, *[[headings, *sensors]] * known]
    if watermark.boost > 1:
        section.append(
            f"The watermark's RMS is its quiet one. In a challenge it is up to {watermark.boost:g} times as "
            "large (boost). The other figures are long-run means, challenges included."
        )
    if budget := design.model.shaping.budget:
        most_travel, most_spread = rises(design)
        section.append(
            f"The budget is {budget}. The watermark adds at most {most_travel:.0%} to an actuator's travel, "
            f"and {most_spread:.0%} to a sensor's RMS."
        )
    if design.K is not None:
        section.append(
            f"The watermark changes the control cost (the weighted squares of errors and commands) by "
            f"{cost(design.cost_increase)}."
        )
    return section


def _delays(design: CompiledDesign, document: dict[str, Any]) -> Section:
    wanted, dt = design.model.max_unverified, design.dt

    def table(columns: dict[str, str]) -> list[list[str]]:
        names = document["held_without"]
        rows = [[name, *(samples_and_time(document[key][name], dt) for key in columns)] for name in names]
        return [["sensor", *columns.values()], *rows]

    limit = {"max_unverified": "timeout (max_unverified)"} if wanted else {}
    section: Section = [
        table({"expected_delay": "mean delay, perfect forgery", "replay_delay": "mean delay, replay"}),
        f"These are for a forgery of one sensor alone. {PERFECT}",
        table({"proof_age": "usual time to prove it live"} | limit),
        LIVE + " Any forgery that lacks the watermark is caught within the timeout." * bool(wanted),
    ]
    if wanted == "auto" and (stretch := max(map(design.life.stretch, design.life.guesses), default=1.0)) > 1:
        section.append(f"The timeout can grow {stretch:.3g}-fold for a slow sensor.")
    if any(abs(limit) < float("inf") for limit in (*design.plant.input_min, *design.plant.input_max)):
        slower = (
            f"{name} {samples_and_time(each, dt)}"
            for name, each in document["saturated_replay_delay"].items()
        )
        section.append(f"A replay that saturates the actuator takes longer to catch: {', '.join(slower)}.")
    return section


def _recovery(design: CompiledDesign, document: dict[str, Any]) -> Section:
    memory = document["recovery_memory"]
    return [
        prospect_rows(design, document),
        f"Recovery can go back {samples_and_time(memory, design.dt)}."
        if memory
        else "The controller goes on using a forged sensor. Add a [recovery] table to stop that.",
    ]
