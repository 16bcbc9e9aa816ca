"""loopmark demo"""

from pathlib import Path
from typing import Annotated

from typer import Option

from loopmark.cli import console, options


def demo(
    output: Annotated[Path, Option("--output", "-o", "--report", help="Where to write the page.")] = Path(
        "loopmark-demo.html"
    ),
    runs: Annotated[int, Option(min=2, help="Runs behind each point of the comparison.")] = 40,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Attack a simulated car, compare the tests, and write an HTML page."""
    from loopmark.api.design import unwrap
    from loopmark.api.simulate import simulate
    from loopmark.examples import VEHICLE
    from loopmark.report import campaign, wording
    from loopmark.runtime.scan import scan
    from loopmark.runtime.source import LogOptions, Source
    from loopmark.simulation.attacks import Attack
    from loopmark.simulation.comparison import compare
    from loopmark.simulation.scenario import make_scenario
    from loopmark.simulation.study import vehicle_study

    console.check_output(output)
    vehicle = options.load_public_design(VEHICLE)
    design = unwrap(vehicle)
    log = simulate(vehicle, 3000, seed=seed, attack=Attack("twin", start=1500))
    found = scan(design, design.detector(), Source.open(design, log, LogOptions()), traced=True)
    story = (
        "Every sensor is forged from sample 1,500 on, and the car drifts out of its lane. What the "
        "controller sees is a healthy car."
    )
    study = vehicle_study(seed)
    scenario = make_scenario(
        options.load_design(VEHICLE, "10000"), 8200, Attack("twin", start=200), None, 1.0, None
    )
    with console.progress_bar("Comparing the tests") as progress:
        comparison = compare(scenario, runs, seed, progress)
    campaign.write_demo_report(output, comparison, design, found, story, study)
    if as_json:
        runs_of_paper = [
            {
                "run": run.label,
                "windows": len(run.statistics),
                "rejected": run.rejected,
                "spectral_radius": run.radius,
            }
            for run in study
        ]
        console.emit(
            {
                "report": str(output),
                "headline": campaign.headline(comparison),
                "example": found.as_dict(),
                "study": runs_of_paper,
            }
        )
        return
    console.say(
        f"{campaign.headline(comparison)}\n\n{story}\n  {wording.verdict(found)}\n\nThe paper's study, "
        f"windows rejected at 5%:"
    )
    console.table(
        [
            (run.label, f"{run.rejected} of {len(run.statistics)}", "the loop diverges" * (run.radius > 1))
            for run in study
        ]
    )
    console.say(f"\nWrote {output}. To start on your own plant: loopmark example -o model.toml")
