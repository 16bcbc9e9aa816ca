"""Both proofs hold when a forger steers the level, and would not if a bet knew a later one."""

import numpy as np
import pytest
from support.challenged import NOISE, design
from support.keys import KEY
from support.statistics import poisson_limit

import loopmark
from loopmark import Attack
from loopmark.api.design import unwrap
from loopmark.runtime.monitor import Monitor

SAMPLES, RUNS, RISK = 8000, 12, 1e-4
TIME = np.arange(SAMPLES)
# A residual of one sign makes the doubt, and so the level, follow the watermark's recent sign.
FORGERIES = {
    "an offset": np.full(SAMPLES, 10 * NOISE),
    "a ramp": 0.05 * TIME,
    "a sawtooth": 0.05 * (TIME % 300),
    "a square wave": 5 * NOISE * np.sign(np.sin(TIME / 40)),
    "a sine in the watermark's band": 3 * NOISE * np.sin(0.4 * TIME),
    "bursts": np.random.default_rng(0).normal(0, NOISE, SAMPLES) * (1 + 20 * (TIME % 200 < 20)),
}


def steer(model, forgery, seed):
    """The loop, and columns of its watermark and level."""
    loop, rows = model.start(KEY, seed.to_bytes(12, "little")), []
    for y in forgery[:, None]:
        loop.step(y, command=[0.0])
        rows.append((loop.watermark[0], loop.level))
    return loop, *np.transpose(rows)


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("name", FORGERIES)
def test_a_forger_who_steers_the_level_wins_no_more_than_chance(name, shaped):
    """By Ville's inequality, the wealth since the start ever reaches 1 / RISK with a chance of RISK."""
    model, proved = design(shaped=shaped, forgery_risk=RISK**2), 0
    for seed in range(RUNS // 4):
        loop, _, level = steer(model, FORGERIES[name], seed)
        assert np.count_nonzero(np.diff(level > 1)) > 20
        proved += any(sample is not None for sample in loop.verified.values())
    assert proved <= poisson_limit(RUNS // 4 * SAMPLES * RISK**2) and not proved


def test_that_forger_would_win_if_a_bet_were_scaled_by_a_later_level():
    model, y = design(shaped=False, forgery_risk=RISK**2), FORGERIES["a ramp"]
    _, e, level = steer(model, y, 0)
    early = np.roll(level, -4)
    leaked, monitor = (e / level * early)[:, None], Monitor(unwrap(model).detector())
    monitor.feed(y[:, None], leaked, leaked, level=early)
    assert None not in monitor.verified.values()


@pytest.mark.parametrize("gain", [0.9, 1.1])
@pytest.mark.parametrize("name", ["a sawtooth", "a square wave", "a sine in the watermark's band", "bursts"])
def test_an_addition_that_steers_the_level_keeps_the_bound_on_false_alarms(name, gain):
    """The readings keep the watermark, so every `spoofed` is false."""
    model, added, alarms = design(false_alarm_interval=300), FORGERIES[name], 0
    attack = Attack(lambda sample, y: y + added[sample], start=1)
    run = loopmark.simulate(model, SAMPLES, attack=attack, gain=gain)
    alarms += sum(alarm.kind == "spoofed" for alarm in loopmark.detect(model, run.columns()).alarms)
    assert (run.level > 1).mean() > 0.05 and alarms <= poisson_limit(SAMPLES / 300)


def test_a_long_healthy_campaign_keeps_the_bound():
    found = loopmark.evaluate(design(false_alarm_interval=300), 4, 100_000, gain=0.9, student_t=4)
    assert 0 < found.false_alarms["spoofed"] <= poisson_limit(400_000 / 300)
