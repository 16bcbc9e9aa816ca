"""Proof of life: that no forger moves `verified`, and that an honest sensor does."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support.alarms import kinds
from support.keys import KEY, NONCE
from support.logs import as_log
from support.paths import shared
from support.plants import small, vehicle
from support.reference_loop import reference_run
from support.statistics import RISK, poisson_limit

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.detection.evidence.life import payoff, proof, signals
from loopmark.native.jit import kernel
from loopmark.runtime.monitor import Monitor

LAG = {"dt": 1, "A": [[0.8]], "B": [[0.5]], "C": [[1]], "input_min": -0.25, "input_max": 0.25}
ROUND = signals.ROUND


def lag(**detector):
    return small(LAG, controller={"external": True}, detector=detector)


@kernel
def climb(ladder, factor, sample):
    proof.climb(ladder, factor, sample, sample)


@given(st.integers(0, 10**6), st.sampled_from([0.3, 1e-3, 1e-15]), st.floats(-0.2, 1.0))
def test_verified_is_a_start_that_has_won_and_nearly_the_latest(seed, risk, drift):
    steps = np.random.default_rng(seed).normal(drift, 1.5, 400)
    wealth, ladder, goal = np.append(0, np.cumsum(steps)), proof.start_proof(risk), -math.log(risk)
    for t, step in enumerate(steps):
        climb(ladder, math.exp(step), t)
        gains = np.maximum.accumulate(wealth[: t + 2][::-1])[::-1] - wealth[: t + 2]
        assert ladder.verified < 0 or gains[ladder.verified] >= goal - 1e-9
        # A start that has won a rung more than it needs is never passed over.
        sure = np.flatnonzero(gains >= goal * (1 + 1 / (proof.RUNGS - 1)))
        assert (
            not sure.size or wealth[ladder.verified] <= wealth[sure[-1]] + goal or ladder.verified >= sure[-1]
        )
        assert not sure.size or ladder.verified >= 0


def plain_noise(random, monitor, z):
    return 0.1 * random.standard_normal(ROUND)


def silence(random, monitor, z):
    return np.zeros(ROUND)


def matched_to_what_was_learned(random, monitor, z):
    """It reads the detector's weights, and sends what makes the guesses large."""
    weights = monitor.life.sensors[0].bets.trial
    return 0.3 * np.cumsum(np.resize(weights[::-1], ROUND) / np.abs(weights).max()) * random.choice([-1, 1])


def the_watermark_a_little_late(random, monitor, z):
    """It knows every watermark on which a bet has been settled, and answers that as the plant would."""
    late = monitor.life.sensors[0].bets.horizon + 2 * ROUND
    return signal.lfilter([0.05], [1, -0.8], z[-late - 64 : -late])[-ROUND:]


def an_insider(random, monitor, z):
    return signal.lfilter([0, 0.05], [1, -0.8], z[-64:])[-ROUND:] + 0.1 * random.standard_normal(ROUND)


LAWS = {
    "normal": lambda z: z,
    "binary": np.sign,
    "a tenth of its size": lambda z: z / 10,
    "mostly off": lambda z: z * (np.abs(z) > 1),
}


def passes(forger, law, runs, risk):
    """In how many runs the bets from the forgery's start won 1 / risk, and how often `verified` moved.

    The detector goes from run to run, so it has learned all that the forger could teach it.
    """
    design, random = lag(forgery_risk=risk), np.random.default_rng(0)
    monitor, z = Monitor(design._compiled.detector()), np.zeros(256)
    sensor, won, moves = monitor.life.sensors[0], 0, 0
    for _ in range(runs):
        wealth, most = 1.0, 1.0
        for _ in range(30):
            z = np.append(z[ROUND:], law(random.standard_normal(ROUND)))
            e, before = 0.1 * z[-ROUND:, None], sensor.proof.verified
            monitor.feed(forger(random, monitor, z)[:, None], e.clip(-0.25, 0.25), e)
            wealth *= sensor.won
            most, moves = max(most, wealth), moves + (sensor.proof.verified != before)
        won += most >= 1 / risk
    return won, moves


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "forger", [plain_noise, silence, matched_to_what_was_learned, the_watermark_a_little_late]
)
def test_no_forger_passes_more_often_than_the_risk(forger, law):
    won, moves = passes(forger, LAWS[law], 300, 0.1)
    assert won <= stats.binom.isf(RISK, 300, 0.1)
    assert moves <= poisson_limit(0.1 * 300 * 30)  # a start is tried once in each tile


def test_one_who_has_the_watermark_does_pass():
    won, moves = passes(an_insider, LAWS["normal"], 100, 0.1)
    assert won > 90 and moves > poisson_limit(0.1 * 100 * 30)


@given(st.integers(0, 10**6), st.integers(200, 2500))
def test_a_bet_depends_on_no_later_watermark_or_command_and_on_no_other_sensor(seed, cut):
    """That is what the proof needs of the code. The other run differs in all three, and in its residuals."""
    plant = {"dt": 1, "A": np.diag([0.8, 0.6]), "B": [[0.5], [1]], "C": np.eye(2)}
    design = small(plant | {"input_min": -0.15, "input_max": 0.15}, watermark={"covariance": 0.04})
    log, random = loopmark.simulate(design, 2600, seed=seed, gain=0.6), np.random.default_rng(seed)
    other = [np.column_stack([log.y[:, 0], random.standard_normal(2600)]), log.u.copy(), log.e.copy()]
    other[1][cut:], other[2][cut:] = 0.15, -log.e[cut:]
    winnings = []
    for y, u, e in ((log.y, log.u, log.e), other):
        monitor = Monitor(design._compiled.detector())
        sensor, won = monitor.life.sensors[0], []
        for t in range(0, cut + sensor.bets.horizon + 1 - ROUND, ROUND):
            monitor.feed(y[t : t + ROUND], u[t : t + ROUND], e[t : t + ROUND])
            won.append(sensor.won)
        winnings.append(won)
    assert winnings[0] == winnings[1] and max(won) > 1


@pytest.mark.parametrize("holes", [0, 0.02])
def test_both_forms_of_the_whitening_filter_equal_scipys(holes):
    design, random = lag(), np.random.default_rng(0)
    guess, monitor = design._compiled.life.guesses[0], Monitor(design._compiled.detector())
    y, own, x = np.cumsum(random.standard_normal(800)) / 10, monitor.life.sensors[0].signals, []
    lost = (random.random(800) < holes) & (np.arange(800) > 0)
    for t in range(0, 800, ROUND):
        e = np.ones((ROUND, 1))
        monitor.feed(np.where(lost, np.nan, y)[t : t + ROUND, None], e, e)
        x += own.history[signals.READING, own.cursor - ROUND : own.cursor].tolist()

    def whitened(readings):
        d = guess.scale * np.diff(readings, prepend=readings[0])
        return d - guess.mix @ [signal.lfilter([0, 1], [1, -pole], d) for pole in guess.poles]

    for t in np.flatnonzero(lost):  # a missing reading is taken to be the expected one
        y[t] -= whitened(y)[t] / guess.scale
    np.testing.assert_allclose(x, whitened(y), atol=1e-8)


def test_the_growth_and_the_limit_match_a_simulation_of_the_bets():
    random, share, noise = np.random.default_rng(0), 0.2, 0.16
    z = random.standard_normal((4000, 1000))

    def gains(variance):
        x = (share / variance * z * (share * z + random.normal(0, variance**0.5, z.shape))).clip(-1.2, 1.2)
        return np.log1p(x - 4 / 27 * x**3)

    usual = gains(noise)
    assert usual.mean() == pytest.approx(payoff.growth(share, noise), abs=4 * usual.std() / usual.size**0.5)
    limit = math.ceil(payoff.longest_proof(share, noise, 1e-3, 1e4))
    late = np.sum(gains(payoff.NOISE_MARGIN * noise)[:, :limit].sum(axis=1) < math.log(1e3))
    assert limit < 1000 and late <= poisson_limit(4000 / 1000)


def test_an_honest_sensor_is_proved_as_soon_as_the_design_says():
    design = vehicle(0.005)
    y, u, e = reference_run(design, 40_000, 0)
    monitor, ages = Monitor(design._compiled.detector()), []
    for t in range(0, 40_000, 100):
        monitor.feed(y[t : t + 100], u[t : t + 100], e[t : t + 100])
        ages.append([t + 99 - (verified or 0) for verified in monitor.verified.values()])
    predicted = [design._compiled.life.usual_age(i) for i in range(3)]
    np.testing.assert_allclose(np.mean(ages[50:], axis=0), predicted, rtol=0.3)
    assert (np.max(ages, axis=0) < list(design.max_unverified.values())).all()


@pytest.mark.parametrize("kind", ["twin", "replay", "freeze"])
@pytest.mark.parametrize("sensor", ["heading", "distance"])
def test_only_the_forged_sensors_proof_stops(design, kind, sensor):
    attack = Attack(kind, start=3000, sensors=[sensor])
    log = loopmark.simulate(design, 6000, attack=attack)
    verified = loopmark.detect(design, log).verified
    assert 2000 < verified[sensor] < 3000
    assert verified["distance" if sensor == "heading" else "heading"] > 3000


@pytest.mark.parametrize(("limit", "samples"), [(2500, 2500), ("40 min", 2400), ("auto", None)])
def test_plain_noise_is_unverified_at_the_limit(limit, samples):
    unlimited = LAG | {"input_min": -np.inf, "input_max": np.inf}
    design, random = small(unlimited, detector={"max_unverified": limit}), np.random.default_rng(0)
    attack = Attack(lambda t, y: random.normal(0, 10, 1), start=2000)
    result = loopmark.detect(design, loopmark.simulate(design, 6000, attack=attack))
    (alarm,) = (alarm for alarm in kinds(result, "unverified") if alarm.end > 2000)
    assert alarm.start == result.verified["y1"] + design.max_unverified["y1"] + 1
    assert result.verified["y1"] < 2000 and alarm.end == 5999
    assert samples is None or design.max_unverified["y1"] == samples


def test_without_the_key_there_is_no_such_alarm_but_no_pass_either():
    design, e = lag(), np.random.default_rng(0).normal(0, 0.1, (4000, 1))
    result = loopmark.detect(design, as_log(design, np.random.default_rng(1).normal(0, 10, (4000, 1)), e, e))
    assert not kinds(result, "unverified") and result.verified == {"y1": None}
    assert design.max_unverified == {"y1": math.inf}


def test_an_automatic_limit_bears_livelier_noise():
    design = vehicle(0.005, interval=1e5)
    livelier = loopmark.load(
        loopmark.examples.VEHICLE,
        noise={"process": 1.5e-8, "measurement": 1.5e-5},
        watermark={"covariance": 0.005},
    )
    result = loopmark.evaluate(design, 16, 250_000, plant=livelier)
    assert result.false_unverified + result.false_changed + result.false_spoofed <= poisson_limit(40)
    assert loopmark.evaluate(design, 16, 250_000).false_alarms <= 40


def test_a_campaign_counts_the_time_to_either_alarm():
    design = lag(max_unverified="auto")
    attack = Attack("noise", start=1500, size=30.0)
    result = loopmark.evaluate(design, 20, 6000, attack=attack)
    assert result.forged_probability.value == 1 and result.spoofed_probability.value < 0.5
    assert result.forged_delay.value <= design.max_unverified["y1"]


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("forgery_risk", 0, "greater than"),
        ("forgery_risk", 1, "less than"),
        ("max_unverified", "Auto", 'may also be "auto"'),
        ("max_unverified", 3, "from 10"),
        ("max_unverified", True, "not a number of samples"),
    ],
)
def test_bad_settings_are_named(key, value, words):
    with pytest.raises(LoopmarkError, match=f"detector.{key}.*{words}"):
        lag(**{key: value})


def test_the_loop_and_the_scan_agree_on_what_was_proved(design):
    log = loopmark.simulate(design, 4003, key=KEY, nonce=NONCE, attack=Attack("scaling", start=1500))
    loop = design.start(KEY, NONCE)
    assert loop.verified == dict.fromkeys(design.outputs)
    for y in log.y:
        loop.step(y)
    result = loopmark.detect(design, log)
    assert loop.verified == result.verified and loop.alarms == result.alarms and kinds(result, "changed")


@pytest.mark.parametrize("fitted", [False, True])
def test_the_evaporator_is_proved_live_and_its_replays_are_not(fitted):
    first, second = np.split(np.loadtxt(shared("records/evaporator.dat")), [3152])
    design = loopmark.load(shared("records/evaporator.toml"))
    design = loopmark.identify(first, [1, 2, 3], [4, 5, 6]).design if fitted else design
    result = loopmark.detect(design, second)
    assert min(result.verified.values()) > 2800 and not result.unproved
    assert not kinds(result, "spoofed") and not kinds(result, "unverified")
    for onset in range(200, 3000, 100):
        log = second.copy()
        log[onset:, 3:] = first[: len(log) - onset, 3:]
        assert all(at is None or at < onset for at in loopmark.detect(design, log).verified.values())
