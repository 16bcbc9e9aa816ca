"""What every test is: thresholds fixed in advance, a state, and a kernel that judges a block."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, get_args

from loopmark.detection.residuals.block import Block, Scores
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.native.struct import Struct

Kind = Literal["spoofed", "unverified", "implausible", "anomaly", "changed"]
KINDS: tuple[Kind, ...] = get_args(Kind)  # the most urgent first
Judge = Callable[[Any, Block, Scores, int], None]


class Test(ABC):
    kind: ClassVar[Kind] = "anomaly"
    release: float = 1.0  # an alarm stays on while the score is above this
    hold: int = 20  # firings closer together than this are one episode
    least_samples: int = 1  # before it can say anything

    @abstractmethod
    def start(self) -> Struct:
        """A fresh state."""

    @property
    @abstractmethod
    def judge(self) -> Judge:
        """The kernel (state, block, scores, count) that judges the block's first `count` samples."""


@dataclass(frozen=True)
class Options:
    """A user's settings for a baseline. `None` takes the test's default."""

    window: int | None = None
    alpha: float | None = None


class Baseline(Test):
    """A test that `--test` offers beside the default. Each file in `baselines/` defines one."""

    needs_watermark: ClassVar[bool] = False
    threshold: float

    @abstractmethod
    def __init__(self, bank: FilterBank, lag: int, interval: float, options: Options) -> None:
        """Tune the test to one false alarm in `interval` samples. The watermark first shows at `lag`."""
