"""A fitted model against its log, and a design's price against its delays."""

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from loopmark.design.compiled import CompiledDesign
from loopmark.design.preview import Preview, Sizing
from loopmark.identification.evidence import Comparison, Steps
from loopmark.model.model import Plant
from loopmark.report.plots.detection import draw_trace
from loopmark.report.plots.runs import thinned
from loopmark.report.plots.sheet import BLUE, GREEN, GREY, ORANGE, SERIES, Sheet, logarithmic

MOST_SIGNALS = 6  # outputs, and inputs
_CLOSE_UP = 300  # samples in which single ones can still be told apart


def predictions(sheet: Sheet, plant: Plant, found: Comparison) -> None:
    keys = [Line2D([], [], color=GREY, marker=".", ls="", label="measured")]
    keys += [Line2D([], [], color=BLUE, label="predicted one sample ahead")]
    keys += [Line2D([], [], color=ORANGE, label="from the inputs alone")] * (found.simulated is not None)
    sheet.legend(keys)
    names, rows = plant.outputs[:MOST_SIGNALS], slice(-_CLOSE_UP // (1 if sheet.wide else 2), None)
    for i, ax in enumerate(sheet.stack([plant.label(name) for name in names], 1.6, "sample")):
        ax.plot(found.samples[rows], found.measured[rows, i], ".", color=GREY, ms=3.5)
        if found.simulated is not None:
            ax.plot(found.samples[rows], found.simulated[rows, i], color=ORANGE, lw=1)
        ax.plot(found.samples[rows], found.predicted[rows, i], color=BLUE, lw=1.1)


def step_responses(sheet: Sheet, plant: Plant, steps: Steps) -> None:
    sheet.legend(
        [Line2D([], [], color=BLUE, label="the model"), Patch(color=BLUE, alpha=0.2, label="95% range")]
    )
    inputs, outputs = plant.inputs[:4], plant.outputs[:4]
    pairs = [(i, j) for i in range(len(outputs)) for j in range(len(inputs))]
    titles = [f"change in {plant.label(outputs[i])} after a unit step of {inputs[j]}" for i, j in pairs]
    seconds = np.arange(len(steps.response)) * plant.dt
    for ax, (i, j) in zip(sheet.grid(titles, 1.6, max(len(inputs), 2), "seconds"), pairs, strict=True):
        response, margin = steps.response[:, i, j], steps.margin[:, i, j]
        ax.fill_between(seconds, response - margin, response + margin, color=BLUE, alpha=0.2, lw=0)
        ax.plot(seconds, response, color=BLUE)


def residuals(sheet: Sheet, plant: Plant, found: Comparison) -> None:
    names, errors = plant.outputs[:MOST_SIGNALS], found.measured - found.predicted
    titles = [f"{plant.label(name)}: error" for name in names]
    for i, ax in enumerate(sheet.stack(titles, 1.0, "held-out sample")):
        draw_trace(ax, thinned(errors[:, i]), 0, 1 if sheet.wide else 3)
    titles = [f"{name}: autocorrelation of the error" for name in names]
    for i, ax in enumerate(sheet.grid(titles, 1.2, 2, "lag in samples")):
        own, chance = found.correlations[i], 2.58 / np.sqrt(np.isfinite(errors[:, i]).sum())
        ax.axhspan(-chance, chance, color=GREY, alpha=0.2, lw=0)
        ax.bar(np.arange(1, len(own) + 1), own, 0.5, color=BLUE)
        ax.set_ylim(np.array([-1.15, 1.15]) * max(2 * chance, *np.abs(own)))


def delays(sheet: Sheet, design: CompiledDesign, sizing: Sizing) -> None:
    reached = [name for name, delay in design.expected_delay.items() if delay < np.inf][: len(SERIES)]
    keys = [
        Line2D([], [], color=colour, label=name[:24]) for name, colour in zip(reached, SERIES, strict=False)
    ]
    sheet.legend(keys or [Patch(color="w", label="no sensor can be checked alone")])
    j = int(np.argmax(design.watermark.spread > 0))
    sizes, label = sizing.scales * design.watermark.spread[j], design.plant.label(design.inputs[j])
    titles = ["seconds to catch a perfect forgery", "seconds to catch a replay"]
    axes = sheet.grid(titles, 2.4, 2, f"the watermark's RMS on {label}")
    for ax, table in zip(axes, (sizing.twin, sizing.replay), strict=True):
        for name, colour in zip(reached, SERIES, strict=False):
            ax.plot(sizes, table[:, design.outputs.index(name)] * design.dt, ".-", color=colour)
        ax.axvline(design.watermark.spread[j], color="black", ls="--", lw=1)
        for which in "xy" if reached else "":
            logarithmic(ax, which)


def watermarked(sheet: Sheet, plant: Plant, run: Preview) -> None:
    keys = {"without the watermark": GREY, "with it": BLUE, "the difference": GREEN}
    sheet.legend([Line2D([], [], color=colour, label=name) for name, colour in keys.items()])
    m, names = len(plant.outputs), plant.outputs + plant.inputs
    shown = [*range(m)[:MOST_SIGNALS], *(m + j for j in plant.actuators[:MOST_SIGNALS])]
    count = len(run.plain) // (1 if sheet.wide else 2)
    seconds, offsets = np.arange(count) * plant.dt, np.append(plant.output_offset, plant.input_offset)
    titles = [form.format(plant.label(names[i])) for i in shown for form in ("{}", "the difference in {}")]
    axes = sheet.grid(titles, 1.2, 2, "seconds")
    for signal, difference, i in zip(axes[::2], axes[1::2], shown, strict=True):
        plain, marked = run.plain[:count, i], run.marked[:count, i]
        signal.plot(seconds, offsets[i] + marked, color=BLUE, lw=1)
        signal.plot(seconds, offsets[i] + plain, color=GREY, lw=1)
        difference.plot(seconds, marked - plain, color=GREEN, lw=1)
