"""What a loop does after the alarm, against estimators and simulations that owe nothing to loopmark's."""

from collections import namedtuple
from functools import cache

import numpy as np
import pandas as pd
import pytest
import redundant
import scenarios
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.keys import KEY, NONCE
from support.paths import VEHICLE
from support.plants import small
from support.recovery import CART, CART_NOISE, EVERY_KIND, OWN, car, cart, keyed
from support.statistics import RISK, assert_binomial

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.arrays import true_runs


def follow(design, run, look):
    """Give a live loop the simulated measurements, and collect what `look(loop)` says after each."""
    loop, seen = design.start(KEY, NONCE), []
    for y, u in zip(run.y, run.u, strict=True):
        np.testing.assert_allclose(loop.step(y), u, rtol=1e-7, atol=1e-9)
        seen.append(look(loop))
    return loop, seen


def kalman(design, run, unused_from):
    """The textbook filter, without each sensor from its sample on: the last outputs and their spread."""
    plant = design._compiled.plant
    A, B, C, W, V = plant.A, plant.B, plant.C, plant.process, plant.measurement
    x, P = np.zeros(len(A)), np.eye(len(A))
    for t, (y, u) in enumerate(zip(run.y, run.u, strict=True)):
        used = [i for i, since in enumerate(unused_from) if t < since and not np.isnan(y[i])]
        gain = P @ C[used].T @ np.linalg.inv(C[used] @ P @ C[used].T + V[np.ix_(used, used)])
        x, P = A @ (x + gain @ (y[used] - C[used] @ x)) + B @ u, A @ (P - gain @ C[used] @ P) @ A.T + W
    return C @ x, np.sqrt(np.diag(C @ P @ C.T)), P


def test_without_the_table_or_an_alarm_nothing_changes():
    attack = Attack("steer", start=1500, sensors=OWN)
    plain, guarded = (keyed(car(recovers), 1700, attack) for recovers in (False, True))
    alarm = guarded.distrusted.any(axis=1).argmax()
    assert alarm > 1500 and (plain.u[: alarm + 1] == guarded.u[: alarm + 1]).all()
    loop, _ = follow(car(False), plain, lambda loop: None)
    assert loop.alarm and loop.distrusted == loop.suspected == () and loop.held and not loop.steering
    assert loop.trusted([1.0, 2.0, 3.0, 4.0]).tolist() == [1, 2, 3, 4] and not plain.distrusted.any()
    with pytest.raises(LoopmarkError, match=r"Add \[recovery\]"):
        _ = loop.uncertainty


@pytest.mark.parametrize("kind", ["steer", "replay", "freeze"])
def test_the_estimate_is_a_kalman_filters_that_dropped_the_sensor_at_its_last_proof(kind):
    design = cart()
    run = keyed(design, 2200, Attack(kind, start=1200, sensors=["x"]))
    loop, seen = follow(design, run, lambda loop: (loop.distrusted, loop.verified["x"]))
    clean = next(verified for distrusted, verified in seen if distrusted)
    outputs, spread, _ = kalman(design, run, [clean, np.inf])
    assert clean < 1200 and loop.distrusted == ("x",) and not loop.held
    np.testing.assert_allclose(loop.trusted([9.0, 7.0]), [outputs[0], 7.0], atol=1e-7)
    np.testing.assert_allclose(list(loop.uncertainty.values()), spread, rtol=1e-6)


def test_the_uncertainty_is_honest():
    design, runs, inside = cart(), 150, 0
    for seed in range(runs):
        run = keyed(design, 1200, Attack("steer", start=600, sensors=["x"], size=0.01), seed=seed)
        loop = design.start(KEY, NONCE)
        for y in run.y[:-1]:
            loop.step(y)
        inside += abs(loop.trusted(run.y[-1])[0] - run.plant_y[-1, 0]) < loop.uncertainty["x"]
    assert_binomial(inside, runs, 2 * stats.norm.cdf(1) - 1)


def test_the_time_left_is_when_three_standard_deviations_reach_a_limit():
    design = cart({"safe_min": {"x": -1.0}, "safe_max": {"x": 0.8}})
    run = keyed(design, 1500, Attack("twin", start=1000, sensors=["x"]))
    loop, seen = follow(design, run, lambda loop: (loop.distrusted, loop.verified["x"]))
    outputs, _, P = kalman(design, run, [next(at for distrusted, at in seen if distrusted), np.inf])
    A, W, samples = np.array(CART["A"]), np.diag(CART_NOISE["process"]), 0
    while 3 * np.sqrt(P[0, 0]) <= min(0.8 - outputs[0], outputs[0] + 1):
        P, samples = A @ (P - np.outer(P[1], P[1]) / (P[1, 1] + 1e-3)) @ A.T + W, samples + 1
    assert loop.time_left == pytest.approx(samples, abs=1) and samples > 1000
    assert design.start().time_left == np.inf


@pytest.mark.parametrize("pid", [False, True])
@pytest.mark.parametrize("name", redundant.PLANTS)
def test_the_error_settles_near_an_oracles_and_the_sensor_comes_back_once(name, pid):
    plant = redundant.PLANTS[name]
    for seed, kind in enumerate(("steer", "replay", "freeze"), start=100):
        run = redundant.attacked(plant, pid, kind, seed)
        assert redundant.outcome(run)[1] < 1.5 * redundant.oracle_error(plant, pid)
        ((out, back),) = true_runs(run.distrusted[:, 0])
        assert redundant.ONSET < out < redundant.END < back < redundant.SAMPLES


@pytest.mark.parametrize("pid", [False, True])
def test_no_switch_bumps_the_command(pid):
    """The forger opens a gap between two good sensors. The loop's own largest step is the yardstick."""

    def bump(**recovery):
        design = small(
            CART | {"C": [[1, 0], [1, 0]]},
            noise={"process": [1e-6, 1e-4], "measurement": 1e-4},
            watermark={"covariance": 0.01},
            controller={"external": pid},
            recovery=recovery,
        )
        attack = Attack("steer", start=1000, end=3000, sensors=["x"], size=2e-3)
        run = keyed(design, 6000, attack, controller=(lambda sample, y: -y[0]) if pid else None)
        ((out, back),) = true_runs(run.distrusted[:, 0])
        steps = np.abs(np.diff(run.u - run.e, axis=0))
        return steps[out - 1 : back + 100].max() / steps[100:1000].max()

    assert bump() < 1.5 and bump(transfer=1) > 3


def test_the_car_keeps_its_lane_on_a_trusted_sensor_and_leaves_it_without():
    attack = Attack("steer", start=2000, sensors=OWN, size=[0, 1e-3, 0])
    alone, guarded = (loopmark.evaluate(car(each), 20, 12_000, attack=attack) for each in (False, True))
    assert (alone.safe.value, guarded.safe.value) == (0, 1) and guarded.worst_excursion["lateral"] < 0.9
    assert loopmark.simulate(car(), 500_000, attack=attack).safe


def test_an_alarm_on_one_sensor_clears_no_other():
    run = keyed(car(), 9000, Attack("twin", start=2000, sensors=["distance"]))
    loop, seen = follow(car(), run, lambda loop: (loop.alarm, loop.distrusted, loop.verified))
    first = next(t for t, (_, distrusted, _) in enumerate(seen) if distrusted)
    assert seen[first][0].sensors == ("distance",) and seen[first][1] == tuple(OWN)
    for name in OWN[:2]:
        back = next(t for t in range(first, 9000) if name not in seen[t][1])
        assert seen[back][2][name] >= first and all(name not in each[1] for each in seen[back:])
    assert loop.distrusted == ("distance",) and not loop.held


def test_a_suspect_that_the_plant_needs_stays_in_use_and_is_named():
    design = loopmark.load(VEHICLE, watermark={"covariance": 0.005, "shape": "white"}, recovery={})
    run = keyed(design, 2200, Attack("twin", start=2000, sensors=["distance"]))
    loop, _ = follow(design, run, lambda loop: None)
    assert (loop.distrusted, loop.suspected) == (("heading", "distance"), ("lateral",))


def test_a_suspect_is_needed_again_when_the_trusted_sensor_falls_silent():
    run, loop = keyed(car(), 2400, Attack("twin", start=2000, sensors=["distance"])), car().start(KEY, NONCE)
    for t, y in enumerate(run.y):
        loop.step([*y[:3], y[3] if t < 2100 else None])
        assert t != 2099 or "lateral" in loop.distrusted
    assert "lateral" in loop.suspected and "gps" not in loop.distrusted


def test_a_trusted_sensor_has_no_time_limit_and_is_never_set_aside():
    design = cart(trusted=["v"], on=EVERY_KIND)
    assert design.max_unverified["v"] == np.inf
    run = keyed(design, 6000, Attack("freeze", start=500, sensors=["v"]))
    assert not run.distrusted[:, 1].any()
    assert {alarm.kind for alarm in loopmark.detect(design, run).alarms if "v" in alarm.sensors} == {
        "spoofed",
        "anomaly",
    }


def test_a_bias_counts_only_with_anomaly_and_must_end_or_be_accepted():
    """The tests' predictors soon take the bias for a new position, so the alarm ends while it lasts."""
    bias = Attack("bias", start=1000, end=3000, sensors=["x"], size=1.0)
    assert not keyed(cart(), 5000, bias).distrusted.any()
    design = cart(on=EVERY_KIND)
    run = keyed(design, 5000, bias)
    ((out, back),) = true_runs(run.distrusted[:, 0])
    assert out == 1000 and 3000 < back < 4000 and run.excursion["x"] < 0.7
    loop, random, x = design.start(KEY, NONCE), np.random.default_rng(0), np.zeros(2)
    for t in range(3000):
        if t == 2000:
            assert loop.distrusted == ("x",) and not loop.alarm
            loop.accept()
        u = loop.step(x + np.sqrt(CART_NOISE["measurement"]) * random.standard_normal(2) + [t >= 1000, 0])
        x = CART["A"] @ x + CART["B"] @ u + np.sqrt(CART_NOISE["process"]) * random.standard_normal(2)
    assert not loop.distrusted


def test_a_forger_who_only_hides_from_the_tests_is_not_taken_back():
    random, design = np.random.default_rng(1), cart()
    hiding = Attack(
        lambda t, y: random.standard_normal(2) * (0.0 if t < 1500 else 0.3), start=1000, sensors=["x"]
    )
    assert keyed(design, 5000, hiding).distrusted[1500:, 0].all()


def test_a_proof_older_than_the_memory_leaves_the_state_unknown():
    design = cart({"safe_max": {"x": 5}}, memory=10)
    loop, _ = follow(
        design, keyed(design, 1600, Attack("steer", start=1000, sensors=["x"])), lambda loop: None
    )
    assert loop.uncertainty["x"] == np.inf and loop.time_left == 0


@pytest.mark.parametrize("external", [False, True])
def test_it_steers_to_the_target_within_every_limit_and_hands_back(external):
    """Left to saturate, this eager controller overshoots the target and the limit beyond it."""
    limits = {
        "A": [[1, 0.1], [0, 1]],
        "input_min": -1,
        "input_max": 1,
        "safe_max": {"x": 31},
        "safe_min": {"x": -5},
    }
    design = cart(limits, {"external": external, "Q": [100, 1]}, target={"x": 30})
    x, K, peak = np.array([-30.0, 0]), design._compiled.feedback, 0
    for _ in range(1000):
        x = np.array(limits["A"]) @ x + np.array(CART["B"]) @ np.clip(-K @ x, -1, 1)
        peak = max(peak, x[0])
    control = (lambda sample, y: -0.3 * y[0] - y[1]) if external else None
    run = keyed(design, 6000, Attack("twin", start=1000, end=2500, sensors=["x"]), controller=control)
    assert peak > 5 and run.plant_y[:2500, 0].max() < 31 and abs(run.plant_y[2400, 0] - 30) < 0.5
    assert not run.distrusted[-1].any() and abs(run.plant_y[-500:, 0].mean()) < 0.3


def test_the_aim_retreats_from_a_limit_as_the_uncertainty_grows():
    design = cart({"safe_min": {"x": -1.2}, "safe_max": {"x": 0.4}}, target={"x": 0.3})
    run = keyed(design, 14_000, Attack("twin", start=1000, sensors=["x"]))
    loop, seen = follow(design, run, lambda loop: (loop.trusted([0, 0])[0], loop.uncertainty["x"]))
    estimate, spread = np.transpose(seen)
    for part in (slice(2000, 3000), slice(4000, 5000), slice(13_000, None)):
        assert estimate[part].mean() == pytest.approx(max(0.4 - 3 * spread[part].mean(), -0.4), abs=0.06)
    assert loop.steering and loop.step(run.y[-1], command=[0.25], manual=True) == [0.25]


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_cpsims_scenarios_stay_safe_and_reach_their_targets(name):
    scenario, runs = scenarios.SCENARIOS[name], 30
    assert scenarios.score(scenario, "loopmark", runs)[1] >= stats.binom.ppf(RISK, runs, 0.95)
    assert scenarios.score(scenario, "none", 3)[1] == 0


def test_a_false_alarm_ends_by_itself_and_costs_little():
    plant = redundant.PLANTS["Servo with a second, coarse encoder"]
    plain, guarded = (
        loopmark.simulate(redundant.design(plant, False, 1e3, each), 300_000) for each in (False, True)
    )
    assert len(true_runs(guarded.distrusted.any(axis=1))) > 5
    assert guarded.plant_y[:, 0].std() < 1.1 * plain.plant_y[:, 0].std()
    campaign = loopmark.evaluate(redundant.design(plant, False, 1e3, True), 1, 300_000)
    assert campaign.false_distrust == guarded.distrusted.any(axis=1).mean()


@given(st.integers(0, 2**32), st.booleans())
def test_no_measurements_make_a_command_that_is_not_a_number(seed, steers):
    random, loop = np.random.default_rng(seed), _wild_cart(steers).start()
    y = random.standard_normal((1500, 2)) * 10.0 ** np.repeat(
        random.choice([-2, -2, 2, 9, 300], (30, 2)), 50, axis=0
    )
    for row in np.where(random.random(y.shape) < 0.1, np.nan, y):
        assert abs(loop.step(row)) <= 2 and np.isfinite(loop.trusted([0.0, 0.0])).all()
    assert loop.time_left >= 0


@cache
def _wild_cart(steers):
    plant = {"A": [[1.02, 0.1], [0, 0.9]], "input_min": -2, "input_max": 2, "safe_max": {"x": 3}}
    return cart(plant, on=EVERY_KIND, memory=200, **({"target": {"x": 1}} if steers else {}))


def test_trusted_gives_back_the_form_that_it_was_given():
    design = cart()
    loop, _ = follow(
        design, keyed(design, 1500, Attack("twin", start=1000, sensors=["x"])), lambda loop: None
    )
    raw = np.array([5.0, 7.0])
    x, v = loop.trusted(raw)
    assert abs(x) < 1 and v == 7 and raw[0] == 5 and loop.trusted(None)[0] == x
    assert loop.trusted({"v": 7.0, "x": 5.0}) == {"x": x, "v": 7.0}
    assert loop.trusted(pd.Series({"v": 7.0, "time": 1.0, "x": 5.0})).to_dict() == {"v": 7, "time": 1, "x": x}
    assert loop.trusted(namedtuple("Reading", "v x")(7.0, 5.0)) == (7.0, x)
    assert small(recovery={}).start().trusted(2.5) == 2.5


@pytest.mark.parametrize(
    ("plant", "recovery", "words"),
    [
        ({}, {"trusted": ["z"]}, "'z' is not an output"),
        ({}, {"trusted": ["x", "v"]}, "names every sensor"),
        ({}, {"on": ["changed"]}, "must list some of"),
        ({}, {"on": []}, "must list some of"),
        ({}, {"trustd": ["x"]}, "Did you mean 'trusted'"),
        ({}, {"target": {"z": 1}}, "which the model lacks"),
        ({}, {"target": {"x": float("inf")}}, "inside its safe limits"),
        ({}, {"target": {"v": 1}}, "no input can hold"),
        ({"safe_max": {"x": 1}}, {"target": {"x": 2}}, "inside its safe limits"),
        ({"safe_max": 1, "safe_min": [0, 2]}, {}, "below plant.safe_max for v"),
        ({}, {"memory": "30 days"}, "It must be from 10"),
        ({}, {"transfer": 0}, "It must be from 1"),
    ],
)
def test_a_bad_table_is_refused_with_the_cure(plant, recovery, words):
    with pytest.raises(LoopmarkError, match=words):
        cart(plant, **recovery)


def test_a_baseline_cannot_drive_recovery():
    with pytest.raises(LoopmarkError, match="rests on proof of life"):
        cart().start(test="chi2")
    assert loopmark.evaluate(cart(), 1, 500, test="chi2").false_distrust is None
