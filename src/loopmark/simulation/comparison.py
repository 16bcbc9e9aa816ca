"""Every test against one attack, over a range of watermark costs and of false-alarm intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from loopmark.design.compile import compile_design
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import available_tests
from loopmark.simulation.campaign import Progress, run_campaign
from loopmark.simulation.estimates import Evaluation
from loopmark.simulation.own_controller import own_cost_increase
from loopmark.simulation.own_test.compared import ComparedTest
from loopmark.simulation.own_test.function import OwnTest
from loopmark.simulation.scenario import Scenario
from loopmark.simulation.trials import Trials

# The tests on windows are shown at their best, so that the comparison does not flatter the default.
_WINDOWS = {"chi2": (1, 10, 100, 1000), "wishart": (10, 30, 100, 300, 1000)}
_SCALES = (0.25, 1.0, 4.0, 16.0, 64.0, 1024.0)
_INTERVALS = (1e3, 1e4, 1e5, 1e6, 1e8)


@dataclass(frozen=True)
class Point:
    x: float
    window: int | None
    result: Evaluation | None  # none where the user's test cannot be calibrated


@dataclass(frozen=True)
class Comparison:
    """For each test, its points against the share of extra LQG cost and against the promised interval."""

    attack: str
    runs: int
    attacked_samples: int
    interval: float
    cost_increase: float
    by_cost: dict[str, list[Point]]
    by_interval: dict[str, list[Point]]
    own: str | None = None  # the name of the user's test, if that is among them


def at_best_window(
    scenario: Scenario,
    test: str,
    runs: int,
    seed: int,
    threads: int | None = None,
    scheduler: str | None = None,
) -> tuple[int | None, Evaluation]:
    """The window with the least mean delay to any alarm, and its figures."""
    design = scenario.design
    least = 1 if test == "chi2" else len(design.inputs) + len(design.outputs) + 2
    sizes = {max(size, least) for size in _WINDOWS.get(test, ()) if 10 * size <= design.false_alarm_interval}
    windows: Sequence[int | None] = sorted(sizes or {least}) if test in _WINDOWS else [None]
    best: tuple[int | None, Evaluation] | None = None
    for window in windows:
        if best and window and _delay(best[1]) < window / 2:
            break
        plan = Trials(scenario, design.detector(test, window), seed, until_detected=True)
        result = run_campaign(plan, runs, threads, scheduler)
        if best is None or _delay(result) < _delay(best[1]):
            best = window, result
    assert best is not None
    return best


def _delay(result: Evaluation) -> float:
    return result.delay.value if result.delay else float("inf")


def compare(
    scenario: Scenario,
    runs: int,
    seed: int,
    progress: Progress | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    own: OwnTest | None = None,
) -> Comparison:
    scenario = scenario.without_recovery()
    design, attack = scenario.design, scenario.attack
    assert attack is not None
    model = replace(
        design.model,
        watermark_covariance=design.watermark_covariance,
        cost_increase=None,
        shaping=replace(design.model.shaping, delay=None),
    )
    scaled = [
        compile_design(replace(model, watermark_covariance=scale * design.watermark_covariance))
        for scale in _SCALES
    ]
    stricter = [
        replace(design, model=replace(model, false_alarm_interval=interval)) for interval in _INTERVALS
    ]
    tests, done = available_tests() + ([own.name] if own else []), 0
    compared = own and ComparedTest(own, scenario, min(_INTERVALS), runs, seed, threads, scheduler)

    def point(each: CompiledDesign, test: str, x: float) -> Point:
        if own and compared and test == own.name:
            return Point(x, None, compared.result(each))
        return Point(x, *at_best_window(replace(scenario, design=each), test, runs, seed, threads, scheduler))

    def cost(each: CompiledDesign) -> float:
        return own_cost_increase(each) if scenario.own_controller else each.cost_increase

    def sweep(designs: Sequence[CompiledDesign], xs: Sequence[float]) -> dict[str, list[Point]]:
        nonlocal done
        points: dict[str, list[Point]] = {test: [] for test in tests}
        for each, x in zip(designs, xs, strict=True):
            for test in tests:
                points[test].append(point(each, test, x))
                done += 1
                if progress:
                    progress(done / (len(tests) * (len(scaled) + len(stricter))))
        return points

    return Comparison(
        attack=attack.name,
        runs=runs,
        attacked_samples=min(attack.end or scenario.samples, scenario.samples) - attack.start,
        interval=design.false_alarm_interval,
        cost_increase=cost(design),
        by_cost=sweep(scaled, [cost(each) for each in scaled]),
        by_interval=sweep(stricter, _INTERVALS),
        own=own.name if own else None,
    )
