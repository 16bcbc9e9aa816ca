"""One simulated run, kept whole."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmark import progress
from loopmark.detection.residuals.block import start_block
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.errors import LoopmarkError
from loopmark.simulation.run import Run


def whole_run(run: Run) -> list[NDArray[Any]]:
    """What `blocks` gives, for the whole run."""
    samples, signals = run.scenario.samples, 3 * sum(run.scenario.plant.D.shape)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    if (needed := 2 * 8 * signals * samples) > memory:
        raise LoopmarkError(
            f"{samples:,} samples would take {needed / 1e9:,.0f} GB of memory. Ask for fewer, or use "
            "`loopmark.evaluate`, which keeps none."
        )
    return [np.concatenate(parts) for parts in zip(*blocks(run), strict=True)]


def blocks(run: Run) -> Iterator[tuple[NDArray[Any], ...]]:
    """The run's y, u and e, its true outputs with and without noise, who was distrusted, and the level."""
    design = run.scenario.design
    block = start_block(FilterBank(design.plant, design.watermark, (design.channels[0],), ((),), 0), True)
    while not run.finished:
        progress.tell("Simulating", run.loop.sample / run.scenario.samples)
        count = run.fill(block)
        yield (
            block.y[:count].copy(),
            block.u[:count].copy(),
            block.e[:count].copy(),
            run.loop.truth[:count].copy(),
            run.loop.outputs_alone[:count].copy(),
            run.distrusted(count)[:, None] >> np.arange(block.outputs) & 1 > 0,
            block.levels[:count].copy(),
        )
