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
    from loopmark.design.compile import compile_design
    from loopmark.examples import VEHICLE
    from loopmark.model.file import read_model
    from loopmark.report.pages import campaign
    from loopmark.simulation.attacks import Attack
    from loopmark.simulation.comparison import compare
    from loopmark.simulation.scenario import make_scenario
    from loopmark.simulation.story import tell
    from loopmark.simulation.study import vehicle_study

    console.check_output(output)
    console.announce_compiling()
    story, study = tell(seed), vehicle_study(seed)
    small = {"watermark": {"covariance": 1e-4}, "detector": {"false_alarm_interval": 10_000}}
    design = compile_design(read_model(VEHICLE, small))
    scenario = make_scenario(design, 8200, Attack("twin", start=200), None, 1.0, None)
    with console.progress_bar("Comparing the tests") as progress:
        comparison = compare(scenario, runs, seed, progress)
    campaign.write_demo_report(output, story, comparison, study)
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
                "story": campaign.narration(story),
                "example": story.detection.as_dict(),
                "study": runs_of_paper,
            }
        )
        return
    console.say("\n".join(campaign.narration(story)))
    console.say(f"\n{campaign.headline(comparison)}\n\nThe paper's study, windows rejected at 5%:")
    console.table(
        [
            (run.label, f"{run.rejected} of {len(run.statistics)}", "the loop diverges" * (run.radius > 1))
            for run in study
        ]
    )
    console.say(f"\nWrote {output}. To start on your own plant: loopmark example -o model.toml")
