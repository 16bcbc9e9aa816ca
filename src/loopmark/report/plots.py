"""The figures of the reports, as images that a page can embed."""

import base64
import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, NullFormatter

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.report import wording
from loopmark.runtime.scan import Detection

if TYPE_CHECKING:
    from loopmark.simulation.comparison import Comparison
    from loopmark.simulation.study import StudyRun

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _RED, _ORANGE = "#0072b2", "#d55e00", "#e69f00"
_SERIES = (_BLUE, _ORANGE, "#009e73", "#cc79a7", _RED, "#56b4e9", "#000000")
_KINDS = {"spoofed": _RED, "unverified": "#cc79a7", "anomaly": _ORANGE, "changed": "#009e73"}
_MOST_SIGNALS = 12
_WIDTH = 10.0


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name in a script that the font lacks is also in the page's text
        figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.2)
        ax.tick_params(labelsize=9)
    return figure, axes


def _shade(ax: Any, alarms: Sequence[Alarm], first: float, last: float) -> None:
    """Alarm spans: a tint behind the curve, and a solid strip above it that no curve can hide.

    Each is some pixels wide, however long the log.
    """
    edges = np.linspace(first, last + 1, 401)
    kinds = [kind for kind in reversed(_KINDS) if any(alarm.kind == kind for alarm in alarms)]
    height = 0.14 / max(len(kinds), 2)
    for level, kind in enumerate(kinds):
        covered = np.zeros(len(edges), dtype=bool)
        for alarm in alarms:
            if alarm.kind == kind:
                left, right = np.searchsorted(edges, (alarm.start, alarm.end), side="right")
                covered[max(left - 1, 0) : right + 1] = True
        style = {"where": covered, "transform": ax.get_xaxis_transform(), "color": _KINDS[kind], "lw": 0}
        ax.fill_between(edges, 0, 1, alpha=2.5 * height, **style)
        ax.fill_between(edges, 1 + height * level, 1 + height * (level + 1), clip_on=False, **style)


def _timeline(
    result: Detection, columns: Sequence[int], titles: Sequence[str], height: float
) -> tuple[Figure, Any]:
    trace = result._trace
    assert trace is not None
    figure, axes = _panels(len(columns), 1, 0.7 + height * len(columns), sharex=True)
    x = trace.samples
    for ax, column, title in zip(axes, columns, titles, strict=True):
        _shade(ax, result.alarms, x[0], x[0] + result.samples)
        ax.plot(
            np.repeat(x, 2),
            np.column_stack([trace.low[:, column], trace.high[:, column]]).ravel(),
            color=_BLUE,
            lw=0.7,
        )
        known = np.pad(np.isfinite(trace.low[:, column]), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show these
        ax.plot(x[alone], trace.low[alone, column], ".", color=_BLUE, ms=2.5)
        ax.set_title(title[:90], loc="left", fontsize=10, y=1.1, parse_math=False)
        ax.margins(x=0.004)
    axes[-1].set_xlabel("sample")
    axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    kinds = [kind for kind in _KINDS if any(alarm.kind == kind for alarm in result.alarms)]
    if kinds:
        patches = [Patch(color=_KINDS[kind], label=f"{kind} alarm") for kind in kinds]
        figure.legend(handles=patches, loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    return figure, axes


def signals(design: CompiledDesign, result: Detection) -> tuple[str, int]:
    """The image, and how many signals it leaves out. Implicated sensors are never the ones."""
    names = design.outputs + design.inputs
    implicated = {name for alarm in result.alarms for name in alarm.sensors}
    shown = sorted(sorted(range(len(names)), key=lambda i: names[i] not in implicated)[:_MOST_SIGNALS])
    titles = [f"{names[i]} ({'measured' if i < len(design.outputs) else 'input'})" for i in shown]
    return _image(_timeline(result, shown, titles, 1.25)[0]), len(names) - len(shown)


def statistics(design: CompiledDesign, result: Detection) -> str:
    titles = (
        ["watermark test (spoofed)", "residual test (anomaly)"]
        if result.test == "default"
        else [f"{result.test} test"]
    )
    first = len(design.outputs) + len(design.inputs)
    figure, axes = _timeline(result, range(first, first + len(titles)), titles, 1.7)
    for ax in axes:
        ax.axhline(1, color="black", ls="--", lw=1)
        top = ax.get_ylim()[1]
        if top > 5:
            ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(0, max(top, 1.2))
    figure.supylabel("statistic / threshold", fontsize=9)
    return _image(figure)


def comparison(result: "Comparison") -> str:
    figure, (left, right) = _panels(1, 2, 4.4, sharey=True)
    for ax, sweep in ((left, result.by_cost), (right, result.by_interval)):
        for index, (test, points) in enumerate(sweep.items()):
            colour, found = (
                _SERIES[index % len(_SERIES)],
                [(p.x, p.result.delay, p.result.undetected) for p in points if p.result.delay],
            )
            ax.plot(
                [x for x, _, _ in found],
                [d.value for _, d, _ in found],
                color=colour,
                lw=2.6 if index == 0 else 1.2,
                label=test,
            )
            for x, delay, missed in found:
                ax.plot(
                    [x, x], [delay.low, delay.value if missed else min(delay.high, 1e9)], color=colour, lw=1
                )
                ax.plot(
                    x,
                    delay.value,
                    "^" if missed else "o",
                    color=colour,
                    mfc="white" if missed else colour,
                    ms=5,
                )
        ax.set(xscale="log", yscale="log")
    left.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:,.10g}%"))
    left.yaxis.set_major_formatter(FuncFormatter(lambda value, _: wording.figure(value)))
    left.yaxis.set_minor_formatter(NullFormatter())
    left.set(xlabel="extra LQG cost of the watermark", ylabel="mean samples to an alarm")
    left.set_title(f"one false alarm in {wording.figure(result.interval)} samples", fontsize=10)
    right.set(xlabel="samples between false alarms")
    right.set_title(f"watermark cost {wording.cost(result.cost_increase)}", fontsize=10)
    left.legend(frameon=False, fontsize=9)
    return _image(figure)


def study_deviations(runs: Sequence["StudyRun"], test: str) -> str:
    figure, (ax,) = _panels(1, 1, 3.3)
    for run in runs:
        values = getattr(run.deviations, test)
        ax.semilogy(
            np.arange(10, len(values)),
            values[10:],
            color=_RED if run.attacked else _BLUE,
            ls="-" if run.wind_model else "--",
            lw=1.3,
            label=run.label,
        )
    ax.set(xlabel="sample", ylabel=f"deviation of the {test}")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=8.5)
    return _image(figure)


def study_statistics(runs: Sequence["StudyRun"]) -> str:
    figure, axes = _panels(2, 2, 5.0, sharex=True)
    for ax, run in zip(axes, runs, strict=True):
        ax.plot(
            np.arange(1, len(run.statistics) + 1),
            run.statistics,
            ".-",
            color=_RED if run.attacked else _BLUE,
            lw=0.8,
        )
        ax.axhline(run.threshold, color="black", ls="--", lw=1)
        ax.set_title(f"{run.label}: {run.rejected} of {len(run.statistics)} rejected", fontsize=10)
    figure.supxlabel("window", fontsize=10)
    figure.supylabel("negative log-likelihood", fontsize=10)
    return _image(figure)
