"""A checked log: how each sensor stood, the signals, and the tests' statistics."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from loopmark.arrays import true_runs
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import DEFAULT
from loopmark.report.plots.sheet import BLUE, GREEN, GREY, KINDS, ORANGE, PURPLE, RED, YELLOW, Sheet
from loopmark.runtime.loudness import Loudness
from loopmark.runtime.scan import Detection
from loopmark.runtime.trace import Trace

STANDINGS = {
    "verified": BLUE,
    "not checked": "#cfd4d9",
    "unproved": YELLOW,
    "changed": GREEN,
    "implausible": PURPLE,
    "forged": RED,
}
_UNCHECKED = ("missing", "saturated", "manual", "watermark off", "unreachable", "too short")
_TESTS = {"spoofed": "echo", "anomaly": "noise", "implausible": "balance"}
MOST_SIGNALS = 12
LEVEL = "watermark's level: loud in a challenge"
_BINS = 300  # so that the shortest span is some pixels wide, however long the log


def _covered(result: Detection, spans: Iterable[tuple[int, int]]) -> NDArray[np.bool_]:
    bins = min(_BINS, result.samples)
    covered = np.zeros(bins, dtype=bool)
    for start, end in spans:
        first, last = ((sample - result._first) * bins // result.samples for sample in (start, end))
        covered[max(first, 0) : last + 1] |= start <= end
    return covered


def _alarmed(result: Detection, kinds: Sequence[str], sensor: str | None = None) -> NDArray[np.bool_]:
    own = (each for each in result.alarms if each.kind in kinds and sensor in (None, *each.sensors))
    return _covered(result, ((each.start, each.end) for each in own))


def standing(result: Detection, sensor: str) -> NDArray[np.intp]:
    """For each stretch of the log, its place in `STANDINGS`."""
    proved = result.verified.get(sensor)
    own = [span for span in result.unproved if span.sensor == sensor]
    unchecked = _covered(result, [(each.start, each.end) for each in own if each.reason in _UNCHECKED])
    unproved = _covered(result, [(each.start, each.end) for each in own if each.reason not in _UNCHECKED])
    tail = (result._first if proved is None else proved + 1, result._first + result.samples - 1)
    forged = _alarmed(result, ["spoofed", "unverified"], sensor)
    others = (_alarmed(result, [kind], sensor) for kind in ("implausible", "changed"))
    waiting = _covered(result, [tail])
    # After the last proof, readings were checked unless a baseline ran, which proves nothing.
    return np.select(
        [forged, *others, unchecked, unproved, waiting], [5, 4, 3, 1, 2, 1 + (result.test == DEFAULT)]
    )


def _bars(
    ax: Any, result: Detection, covered: NDArray[np.bool_], low: float, high: float, **style: Any
) -> None:
    edges = result._first + true_runs(covered) * (result.samples / len(covered))
    spans = [(start, stop - start) for start, stop in edges]
    ax.broken_barh(spans, (low, high - low), transform=ax.get_xaxis_transform(), lw=0, **style)


def _panels(sheet: Sheet, result: Detection, trace: Trace, titles: Sequence[str], height: float) -> list[Any]:
    times = trace.times
    first = times and times.text(result._first)
    label = f"sample, and time from {first}" if first else "sample"
    axes = sheet.stack(titles, height, label, 1 + bool(first))

    def tick(sample: float, _: int) -> str:
        assert times is not None
        day, clock = (times.text(round(sample)) or "").rpartition(" ")[::2]
        return f"{sample:,.0f}\n{day if day and result.samples * times.dt > 4e5 else clock[:8]}"

    axes[0].set_xlim(result._first, result._first + result.samples)
    axes[0].xaxis.set_major_locator(MaxNLocator(7 if sheet.wide else 3, integer=True, steps=[1, 2, 5, 10]))
    if first:
        axes[0].xaxis.set_major_formatter(FuncFormatter(tick))
    return axes


def timeline(sheet: Sheet, design: CompiledDesign, result: Detection, trace: Trace) -> None:
    anomalous = any(alarm.kind == "anomaly" for alarm in result.alarms)
    keys = STANDINGS | ({"anomaly": ORANGE} if anomalous else {})
    keys = {name: colour for name, colour in keys.items() if design.plant.loads or name != "implausible"}
    sheet.legend([Patch(color=colour, label=name) for name, colour in keys.items()])
    axes = _panels(sheet, result, trace, [*design.outputs, *[LEVEL] * bool(result._loudness)], 0.26)
    if result._loudness:
        draw_level(axes[-1], result._loudness, design.watermark.boost)
    for ax, sensor in zip(axes, design.outputs, strict=False):
        places = standing(result, sensor)
        for place, colour in enumerate(STANDINGS.values()):
            _bars(ax, result, places == place, 0.3 * anomalous, 1, color=colour)
        _bars(ax, result, _alarmed(result, ["anomaly"], sensor), 0, 0.24, color=ORANGE)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.grid(False)


def draw_level(ax: Any, loudness: Loudness, boost: float) -> None:
    """Where a long run has many samples to a point, it shows their mean."""
    ax.stairs(loudness.means, loudness.edges, baseline=1, fill=True, color=GREY, ec="#4d555c", lw=0.5)
    ax.set(ylim=(1 - 0.04 * (boost - 1), boost), yticks=[1, boost])
    ax.grid(False)


def draw_trace(ax: Any, trace: Trace, column: int, thinning: int = 1, **style: Any) -> Any:
    starts = np.arange(0, len(trace.samples), thinning if len(trace.samples) > 400 else 1)
    x = trace.samples[starts]
    low, high = (
        np.fmin.reduceat(trace.low[:, column], starts),
        np.fmax.reduceat(trace.high[:, column], starts),
    )
    style = {"color": BLUE, "lw": 0.7} | style
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & ~(known[:-2] & known[2:])  # a line would hardly show these
    if alone.sum() > 2 or known.sum() < 3:
        ax.plot(x[alone], low[alone], ".", color=style["color"], ms=3)
    return ax.plot(np.repeat(x, 2), np.column_stack([low, high]).ravel(), **style)[0]


def _traces(
    sheet: Sheet,
    result: Detection,
    trace: Trace,
    columns: Sequence[int],
    titles: Sequence[str],
    height: float,
    rescale: Callable[[Any], None] | None = None,
) -> None:
    kinds = [kind for kind in KINDS if any(alarm.kind == kind for alarm in result.alarms)]
    if kinds:
        sheet.legend([Patch(color=KINDS[kind], label=kind) for kind in kinds])
    axes = _panels(sheet, result, trace, titles, height)
    spans, strip = [_alarmed(result, [kind]) for kind in kinds], 0.045 / height
    for ax, column in zip(axes, columns, strict=True):
        draw_trace(ax, trace, column, 1 if sheet.wide else 3)
        ax.margins(y=0.06)
        if rescale:
            rescale(ax)
        _clear_top(ax, strip * len(kinds))
        for level, (kind, covered) in enumerate(zip(kinds, spans, strict=True)):
            _bars(ax, result, covered, 0, 1, color=KINDS[kind], alpha=0.2 / len(kinds))
            _bars(
                ax, result, covered, 1 - strip * (level + 1), 1 - strip * level, color=KINDS[kind], zorder=3
            )


def _clear_top(ax: Any, share: float) -> None:
    """Raise the upper limit until that share of the panel's height is empty, on a scale of any kind."""
    scale, (bottom, _) = ax.yaxis.get_transform(), ax.get_ylim()
    low, high = scale.transform(np.array(ax.get_ylim()))
    with np.errstate(over="ignore"):
        (top,) = scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))
    if np.isfinite(top):
        ax.set_ylim(bottom, top)


def signals(sheet: Sheet, design: CompiledDesign, result: Detection, trace: Trace) -> None:
    """Implicated sensors are never the ones that are left out."""
    names = design.outputs + design.inputs
    implicated = {name for alarm in result.alarms for name in alarm.sensors}
    shown = sorted(sorted(range(len(names)), key=lambda i: names[i] not in implicated)[:MOST_SIGNALS])
    roles = ["measured" if i < len(design.outputs) else "input" for i in shown]
    titles = [f"{design.plant.label(names[i])}, {role}" for i, role in zip(shown, roles, strict=True)]
    _traces(sheet, result, trace, shown, titles, 0.95)


def statistics(sheet: Sheet, design: CompiledDesign, result: Detection, trace: Trace) -> None:
    scored, first = (
        design.detector().scored if result.test == DEFAULT else [],
        len(design.outputs + design.inputs),
    )
    titles = [f"{_TESTS[kind]} test ({kind})" for kind in scored] or [f"{result.test} test"]
    _traces(sheet, result, trace, range(first, first + len(titles)), titles, 1.3, _against_threshold)


def _against_threshold(ax: Any) -> None:
    ax.axhline(1, color="black", ls="--", lw=1)
    top = max(ax.get_ylim()[1], 1.3)
    if top > 5:
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set_ylim(0, top * (2 if top > 5 else 1))
