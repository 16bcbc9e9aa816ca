"""Choosing a shaped watermark: its keys, its gains, its price and its actuators."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from support.command import cli
from support.keys import KEY, NONCE
from support.paths import STORED, VEHICLE
from support.plants import car, lag, small, vehicle
from support.reference_loop import reference_run

import loopmark
from loopmark import Attack, LoopmarkError


def delay(design, kind="twin", sensors=None, samples=3000, runs=100):
    attack = Attack(kind, start=samples, sensors=sensors)
    return loopmark.evaluate(design, runs, 2 * samples, attack=attack).forged_delay


def test_the_vehicles_twin_is_caught_in_200_samples_for_two_percent():
    design = car(cost_increase=0.02, protect=["distance"])
    found = loopmark.evaluate(design, 200, 3000, attack=Attack("twin", start=1000))
    assert found.spoofed_delay.high < 200 and design.cost_increase == pytest.approx(0.02)


def test_the_cost_rms_and_travel_are_those_of_a_separate_simulation():
    """With next to no noise, all that moves is owed to the watermark. Errors come from 20 batches."""
    design = car(cost_increase=0.5)
    quiet = loopmark.load(VEHICLE, noise={"process": 1e-20, "measurement": 1e-20}, disturbance=[])
    y, u, e = (part[2000:] for part in reference_run(design, 102_000, 0, truth=quiet))
    plant = quiet._compiled.plant
    x = signal.dlsim((plant.A, plant.B, np.eye(5), np.zeros((5, 2)), 1), np.vstack([u]))[1]
    x[:, :3] = y
    x[:, 3:] -= x[:, 3:].mean(axis=0)
    document = cli("design", VEHICLE, "--cost-increase", 0.5, "--json").json

    def agrees(samples, expected):
        batches = samples[:100_000].reshape(20, -1).mean(axis=1)
        assert abs(batches.mean() - expected) < 5 * batches.std(ddof=1) / np.sqrt(20) < 0.25 * expected

    agrees(np.sum(x**2, axis=1) + np.sum(u**2, axis=1), 0.5 * design.cost)
    for name, column in zip(design.outputs + design.inputs, np.hstack([y, u]).T, strict=True):
        agrees(column**2, document["rms_added"][name] ** 2)
    _, u, e = reference_run(design, 100_001, 1)
    for j, name in enumerate(design.inputs):
        agrees(np.abs(np.diff(u[:, j])), document["travel"][name]["with"])
        agrees(np.abs(np.diff(e[:, j])), document["travel"][name]["watermark"])


def test_the_worst_sensor_is_caught_twice_as_soon_as_by_the_best_white():
    white, shaped = (car(cost_increase=1.0, shape=shape) for shape in ("white", "auto"))
    worst = [
        max(
            (delay(design, sensors=[name], samples=9000, runs=40) for name in design.outputs),
            key=lambda d: d.value,
        )
        for design in (white, shaped)
    ]
    assert 2 * worst[1].value < worst[0].value


def test_on_a_slow_lag_replays_are_caught_sooner_with_less_travel():
    white, shaped = (lag({"covariance": 0.05, "shape": shape}, {}) for shape in ("white", "auto"))
    travels = [
        np.abs(np.diff(each.watermark(KEY, NONCE, 200_000), axis=0)).mean() for each in (white, shaped)
    ]
    assert travels[1] < 0.4 * travels[0]
    assert (
        delay(shaped, "replay", samples=10_000, runs=300).value
        < 0.45 * delay(white, "replay", samples=10_000, runs=300).value
    )
    assert np.var(shaped.watermark(KEY, NONCE, 2_000_000)) == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("shape", ["white", "auto"])
def test_predicted_delays_are_within_a_factor_of_two(shape):
    design = vehicle(0.001, interval=1e6, shape=shape)
    for kind, predicted in (("twin", design.expected_delay), ("replay", design.replay_delay)):
        for name, expected in predicted.items():
            assert 0.5 < expected / delay(design, kind, [name], int(5 * expected), 30).value < 2


@pytest.mark.parametrize("bandwidth", [0.004, 0.02, 0.3])
def test_bandwidth_holds_the_power_below_it(bandwidth):
    design = small(
        {"dt": 0.5, "A": [[0.3]], "B": [[1]], "C": [[1]]},
        watermark={"covariance": 1, "shape": "auto", "bandwidth": bandwidth},
    )
    hertz, response = signal.freqz([1], np.append(1, -design.watermark_filter[0]), 2**18, fs=2)
    assert 0.945 < np.sum(np.abs(response[hertz <= bandwidth]) ** 2) / np.sum(np.abs(response) ** 2) < 0.995


@pytest.mark.parametrize("shape", ["white", "auto"])
def test_delay_gives_about_the_smallest_watermark_that_is_quick_enough(shape):
    design = lag({"delay": "10 min", "shape": shape})
    smaller = lag({"covariance": 0.7 * design.watermark_covariance, "shape": shape})
    assert design.replay_delay["y1"] <= 1200 < smaller.replay_delay["y1"]
    assert 500 < delay(design, "replay", samples=6000).value < 1200


def test_protect_spends_the_budget_on_those_sensors():
    every, one = car(cost_increase=0.1), car(cost_increase=0.1, protect="distance")
    assert 4 * one.expected_delay["distance"] < every.expected_delay["distance"]
    assert one.expected_delay["lateral"] > 4 * every.expected_delay["lateral"]
    assert "does nothing" in car(covariance=1e-4, shape="white", protect="distance").notes[0]


def test_a_given_covariance_is_kept_whatever_the_shape():
    covariance = np.array([[2, 1], [1, 3]]) * 1e-4
    for given in (covariance, np.diag([0, 1e-4])):
        design = car(covariance=given)
        np.testing.assert_allclose(np.cov(design.watermark(KEY, NONCE, 10**6).T), given, atol=1e-5)
        assert design.watermark_filter.any()


def test_what_auto_chooses_is_fixed_for_every_release():
    """A keyed watermark rests on these. A change that moves one must keep the old way for old models."""
    stored = json.loads((STORED / "shapes.json").read_text())
    for case in stored:
        design = car(**case["watermark"]) if case["plant"] == "vehicle" else lag(case["watermark"])
        np.testing.assert_allclose(design.watermark(KEY, NONCE, 1, 1000)[0], case["sample 1000"], rtol=1e-6)


def test_the_design_keeps_within_a_rate_limit_or_says_why_not():
    def too_fast(design, rate):
        return np.mean(np.abs(np.diff(design.watermark(KEY, NONCE, 200_000), axis=0)) > rate * design.dt)

    free = lag({"covariance": 1, "shape": "auto"})
    for watermark in (
        {"covariance": 1, "shape": "auto"},
        {"delay": 1500, "shape": "auto"},
        {"cost_increase": 1e4},
    ):
        design = lag(watermark, input_rate_limit=0.3)
        assert too_fast(design, 0.3) < 0.005 < too_fast(free, 0.3) and not design.notes
    assert 'Write shape = "auto"' in lag({"covariance": 1}, input_rate_limit=0.3).notes[0]
    assert (
        "No filter is slow enough" in lag({"covariance": 1, "shape": "auto"}, input_rate_limit=0.003).notes[0]
    )
    with pytest.raises(LoopmarkError, match=r"within plant\.input_rate_limit"):
        lag({"delay": 300}, input_rate_limit=0.3)


def test_the_design_moves_past_a_dead_band_or_says_why_not():
    design = lag({"delay": 3000, "shape": "auto"}, input_dead_band=0.8, input_rate_limit=0.5)
    assert design.watermark_covariance[0, 0] == pytest.approx(0.64) and not design.notes
    assert "Raise its variance to 0.64" in lag({"covariance": 0.1}, input_resolution=0.8).notes[0]
    assert "too small to pay" in lag({"cost_increase": 0.01}, input_dead_band=0.8).notes[0]
    assert (
        "would pass the rate limit" in lag({"delay": 1e5}, input_dead_band=0.8, input_rate_limit=0.5).notes[0]
    )
    tight = loopmark.load(VEHICLE, watermark={"cost_increase": 0.1}, plant={"input_dead_band": [0, 0.005]})
    assert tight.watermark_covariance[1, 1] == pytest.approx(
        0.005**2
    ) and tight.cost_increase == pytest.approx(0.1)


@pytest.mark.parametrize("gains", [{"kp": 2, "ti": 50}, {"kp": 1.5, "ki": 0.02, "kd": 4, "tf": 2}, {"kp": 3}])
def test_rms_and_travel_under_pid_gains_are_those_of_that_pid(gains):
    from loopmark.report.price import price

    design = lag({"covariance": 0.3, "shape": "auto"}, {"external": True, "pid": [gains]})
    figures, dt, random = price(design._compiled), design.dt, np.random.default_rng(0)
    ki, tf = gains.get("ki", gains["kp"] / gains.get("ti", np.inf)), gains.get("tf", 0)
    for key, travel, e in (
        ("rms", "with", design.watermark(KEY, NONCE, 150_000)[:, 0]),
        ("rms_without_watermark", "without", np.zeros(150_000)),
    ):
        x, integral, slope, last, ys, us = 0.0, 0.0, 0.0, 0.0, [], [0.0] * 5
        for added, z, w in zip(e, *random.standard_normal((2, len(e))), strict=True):
            ys.append(x + 0.1 * z)
            integral += -ys[-1] * dt
            slope, last = (tf * slope + last - ys[-1]) / (tf + dt), ys[-1]
            us.append(-gains["kp"] * ys[-1] + ki * integral + gains.get("kd", 0) * slope + added)
            x = 0.99 * x + 0.015 * us[-6] + 1e-5**0.5 * w
        assert np.std(ys) == pytest.approx(figures[key]["y1"], rel=0.05)
        assert np.abs(np.diff(us)).mean() == pytest.approx(figures["travel"]["u1"][travel], rel=0.02)


def test_design_speaks_of_no_stand_in_cost_to_the_user_of_an_external_controller():
    text = VEHICLE.read_text().replace("# [controller]\n# external", "[controller]\nexternal")
    Path("m.toml").write_text(text)
    shown = cli("design", "m.toml")
    assert "LQG" not in shown.out and "travel" in shown.out and "[[controller.pid]]" in shown.err
    assert cli("design", "m.toml", "--json").json["controller"] == "stand-in"


def test_another_interval_on_the_command_line_leaves_a_running_watermark_alone():
    text = VEHICLE.read_text().replace("covariance = 1e-4", 'delay = "20 s"').replace("# protect", "protect")
    Path("m.toml").write_text(text)
    assert cli("simulate", "m.toml", "-o", "log.csv", "--samples", 3000).status == 0
    for interval in (1e4, 300):  # the second is shorter than the delay
        shown = cli("detect", "m.toml", "log.csv", "--false-alarm-interval", interval)
        assert shown.status < 2 and "The watermark on" not in shown.err and "protect" not in shown.err


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"watermark": {"covariance": 1, "shape": "pink"}}, "'white' or 'auto'"),
        ({"watermark": {"covariance": 1, "delay": 100}}, "exactly one of"),
        ({"watermark": {"covariance": 1, "bandwidth": 0.1}}, 'Add shape = "auto"'),
        ({"watermark": {"covariance": 1, "shape": "auto", "bandwidth": 1e-6}}, "the least is"),
        ({"watermark": {"covariance": 1, "shape": "auto", "protect": ["y2"]}}, "cannot reach"),
        ({"watermark": {"covariance": 1, "protect": ["y"]}}, "is not an output"),
        ({"watermark": {"covariance": 1, "protect": []}}, "is empty"),
        ({"watermark": {"covariance": 1, "filter": [1.0]}}, "pole of size 1"),
        ({"watermark": {"covariance": 1, "filter": [[0.5]] * 3}}, "for each of the 2 inputs"),
        ({"watermark": {"covariance": 1, "filter": [0.5], "shape": "auto"}}, "exclude each other"),
        ({"watermark": {"covariance": [[1, 0.9], [0.9, 1]], "filter": [[0.99], [0]]}}, "closely correlated"),
        ({"watermark": {"delay": "soon"}}, "a duration such as"),
        ({"watermark": {"delay": "1 year"}}, "a false alarm may come as soon"),
        ({"watermark": {"delay": 2}}, "The largest takes"),
        ({"controller": {"pid": {"kp": 1}}}, "external = true"),
        ({"controller": {"external": True, "pid": {"kp": 1}}}, "input is missing"),
        ({"controller": {"external": True, "pid": {"kpp": 1}}}, "kp"),
        (
            {"controller": {"external": True, "pid": {"input": "u1", "output": "y1", "ki": 1, "ti": 1}}},
            "twice",
        ),
    ],
)
def test_a_wrong_key_is_named_with_its_cure(tables, words):
    with pytest.raises(LoopmarkError, match=words):
        small({"dt": 1, "A": np.diag([0.5, 0.5]), "B": [[1, 1], [0, 0]], "C": np.eye(2)}, **tables)
