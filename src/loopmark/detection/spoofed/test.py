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
from loopmark.detection.residuals.block import (
    DIFFERS,
    LOST,
    OVERDUE,
    SLUMPED,
    STANDING,
    Block,
    Verdicts,
    every_sensor,
)
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.spoofed.bets import Account, accumulate, restake, settle, start_bet, tangents
from loopmark.detection.spoofed.fir import FRAME, Taps, Wiring, filter_rows, start_taps
from loopmark.detection.spoofed.hypotheses import Direction, Hypothesis
from loopmark.detection.test import Judge, Test
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.simd import fill
from loopmark.native.struct import Floats, Struct

RELEASE = 0.5  # an account's alarm ends when its statistic falls below this share of its threshold
CEILING = 1.5  # and the statistic is held below this, so that it falls soon after an attack ends
FAINT = 0.003  # with less information than this an alarm would outlast its cause by ages, so it leaks
OUTCLASSED = 4.0  # when an account sees an attack end, those with this much less information start afresh
DOUBT = 100  # usual lags of a proof for which a mistaken account needs confirming. A coarse sensor renews it
BRIEF = 4  # an alarm for a sudden loss of gain lasts this many times less than the usual lag of a proof
ALARMING = 1.001  # the least score while an alarm is on


def log_threshold(interval: float) -> float:
    """The h at which an account's alarms begin at most once in `interval` samples.

    A Shiryaev-Roberts sum grows by at most 1 a sample on average. Each new alarm takes it from
    e^(h/2) to e^h, so h solves e^h - e^(h/2) = interval.
    """
    return 2 * math.log(0.5 + math.sqrt(0.25 + interval))


class Betting(Struct):
    taps: Taps
    hypotheses: int
    accounts: list[Account]
    tangents: Floats
    alarms: int = 0  # accounts whose alarm is on
    answered: int = 0  # a mask of the sensors whose present trouble has raised an alarm
    phase: int = 0  # samples into the frame


class SpoofedTest(Test):
    kind = "spoofed"

    def __init__(
        self, bank: FilterBank, hypotheses: tuple[Hypothesis, ...], tolerance: float, lags: Sequence[float]
    ) -> None:
        """`lags` are the usual ages of each sensor's proof of life."""
        self._lags = lags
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
            lags = [self._lags[i] for i in sensors if self._lags[i] < math.inf]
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


def keep_alarms(state: Any) -> None:
    """Let the alarms that are on count for now, though no proof of life has had the time to confirm them."""
    for account in state.accounts:
        account.raised, account.grace = (1, account.patience) if account.alarm else (0, 0)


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


@kernel
def bet(state: Betting, block: Block, verdicts: Verdicts, count: int) -> None:
    accounts, done = state.accounts, 0
    while done < count:
        length = min(count - done, FRAME - state.phase)
        filter_rows(state.taps, block.rows + done, length)
        for h in range(state.hypotheses):
            settle(accounts[h], state.taps.out, length)
        for t in range(length):
            score = 0.0
            if block.unmarked[done + t]:  # with nothing to bet on, the evidence stands still
                _give_verdict(state, block, verdicts, done + t)
                continue
            for h in range(state.hypotheses):
                score = max(score, accumulate(accounts[h], state.tangents, t))
            verdicts.score[done + t] = score
            if score > 1.0 or state.alarms:
                _hold_alarms(state)
                _confirm(state, block, done + t)
                _give_verdict(state, block, verdicts, done + t)
        done += length
        state.phase = (state.phase + length) % FRAME
        if state.phase == 0:
            standing = block.standing + STANDING * (done - 1)
            state.answered &= standing[LOST] | standing[DIFFERS] | standing[SLUMPED]
            for h in range(state.hypotheses):
                accounts[h].doubted -= accounts[h].doubted > 0
                for d in range(accounts[h].directions):
                    restake(accounts[h].bets[d])


@helper
def _hold_alarms(state: Betting) -> None:
    """Begin and end each account's alarm. All that this does to a plane is to lower it."""
    for h in range(state.hypotheses):
        account = state.accounts[h]
        if account.worst > account.threshold:
            account.alarm = max(account.alarm, 1)
        if not account.alarm:
            continue
        leak = 2.0 * max(FAINT - account.information, 0.0)
        account.plane[0] -= leak
        account.worst -= leak
        if account.worst > CEILING * account.threshold:
            for j in range(account.gains + 1):
                account.plane[j] *= CEILING * account.threshold / account.worst
            account.worst, account.alarm = CEILING * account.threshold, 2
        elif account.worst < RELEASE * account.threshold:
            for other in range(state.hypotheses if account.alarm == 2 else 0):
                if OUTCLASSED * state.accounts[other].information < account.information:
                    _clear(state.accounts[other])
            account.alarm = 0
            if not account.confirmed:
                account.doubted = DOUBT * account.lag // FRAME


@helper
def _confirm(state: Betting, block: Block, t: int) -> None:
    """Decide which accounts' alarms count. One that stops counting must climb from nothing again."""
    standing = block.standing + STANDING * t
    for h in range(state.hypotheses):
        account = state.accounts[h]
        sensors = 1 << account.sensor if account.sensor >= 0 else every_sensor(block)
        lost = standing[LOST] & sensors != 0
        if account.raised > account.patience and not lost and not standing[OVERDUE] & sensors:
            account.doubted = DOUBT * account.lag // FRAME
        doubtful = account.fragile or account.doubted or standing[DIFFERS] & sensors
        account.grace = account.grace - 1 if account.grace and account.alarm and not lost else 0
        if account.alarm and standing[SLUMPED] & sensors & ~state.answered:
            account.grace = account.lag // BRIEF
        account.confirmed = account.alarm and (account.confirmed or lost)
        if account.alarm and (lost or not doubtful or account.grace):
            account.raised += 1
            state.answered |= sensors
            continue
        if account.alarm and account.raised:
            _clear(account)
        account.raised = 0


@inline
def _clear(account: Account) -> None:
    fill(account.plane, 0.0, account.gains + 1)
    account.worst, account.alarm = 0.0, 0


@helper
def _give_verdict(state: Betting, block: Block, verdicts: Verdicts, t: int) -> None:
    named, suspect, best, score = 0, every_sensor(block), -math.inf, 0.0
    state.alarms = 0
    for h in range(state.hypotheses):
        account = state.accounts[h]
        state.alarms += account.alarm > 0
        ratio = account.worst / account.threshold
        score = max(score, max(ratio, ALARMING) if account.raised else min(ratio, 1.0))
        if account.sensor >= 0:
            named |= (account.raised > 0) << account.sensor
            # A faint account idles high, so evidence counts from where it idles.
            evidence = account.worst - account.idle
            if evidence > best:
                suspect, best = 1 << account.sensor, evidence
    verdicts.score[t], verdicts.named[t], verdicts.suspect[t] = score, named, suspect
