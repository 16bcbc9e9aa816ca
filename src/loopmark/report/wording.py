"""Results in words."""

import math

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import DEFAULT
from loopmark.model.durations import describe
from loopmark.report.reasons import spans_in_words
from loopmark.runtime.scan import Detection
from loopmark.simulation.estimates import Estimate

MEANINGS = {
    "spoofed": "the watermark is missing from the measurements, so they are not live readings of this plant",
    "unverified": "the sensor has not shown the watermark within max_unverified, so treat it as forged",
    "implausible": "no load within its range explains the readings, given the commands",
    "anomaly": "the prediction errors do not fit the noise model, which can mean injected or missing data, "
    "a stuck sensor, a fault, or a disturbance that the model lacks",
    "changed": "the sensor is live, but responds to the watermark differently from the model",
}
LIVE = "A sensor is proved live when its readings show the watermark, a secret signal added to the commands."
PERFECT = "A perfect forgery copies the plant exactly, and lacks only the watermark."
STAND_IN = (
    "An LQR stood in for your controller, so your own loop may behave very differently. To simulate yours, "
    "give the model a [[controller.pid]], or controller.A, B, C and D, that stabilises it. In Python you can "
    "also pass controller=."
)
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
        f"model's dynamics are right. For `spoofed` alarms, that is proved under any noise or load. For "
        f"{kinds}, the noise must be as modelled{loads}. For `unverified` and `changed`, the rate has been "
        "measured but not proved."
    )


def test_name(test: str) -> str:
    return {DEFAULT: "default (ours)", "wishart": "wishart (paper)"}.get(test, test)


def attack_name(attack: str) -> str:
    return "a perfect forgery" if attack == "twin" else f"a {attack} attack"


def controller_notes(controller: str) -> list[str]:
    """What a reader must know about the controller that a simulation ran."""
    return [STAND_IN] * (controller == "stand-in")


def loudness(share: float | None) -> list[str]:
    """Nothing, for a watermark that has no boost."""
    if not share:
        return ["The watermark stayed quiet, with no challenge."] * (share is not None)
    return [f"The watermark was loud, in a challenge, for {max(share, 0.001):.1%} of the time."]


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
