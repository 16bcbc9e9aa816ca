"""Runs: a simulated one, the demo's story, and the asymptotic tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from loopmark.arrays import Array, true_runs
from loopmark.model.model import Plant
from loopmark.report.plots.detection import MOST_SIGNALS, draw_trace
from loopmark.report.plots.sheet import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Sheet, logarithmic
from loopmark.runtime.trace import Trace
from loopmark.simulation.story import SENSOR, Story

_PICTURED = 2.5  # lanes to each side
_BACKED = {"color": "white", "pad": 0.5}


def thinned(*columns: Array) -> Trace:
    trace = Trace(len(columns))
    trace.add(0, np.column_stack(columns))
    return trace


def simulation(
    sheet: Sheet, plant: Plant, y: Array, true_y: Array, u: Array, distrusted: NDArray[np.bool_]
) -> None:
    keys = [Line2D([], [], color=BLUE, label="true"), Line2D([], [], color=ORANGE, label="as received")]
    sheet.legend(keys + [Patch(color=GREEN, alpha=0.2, label="distrusted")] * bool(distrusted.any()))
    names, m = (plant.outputs + plant.inputs)[:MOST_SIGNALS], len(plant.outputs)
    for i, ax in enumerate(sheet.stack([plant.label(name) for name in names], 0.95, "sample")):
        if i < m:
            draw_trace(ax, thinned(y[:, i]), 0, color=ORANGE)
            for start, stop in true_runs(distrusted[:, i])[:200] if distrusted.size else ():
                ax.axvspan(start, stop, color=GREEN, alpha=0.2, lw=0)
        draw_trace(ax, thinned(true_y[:, i] if i < m else u[:, i - m]), 0)


def story(sheet: Sheet, told: Story) -> None:
    keys = [
        Line2D([], [], color=BLUE, lw=2, label="where the car is"),
        Line2D([], [], color=ORANGE, label="what its sensor says"),
        Patch(color=GREY, alpha=0.18, label="its lane"),
        Patch(color=PURPLE, alpha=0.6, label="a challenge"),
    ]
    sheet.legend(keys)
    titles = [f"{which} loopmark: {SENSOR} position [m]" for which in ("With", "Without")]
    titles.insert(1, "With loopmark: the watermark's size, over its quiet size")
    protected, loudness, unprotected = sheet.stack(titles, (2.1, 0.7, 2.1), "seconds")
    axes, seconds, lane = (protected, unprotected), np.arange(len(told.level)) * told.dt, told.lane
    loudness.fill_between(seconds, 1, told.level, color=PURPLE, alpha=0.6, lw=0.6, step="post")
    loudness.set(ylim=(0, 1.15 * told.design.watermark.boost), yticks=[1, told.design.watermark.boost])
    loudness.axhline(1, color=PURPLE, lw=1)
    for ax, run in zip(axes, (told.protected, told.unprotected), strict=True):
        gone = np.maximum.accumulate(np.abs(run.true) > _PICTURED * lane)
        shown = slice(0, int(gone.argmax()) + 1 if gone.any() else None, 2)
        ax.axhspan(-lane, lane, color=GREY, alpha=0.18, lw=0)
        ax.plot(seconds[: told.end : 2], run.received[: told.end : 2], color=ORANGE, lw=0.9)
        ax.plot(seconds[shown], run.true[shown], color=BLUE, lw=1.6)
        ax.set(ylim=(-_PICTURED * lane, _PICTURED * lane), xlim=(0, seconds[-1]))
        _mark(ax, told.attack * told.dt, 1.9 * lane, "attack", "black", "right")
        _mark(ax, told.end * told.dt, 1.9 * lane, "attack ends", "black", "left")
        if gone.any():
            side = np.sign(run.true[gone.argmax()])
            ax.text(seconds[gone.argmax()] + 4, side * 2 * lane, "off the road", color=BLUE, bbox=_BACKED)
    if told.alarm is not None:
        _mark(axes[0], told.alarm * told.dt, 1.9 * lane, "alarm", RED, "left")
        ends = told.alarm * told.dt, seconds[-1] if told.back is None else told.back * told.dt
        arrow = {"arrowstyle": "<->", "color": GREEN}
        axes[0].annotate("", (ends[0], -1.4 * lane), (ends[1], -1.4 * lane), arrowprops=arrow)
        axes[0].text(sum(ends) / 2, -2.05 * lane, "recovery, on GPS", color=GREEN, ha="center", bbox=_BACKED)
    if told.back is not None:
        _mark(axes[0], told.back * told.dt, 1.25 * lane, "sensors back", GREEN, "right")


def _mark(ax: Any, second: float, height: float, name: str, colour: str, side: str) -> None:
    ax.axvline(second, color=colour, lw=1, ls="--")
    offset = (3 if side == "left" else -3, 0)
    ax.annotate(
        name, (second, height), offset, textcoords="offset points", color=colour, ha=side, bbox=_BACKED
    )


def deviations(sheet: Sheet, series: Mapping[str, Array]) -> None:
    for ax, values in zip(sheet.stack(list(series), 1.2, "sample"), series.values(), strict=True):
        draw_trace(ax, thinned(np.where(values > 0, values, np.nan)), 0)
        logarithmic(ax, "y", lambda value: f"{value:g}")
