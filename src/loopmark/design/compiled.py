"""The compiled design: every coefficient that the step, the scan, the simulator and the C export run."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.cost import ClosedLoop
from loopmark.detection.detector import DEFAULT, Detector, baseline_detector, default_detector
from loopmark.detection.life.bets import time_to_lose
from loopmark.detection.life.test import LifeTest
from loopmark.detection.residuals.channel import Channel
from loopmark.detection.spoofed.test import SpoofedTest
from loopmark.detection.test import Options
from loopmark.errors import LoopmarkError
from loopmark.model.model import Model, Plant
from loopmark.model.riccati import Predictor
from loopmark.threads import one_thread
from loopmark.watermark.keys import KeyLike, as_key, as_nonce
from loopmark.watermark.stream import Stream


@dataclass(frozen=True, eq=False, repr=False)
class CompiledDesign:
    """What the drivers run. Its fields are theirs to read; `loopmark.Design` documents the public ones."""

    K: Array | None
    L: Array
    error_covariance: Array
    residual_covariance: Array
    watermark_covariance: Array
    delay: int
    lag: int
    notes: tuple[str, ...]
    model: Model
    feedback: Array  # K, or the stand-in for an external controller
    closed_loop: ClosedLoop
    kalman: Predictor
    channels: tuple[Channel, ...]
    echoes: tuple[Array, ...]
    _detectors: dict[tuple[str, Options], Detector] = field(default_factory=dict, init=False)

    @property
    def plant(self) -> Plant:
        return self.model.plant

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.plant.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.plant.outputs

    @property
    def dt(self) -> float:
        return self.plant.dt

    @property
    def false_alarm_interval(self) -> float:
        return self.model.false_alarm_interval

    @cached_property
    def watermark_root(self) -> Array:
        return factor(self.watermark_covariance)

    @cached_property
    def state_covariance(self) -> Array:
        return self.closed_loop.covariance(self.watermark_covariance)

    @cached_property
    def cost(self) -> float:
        return self.closed_loop.base_cost()

    @cached_property
    def cost_increase(self) -> float:
        added = float(np.sum(self.closed_loop.price() * self.watermark_covariance))
        return added / self.cost if self.cost > 0 else float("inf")

    @property
    def expected_delay(self) -> dict[str, float]:
        test = self.detector().tests[0]
        assert isinstance(test, SpoofedTest)
        delays = dict.fromkeys(self.outputs, float("inf"))
        for hypothesis in test.hypotheses:
            if len(sensors := self.channels[hypothesis.channel].sensors) == 1:
                name = self.outputs[sensors[0]]
                guess = self.life.guesses.get(sensors[0]) if hypothesis.fragile else None
                confirmed = time_to_lose(guess, self.false_alarm_interval) if guess else 0.0
                delays[name] = min(delays[name], max(hypothesis.delay, confirmed))
        return delays

    @property
    def life(self) -> LifeTest:
        life = self.detector().life
        assert life is not None
        return life

    @property
    def max_unverified(self) -> dict[str, float]:
        return {name: self.life.limit(i) for i, name in enumerate(self.outputs)}

    def stream(self, key: KeyLike | None, nonce: bytes | str | None) -> Stream:
        if key is None or nonce is None:
            raise LoopmarkError(
                "A key regenerates the watermark only together with the run's nonce. Give both."
            )
        return Stream(as_key(key), as_nonce(nonce), self.watermark_root)

    def optional_stream(self, key: KeyLike | None, nonce: bytes | str | None) -> Stream | None:
        return None if key is None and nonce is None else self.stream(key, nonce)

    def detector(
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
                    default_detector(
                        self.model,
                        covariance,
                        self.channels,
                        self.echoes,
                        (self.kalman, self.feedback, self.L),
                    )
                    if test == DEFAULT
                    else baseline_detector(test, self.model, covariance, self.channels[0], self.lag, options)
                )
        return self._detectors[test, options]
