"""A running loop, as users hold it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from loopmark.arrays import named
from loopmark.errors import LoopmarkError
from loopmark.model.labels import like, sample_values
from loopmark.runtime.loop import LiveLoop
from loopmark.runtime.present import present_bound
from loopmark.watermark.keys import KeyLike

if TYPE_CHECKING:
    from loopmark.api.design import Design


class Loop(LiveLoop):
    """A running, watermarked loop. `Design.start` makes one; use it from one thread.

    After each `step`, `alarm` is the alarm that is on or `None`: the first of `spoofed`, `unverified`,
    `implausible`, `anomaly` and `changed`. `key` and `nonce` regenerate the run's watermark.
    """

    def __init__(self, design: "Design", key: KeyLike | None, nonce: bytes | str | None, test: str) -> None:
        super().__init__(design._compiled, key, nonce, test)
        self.design = design

    def trusted(self, y: Any) -> Any:
        """This sample's `y` for your own controller, with each distrusted sensor replaced by its estimate.

        Call it before `step`, which still takes the raw `y`. A number, a dict, a named tuple or a Series
        comes back as one, and anything else as an array. The estimate of an angle is in its sensor's range.

        >>> y = [0.0, 0.0, 0.0]
        >>> u = loop.step(y, command=-0.1 * loop.trusted(y)[:2])
        """
        names = self.design.outputs
        values = np.full(len(names), np.nan) if y is None else sample_values("y", y, names)
        values = self._recovery.as_readings(values) if self._recovery else values.copy()
        return values if type(y) is list else like(y, values, names)

    def challenge(self) -> None:
        """Ask every sensor for a fresh proof of life, and make the watermark loud until each has given one.

        The level starts to rise at the next step, as far as the cap on challenges allows. `verified` shows
        the answer. Without a `boost` in the model, the proofs come at their usual pace.
        """
        self._monitor.rule.requested = 1

    @property
    def level(self) -> float:
        """The size of the last step's watermark, from 1 up to the model's `boost`: a log's `e_level`."""
        return float(self._monitor.block.levels[0])

    @property
    def max_error(self) -> dict[str, float | None]:
        """The design's figures as they stand now. `accept` can widen them, and so can a distant set-point."""
        return self._design.by_sensor(present_bound(self._design, self._monitor))

    @property
    def distrusted(self) -> tuple[str, ...]:
        """The sensors that the loop is doing without. It is empty without a [recovery] table."""
        mask = self._recovery.state.distrusted if self._recovery else 0
        return named(mask, self.design.outputs) if mask else ()

    @property
    def suspected(self) -> tuple[str, ...]:
        """The sensors that are in use though they have not proved themselves since the alarm."""
        return self._recovery.suspected if self._recovery else ()

    @property
    def held(self) -> bool:
        """Whether the sensors in use keep the plant's uncertainty bounded, and within its safe limits."""
        return not (self._recovery and self._recovery.state.trust.lost)

    @property
    def steering(self) -> bool:
        """Whether `step` is steering to the safe target, in place of the command that it is given."""
        return self._controller.share > 0

    @property
    def uncertainty(self) -> dict[str, float]:
        """The standard deviation of the estimate of each true output."""
        if not self._recovery:
            raise LoopmarkError(
                "Only a loop that recovers keeps its uncertainty. Add [recovery] to the model."
            )
        return dict(zip(self.design.outputs, self._recovery.uncertainty.tolist(), strict=True))

    @property
    def time_left(self) -> float:
        """Samples until the estimate ±3σ reaches a safe limit.

        It is infinite while no sensor is distrusted. Working it out takes about a millisecond.
        """
        return self._recovery.time_left if self._recovery else math.inf
