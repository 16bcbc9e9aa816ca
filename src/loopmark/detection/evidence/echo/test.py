"""The watermark test: bets on the secret watermark that only forged sensors let us win.

If the actuator gains are 1 + δ, then w + Σ δ_j s_j is independent of the whole watermark, where s_j
is the sensitivity that the predictor tracks. So for the true δ each bet has conditional mean 1 and
their Shiryaev-Roberts sum R(δ) keeps its false-alarm bound. δ is unknown, so the test carries a plane
under log R, and raises an alarm only when the plane's lowest corner is over the threshold.
Where the plant may simply have changed, proof of life must confirm that alarm. docs/method.md gives
the proof.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array, lyapunov, to_single
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.evidence.echo.bets import Account, start_bet, tangents
from loopmark.detection.evidence.echo.filters import FRAME, Wiring, start_taps
from loopmark.detection.evidence.echo.hypotheses import Direction, Hypothesis
from loopmark.detection.evidence.echo.sums import Betting, bet
from loopmark.detection.test import Judge, Test


def log_threshold(interval: float) -> float:
    """The h at which an account's alarms begin at most once in `interval` samples.

    A Shiryaev-Roberts sum grows by at most 1 a sample on average. Each new alarm takes it from
    e^(h/2) to e^h, so h solves e^h - e^(h/2) = interval.
    """
    return 2 * math.log(0.5 + math.sqrt(0.25 + interval))


class SpoofedTest(Test):
    kind = "spoofed"

    def __init__(
        self, bank: FilterBank, hypotheses: tuple[Hypothesis, ...], tolerance: float, lags: Sequence[float]
    ) -> None:
        """`lags` are the usual ages of each sensor's proof of life."""
        self.lags = lags
        self.bank, self.hypotheses, self.tolerance = bank, hypotheses, tolerance
        self.least_samples = 1 + min(hypothesis.horizon for hypothesis in hypotheses)
        self.wiring = Wiring()
        self._reach = {c: _reach(bank, c) for c in {hypothesis.channel for hypothesis in hypotheses}}
        self.lines = [[self._wire(h, direction) for direction in h.directions] for h in hypotheses]
        known = bank.watermark_row + bank.rank
        horizons = sorted({hypothesis.horizon for hypothesis in hypotheses})
        self.known_lines = {age: self.wiring.add_line((known, age, np.ones((1, 1)))) for age in horizons}

    def _wire(self, hypothesis: Hypothesis, direction: Direction) -> int:
        bank, wiring, channel = self.bank, self.wiring, hypothesis.channel
        weights, past = (
            to_single(_pruned(table)) for table in (direction.on_residual, direction.on_watermark)
        )
        line = wiring.add_line(
            (bank.watermark_row, hypothesis.horizon, to_single(_pruned(direction.axis[None])))
        )
        wiring.add_line((bank.row(channel), 0, weights), (bank.watermark_row, hypothesis.horizon + 1, past))
        for copy, felt in enumerate(self._reach[channel], start=1):
            wiring.add_line((bank.row(channel, copy), 0, weights * felt))
        return line

    def start(self) -> Betting:
        accounts = []
        for hypothesis, lines in zip(self.hypotheses, self.lines, strict=True):
            gains = len(self.bank.actuators[hypothesis.channel])
            sensors = self.bank.channels[hypothesis.channel].sensors
            lags = [self.lags[i] for i in sensors if self.lags[i] < math.inf]
            accounts.append(
                Account(
                    sensor=sensors[0] if len(sensors) == 1 else -1,
                    gains=gains,
                    tolerance=self.tolerance,
                    directions=len(lines),
                    bets=[
                        start_bet(hypothesis, *pair, self.bank.watermark.narrowness)
                        for pair in zip(hypothesis.directions, lines, strict=True)
                    ],
                    known_line=self.known_lines[hypothesis.horizon],
                    threshold=hypothesis.threshold,
                    scale=1 / hypothesis.threshold,
                    information=hypothesis.information,
                    idle=min(-math.log(min(max(hypothesis.information, 1e-30), 1.0)), hypothesis.threshold),
                    fragile=hypothesis.fragile and bool(lags),
                    patience=2 * int(max(lags)) if lags else 2**62,
                    lag=int(min(lags, default=0)),
                    plane=np.zeros(1 + gains),
                    steps=np.zeros((1 + gains, FRAME)),
                )
            )
        return Betting(
            taps=start_taps(self.wiring, self.bank.rows),
            hypotheses=len(accounts),
            accounts=accounts,
            tangents=tangents(),
        )

    @property
    def judge(self) -> Judge:
        return bet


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
