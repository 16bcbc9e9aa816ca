"""loopmark evaluate"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from loopmark.cli import console, options

_COMPARED_RUNS, _COMPARED_SAMPLES = 100, 20_000  # the most behind one point of a report


def evaluate(
    model: options.Model,
    runs: Annotated[float, Option(metavar="INTEGER", help="How many independent runs.")] = 100,
    samples: Annotated[float, Option(metavar="INTEGER", help="Samples in each run.")] = 10_000,
    seed: options.Seed = 0,
    test: options.Test = "default",
    window: options.Window = None,
    alpha: options.Alpha = None,
    threshold: options.Threshold = None,
    calibration_samples: options.CalibrationSamples = None,
    interval: options.Interval = None,
    watermark: options.Covariance = None,
    cost_increase: options.CostIncrease = None,
    travel: options.Travel = None,
    spread: options.Spread = None,
    boost: options.Boost = None,
    attack: options.AttackKind = None,
    start: options.Start = None,
    end: options.End = None,
    sensors: options.Sensors = None,
    settings: options.Settings = None,
    plant: options.Plant = None,
    gain: options.Gain = "1",
    student_t: options.StudentT = None,
    recovery: options.Recovery = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    checkpoint: Annotated[
        Path | None, Option(help="Keep finished runs in this file; the same command then resumes.")
    ] = None,
    report: Annotated[
        Path | None, Option(help="Also compare every test, and write an HTML page here.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Measure false alarms and detection delay in a Monte Carlo campaign.

    Every figure has a 95% confidence interval. A checkpoint is refused once the model, a setting or your
    own code has changed. It keeps only whole runs, so prefer many runs to a few long ones.

    Dask workers need the same version of loopmark. The result does not depend on the number of threads or
    workers, if they have the same type of processor.
    """
    from loopmark.cli.user_file import file_of, load_test
    from loopmark.model.matrices import whole_number
    from loopmark.report import wording
    from loopmark.report.campaign import evaluation_rows
    from loopmark.simulation.attacks import Attack
    from loopmark.simulation.campaign import run_campaign
    from loopmark.simulation.own_test.trials import plan_trials
    from loopmark.simulation.scenario import make_scenario

    console.check_output(report, model, plant, checkpoint, file_of(test), file_of(attack))
    chosen = load_test(test, window, alpha, threshold, calibration_samples)
    own = None if isinstance(chosen, str) else chosen
    design = options.load_design(
        model,
        interval,
        recovery,
        covariance=watermark,
        cost_increase=cost_increase,
        travel=travel,
        spread=spread,
        boost=boost,
    )
    count, length = whole_number("--runs", runs, 1), whole_number("--samples", samples, 1)
    forgery = options.make_attack(attack, length, start, end, sensors, settings)
    scenario = make_scenario(design, length, forgery, plant, options.numbers("--gain", gain), student_t)
    scenario = scenario.without_recovery() if recovery is False else scenario
    plan = plan_trials(scenario, chosen, window, alpha, whole_number("--seed", seed, 0))
    if scenario.recovers and not plan.scenario.recovers:
        console.warn(f"The {test} test cannot drive recovery, so it is measured on the loop without it.")
    with console.progress_bar("Calibrating and simulating" if own else "Simulating") as progress:
        result = run_campaign(plan, count, threads, scheduler, checkpoint, progress)
    for note in wording.controller_notes(result.controller):
        console.warn(note)
    if report:
        from loopmark.report.pages.campaign import write_campaign_report
        from loopmark.simulation.comparison import compare

        forgery = forgery or Attack("twin", start=min(200, length // 2))
        attacked = replace(scenario, attack=forgery, samples=min(length, forgery.start + _COMPARED_SAMPLES))
        attacked = replace(attacked, stand_in=result.controller == "stand-in")  # a checkpoint may ask for it
        with console.progress_bar("Comparing the tests") as progress:
            comparison = compare(
                attacked, min(count, _COMPARED_RUNS), seed, progress, threads, scheduler, own
            )
        write_campaign_report(report, model, result, comparison)
    if as_json:
        console.emit(result.as_dict())
    else:
        console.table(evaluation_rows(result))
        console.say("Ranges are 95% confidence intervals." + (f" Wrote {report}." if report else ""))
