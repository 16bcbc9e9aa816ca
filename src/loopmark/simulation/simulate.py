"""One simulated run, kept whole."""

import os
from collections.abc import Iterator

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.block import start_block
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.errors import LoopmarkError
from loopmark.simulation.scenario import Run


def whole_run(run: Run) -> tuple[Array, Array, Array, Array]:
    """The run's y, u, e and true outputs."""
    samples, signals = run.scenario.samples, 2 * sum(run.scenario.plant.D.shape)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    if (needed := 2 * 8 * signals * samples) > memory:
        raise LoopmarkError(
            f"{samples:,} samples would take {needed / 1e9:,.0f} GB of memory. Ask for fewer, or use "
            "`loopmark.evaluate`, which keeps none."
        )
    y, u, e, true_y = (np.concatenate(parts) for parts in zip(*blocks(run), strict=True))
    return y, u, e, true_y


def blocks(run: Run) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The run's y, u, e and true outputs, a block at a time."""
    design = run.scenario.design
    block = start_block(FilterBank(design.plant, design.watermark, (design.channels[0],), ((),), 0), True)
    while not run.finished:
        count = run.fill(block)
        yield (
            block.y[:count].copy(),
            block.u[:count].copy(),
            block.e[:count].copy(),
            run.loop.truth[:count].copy(),
        )
