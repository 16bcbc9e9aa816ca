"""Both proofs hold when a forger steers the level."""

import numpy as np
import pytest
from support.challenged import NOISE, design
from support.keys import KEY
from support.statistics import poisson_limit

import loopmark
from loopmark import Attack
from loopmark.api.design import unwrap
from loopmark.runtime.monitor import Monitor

SAMPLES, RUNS, RISK = 8000, 3, 1e-9
TIME = np.arange(SAMPLES)
# A residual of one sign makes the doubt, and so the level, follow the watermark's recent sign.
FORGERIES = {
    "an offset": np.full(SAMPLES, 10 * NOISE),
    "a ramp": 0.05 * TIME,
    "a sawtooth": 0.05 * (TIME % 300),
    "a rise from far below": 0.05 * (TIME % 200) - 20,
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
def test_a_forger_who_steers_the_level_is_not_verified(name, shaped):
    model, proved = design(shaped=shaped, forgery_risk=RISK), 0
    for seed in range(RUNS):
        loop, _, level = steer(model, FORGERIES[name], seed)
        assert np.count_nonzero(np.diff(level > 1)) > 20
        proved += any(sample is not None for sample in loop.verified.values())
    assert proved <= poisson_limit(RUNS * SAMPLES * RISK)


@pytest.mark.parametrize("shaped", [False, True])
def test_no_bet_knows_a_later_level(shaped):
    """Other levels from sample `fork` on change nothing until the bet on that sample is settled."""
    model, y = design(shaped=shaped), FORGERIES["bursts"][:1200, None]
    (_, e, level), detector = steer(model, y[:, 0], 0), unwrap(model).detector()
    soonest = min(each.horizon for each in detector.echo.hypotheses), detector.life.guesses[0].horizon

    def evidence(levels):
        monitor, rows, applied = Monitor(detector), [], (e / level * levels)[:, None]
        for t in range(len(y)):
            monitor.feed(y[t : t + 1], e[t : t + 1, None], applied[t : t + 1], level=levels[t : t + 1])
            rows.append([sum(each.lowest for each in monitor.forgery.echo.sums), monitor.life.sensors[0].won])
        return np.array(rows)

    usual = evidence(level)
    for fork in (500, 803, 1007):
        other = np.where(np.arange(len(y)) < fork, level, np.where(level > 2, 1.0, 4.0))
        first = (~np.isclose(evidence(other), usual, rtol=1e-9, atol=0)).argmax(axis=0) - fork
        assert first[0] == soonest[0] and soonest[1] < first[1] <= soonest[1] + 8


@pytest.mark.parametrize("gain", [0.9, 1.1])
@pytest.mark.parametrize("name", ["a sawtooth", "a square wave", "a sine in the watermark's band", "bursts"])
def test_an_addition_that_steers_the_level_keeps_the_bound_on_false_alarms(name, gain):
    """The readings keep the watermark, so every `spoofed` is false."""
    model, added = design(false_alarm_interval=300), FORGERIES[name]
    attack = Attack(lambda sample, y: y + added[sample], start=1)
    run = loopmark.simulate(model, SAMPLES, attack=attack, gain=gain)
    alarms = sum(alarm.kind == "spoofed" for alarm in loopmark.detect(model, run.columns()).alarms)
    assert (run.level > 1).mean() > 0.05 and alarms <= poisson_limit(SAMPLES / 300)


def test_a_long_healthy_campaign_keeps_the_bound():
    found = loopmark.evaluate(design(false_alarm_interval=300), 4, 100_000, gain=0.9, student_t=4)
    assert 0 < found.false_spoofed <= poisson_limit(400_000 / 300)
