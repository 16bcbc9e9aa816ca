"""The pages for a campaign and for the demo."""

from collections.abc import Sequence
from pathlib import Path

from loopmark.design.compiled import CompiledDesign
from loopmark.files import PathLike
from loopmark.report import plots
from loopmark.report.detection import detection_section
from loopmark.report.page import write_page
from loopmark.report.wording import cost, estimate, figure
from loopmark.runtime.scan import Detection
from loopmark.simulation.comparison import Comparison
from loopmark.simulation.estimates import Evaluation
from loopmark.simulation.study import StudyRun


def write_campaign_report(
    path: PathLike, model: PathLike, result: Evaluation, comparison: Comparison
) -> None:
    write_page(
        path,
        "campaign.html",
        source=Path(model).name,
        result=result,
        comparison=comparison,
        chart=plots.comparison(comparison),
    )


def headline(comparison: Comparison) -> str:
    def delay(test: str) -> str:
        found = min(
            comparison.by_cost[test], key=lambda point: abs(point.x - comparison.cost_increase)
        ).result
        return estimate(found.delay) if found.undetected or not found.delay else figure(found.delay.value)

    return (
        f"With a watermark that costs {cost(comparison.cost_increase)}, loopmark catches a perfect "
        f"forgery in "
        f"{delay('default')} samples. The paper's test takes {delay('wishart')}."
    )


def write_demo_report(
    path: PathLike,
    comparison: Comparison,
    design: CompiledDesign,
    scan: Detection,
    story: str,
    study: Sequence[StudyRun],
) -> None:
    write_page(
        path,
        "demo.html",
        headline=headline(comparison),
        comparison=comparison,
        chart=plots.comparison(comparison),
        story=story,
        scan=detection_section(design, scan),
        study=study,
        covariance=plots.study_deviations(study, "covariance"),
        correlation=plots.study_deviations(study, "correlation"),
        wishart=plots.study_statistics(study),
    )
