"""The balance over a history or a log, against the range that loads can give."""

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from loopmark.arrays import true_runs
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.evidence.balance.view import view
from loopmark.identification.ranges import Ranges
from loopmark.model.durations import unit_seconds
from loopmark.report.plots.models import MOST_SIGNALS
from loopmark.report.plots.sheet import BLUE, GREEN, GREY, Sheet

_POINTS = 600


def against_ranges(sheet: Sheet, design: CompiledDesign, ranges: Ranges) -> None:
    balance, survey, history = design.detector().balance, ranges.survey, ranges.history
    assert balance
    found, trace = balance.estimator, survey.trace
    kept = history.kept if history else np.ones(len(trace.samples), dtype=bool)
    seconds = trace.samples * (history.period if history else design.dt)
    unit = next(
        (each for each in ("days", "hours", "minutes") if seconds[-1] > 4 * (unit_seconds(each) or 1)),
        "seconds",
    )
    times = seconds / (unit_seconds(unit) or 1)
    keys = [
        Line2D([], [], color=BLUE, label="the balance"),
        Patch(color=GREEN, alpha=0.15, label="the loads' range"),
        Line2D([], [], color="black", ls="--", lw=1, label="implausible"),
    ]
    sheet.legend(keys + [Patch(color=GREY, alpha=0.4, label="left out")] * (not kept.all()))
    views = [view(design.plant, found, g) for g in range(min(len(ranges.ends), MOST_SIGNALS))]
    starts = np.arange(0, len(times), -(-len(times) // _POINTS))
    for g, (ax, seen) in enumerate(
        zip(sheet.stack([each.title for each in views], 1.6, unit), views, strict=True)
    ):
        low, high = (np.where(kept, each[:, survey.values][:, g], np.nan) for each in (trace.low, trace.high))
        extremes = np.column_stack([np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)])
        ax.plot(np.repeat(times[starts], 2), seen.factor * extremes.ravel(), color=BLUE, lw=0.7)
        ax.axhspan(*seen.factor * ranges.ends[g], color=GREEN, alpha=0.15, lw=0)
        for limit in ranges.ends[g] + found.alarm_margin[g] * np.array([-1, 1]):
            ax.axhline(seen.factor * limit, color="black", ls="--", lw=1)
        spans = [(times[start], times[stop - 1] - times[start]) for start, stop in true_runs(~kept)]
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=GREY, alpha=0.4, lw=0)
