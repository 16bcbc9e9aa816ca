"""A campaign's figures in words."""

from loopmark.report.wording import attack_name, estimate, figure, plural
from loopmark.simulation.estimates import Calibration, Evaluation

_CONTROLLERS = {
    "own": "yours, as the model describes it",
    "python": "yours, in Python",
    "stand-in": "a stand-in, not yours",
}


def _threshold(calibration: Calibration) -> str:
    found = calibration.threshold
    return f"{found.value:.6g} ({found.low:.4g} to {found.high:.4g})"


def _calibrated(calibration: Calibration) -> str:
    return (
        f"{plural(calibration.false_alarms, 'false alarm')} in {calibration.healthy_samples:,} samples, "
        f"which is one in {estimate(calibration.false_alarm_interval)}"
    )


def calibration_note(calibration: Calibration, simulated: bool) -> str:
    origin = f"{plural(calibration.runs, 'simulated run')} of the model" if simulated else "the healthy log"
    return (
        f"The threshold of {_threshold(calibration)} comes from {origin}. There it gave "
        f"{_calibrated(calibration)}. Ranges are 95% confidence intervals."
    )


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
    return f"kept so far; {figure(needed)} healthy samples with no alarm would confirm it"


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
    if found := result.calibration:
        rows += [
            ("threshold", f"{_threshold(found)}, from {plural(found.runs, 'other healthy run')}"),
            ("false alarms in those runs", _calibrated(found)),
        ]
    elif result.threshold is not None:
        rows.append(("threshold", f"{result.threshold:.6g}"))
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
            ("named exactly the attacked sensors", estimate(result.named, True)),
        ]
    for name, error in (result.unseen_error or {}).items():
        rows += [(f"largest error of {name} before an alarm", figure(error))] * (error > 0)
    for name, mean in (result.excursion or {}).items():
        worst = (result.worst_excursion or {})[name]
        rows.append((f"largest deviation of the true {name}", f"{estimate(mean)}; at worst {figure(worst)}"))
    if result.safe:
        rows.append(("runs within the safe limits", estimate(result.safe, True)))
    if result.false_distrust is not None and result.healthy_samples:
        rows.append(("healthy time with a sensor set aside", f"{result.false_distrust:.2%}"))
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
