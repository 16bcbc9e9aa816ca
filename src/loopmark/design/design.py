"""The compiled design: every coefficient that the step, the scan, the simulator and the C export run."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.cost import ClosedLoop
from loopmark.detection.detector import DEFAULT, Detector, baseline_detector, default_detector
from loopmark.detection.residuals.channel import Channel
from loopmark.detection.spoofed.test import SpoofedTest
from loopmark.detection.test import Options
from loopmark.errors import LoopmarkError
from loopmark.model.model import Model, Plant
from loopmark.threads import one_thread
from loopmark.watermark.keys import KeyLike, as_key, as_nonce
from loopmark.watermark.stream import Stream

if TYPE_CHECKING:
    from loopmark.runtime.loop import Loop


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A watermarked loop, ready to run. `loopmark.load` and `loopmark.build` make one.

        u = -K x̂ + e,    r = y - C x̂ - D u,    x̂⁺ = A x̂ + B u + L r

    With p states (disturbances last), q inputs and m outputs: `K` is q×p, or `None` for an external
    controller; `L` is p×m; `error_covariance` (Σ_Δ) is p×p; `residual_covariance` is m×m;
    `watermark_covariance` is q×q. `delay` is the paper's k′, and the watermark first shows in a
    sensor after `lag` samples. `notes` are things that a user should know about this design.
    """

    K: Array | None
    L: Array
    error_covariance: Array
    residual_covariance: Array
    watermark_covariance: Array
    delay: int
    lag: int
    notes: tuple[str, ...]
    _model: Model
    _feedback: Array  # K, or the stand-in for an external controller
    _closed_loop: ClosedLoop
    _kalman_error: Array
    _channels: tuple[Channel, ...]
    _echoes: tuple[Array, ...]
    _detectors: dict[tuple[str, Options], Detector] = field(default_factory=dict)

    @property
    def _plant(self) -> Plant:
        return self._model.plant

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._plant.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._plant.outputs

    @property
    def dt(self) -> float:
        return self._plant.dt

    @property
    def false_alarm_interval(self) -> float:
        """The least mean number of samples between false alarms."""
        return self._model.false_alarm_interval

    @cached_property
    def _watermark_root(self) -> Array:
        return factor(self.watermark_covariance)

    @cached_property
    def state_covariance(self) -> Array:
        """The paper's Σ_X: the stationary covariance of [x; x̂ - x]."""
        return self._closed_loop.covariance(self.watermark_covariance)

    @cached_property
    def cost(self) -> float:
        """The LQG cost E[xᵀ Q x + uᵀ R u] without the watermark."""
        return self._closed_loop.base_cost()

    @cached_property
    def cost_increase(self) -> float:
        """The share by which the watermark raises that cost: 0.05 is 5%."""
        added = float(np.sum(self._closed_loop.price() * self.watermark_covariance))
        return added / self.cost if self.cost > 0 else float("inf")

    @property
    def expected_delay(self) -> dict[str, float]:
        """For each sensor, the mean samples until a twin attack on it alone is called `spoofed`."""
        test = self._detector().tests[0]
        assert isinstance(test, SpoofedTest)
        delays = dict.fromkeys(self.outputs, float("inf"))
        for hypothesis in test.hypotheses:
            if len(sensors := self._channels[hypothesis.channel].sensors) == 1:
                name = self.outputs[sensors[0]]
                delays[name] = min(delays[name], hypothesis.delay)
        return delays

    def start(
        self, key: KeyLike | None = None, nonce: bytes | str | None = None, *, test: str = DEFAULT
    ) -> "Loop":
        """Begin a live run, with a fresh key and nonce unless they are given.

        Never give the same key and nonce twice: the watermark repeats, and a recording then passes.

        >>> loop = design.start()
        >>> u = loop.step([0.0, 0.0, 0.0])
        """
        from loopmark.runtime.loop import Loop  # it builds on this module

        return Loop(self, key, nonce, test)

    def watermark(self, key: KeyLike, nonce: bytes | str, count: int, start: int = 0) -> Array:
        """The watermark of a run, count×q, from sample `start` on."""
        return self._stream(key, nonce).samples(start, count)

    def _stream(self, key: KeyLike | None, nonce: bytes | str | None) -> Stream:
        if key is None or nonce is None:
            raise LoopmarkError(
                "A key regenerates the watermark only together with the run's nonce. Give both."
            )
        return Stream(as_key(key), as_nonce(nonce), self._watermark_root)

    def _optional_stream(self, key: KeyLike | None, nonce: bytes | str | None) -> Stream | None:
        return None if key is None and nonce is None else self._stream(key, nonce)

    def _detector(
        self, test: str = DEFAULT, window: int | None = None, alpha: float | None = None
    ) -> Detector:
        options, covariance = Options(window, alpha), self.watermark_covariance
        if (test, options) not in self._detectors:
            if test == DEFAULT and options != Options():
                raise LoopmarkError(
                    "The default test takes no window or alpha. They go with wishart and chi2."
                )
            with one_thread():
                self._detectors[test, options] = (
                    default_detector(self._model, covariance, self._channels, self._echoes)
                    if test == DEFAULT
                    else baseline_detector(
                        test, self._model, covariance, self._channels[0], self.lag, options
                    )
                )
        return self._detectors[test, options]

    def __repr__(self) -> str:
        return f"<Design: {len(self.L)} states, inputs {list(self.inputs)}, outputs {list(self.outputs)}>"
