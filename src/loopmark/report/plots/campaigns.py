"""Campaigns: one's figures, every test against the others, and the paper's study."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.lines import Line2D

from loopmark.report import wording
from loopmark.report.plots.sheet import BLUE, RED, SERIES, Sheet, logarithmic
from loopmark.simulation.comparison import Comparison
from loopmark.simulation.estimates import Estimate, Evaluation
from loopmark.simulation.study import StudyRun


def estimates(sheet: Sheet, result: Evaluation) -> None:
    """A bar without an upper end has an arrow."""
    shown: dict[str, Estimate | None] = {
        "samples between false alarms (dashed: promised)": result.false_alarm_interval,
        "samples to any alarm": result.delay,
        "samples to spoofed": result.spoofed_delay,
        "samples to spoofed or unverified": result.forged_delay,
    }
    found = {name: each for name, each in shown.items() if each and each.low > 0}
    axes = sheet.stack([*found] or ["nothing was measured"], 0.3, "samples, with 95% intervals")
    for ax, (name, each) in zip(axes, found.items(), strict=False):
        high = (
            each.high if math.isfinite(each.high) else 3 * max(each.low, np.nan_to_num(each.value, posinf=0))
        )
        ax.plot(
            [each.low, high], [0, 0], "-" if math.isfinite(each.high) else "->", color=BLUE, markevery=[1]
        )
        ax.plot(
            each.value if math.isfinite(each.value) else [], [0] * math.isfinite(each.value), "o", color=BLUE
        )
        if "promised" in name:
            ax.axvline(result.promised_interval, color="black", ls="--", lw=1)
        ax.set_yticks([])
    if found:
        logarithmic(axes[-1], "x")


def comparison(sheet: Sheet, result: Comparison) -> None:
    colours = {test: SERIES[index % len(SERIES)] for index, test in enumerate(result.by_cost)}
    sheet.legend(
        [Line2D([], [], color=colour, label=wording.test_name(test)) for test, colour in colours.items()]
    )
    titles = (
        f"at one false alarm in {wording.figure(result.interval)} samples",
        f"at a control cost of {wording.cost(result.cost_increase)}",
    )
    labels = "the watermark's extra control cost", "samples between false alarms"
    axes = (
        sheet.grid(titles, 3.0, 2, "")
        if sheet.wide
        else [sheet.grid([each], 2.3, 1, "")[0] for each in titles]
    )
    for ax, sweep, label in zip(axes, (result.by_cost, result.by_interval), labels, strict=True):
        for index, (test, points) in enumerate(sweep.items()):
            colour = colours[test]
            found = [
                (p.x, p.result.delay, p.result.undetected) for p in points if p.result and p.result.delay
            ]
            ax.plot(
                [x for x, *_ in found], [d.value for _, d, _ in found], color=colour, lw=1.2 if index else 2.6
            )
            for x, delay, missed in found:
                ax.plot(
                    [x, x], [delay.low, delay.value if missed else min(delay.high, 1e9)], color=colour, lw=1
                )
                ax.plot(
                    x, delay.value, "^" if missed else "o", color=colour, mfc="w" if missed else colour, ms=5
                )
        ax.set_xlabel(label)
        logarithmic(ax, "y")
    logarithmic(axes[0], "x", lambda share: f"{100 * share:,.10g}%")
    logarithmic(
        axes[1], "x", lambda samples: f"{samples:,.0f}" if samples < 1e5 else f"1e{math.log10(samples):.0f}"
    )


def study_deviations(sheet: Sheet, runs: Sequence[StudyRun], test: str) -> None:
    styles = [
        {"color": RED if run.attacked else BLUE, "ls": "-" if run.wind_model else "--", "label": run.label}
        for run in runs
    ]
    sheet.legend([Line2D([], [], **style) for style in styles])  # type: ignore[arg-type]
    (ax,) = sheet.stack([f"deviation of the {test}"], 2.2, "sample")
    for run, style in zip(runs, styles, strict=True):
        values = getattr(run.deviations, test)
        ax.plot(np.arange(10, len(values)), values[10:], lw=1.3, **style)
    logarithmic(ax, "y", lambda value: f"{value:g}")


def study_statistics(sheet: Sheet, runs: Sequence[StudyRun]) -> None:
    for ax, run in zip(sheet.grid([run.label for run in runs], 1.5, 2, "window"), runs, strict=True):
        windows = np.arange(1, len(run.statistics) + 1)
        ax.plot(windows, run.statistics, ".-", color=RED if run.attacked else BLUE, lw=0.8)
        ax.axhline(run.threshold, color="black", ls="--", lw=1)
