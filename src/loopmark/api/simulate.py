"""Simulating one run, or a campaign of many."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from loopmark.api.design import Design, as_design, unwrap
from loopmark.api.results import Evaluation, public
from loopmark.api.shown import Shown, add_columns
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import DEFAULT
from loopmark.files import PathLike
from loopmark.logs.write import log_columns, write_log
from loopmark.model.matrices import whole_number
from loopmark.report.recovery import run_lines
from loopmark.report.wording import controller_notes, loudness
from loopmark.runtime.recording import residuals_of
from loopmark.simulation.attacks import Attack
from loopmark.simulation.campaign import Progress, run_campaign
from loopmark.simulation.own_test.function import TestLike, chosen_test
from loopmark.simulation.own_test.trials import plan_trials
from loopmark.simulation.python_controller import Controller, Factory, python_controller
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import ControllerKind, make_scenario
from loopmark.simulation.simulate import whole_run
from loopmark.watermark.keys import KeyLike

if TYPE_CHECKING:
    from loopmark.report.plots.sheet import Sheet


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    """One row a sample: measurements `y` as received, commands `u`, watermark `e`, and `true_y`.

    `plant_y` is `true_y` without the sensors' noise, and `distrusted` has a flag for each sensor.
    `diverged_at` is the sample at which the true outputs ran away, if they did. From the start of any
    attack, `excursion` is how far each of `plant_y` got from its set-point, and `safe` whether all kept
    their safe limits, if the model has any. `controller` is the one that ran: "built-in", the model's
    "own", yours in "python", or a "stand-in". `level` is each sample's size of watermark, from 1 to `boost`.
    """

    design: Design
    y: Array
    u: Array
    e: Array
    true_y: Array
    diverged_at: int | None
    plant_y: Array = field(default_factory=lambda: np.zeros((0, 0)))
    distrusted: NDArray[np.bool_] = field(default_factory=lambda: np.zeros((0, 0), bool))
    excursion: dict[str, float] = field(default_factory=dict)
    safe: bool | None = None
    controller: ControllerKind = "built-in"
    level: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def residuals(self) -> Array:
        """The whitened residuals, as in `Signals`. So your own test can be called on a simulation."""
        return residuals_of(unwrap(self.design), self.y, self.u)

    def columns(self) -> dict[str, Array]:
        """The log, by column name. `pandas.DataFrame` and `polars.DataFrame` take it as it is."""
        level = self.level if unwrap(self.design).watermark.boost > 1 else None
        return log_columns(unwrap(self.design).plant, 0, self.y, self.u, self.e, level)

    def save(self, path: PathLike) -> None:
        """Write a log that `detect` reads: .csv, .tsv, .csv.gz or .parquet."""
        write_log(path, [self.columns()])

    def _table(self) -> dict[str, Any]:
        """The log, and then what no log has."""
        hidden = {"true": self.plant_y, "distrusted": self.distrusted}
        pairs = (
            (what, *pair)
            for what, each in hidden.items()
            for pair in zip(self.design.outputs, each.T, strict=False)
        )
        return add_columns(self.columns(), {}, {f"{what}_{name}": values for what, name, values in pairs})

    def _draw(self, sheet: "Sheet") -> None:
        from loopmark.report.plots import runs

        true = self.plant_y if self.plant_y.size else self.true_y
        design = unwrap(self.design)
        level, boost = self.level if design.watermark.boost > 1 else None, design.watermark.boost
        runs.simulation(sheet, design.plant, self.y, true, self.u, self.distrusted, level, boost)

    def __repr__(self) -> str:
        ran_away = [] if self.diverged_at is None else [f"It ran away at sample {self.diverged_at:,}."]
        lines = [
            f"<Simulation of {len(self.y):,} samples>",
            *run_lines(self.excursion, self.safe, {}),
            *ran_away,
            *loudness(float(np.mean(self.level > 1)) if unwrap(self.design).watermark.boost > 1 else None),
            *controller_notes(self.controller),
        ]
        return "\n  ".join(lines)


def simulate(
    design: Design | PathLike,
    samples: int,
    *,
    seed: int = 0,
    attack: Attack | None = None,
    plant: Design | PathLike | None = None,
    gain: Any = 1.0,
    student_t: float | None = None,
    initial_state: Any = None,
    controller: Controller | Factory | None = None,
    setpoint: Any = None,
    measured: Any = None,
    key: KeyLike | None = None,
    nonce: bytes | str | None = None,
) -> Simulation:
    """Run the closed loop.

    The true plant is `plant` (a design or a model file; default: the model), with its actuators
    scaled by `gain` and, if `student_t` gives degrees of freedom, heavy-tailed noise of the same
    covariance. `setpoint` and `measured` have one row, or one for each sample. The watermark comes from
    `seed` unless a key is given.

    The controller is the model's: the built-in one, or the external one that it describes. An LQR stands in
    for any other, and the result says so. `controller(sample, y)` replaces all of these, and under [recovery]
    gets the trusted y. A factory that takes no arguments and returns such a function, as a class does, will
    do as well.

    The model's limits apply to your controller's command, but anti-windup is up to you. With feedthrough it
    gets the previous sample's readings. A `twin` or `steer` attack may need a second copy of it.

    >>> run = loopmark.simulate(design, 2000, seed=1, attack=loopmark.Attack("replay", start=1000))
    """
    design = as_design(design)
    scenario = make_scenario(
        unwrap(design),
        samples,
        attack,
        _true_plant(plant),
        gain,
        student_t,
        initial_state,
        python_controller(controller, afresh=False),
        setpoint,
        measured,
    )
    run = Run(scenario, whole_number("seed", seed, 0), watermark=unwrap(design).optional_stream(key, nonce))
    y, u, e, true_y, plant_y, distrusted, level = whole_run(run)
    excursion = dict(zip(design.outputs, run.excursion.tolist(), strict=True))
    kind = scenario.controller_kind
    return Simulation(
        design, y, u, e, true_y, run.diverged_at, plant_y, distrusted, excursion, run.safe, kind, level
    )


def evaluate(
    design: Design | PathLike,
    runs: int,
    samples: int,
    *,
    seed: int = 0,
    attack: Attack | None = None,
    test: TestLike = DEFAULT,
    window: int | None = None,
    alpha: float | None = None,
    threshold: float | None = None,
    calibration_samples: int | None = None,
    plant: Design | PathLike | None = None,
    gain: Any = 1.0,
    student_t: float | None = None,
    controller: Controller | Factory | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Simulate `runs` independent runs of `samples` samples, and measure a test on them.

    `plant`, `gain` and `student_t` are as for `simulate`, and `test`, `window` and `alpha` as for
    `detect`. The runs go to local `threads`, or to the Dask `scheduler` at that address; a seed gives
    the same result either way. With a `checkpoint` file, the same call resumes an interrupted campaign.
    `progress` hears the share that is done.

    `test` can be your own function, which takes one run's `Signals` and returns a score for each sample,
    higher when more suspicious. Unless you give its `threshold`, that is found on other, healthy runs of the
    model, of the same length and with `calibration_samples` in all, for the design's false-alarm interval.

    `controller` is as for `simulate`, but each run has a new one: a factory is called again, and a function
    of `(sample, y)` is copied with its state. So it is for an attack that you wrote. A campaign with any
    function of yours takes one thread unless `threads` says more.

    By default the calibration takes 200 false-alarm intervals, up to 10 million samples, and at least 10
    intervals. That sets the interval to within 15% up to 50,000 samples, and to within a factor of about 2
    beyond. Above 10 million you must give `calibration_samples`. The delays' confidence intervals take the
    threshold as exact. A NaN score raises nothing, and firings up to 20 samples apart are one alarm.

    A copied random generator gives every run the same numbers, so make one in a factory. State in a class,
    a module or an open file cannot be reset: such a controller is refused, and such an attack draws a
    warning. State in an installed package's globals, or in arrays that are views of each other, goes
    unnoticed.

    >>> result = loopmark.evaluate(design, 20, 2000, attack=loopmark.Attack("twin", start=500))
    >>> result.undetected
    0
    """
    python = python_controller(controller, afresh=True)
    scenario = make_scenario(
        unwrap(design), samples, attack, _true_plant(plant), gain, student_t, None, python
    )
    chosen = chosen_test(test, window, alpha, threshold, calibration_samples)
    plan = plan_trials(scenario, chosen, window, alpha, whole_number("seed", seed, 0))
    found = run_campaign(plan, whole_number("runs", runs, 1), threads, scheduler, checkpoint, progress)
    return public(Evaluation, found)


def _true_plant(plant: Design | PathLike | None) -> CompiledDesign | PathLike | None:
    return unwrap(plant) if isinstance(plant, Design) else plant
