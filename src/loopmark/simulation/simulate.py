"""One simulated run, kept whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.design import Design
from loopmark.detection.residuals.block import start_block
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.files import PathLike
from loopmark.logs.write import log_columns, write_log
from loopmark.model.matrices import whole_number
from loopmark.simulation.attacks import Attack
from loopmark.simulation.scenario import Controller, Run, make_scenario
from loopmark.watermark.keys import KeyLike


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One row a sample: measurements `y` as received, commands `u`, watermark `e`, and `true_y`.

    `diverged_at` is the sample at which the true outputs ran away, if they did.
    """

    design: Design
    y: Array
    u: Array
    e: Array
    true_y: Array
    diverged_at: int | None

    def columns(self) -> dict[str, Array]:
        """The log, by column name. `pandas.DataFrame` and `polars.DataFrame` take it as it is."""
        return log_columns(self.design._plant, 0, self.y, self.u, self.e)

    def save(self, path: PathLike) -> None:
        """Write a log that `detect` reads: .csv, .tsv, .csv.gz or .parquet."""
        write_log(path, [self.columns()])


def simulate(
    design: Design,
    samples: int,
    *,
    seed: int = 0,
    attack: Attack | None = None,
    plant: Design | PathLike | None = None,
    gain: Any = 1.0,
    student_t: float | None = None,
    initial_state: Any = None,
    controller: Controller | None = None,
    setpoint: Any = None,
    measured: Any = None,
    key: KeyLike | None = None,
    nonce: bytes | str | None = None,
) -> Simulation:
    """Run the closed loop.

    The true plant is `plant` (a design or a model file; default: the model), with its actuators
    scaled by `gain` and, if `student_t` gives degrees of freedom, heavy-tailed noise of the same
    covariance. `controller(sample, y)` replaces the built-in controller. `setpoint` and `measured`
    have one row, or one for each sample. The watermark comes from `seed` unless a key is given.

    >>> run = loopmark.simulate(design, 2000, seed=1, attack=loopmark.Attack("replay", start=1000))
    """
    scenario = make_scenario(
        design, samples, attack, plant, gain, student_t, initial_state, controller, setpoint, measured
    )
    run = Run(scenario, whole_number("seed", seed, 0), watermark=design._optional_stream(key, nonce))
    y, u, e, true_y = (np.concatenate(parts) for parts in zip(*blocks(run), strict=True))
    return Simulation(design, y, u, e, true_y, run.diverged_at)


def blocks(run: Run) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The run's y, u, e and true outputs, a block at a time."""
    design = run.scenario.design
    block = start_block(
        FilterBank(design._plant, design.watermark_covariance, (design._channels[0],), ((),), 0), True
    )
    while not run.finished:
        count = run.fill(block)
        yield (
            block.y[:count].copy(),
            block.u[:count].copy(),
            block.e[:count].copy(),
            run.loop.truth[:count].copy(),
        )
