"""When a loop challenges its sensors, and what that gains."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support.challenged import BOOST, Rig, design
from support.keys import KEY, NONCE
from support.paths import VEHICLE

import loopmark
from loopmark import Attack
from loopmark.api.design import unwrap
from loopmark.examples import WITH_GPS

MEAN_POWER = 1 / (0.7 + 0.3 / BOOST**2)  # 30% of it goes into challenges


def test_the_watermark_is_the_steady_one_times_the_level():
    rig = Rig(design(), 3)
    _, _, e, level = rig.run(3000)
    steady = design(boost=1).watermark(KEY, rig.loop.nonce, 3000)[:, 0]
    assert level.min() == 1 and level.max() == BOOST and np.array_equal(e, level * steady)


def test_without_a_boost_a_challenge_changes_nothing():
    rig = Rig(design(boost=1), 3)
    rig.loop.challenge()
    _, _, e, level = rig.run(300, rig.noise)
    assert (level == 1).all() and np.array_equal(e, design(boost=1).watermark(KEY, rig.loop.nonce, 300)[:, 0])


def test_the_doubt_is_a_cusum_of_the_echos_likelihood():
    rig, found = Rig(design(), 1), []
    for t in range(900):
        rig.run(1, rig.noise if t > 600 else None)
        found.append(rig.loop._monitor.rule.witnesses[0].doubt.evidence)
    y, u, e, _ = np.transpose(rig.rows)[:, :, None]
    simulated = loopmark.Simulation(design(), y, u, e, y, None)
    echo = lfilter(0.9 * unwrap(design()).echoes[0][:, 0, 0], 1, e[:, 0])
    expected = [found[99]]
    for residual, mean in zip(simulated.residuals[100:, 0], echo[100:], strict=True):
        expected.append(np.clip(expected[-1] + (residual**2 - (residual - mean) ** 2) / 2, 0, 10))
    assert max(expected) == 10 and np.corrcoef(expected, found[99:])[0, 1] > 0.99


def test_a_simulation_challenges_as_a_loop_does():
    run = loopmark.simulate(design(), 2500, key=KEY, nonce=NONCE, attack=Attack("replay", start=1500))
    loop, levels = design().start(KEY, NONCE), []
    for y, u, e in zip(run.y, run.u, run.e, strict=True):
        loop.step(y, command=u - e)
        levels.append(loop.level)
    assert np.array_equal(levels, run.level) and np.array_equal(run.columns()["e_level"], levels)


def test_a_controller_in_python_gets_the_level_once():
    run = loopmark.simulate(design(), 1500, key=KEY, nonce=NONCE, controller=lambda _, y: -0.5 * y)
    assert run.level.max() > 1
    assert np.array_equal(run.e, run.level[:, None] * design(boost=1).watermark(KEY, NONCE, 1500))


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("noisier", [1, 1.5])
def test_the_mean_power_is_as_stated_even_if_the_noise_is_not(shaped, noisier):
    model, plant = design(shaped=shaped), unwrap(design()).plant
    true = loopmark.build(
        {"dt": 1, "A": plant.A, "B": plant.B, "C": plant.C},
        noise={"process": noisier * plant.noise[:-1, :-1], "measurement": noisier * plant.noise[-1:, -1:]},
        watermark={"covariance": 1},
    )
    run = loopmark.simulate(model, 200_000, plant=true)
    assert np.mean(run.e**2) / model.watermark_covariance[0, 0] == pytest.approx(MEAN_POWER, rel=0.1)


def test_at_45_percent_of_the_power_a_replay_is_caught_as_soon_and_as_predicted():
    attack, boosted = Attack("replay", start=2500), design(size=0.45 / MEAN_POWER)
    quiet, steady = (
        loopmark.evaluate(each, 40, 4500, attack=attack).forged_delay for each in (boosted, design(boost=1))
    )
    assert quiet.high < steady.low
    assert 0.6 < quiet.value / boosted.replay_delay[boosted.outputs[0]] < 1.3


def test_a_challenge_begins_at_once_and_ends_with_a_fresh_proof():
    for seed in range(5):
        rig = Rig(design(), seed)
        rig.run(1000)
        rig.loop.challenge()
        for waited in range(2000):
            level = rig.run(1)[3, 0]
            if max(each or 0 for each in rig.loop.verified.values()) >= 1000:
                break
            assert level > 1 and (level == BOOST or waited < 10)
        assert waited < 1000 and (rig.run(400)[3] == 1).mean() > 0.5


def test_a_challenge_before_the_first_step_climbs_without_a_stop():
    rig = Rig(design(), 0)
    rig.loop.challenge()
    level = rig.run(30)[3]
    assert level[0] > 1 and (np.diff(level) >= 0).all() and level[-1] == BOOST


def test_a_challenge_after_peek_leaves_that_command_as_it_was():
    loop = design(shaped=False).start()
    promised = loop.peek(command=[0.0])
    loop.challenge()
    assert loop.step([0.0], command=[0.0]) == promised and loop.level == 1
    loop.step([0.0], command=[0.0])
    assert loop.level > 1


def test_a_lasting_forgery_keeps_the_level_up_for_a_quarter_of_the_time_at_most():
    rig = Rig(design(), 0)
    level = rig.run(24_000, rig.noise)[3]
    assert rig.loop.alarm and level.max() == BOOST and 0.2 < (level[4000:] > 1).mean() <= 0.26


def test_the_level_falls_in_manual():
    rig = Rig(design(), 0)
    assert rig.run(300, rig.noise)[3].max() == BOOST
    _, _, e, level = rig.run(100, rig.noise, manual=True)
    assert not e.any() and (level[20:] == 1).all()


def test_challenges_keep_a_limit_that_the_quiet_watermark_cannot():
    limit = int(1.5 * unwrap(design()).life.usual_age(0))
    steady, boosted = (Rig(design(boost=boost, max_unverified=limit), 0) for boost in (1, BOOST))
    for rig in (steady, boosted):
        rig.run(40_000)
    assert len(boosted.called_forged()) < len(steady.called_forged()) / 3


def test_a_valve_that_ignores_the_quiet_watermark_is_not_called_forged():
    shares = []
    for boost in (1, BOOST):
        rig = Rig(design(boost=boost, shaped=False), 0, stiction=1.2)
        rig.run(15_000)
        shares.append(sum(alarm.end + 1 - alarm.start for alarm in rig.called_forged()) / 15_000)
    assert shares[0] > 0.1 and shares[1] < 0.03


def test_sensors_that_were_set_aside_come_back_sooner():
    def time_out(boost):
        car = loopmark.load(VEHICLE, **WITH_GPS, watermark={"covariance": [2e-3, 2e-3], "boost": boost})
        attack = Attack("twin", start=1000, end=2500, sensors=car.outputs[:3])
        runs = (loopmark.simulate(car, 6000, seed=seed, attack=attack) for seed in range(6))
        return np.mean([np.flatnonzero(run.distrusted.any(axis=1))[-1] - 2500 for run in runs])

    assert time_out(BOOST) < 0.6 * time_out(1)


def test_a_baseline_cannot_run_a_loop_that_has_a_boost():
    with pytest.raises(loopmark.LoopmarkError, match="default test decides when to challenge"):
        design().start(test="chi2")
