"""The watermark test as it runs: its accounts' sums, their alarms, and which of those count."""

import math

from loopmark.detection.residuals.block import (
    DIFFERS,
    LOST,
    OVERDUE,
    SLUMPED,
    STANDING,
    Block,
    Scores,
    every_sensor,
)
from loopmark.detection.evidence.echo.bets import Account, accumulate, restake, settle
from loopmark.detection.evidence.echo.filters import FRAME, Taps, filter_rows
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


class Betting(Struct):
    taps: Taps
    hypotheses: int
    accounts: list[Account]
    tangents: Floats
    alarms: int = 0  # accounts whose alarm is on
    answered: int = 0  # a mask of the sensors whose present trouble has raised an alarm
    phase: int = 0  # samples into the frame


@kernel
def bet(state: Betting, block: Block, scores: Scores, count: int) -> None:
    accounts, done = state.accounts, 0
    while done < count:
        length = min(count - done, FRAME - state.phase)
        lines = filter_rows(state.taps, block.rows + done, length)
        for h in range(state.hypotheses):
            settle(accounts[h], lines, length)
        for t in range(length):
            score = 0.0
            if block.unmarked[done + t]:  # with nothing to bet on, the evidence stands still
                _give_verdict(state, block, scores, done + t)
                continue
            for h in range(state.hypotheses):
                score = max(score, accumulate(accounts[h], state.tangents, t))
            scores.score[done + t] = score
            if score > 1.0 or state.alarms:
                _hold_alarms(state)
                _confirm(state, block, done + t)
                _give_verdict(state, block, scores, done + t)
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
def _give_verdict(state: Betting, block: Block, scores: Scores, t: int) -> None:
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
    scores.score[t], scores.named[t], scores.suspect[t] = score, named, suspect
