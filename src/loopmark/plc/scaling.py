"""Between a tag's own units, such as counts, and those of the model, the log and the limit."""

import math
from dataclasses import dataclass
from typing import Any

from loopmark.errors import LoopmarkError


@dataclass(frozen=True)
class Scale:
    """The straight line on which `tag_low` is `low` and `tag_high` is `high`."""

    tag_low: float = 0.0
    tag_high: float = 1.0
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def parse(cls, signal: str, given: Any) -> "Scale":
        if isinstance(given, list) and len(given) == 4 and all(type(x) in (int, float) for x in given):
            scale = cls(*map(float, given))
            if scale.tag_low != scale.tag_high and 1e-30 < abs(scale.gain) < 1e30:
                return scale
        raise LoopmarkError(
            f"The scale of {signal} must be four numbers: two different values of its tag, and then the two "
            f"that they stand for, as in --scale {signal}=0,27648,0,100."
        )

    @property
    def gain(self) -> float:
        return (self.high - self.low) / (self.tag_high - self.tag_low)

    def of_difference(self) -> "Scale":
        """A bias is added to a signal, so only the slope applies to it, and 0 stays 0."""
        return Scale(0.0, self.tag_high - self.tag_low, 0.0, self.high - self.low)

    def from_tag(self, value: float) -> float:
        """Exact at both ends, where a command may rest against its stop."""
        if not math.isfinite(value):
            return value * self.gain
        share = (value - self.tag_low) / (self.tag_high - self.tag_low)
        return self.low * (1 - share) + self.high * share


UNSCALED = Scale()
