"""A design as users hold it, and the two ways to make one."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loopmark.api.loop import Loop
from loopmark.api.shown import Shown
from loopmark.arrays import Array
from loopmark.design.compile import compile_design
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.detector import DEFAULT
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.model.file import build_model, read_model
from loopmark.model.systems import plant_table
from loopmark.watermark.keys import KeyLike

if TYPE_CHECKING:
    from loopmark.report.plots.sheet import Sheet


@dataclass(frozen=True, eq=False, repr=False)
class Design(Shown):
    """A watermarked loop, ready to run. `loopmark.load` and `loopmark.build` make one.

        u = -K x̂ + e,    r = y - C x̂ - D u,    x̂⁺ = A x̂ + B u + L r

    With p states (disturbances last), q inputs and m outputs: `K` is q×p, or `None` for an external
    controller; `L` is p×m; `error_covariance` (Σ_Δ) is p×p; `residual_covariance` is m×m;
    `watermark_covariance` is q×q; `watermark_filter` has a row [a₁, a₂, …] for each input, in
    e(n) = a₁ e(n-1) + a₂ e(n-2) + … + white noise. `delay` is the paper's k′, and the watermark first
    shows in a sensor after `lag` samples. `notes` are things that a user should know about this design.
    """

    K: Array | None
    L: Array
    error_covariance: Array
    residual_covariance: Array
    watermark_covariance: Array
    delay: int
    lag: int
    notes: tuple[str, ...]
    _compiled: CompiledDesign

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._compiled.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._compiled.outputs

    @property
    def dt(self) -> float:
        return self._compiled.dt

    @property
    def false_alarm_interval(self) -> float:
        """The least mean number of samples between false alarms."""
        return self._compiled.false_alarm_interval

    @property
    def watermark_filter(self) -> Array:
        return self._compiled.watermark_filter

    @property
    def state_covariance(self) -> Array:
        """The paper's Σ_X: the stationary covariance of [x; x̂ - x]."""
        return self._compiled.state_covariance

    @property
    def cost(self) -> float:
        """The LQG cost E[xᵀ Q x + uᵀ R u] without the watermark."""
        return self._compiled.cost

    @property
    def cost_increase(self) -> float:
        """The share by which the watermark raises that cost: 0.05 is 5%."""
        return self._compiled.cost_increase

    @property
    def expected_delay(self) -> dict[str, float]:
        """For each sensor, the mean samples until a twin attack on it alone is called `spoofed`."""
        return self._compiled.expected_delay

    @property
    def replay_delay(self) -> dict[str, float]:
        """For each sensor, the mean samples until a replay of it alone raises `spoofed` or `unverified`."""
        return self._compiled.replay_delay

    @property
    def max_unverified(self) -> dict[str, float]:
        """For each sensor, the samples without a proof of life that raise `unverified`, or infinity."""
        return self._compiled.max_unverified

    @property
    def max_error(self) -> dict[str, float | None]:
        """For each sensor, the largest error that can last without an alarm.

        The other sensors are taken to be honest. It is `None` where nothing bounds the error.
        """
        return self._compiled.by_sensor(self._compiled.error_bound.alone)

    def start(
        self, key: KeyLike | None = None, nonce: bytes | str | None = None, *, test: str = DEFAULT
    ) -> Loop:
        """Begin a live run, with a fresh key and nonce unless they are given.

        Never give the same key and nonce twice: the watermark repeats, and a recording then passes.

        >>> loop = design.start()
        >>> u = loop.step([0.0, 0.0, 0.0])
        """
        return Loop(self, key, nonce, test)

    def watermark(self, key: KeyLike, nonce: bytes | str, count: int, start: int = 0) -> Array:
        """The watermark of a run, count×q, from sample `start` on. With a boost, it is the quiet one."""
        return self._compiled.stream(key, nonce).samples(start, count)

    def columns(self) -> dict[str, Any]:
        """A row for each sensor, with its delays in samples, and its `max_error` or infinity."""
        figures = ("expected_delay", "replay_delay", "max_unverified")
        delays = {name: list(getattr(self, name).values()) for name in figures}
        return {
            "sensor": list(self.outputs),
            **delays,
            "max_error": self._compiled.error_bound.alone.tolist(),
        }

    def _draw(self, sheet: "Sheet") -> None:
        from loopmark.design.preview import preview, sizing
        from loopmark.report.plots import models

        models.delays(sheet, self._compiled, sizing(self._compiled))
        models.watermarked(sheet, self._compiled.plant, preview(self._compiled))

    def __repr__(self) -> str:
        return f"<Design: {len(self.L)} states, inputs {list(self.inputs)}, outputs {list(self.outputs)}>"


def load(path: PathLike, **tables: Any) -> Design:
    """Compile a model file. Keyword tables replace keys of the file's.

    >>> design = loopmark.load("vehicle.toml", watermark={"cost_increase": 0.1})
    """
    return _wrap(compile_design(read_model(path, tables)))


def build(plant: Any, **tables: Any) -> Design:
    """Compile a model given in Python: each keyword is a table of the model file, as a dict.

    `plant` is such a dict too, or a python-control or SciPy system, or a dict with one as `system`.

    >>> design = loopmark.build(
    ...     {"dt": 0.1, "A": [[1, 1], [0, 1]], "B": [[0], [1]], "C": [[1, 0]]},
    ...     noise={"process": 0.01, "measurement": 0.01},
    ...     watermark={"covariance": 0.01},
    ... )
    """
    return _wrap(compile_design(build_model({"plant": plant_table(plant), **tables}, Path())))


def _wrap(compiled: CompiledDesign) -> Design:
    shown = {field.name: getattr(compiled, field.name) for field in fields(Design)[:-1]}
    return Design(**shown, _compiled=compiled)


def as_design(given: Design | PathLike) -> Design:
    if isinstance(given, Design):
        return given
    if not isinstance(given, str | os.PathLike):
        cure = "Give its .design." if hasattr(given, "design") else "`loopmark.build` makes one from arrays."
        raise LoopmarkError(
            f"A design or a model file's path is needed, not a {type(given).__name__}. {cure}"
        )
    return load(given)


def unwrap(design: Design | PathLike) -> CompiledDesign:
    return as_design(design)._compiled
