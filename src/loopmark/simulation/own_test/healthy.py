"""What a calibration keeps of the scores of healthy runs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from loopmark.arrays import Array
from loopmark.simulation.own_test.episodes import onsets


@dataclass(frozen=True, eq=False)
class HealthyScores:
    # For each range of thresholds that gives an episode (see `onsets`): its ends, and its run.
    lows: Array
    highs: Array
    owners: Array
    some: Array  # every so many of the scores
    # For each run: its index, its length, its highest score, and how far through the run that came.
    indices: Array
    lengths: Array
    maxima: Array
    places: Array

    @classmethod
    def of_run(cls, scores: Array, index: int = 0, stride: int = 1) -> "HealthyScores":
        scores = np.fmax(scores, -np.inf)  # a NaN cannot fire
        (lows, highs), top = onsets(scores), int(scores.argmax())
        run = np.array([[index], [len(scores)], [scores[top]], [top / len(scores)]])
        return cls(
            lows, highs, np.full(len(lows), float(index)), scores[index % stride :: stride].copy(), *run
        )

    @classmethod
    def joined(cls, parts: Sequence["HealthyScores"]) -> "HealthyScores":
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    @property
    def samples(self) -> int:
        return int(self.lengths.sum())

    def level(self, episodes: float) -> float:
        """The lowest threshold that gives at most so many episodes, and above which none gives more.

        It is sought from above, because a very low threshold also gives few: one that never ends.
        """
        if episodes < 0:
            return np.inf
        lows, highs = np.sort(self.lows), np.sort(self.highs)
        just_under = np.searchsorted(lows, highs) - np.searchsorted(highs, highs)
        return float(highs[just_under > episodes].max(initial=-np.inf))

    def episodes(self, threshold: float) -> Array:
        """How many that threshold gives, in each run that has any."""
        owners = self.owners[(self.lows <= threshold) & (threshold < self.highs)]
        return np.unique(owners, return_counts=True)[1].astype(float)

    def pruned(self, episodes: float) -> "HealthyScores":
        """Without the ranges that cannot matter to a `level` of up to so many, whatever runs are added."""
        kept = self.highs >= self.level(episodes)
        return replace(self, lows=self.lows[kept], highs=self.highs[kept], owners=self.owners[kept])
