"""Which channels a detector runs."""

from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.channel import Channel
from loopmark.detection.residuals.outliers import IMPOSSIBLE
from loopmark.model.model import Plant
from loopmark.watermark.shape import Watermark


@dataclass(frozen=True, eq=False)
class FilterBank:
    """The channels that a detector needs, and the row that each of their signals has in a block.

    Rows 0 to m - 1 are the joint channel's whitened residual. The whitened watermark and the row
    that says where it is known come last. With a boost they follow again, times the level over the boost.
    """

    plant: Plant
    watermark: Watermark
    channels: tuple[Channel, ...]
    actuators: tuple[tuple[int, ...], ...]  # for each channel, the gains that it tracks
    rank: int  # of the watermark; 0 where no test looks at it

    def row(self, channel: int, copy: int = 0) -> int:
        before = zip(self.channels[:channel], self.actuators, strict=False)
        rows = sum(len(earlier.sensors) * (1 + len(gains)) for earlier, gains in before)
        return rows + (copy and copy * len(self.channels[channel].sensors))

    def channel_of(self, sensor: int) -> int:
        """The sensor's own channel, or the joint one if it has none."""
        return next((c for c, channel in enumerate(self.channels) if channel.sensors == (sensor,)), 0)

    def sensor_row(self, sensor: int) -> int:
        """The row of its residual in that channel."""
        channel = self.channel_of(sensor)
        return self.row(channel) + self.channels[channel].sensors.index(sensor)

    @property
    def watermark_row(self) -> int:
        return self.row(len(self.channels))

    @property
    def scaled_row(self) -> int:
        return self.watermark_row + (self.rank + 1) * (self.watermark.boost > 1)

    @property
    def rows(self) -> int:
        return self.scaled_row + self.rank + 1

    def whitener(self) -> Array:
        """Takes the watermark's innovation to `rank` independent standard normals."""
        root = self.watermark.root
        pivots = (root != 0).argmax(axis=0)
        whiten = np.zeros(root.T.shape)
        whiten[:, pivots] = np.linalg.inv(root[pivots])
        return whiten[: self.rank]

    def input_limit(self) -> Array:
        """Beyond this an input is not a number that anyone applied."""
        effect = np.sqrt(self.channels[0].input_energy)
        return np.minimum(IMPOSSIBLE / np.maximum(effect, 1e-18), 1e30)
