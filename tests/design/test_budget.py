"""A budget of travel and spread: what a healthy plant then shows, and the budgets that are refused."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.command import cli
from support.keys import KEY, NONCE
from support.paths import VEHICLE
from support.plants import LAG, PI, SLOW, car, lag, small

import loopmark
from loopmark import Attack, LoopmarkError

BUDGET = {"travel": 0.2, "spread": 0.25, "shape": "auto"}


def rises(run, design):
    """Of each input's travel and each output's spread, under the same noise."""
    (y, u), (plain_y, plain_u) = run(design.start(KEY, NONCE)), run(None)
    travel, plain = (np.abs(np.diff(each, axis=0)).mean(axis=0) for each in (u, plain_u))
    return travel / plain - 1, np.std(y, axis=0) / np.std(plain_y, axis=0) - 1


def used(travel, spread, budget):
    """The share of its allowance that the tightest limit uses."""
    return max(np.max(travel) / budget.get("travel", np.inf), np.max(spread) / budget.get("spread", np.inf))


def drifting_lag(loop):
    """SLOW under PI, with a load that drifts. That load causes over half of the output's variance."""
    x, load, integral, ys, us = 0.0, 0.0, 0.0, [], [0.0] * 5
    for z, w, push in np.random.default_rng(0).standard_normal((100_000, 3)).tolist():
        ys.append(x + 0.1 * z)
        integral -= 2 / 50 * 0.5 * ys[-1]
        command = integral - 2 * ys[-1]
        us.append(float(loop.step([ys[-1]], command=[command])[0]) if loop else command)
        x, load = 0.99 * x + 0.015 * (us[-6] + load) + 1e-5**0.5 * w, load + 0.04 * push
    return np.array(ys), np.array(us)


@pytest.mark.parametrize(
    "budget",
    [
        BUDGET,
        BUDGET | {"boost": 4},
        {"travel": 0.2, "shape": "auto", "boost": 4},
        {"spread": 0.25, "boost": 4},
        {"travel": 0.05, "spread": 1, "filter": [1.8, -0.85], "boost": 2},
    ],
)
def test_a_pi_loop_with_a_drifting_load_uses_its_budget_to_within_a_fifth(budget):
    design = loopmark.build(
        SLOW,
        noise={"process": 1e-5, "measurement": 0.01},
        disturbance=[{"kind": "drift", "input": "u1", "variance": 0.04**2}],
        controller=PI,
        watermark=budget,
    )
    assert 0.8 < used(*rises(drifting_lag, design), budget) < 1.2


def under_own_observer(design, samples):
    """The built-in controller, written out. A `Loop` gives only the watermark."""
    plant = design._compiled.plant
    n = len(plant.A)

    def run(loop):
        noises = np.random.default_rng(1).multivariate_normal(
            np.zeros(len(plant.noise)), plant.noise, samples
        )
        x, estimate, ys, us = np.zeros(n), np.zeros(n), [], []
        for noise in noises:
            y, u = plant.C @ x + noise[n:], -design.K @ estimate
            u = loop.step(y, command=u) if loop else u
            estimate = plant.A @ estimate + plant.B @ u + design.L @ (y - plant.C @ estimate)
            x = plant.A @ x + plant.B @ u + noise[:n]
            ys.append(y)
            us.append(u)
        return np.array(ys), np.array(us)

    return run


def test_each_actuator_and_sensor_of_the_car_keeps_to_the_budget():
    design = car(**BUDGET, boost=4)
    travel, spread = rises(under_own_observer(design, 60_000), design)
    assert 0.8 < used(travel, spread, BUDGET) < 1.2
    assert travel.min() > 0.1  # steering and throttle are separate loops, and each uses its own allowance


def test_the_travel_that_follows_a_drifting_load_counts_under_the_built_in_controller():
    drift = [{"kind": "drift", "input": "u1", "variance": 0.01}]
    design = small(LAG, disturbance=drift, watermark={"travel": 0.5, "spread": 1, "shape": "auto"})
    travel, spread = rises(under_own_observer(design, 30_000), design)
    assert used(travel, spread, {"travel": 0.5, "spread": 1}) == pytest.approx(1, abs=0.1)


def test_a_load_that_keeps_to_a_narrow_range_does_not_earn_a_larger_watermark():
    gentle = {"external": True, "pid": {"kp": 0.5, "ti": 5}}

    def variance(**load):
        drift = [{"kind": "drift", "input": "u1", "variance": 0.1, **load}]
        return small(
            LAG, disturbance=drift, controller=gentle, watermark={"spread": 0.25}
        ).watermark_covariance

    assert (
        variance(range=100) == pytest.approx(variance()) and variance(range=100, usual=0.1) < variance() / 2
    )


def test_auto_is_quicker_than_other_filters_within_the_same_budget():
    def delay(**shape):
        design = lag({"travel": 0.2, "spread": 0.25} | shape)
        return loopmark.evaluate(design, 60, 8000, attack=Attack("replay", start=2000)).forged_delay.value

    assert 1.3 * delay(shape="auto") < min(delay(filter=[0.8]), delay(filter=[1.97, -0.9702]))


def test_protect_moves_a_shared_allowance_to_that_sensor():
    def design(*protect):
        plant = {"dt": 1, "A": np.diag([0.8] * 3), "B": [[1, 0], [0, 1], [3, 3]], "C": np.eye(3)}
        return small(plant, watermark={"spread": 0.25, "protect": list(protect)})

    first, second = (np.diag(design(name).watermark_covariance) for name in ("y1", "y2"))
    assert first[0] > 3 * first[1] > 0 and first == pytest.approx(second[::-1], rel=0.3)


@pytest.mark.parametrize("given", [{"travel": 0.2, "spread": 1e-7}, {"spread": 1e-6, "boost": 4}])
def test_too_small_a_budget_is_refused_with_the_least_that_works(given):
    with pytest.raises(LoopmarkError, match="too faint") as refusal:
        lag(given | {"shape": "auto"})
    advice = re.findall(r"(travel|spread) = (\d[\d.e-]*\d)", str(refusal.value).split("least")[1])
    least = given | {key: float(value) for key, value in advice} | {"shape": "auto"}
    found = loopmark.evaluate(lag(least), 3, 101_000, attack=Attack("twin", start=1000))
    assert found.forged_delay.value < 50_000
    raised = min(advice, key=lambda each: float(each[1]))[0]
    assert [key for key in given if least[key] != given[key]] == [raised]
    with pytest.raises(LoopmarkError, match="too faint"):
        lag(least | {raised: 0.8 * least[raised]})


@pytest.mark.parametrize("size", [BUDGET, {"cost_increase": 100, "shape": "auto"}, {"cost_increase": 100}])
def test_the_loud_watermark_keeps_within_the_rate_limit(size):
    def too_fast(design):
        loud = 4 * design.watermark(KEY, NONCE, 100_000)
        return np.mean(np.abs(np.diff(loud, axis=0)) > 0.4 * design.dt)

    limited = lag(size | {"boost": 4}, input_rate_limit=0.4)
    assert too_fast(limited) == 0 < too_fast(lag(size | {"boost": 4})) and not limited.notes
    steps = np.diff(4 * limited.watermark(KEY, NONCE, 100_000), axis=0)
    assert steps.std() == pytest.approx(0.4 * limited.dt / 6, rel=0.1)


def test_a_boost_is_lowered_to_what_the_rate_limit_allows():
    design = lag({"covariance": 0.01, "filter": [0.9], "boost": 4}, input_rate_limit=1.35)
    run = loopmark.simulate(design, 20_000, attack=loopmark.Attack("freeze", start=5000))
    assert "The boost is 2.5 and not 4" in design.notes[0] and run.level.max() == 2.5
    assert np.abs(np.diff(run.e, axis=0)).max() < 1.35 * design.dt


def test_a_budget_that_looks_like_per_cent_draws_a_note():
    assert "For 20%, write 0.2" in lag(BUDGET | {"travel": 20}).notes[0]


def test_a_dead_band_is_not_passed_by_a_watermark_that_the_controller_cancels():
    def loud_command(design):
        own, effect = len(design.outputs), design._compiled.effect
        return 4 * np.sqrt(effect.variances[1, own]), 4 * np.sqrt(design.watermark_covariance[0, 0])

    usual = loud_command(lag(BUDGET | {"boost": 4}))[1]
    for band in usual * np.array([1.05, 1.2, 1.5, 2]):
        design = lag(BUDGET | {"boost": 4}, input_dead_band=band)
        assert loud_command(design)[0] >= band or "dead band" in design.notes[0]


def test_it_is_the_loud_watermark_that_must_pass_a_dead_band():
    band = 1.15 * 4 * lag(BUDGET | {"boost": 4}).watermark_covariance[0, 0] ** 0.5
    wide = {"travel": 0.2, "spread": 1, "shape": "auto", "boost": 4}
    assert not lag(wide, input_dead_band=band).notes
    assert "is too small to pay" in lag(BUDGET, input_dead_band=band).notes[0]
    assert "Raise its variance to 0.04" in lag({"covariance": 0.01, "boost": 4}, input_dead_band=0.8).notes[0]
    assert lag({"delay": 1e5, "boost": 4}, input_dead_band=0.8).watermark_covariance == pytest.approx(0.04)


def test_cost_increase_is_a_long_run_mean_with_the_challenges():
    design = small(LAG, watermark={"cost_increase": 0.5, "shape": "auto", "boost": 4})
    run = under_own_observer(design, 40_000)
    marked, plain = (  # the readings' own noise is no part of the cost
        np.mean(y**2) - 0.01 + np.mean(u**2) for y, u in (run(design.start(KEY, NONCE)), run(None))
    )
    assert design.cost_increase == pytest.approx(0.5) == pytest.approx(marked / plain - 1, rel=0.15)


def test_a_boost_meets_a_delay_with_a_quieter_watermark():
    steady, boosted = (lag({"delay": 1500, "shape": "auto", "boost": boost}) for boost in (1, 4))
    assert boosted.replay_delay["y1"] <= 1500
    assert boosted.watermark_covariance < 0.5 * steady.watermark_covariance


def test_a_new_budget_replaces_the_files_size_and_keeps_its_other_limit():
    Path("m.toml").write_text(VEHICLE.read_text().replace("covariance = 1e-4", "travel = 0.2\nspread = 0.05"))
    both = car(travel=0.5, spread=0.05).watermark_covariance
    found = cli("design", "m.toml", "--travel", 0.5, "--json").json
    assert found["watermark_covariance"] == both.tolist()
    assert loopmark.load("m.toml", watermark={"cost_increase": 0.1}).cost_increase == pytest.approx(0.1)
    # A monitor's interval must not refuse the watermark of a loop that is running.
    assert cli("simulate", "m.toml", "-o", "log.csv", "--samples", 500).status == 0
    assert cli("detect", "m.toml", "log.csv", "--false-alarm-interval", 100).status < 2


def test_design_shows_the_budget_and_the_boost():
    flags = "--travel", 0.2, "--spread", 0.25, "--boost", 3
    shown, found = cli("design", VEHICLE, *flags).out, cli("design", VEHICLE, *flags, "--json").json
    travel = max(each["with"] / each["without"] - 1 for each in found["travel"].values())
    assert "up to 3 times" in shown and f"at most {travel:.0%} to an actuator's travel" in shown
    assert found["boost"] == 3


TWO = {"dt": 1, "A": np.diag([0.5, 0.5]), "B": np.eye(2), "C": np.eye(2)}
ONE_LOOP = {"external": True, "pid": {"input": "u1", "output": "y1", "kp": 0.5}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"watermark": {"travel": 0.2, "covariance": 1}}, "exactly one of"),
        ({"watermark": {"travel": 0}}, "greater than 0"),
        ({"watermark": {"spread": "25%"}}, "watermark.spread"),
        ({"controller": {"external": True}}, r"Add its gains as \[\[controller.pid\]\]"),
        ({"controller": ONE_LOOP | {"pid": ONE_LOOP["pid"] | {"kp": -3}}}, "does not stabilise"),
        ({"controller": ONE_LOOP}, "travel that u2 has by itself, and it has none"),
        ({"plant": TWO | {"input_rate_limit": 1e-9}}, "any other budget.*input_rate_limit"),
    ],
)
def test_a_budget_that_cannot_be_met_is_refused_with_its_cure(tables, words):
    with pytest.raises(LoopmarkError, match=words):
        small(**{"plant": TWO, "watermark": {"travel": 0.2, "spread": 0.25}} | tables)


def test_an_output_with_no_motion_of_its_own_has_no_spread_to_share():
    noise = {"process": [0.01, 0], "measurement": [0.01, 1e-30]}
    with pytest.raises(LoopmarkError, match="spread that y2 has by itself, and it has none"):
        small(TWO, noise=noise, watermark={"spread": 0.25})
