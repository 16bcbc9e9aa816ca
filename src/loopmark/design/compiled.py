"""The compiled design: every coefficient that the step, the scan, the simulator and the C export run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loopmark.arrays import Array
from loopmark.design.cost import ClosedLoop
from loopmark.design.delays import replay_delays, twin_delays
from loopmark.design.effect import Effect, known_motion
from loopmark.design.error_bound import ErrorBound, error_bound
from loopmark.design.gains import kalman_predictor
from loopmark.design.recovery.fallback import Fallback
from loopmark.detection.detector import DEFAULT, Detector, baseline_detector, default_detector, retimed
from loopmark.detection.evidence.life.test import LifeTest
from loopmark.detection.residuals.channel import Channel, whole_channel
from loopmark.detection.test import Options
from loopmark.errors import LoopmarkError
from loopmark.model.loads import with_bounded_loads
from loopmark.model.model import Model, Plant, Rehearsed
from loopmark.model.riccati import Predictor
from loopmark.threads import one_thread
from loopmark.watermark.keys import KeyLike, as_key, as_nonce
from loopmark.watermark.shape import Watermark
from loopmark.watermark.stream import Stream


@dataclass(frozen=True, eq=False, repr=False)
class CompiledDesign:
    """What the drivers run. Its fields are theirs to read; `loopmark.Design` documents the public ones."""

    K: Array | None
    L: Array
    error_covariance: Array
    residual_covariance: Array
    watermark: Watermark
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

    @property
    def watermark_covariance(self) -> Array:
        return self.watermark.covariance

    @property
    def watermark_filter(self) -> Array:
        return self.watermark.filter

    @cached_property
    def effect(self) -> Effect | None:
        """`None` under an external controller that the model does not describe."""
        motion = known_motion(self.closed_loop)
        return motion.effect(self.watermark) if motion else None

    @cached_property
    def state_covariance(self) -> Array:
        return self.closed_loop.covariance(self.watermark.at_level(self.watermark.mean_power**0.5))

    @cached_property
    def cost(self) -> float:
        return self.closed_loop.base_cost()

    @cached_property
    def cost_increase(self) -> float:
        added = float(np.sum(self.closed_loop.price(self.watermark) * self.watermark.drive))
        return self.watermark.mean_power * added / self.cost if self.cost > 0 else float("inf")

    @property
    def expected_delay(self) -> dict[str, float]:
        return dict(
            zip(self.outputs, (self._delay_factors * twin_delays(self.detector())).tolist(), strict=True)
        )

    @property
    def replay_delay(self) -> dict[str, float]:
        return dict(zip(self.outputs, self._replay_delays[:, 0].tolist(), strict=True))

    @property
    def saturated_replay_delay(self) -> dict[str, float]:
        """The same once it has wound the controller up to a limit, where half the watermark passes."""
        return dict(zip(self.outputs, self._replay_delays[:, 1].tolist(), strict=True))

    @cached_property
    def _replay_delays(self) -> Array:
        controller, passed = self.controller(stand_in=False), np.array([1.0, 0.5])
        with one_thread():
            predicted = replay_delays(self.detector(), controller, self.kalman, passed)
        # A rehearsal's replays may have saturated, so its factor is not put on top of that.
        return np.maximum(predicted, self._delay_factors[:, None] * predicted[:, :1])

    @property
    def _delay_factors(self) -> Array:
        return np.array([self.model.delay_factor(i) for i in range(len(self.outputs))])

    def resized(self, scale: float) -> "CompiledDesign":
        """With a watermark of the same shape that is so many times as large."""
        return replace(
            self, watermark=replace(self.watermark, covariance=scale**2 * self.watermark_covariance)
        )

    def retimed(self, rehearsed: Rehearsed) -> "CompiledDesign":
        """With the times that a rehearsal measured. It is much quicker than compiling that model anew."""
        if all(factor == 1 for factor in (*rehearsed.proof_factor, *rehearsed.delay_factor)):
            return self
        other = replace(self, model=replace(self.model, rehearsed=rehearsed))
        other._detectors[DEFAULT, Options()] = retimed(self.detector(), other.model)
        return other

    def controller(self, stand_in: bool) -> Array:
        """[A B; C D] from the outputs and the watermark to the commands.

        One that the model does not describe is the `stand_in`, or else does nothing.
        """
        plant, K, L, own = self.plant, self.feedback, self.L, self.model.own_controller
        m, q = plant.D.shape
        if self.K is None and own is not None and self.effect:
            return np.pad(own, ((0, 0), (0, q)))
        if self.K is None and not stand_in:
            return np.zeros((q, m + q))
        fed = plant.B - L @ plant.D
        told = fed * (self.K is not None)
        return np.block([[plant.A - L @ plant.C - fed @ K, L, told], [-K, np.zeros((q, m + q))]])

    def slowest(self, sensors: Sequence[int]) -> float:
        """The longest predicted delay for those sensors, twin or replay."""
        return max(
            delays[self.outputs[i]] for delays in (self.expected_delay, self.replay_delay) for i in sensors
        )

    @property
    def life(self) -> LifeTest:
        life = self.detector().life
        assert life is not None
        return life

    @cached_property
    def fallback(self) -> Fallback:
        model, plant, kalman = self.model, self.plant, self.kalman
        needed: frozenset[int] = frozenset()
        if plant.loads:
            needed = frozenset(np.flatnonzero(np.isinf(self.error_bound.alone)).tolist())
            plant = with_bounded_loads(plant)
            model, kalman = replace(model, plant=plant), kalman_predictor(plant)
        floor = np.abs(np.sum(plant.C @ kalman.error_covariance * plant.C, axis=1))
        return Fallback(model, self.feedback, self.life, *whole_channel(plant, kalman), floor, needed)

    @cached_property
    def error_bound(self) -> ErrorBound:
        with one_thread():
            return error_bound(self.model, self.detector())

    def by_sensor(self, bounds: Array) -> dict[str, float | None]:
        """With `None` where there is no bound."""
        return {
            name: x if x < np.inf else None for name, x in zip(self.outputs, bounds.tolist(), strict=True)
        }

    @property
    def max_unverified(self) -> dict[str, float]:
        return {name: self.life.limit(i) for i, name in enumerate(self.outputs)}

    def stream(self, key: KeyLike | None, nonce: bytes | str | None) -> Stream:
        if key is None or nonce is None:
            raise LoopmarkError(
                "A key regenerates the watermark only together with the run's nonce. Give both."
            )
        return Stream(as_key(key), as_nonce(nonce), self.watermark)

    def optional_stream(self, key: KeyLike | None, nonce: bytes | str | None) -> Stream | None:
        return None if key is None and nonce is None else self.stream(key, nonce)

    def detector(
        self, test: str = DEFAULT, window: int | None = None, alpha: float | None = None
    ) -> Detector:
        options = Options(window, alpha)
        if (test, options) not in self._detectors:
            if test == DEFAULT and options != Options():
                raise LoopmarkError(
                    "The default test takes no window or alpha. They go with wishart and chi2."
                )
            with one_thread():
                self._detectors[test, options] = (
                    default_detector(
                        self.model,
                        self.watermark,
                        self.channels,
                        self.echoes,
                        (self.kalman, self.feedback, self.L),
                    )
                    if test == DEFAULT
                    else baseline_detector(
                        test, self.model, self.watermark, self.channels[0], self.lag, options
                    )
                )
        return self._detectors[test, options]
