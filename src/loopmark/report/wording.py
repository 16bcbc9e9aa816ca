"""Results in words."""

import math

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import DEFAULT
from loopmark.model.durations import describe
from loopmark.report.reasons import spans_in_words
from loopmark.runtime.scan import Detection
from loopmark.simulation.estimates import Estimate, Evaluation

MEANINGS = {
    "spoofed": "the watermark is missing from the measurements: they do not come from this plant, now",
    "unverified": "the sensor has gone longer than max_unverified without proving that it is live",
    "implausible": "the readings and the commands do not add up: no load within its range explains them",
    "anomaly": "the residuals left the noise model: injected or missing data, a stuck sensor, a fault, or a "
    "disturbance that the model lacks",
    "changed": "the sensor is live, but answers the watermark differently from the model",
}
PERFECT = "A perfect forgery copies the plant exactly, and lacks only the watermark."
STAND_IN = (
    "An LQR stood in for your controller, so your own loop may behave very differently. To simulate yours, "
    "give the model a [[controller.pid]], or controller.A, B, C and D, that stabilises it. In Python you can "
    "also pass controller=."
)
_CONTROLLERS = {
    "own": "yours, as the model describes it",
    "python": "yours, in Python",
    "stand-in": "a stand-in, not yours",
}
_SPANS = 4  # named for each sensor


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def amount(bound: float | None, unit: str) -> str:
    """Rounded up, since it is a promise."""
    if bound is None or bound == math.inf:
        return "any amount"
    step = 10.0 ** (math.floor(math.log10(bound)) - 2)
    return f"{figure(math.ceil(bound / step) * step)} {unit}".strip()


def samples_and_time(samples: float, dt: float) -> str:
    return f"{figure(samples)} samples ({describe(samples * dt)})" if math.isfinite(samples) else "never"


def cost(increase: float) -> str:
    return f"+{figure(100 * increase)}%" if increase < 10 else f"×{figure(1 + increase)}"


def false_alarms(design: CompiledDesign) -> str:
    """The promise, and which alarms it covers."""
    kinds, loads = (
        ("`anomaly` and `implausible`", ", and the loads in their ranges")
        if design.plant.loads
        else ("`anomaly`", "")
    )
    return (
        f"False alarms: at most one in {samples_and_time(design.false_alarm_interval, design.dt)}, if the "
        f"model's dynamics are right. For `spoofed` that holds under any noise or load. For {kinds} the "
        f"noise must be as modelled{loads}. For `unverified` and `changed` it is measured, and not proved."
    )


def test_name(test: str) -> str:
    return {DEFAULT: "default (ours)", "wishart": "wishart (paper)"}.get(test, test)


def attack_name(attack: str) -> str:
    return "a perfect forgery" if attack == "twin" else f"a {attack} attack"


def controller_notes(controller: str) -> list[str]:
    """What a reader must know about the controller that a simulation ran."""
    return [STAND_IN] * (controller == "stand-in")


def verdict(result: Detection) -> str:
    """One sentence. It never says more than was checked."""
    for kind in MEANINGS:
        if alarms := [alarm for alarm in result.alarms if alarm.kind == kind]:
            sensors = ", ".join(dict.fromkeys(name for alarm in alarms for name in alarm.sensors))
            return (
                f"{kind.upper()}: {plural(len(alarms), 'alarm')} on {sensors}, the first at sample "
                f"{alarms[0].start:,}{f', {alarms[0].time}' if alarms[0].time else ''}."
            )
    samples, unchecked = plural(result.samples, "sample"), sum(result.missing.values())
    gaps = f" {plural(unchecked, 'measurement')} could not be checked." if unchecked else ""
    if result.verdict == "verified":
        return f"VERIFIED: every sensor was proved live, with no alarm in {samples}.{gaps} {_caveat(result)}"
    doubted = ", ".join(dict.fromkeys(span.sensor for span in result.unproved))
    why = (
        f"{doubted} could not be proved live throughout"
        if doubted
        else f"the {result.test} test cannot prove a sensor live"
    )
    return f"INCONCLUSIVE: {why}, though there was no alarm in {samples}.{gaps}"


def _wrong_by(result: Detection, sensor: str) -> str:
    return amount(result.max_error.get(sensor), result._units.get(sensor, ""))


def _caveat(result: Detection) -> str:
    """Live is not the same as true."""
    unbounded = [name for name, bound in result.max_error.items() if bound is None]
    bounded = [f"{name} by {_wrong_by(result, name)}" for name, bound in result.max_error.items() if bound]
    said = [f"{', '.join(unbounded[:_SPANS])}{' and more' * (len(unbounded) > _SPANS)} by any amount"]
    more = ["the others by their max_error"] * (len(bounded) > _SPANS)
    return (
        f"A live reading can still be wrong: {'; '.join(said * bool(unbounded) + bounded[:_SPANS] + more)}."
    )


def proofs(result: Detection) -> list[tuple[str, str, str, list[str]]]:
    """For each sensor: its name, what was proved, how wrong it could be, and the spans that were not proved.

    It is empty under a baseline.
    """
    rows = []
    for name, verified in result.verified.items() if result.test == DEFAULT else ():
        spans = _doubted(result, name)
        lines = [f"{start:,} to {end:,}: {reason}" for start, end, reason in spans[:_SPANS]]
        lines += [f"and {plural(len(spans) - _SPANS, 'more span')}"] if len(spans) > _SPANS else []
        proved = "never" if verified is None else f"up to sample {verified:,}"
        rows.append((name, proved, _wrong_by(result, name), lines))
    return rows


def _doubted(result: Detection, sensor: str) -> list[tuple[int, int, str]]:
    """A slow proof can bridge a forgery that an alarm saw, so what was called forged counts too."""
    spans = spans_in_words(result, sensor)
    forged: list[tuple[int, int, str]] = []
    for alarm in result.alarms:
        if alarm.kind in ("spoofed", "unverified") and sensor in alarm.sensors:
            start, end, _ = forged.pop() if forged and alarm.start <= forged[-1][1] else (alarm.start, 0, "")
            forged.append((start, max(end, alarm.end), "called forged"))
    return sorted(spans + [new for new in forged if not any(a <= new[0] <= new[1] <= b for a, b, _ in spans)])


def estimate(value: Estimate | None, percent: bool = False) -> str:
    if value is None:
        return "not measured"
    if percent:
        return f"{value.value:.1%} ({value.low:.1%} to {value.high:.1%})"
    if math.isinf(value.value):
        return f"over {figure(value.low)}"
    if math.isinf(value.high):
        return f"at least {figure(value.value)}"
    return f"{figure(value.value)} ({figure(value.low)} to {figure(value.high)})"


def _false_kinds(result: Evaluation) -> str:
    others = {
        "unverified": result.false_unverified,
        "implausible": result.false_implausible,
        "changed": result.false_changed,
    }
    return ", ".join(
        [f"{result.false_spoofed:,} spoofed", *(f"{n:,} {kind}" for kind, n in others.items() if n)]
    )


def _promise(result: Evaluation) -> str:
    interval, promised = result.false_alarm_interval, result.promised_interval
    seen = f"one in {estimate(interval)}"
    if interval.high < promised:
        return f"BROKEN: {seen}"
    if interval.low >= promised:
        return "kept, with room to spare" + f": {seen}" * bool(result.false_alarms)
    if result.false_alarms:
        return f"{'kept' if interval.value >= promised else 'within chance of it'}: {seen}"
    needed = float(f"{result.healthy_samples * promised / interval.low * 1.05:.2g}")
    return f"kept so far; {figure(needed)} healthy samples without one would prove it"


def evaluation_rows(result: Evaluation) -> list[tuple[str, str]]:
    rows = [
        (
            "campaign",
            f"{plural(result.runs, 'run')} of {plural(result.samples, 'sample')}, test {result.test}, "
            f"seed {result.seed}",
        )
    ]
    if result.controller in _CONTROLLERS:
        rows.append(("controller", _CONTROLLERS[result.controller]))
    if result.healthy_samples:
        rows += [
            (
                "false alarms",
                f"{f'{result.false_alarms:,} ({_false_kinds(result)})' if result.false_alarms else 'none'} "
                f"in {plural(result.healthy_samples, 'healthy sample')}",
            ),
            (
                f"promise of one in {figure(result.promised_interval)}",
                _promise(result),
            ),
        ]
    if result.attack:
        rows += [
            (
                f"caught {attack_name(result.attack)} in",
                f"{estimate(result.detection_probability, True)}; {plural(result.undetected or 0, 'run')} "
                f"undetected",
            ),
            ("samples to any alarm", estimate(result.delay)),
        ]
    if result.named:
        rows += [
            ("called spoofed", estimate(result.spoofed_probability, True)),
            ("samples to spoofed", estimate(result.spoofed_delay)),
            ("samples to spoofed or unverified", estimate(result.forged_delay)),
            ("exactly its sensors named", estimate(result.named, True)),
        ]
    for name, error in (result.unseen_error or {}).items():
        rows += [(f"{name} was wrong, before any alarm, by", f"at worst {figure(error)}")] * (error > 0)
    for name, mean in (result.excursion or {}).items():
        worst = (result.worst_excursion or {})[name]
        rows.append((f"true {name} strayed by", f"{estimate(mean)}; at worst {figure(worst)}"))
    if result.safe:
        rows.append(("runs within the safe limits", estimate(result.safe, True)))
    if result.false_distrust is not None and result.healthy_samples:
        rows.append(("healthy time without a sensor", f"{result.false_distrust:.2%}"))
    if result.masked:
        rows.append(
            (
                "left out",
                f"{plural(result.masked, 'run')} in which a false alarm was on when the attack began",
            )
        )
    if result.diverged:
        rows.append(("diverged", f"the plant ran away in {plural(result.diverged, 'run')}"))
    return rows
