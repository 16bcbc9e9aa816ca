"""The pages for a campaign and for the demo."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loopmark.files import PathLike
from loopmark.model.durations import describe
from loopmark.report.campaign import evaluation_rows
from loopmark.report.pages.detection import detection_section
from loopmark.report.pages.page import write_page
from loopmark.report.plots import campaigns, runs
from loopmark.report.plots.sheet import picture
from loopmark.report.wording import cost, estimate, figure, samples_and_time
from loopmark.simulation.comparison import Comparison
from loopmark.simulation.estimates import Evaluation
from loopmark.simulation.story import Story
from loopmark.simulation.study import StudyRun


def write_campaign_report(
    path: PathLike, model: PathLike, result: Evaluation, comparison: Comparison
) -> None:
    chart = picture(lambda sheet: campaigns.comparison(sheet, comparison))
    source, rows = Path(model).name, evaluation_rows(result)
    write_page(
        path, "campaign.html", source=source, result=result, rows=rows, comparison=comparison, chart=chart
    )


def headline(comparison: Comparison) -> str:
    def delay(test: str) -> str:
        points = comparison.by_cost[test]
        found = min(points, key=lambda point: abs(point.x - comparison.cost_increase)).result
        assert found is not None
        return estimate(found.delay) if found.undetected or not found.delay else figure(found.delay.value)

    return (
        f"With a watermark that costs {cost(comparison.cost_increase)}, and at one false alarm in "
        f"{figure(comparison.interval)} samples, loopmark catches a perfect forgery in {delay('default')} "
        f"samples. The paper's test takes {delay('wishart')}."
    )


def narration(story: Story) -> list[str]:
    """A title, and then what happened in this very run."""
    dt, interval = story.dt, samples_and_time(story.design.false_alarm_interval, story.dt)
    kept, outside = np.abs(story.protected.true).max(), np.abs(story.unprotected.true) > story.lane
    left = (
        f"leaves the lane after {describe((outside.argmax() - story.attack) * dt)}"
        if outside.any()
        else "stays too"
    )
    outcome = "stays in its lane" if kept <= story.lane else "leaves its lane all the same"
    caught = (
        "loopmark did not catch it in this run."
        if story.alarm is None
        else "The watermark's effect seems to be missing, so loopmark makes it "
        f"{story.design.watermark.boost:g} times as large. That challenge shows the forgery in "
        f"{describe(max(story.alarm - story.attack, 0) * dt)}, at one false alarm in {interval}. "
        "The car goes back to its last proved state, and steers by a coarse GPS."
    )
    back = (
        ""
        if story.back is None
        else f" The sensors prove themselves live, and are back {describe(abs(story.back - story.end) * dt)} "
        f"{'after' if story.back >= story.end else 'before'} the attack ends."
    )
    return [
        f"A forger steers a car off the road. With loopmark, it {outcome}.",
        f"After {describe(story.attack * dt)} the car's own sensors are replaced by a perfect forgery, which "
        "shows a healthy car while the true one is dragged aside.",
        caught + back,
        f"The car strays by {kept:.2f} m at most, and its lane allows {story.lane:g} m. Without loopmark it "
        f"{left}.",
    ]


def write_demo_report(
    path: PathLike, story: Story, comparison: Comparison, study: Sequence[StudyRun]
) -> None:
    write_page(
        path,
        "demo.html",
        narration=narration(story),
        drive=picture(lambda sheet: runs.story(sheet, story)),
        scan=detection_section(story.design, story.detection, story.trace),
        headline=headline(comparison),
        comparison=comparison,
        chart=picture(lambda sheet: campaigns.comparison(sheet, comparison)),
        study=study,
        covariance=picture(lambda sheet: campaigns.study_deviations(sheet, study, "covariance")),
        correlation=picture(lambda sheet: campaigns.study_deviations(sheet, study, "correlation")),
        wishart=picture(lambda sheet: campaigns.study_statistics(sheet, study)),
    )
