"""Wiring the echo test: the filters that each hypothesis needs, and its fresh state."""

import math
from typing import Any

import numpy as np

from loopmark.arrays import Array, lyapunov, to_single
from loopmark.detection.evidence.echo.bets import start_bet
from loopmark.detection.evidence.echo.filters import FRAME, RUNS, Wiring, start_taps
from loopmark.detection.evidence.echo.hypotheses import Direction, Hypothesis
from loopmark.detection.evidence.echo.sums import Echo, EchoSum, tangents
from loopmark.detection.residuals.filter_bank import FilterBank

_ROUGHNESS = 0.025  # of a filter's energy that may be lost to make it quicker. The delay grows about as much


def log_threshold(interval: float) -> float:
    """The h at which a hypothesis is falsely accepted at most once in `interval` samples.

    A Shiryaev-Roberts sum grows by at most 1 a sample on average. Each new acceptance takes it from
    e^(h/2) to e^h, so h solves e^h - e^(h/2) = interval.
    """
    return 2 * math.log(0.5 + math.sqrt(0.25 + interval))


class EchoTest:
    def __init__(self, bank: FilterBank, hypotheses: tuple[Hypothesis, ...], tolerance: float) -> None:
        self.bank, self.hypotheses, self.tolerance = bank, hypotheses, tolerance
        self.wiring = Wiring()
        self._reach = {c: _reach(bank, c) for c in {hypothesis.channel for hypothesis in hypotheses}}
        self.lines = [[self._wire(h, direction) for direction in h.directions] for h in hypotheses]
        horizons = sorted({hypothesis.horizon for hypothesis in hypotheses})
        self.known_lines = {age: self._wire_known(age) for age in horizons}

    def _wire_known(self, age: int) -> int:
        """With a boost, the level's line follows it."""
        bank, unit = self.bank, np.ones((1, 1))
        line = self.wiring.add_line((bank.watermark_row + bank.rank, age, unit))
        if bank.watermark.boost > 1:
            self.wiring.add_line((bank.scaled_row + bank.rank, age, unit))
        return line

    def _wire(self, hypothesis: Hypothesis, direction: Direction) -> int:
        bank, wiring, channel = self.bank, self.wiring, hypothesis.channel
        weights, past = (
            to_single(coarsened(_pruned(table))) for table in (direction.on_residual, direction.on_watermark)
        )
        line = wiring.add_line(
            (bank.watermark_row, hypothesis.horizon, to_single(_pruned(direction.axis[None])))
        )
        wiring.add_line((bank.row(channel), 0, weights), (bank.scaled_row, hypothesis.horizon + 1, past))
        for copy, felt in enumerate(self._reach[channel], start=1):
            wiring.add_line((bank.row(channel, copy), 0, weights * felt))
        return line

    def start(self) -> Echo:
        sums, subjects = list(map(self._start_sum, self.hypotheses, self.lines)), len(self.bank.plant.C) + 1
        return Echo(
            taps=start_taps(self.wiring, self.bank.rows),
            hypotheses=len(sums),
            sums=sums,
            tangents=tangents(),
            subjects=subjects,
            peaks=np.zeros(subjects),
            robust_peaks=np.zeros(subjects),
        )

    def _start_sum(self, hypothesis: Hypothesis, lines: list[int]) -> EchoSum:
        bank, known = self.bank, self.known_lines[hypothesis.horizon]
        gains, sensors = len(bank.actuators[hypothesis.channel]), bank.channels[hypothesis.channel].sensors
        pairs = zip(hypothesis.directions, lines, strict=True)
        return EchoSum(
            subject=sensors[0] if len(sensors) == 1 else len(bank.plant.C),
            gains=gains,
            directions=len(lines),
            bets=[start_bet(hypothesis, *pair, known, self.tolerance, bank.watermark) for pair in pairs],
            threshold=hypothesis.threshold,
            scale=1 / hypothesis.threshold,
            information=hypothesis.information,
            idle=min(-math.log(min(max(hypothesis.information, 1e-30), 1.0)), hypothesis.threshold),
            robust=not hypothesis.fragile,
            log_evidence=np.zeros(1 + gains),
            steps=np.zeros((1 + gains, FRAME)),
        )


def coarsened(weights: Array) -> Array:
    """A narrow band needs few taps. So each column's are made equal in the longest runs that lose little."""
    weights = np.pad(weights, ((-len(weights) % RUNS[0], 0), (0, 0)))
    result = weights
    for run in sorted(RUNS):
        coarse = weights.reshape(-1, run, weights.shape[1]).mean(axis=1).repeat(run, axis=0)
        smooth = np.sum((weights - coarse) ** 2, axis=0) <= _ROUGHNESS * np.sum(weights**2, axis=0)
        result = np.where(smooth, coarse, result)
    return result


def _pruned(weights: Array) -> Array:
    """Round-off between parts of a plant that are not coupled would cost whole filters."""
    return np.where(np.abs(weights) > 1e-9 * np.abs(weights).max(initial=0.0), weights, 0.0)


def _reach(bank: FilterBank, channel: int) -> list[Any]:
    """For each actuator that a channel tracks, which of the channel's residuals it reaches at all."""
    A, B, C, D = bank.channels[channel].response()
    tracked = bank.actuators[channel]
    if len(C) == 1:  # one equation then serves every actuator
        whole = np.diag(B.T @ lyapunov(A.T, C.T @ C) @ B + D.T @ D)
        return [whole[[j]] > 0 for j in tracked]
    energies = [np.diag(C @ lyapunov(A, np.outer(B[:, j], B[:, j])) @ C.T) + D[:, j] ** 2 for j in tracked]
    return [energy > 1e-20 * energy.max() for energy in energies]
