"""A campaign's figures, each with a 95% confidence interval."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betaincinv, gammaincinv, stdtrit

from loopmark.arrays import Array
from loopmark.detection.baselines.thresholds.windows import Windowed
from loopmark.simulation import trials
from loopmark.simulation.scenario import ControllerKind, Scenario
from loopmark.simulation.trials import Outcomes, Trials

_TAIL = 0.025


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval. Infinity, which is `null` in JSON, means that the data set no bound."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Calibration:
    """How the threshold of your own test was found.

    `threshold` has the value that was used, and a 95% interval for the one that would give exactly the
    design's false-alarm interval. The value gave `false_alarms` episodes in `runs` healthy runs, which had
    `healthy_samples` in all. `false_alarm_interval` is the mean time between those, with its own 95%
    interval. `notes` say what else to know before you rely on it.
    """

    threshold: Estimate
    false_alarm_interval: Estimate
    false_alarms: int
    runs: int
    healthy_samples: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Evaluation:
    """What a campaign measured. The fields that may be `None` need an attack.

    False alarms are the episodes that begin before any attack does. A delay is a mean in which a run
    with no alarm counts as the whole length of its attack, so with `undetected` runs it is too low and
    has no upper limit. Runs in which a false alarm was on when the attack began are `masked`, and left
    out. `named` is the share of runs whose `spoofed` alarms name the attacked sensors and no others.
    A sensor is called *forged* by a `spoofed` or an `unverified` alarm.

    From the start of any attack, `excursion` is the mean of how far each true output got from the
    operating point, and `safe` the share of runs within the model's safe limits. Under recovery,
    `false_distrust` is the share of the healthy samples in which some sensor was set aside. Under `bias`,
    `ramp` and `creep`, `unseen_error` is the most that each reading was wrong in any run before an alarm.

    `controller` is the one that ran: "built-in", the model's "own", yours in "python", or a "stand-in".

    `delays` has each run's samples to any alarm, in order. It is infinity for a run that had none, and `None`
    for the `masked_runs`. `threshold` is that of a baseline or of your own test, and `calibration` says how
    the latter was found.
    """

    test: str
    attack: str | None
    runs: int
    samples: int
    seed: int
    promised_interval: float
    healthy_samples: int
    false_alarms: int
    false_spoofed: int
    false_alarm_interval: Estimate
    diverged: int
    detection_probability: Estimate | None = None
    delay: Estimate | None = None
    undetected: int | None = None
    masked: int | None = None
    spoofed_probability: Estimate | None = None
    spoofed_delay: Estimate | None = None
    named: Estimate | None = None
    forged_probability: Estimate | None = None
    forged_delay: Estimate | None = None
    false_unverified: int = 0
    false_changed: int = 0
    excursion: dict[str, Estimate] | None = None
    worst_excursion: dict[str, float] | None = None
    safe: Estimate | None = None
    false_distrust: float | None = None
    false_implausible: int = 0
    unseen_error: dict[str, float] | None = None
    controller: ControllerKind = "built-in"
    delays: tuple[float | None, ...] | None = None
    masked_runs: tuple[int, ...] | None = None
    threshold: float | None = None
    calibration: Calibration | None = None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def interval_between(events: float, exposure: float) -> Estimate:
    """The mean time between Poisson events, with Garwood's exact limits."""
    most = float(gammaincinv(events + 1, 1 - _TAIL))
    if not events:
        return Estimate(math.inf, exposure / most, math.inf)
    return Estimate(exposure / events, exposure / most, exposure / float(gammaincinv(events, _TAIL)))


def share(successes: int, total: int) -> Estimate | None:
    """A probability, with Clopper and Pearson's exact limits."""
    if not total:
        return None
    low = float(betaincinv(successes, total - successes + 1, _TAIL)) if successes else 0.0
    high = float(betaincinv(successes + 1, total - successes, 1 - _TAIL)) if successes < total else 1.0
    return Estimate(successes / total, low, high)


def _detection(outcomes: Outcomes, column: int) -> tuple[Estimate | None, Estimate | None]:
    fair = outcomes[outcomes[:, column] != trials.MASKED]
    missed = fair[:, column] == trials.MISSED
    if not len(fair):
        return None, None
    delays = np.where(missed, fair[:, trials.ATTACKED], fair[:, column])
    delay = _mean(delays, 1.0)
    return share(int((~missed).sum()), len(fair)), replace(delay, high=math.inf) if missed.any() else delay


def _mean(values: Array, least: float) -> Estimate:
    mean, margin = float(values.mean()), math.inf
    if len(values) > 1:
        margin = float(stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1)) / math.sqrt(len(values))
    return Estimate(mean, max(mean - margin, least), mean + margin)


def _harm(scenario: Scenario, outcomes: Outcomes) -> dict[str, Any]:
    """Runs from a checkpoint of version 1 did not measure this."""
    measured = outcomes[~np.isnan(outcomes[:, trials.COLUMNS])]
    if not scenario.reports_excursion or not len(measured):
        return {}
    strayed, unseen = np.split(measured[:, trials.COLUMNS :], 2, axis=1)
    excursions, worst = dict(zip(scenario.design.outputs, strayed.T, strict=True)), np.fmax.reduce(unseen)
    totals, limited = measured.sum(axis=0), scenario.design.plant.safe_limits is not None
    return {
        "excursion": {name: _mean(each, 0.0) for name, each in excursions.items()},
        "worst_excursion": {name: float(each.max()) for name, each in excursions.items()},
        "unseen_error": None if np.isnan(worst).any() else dict(zip(excursions, worst.tolist(), strict=True)),
        "safe": share(int(totals[trials.SAFE]), len(measured)) if limited else None,
        "false_distrust": float(totals[trials.FALSE_DISTRUST] / max(totals[trials.HEALTHY], 1))
        if scenario.recovers
        else None,
    }


def summarise(plan: Trials, outcomes: Outcomes, calibration: Calibration | None = None) -> Evaluation:
    attack, totals = (
        plan.scenario.attack,
        outcomes[:, : trials.FALSE_DISTRUST].astype(np.int64).sum(axis=0).tolist(),
    )
    false_alarms = sum(totals[column] for column in trials.FALSE_ALARMS.values())
    detection: dict[str, Any] = {}
    if attack:
        detection["detection_probability"], detection["delay"] = _detection(outcomes, trials.DELAY)
        detection["undetected"] = int((outcomes[:, trials.DELAY] == trials.MISSED).sum())
        detection["masked"] = int((outcomes[:, trials.DELAY] == trials.MASKED).sum())
        delays = outcomes[:, trials.DELAY].astype(np.int64).tolist()
        detection["delays"] = tuple({trials.MISSED: math.inf, trials.MASKED: None}.get(x, x) for x in delays)
        detection["masked_runs"] = tuple(i for i, delay in enumerate(delays) if delay == trials.MASKED)
    if attack and plan.detector.tests[0].kind == "spoofed":
        detection["spoofed_probability"], detection["spoofed_delay"] = _detection(
            outcomes, trials.SPOOFED_DELAY
        )
        detection["forged_probability"], detection["forged_delay"] = _detection(outcomes, trials.FORGED_DELAY)
        detection["named"] = share(totals[trials.NAMED], len(outcomes))
    test = plan.detector.tests[0]
    return Evaluation(
        test=plan.detector.name,
        attack=attack.name if attack else None,
        runs=len(outcomes),
        samples=plan.scenario.samples,
        seed=plan.seed,
        promised_interval=test.window / test.alpha
        if isinstance(test, Windowed)
        else plan.scenario.design.false_alarm_interval,
        healthy_samples=totals[trials.HEALTHY],
        false_alarms=false_alarms,
        false_spoofed=totals[trials.FALSE_SPOOFED],
        false_unverified=totals[trials.FALSE_UNVERIFIED],
        false_implausible=totals[trials.FALSE_IMPLAUSIBLE],
        false_changed=totals[trials.FALSE_CHANGED],
        false_alarm_interval=interval_between(false_alarms, totals[trials.HEALTHY]),
        diverged=totals[trials.DIVERGED],
        controller=plan.scenario.controller_kind,
        threshold=plan.threshold,
        calibration=calibration,
        **detection,
        **_harm(plan.scenario, outcomes),
    )
