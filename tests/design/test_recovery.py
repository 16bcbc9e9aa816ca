"""Recovery in `design`, `simulate` and `evaluate`, in the exported C, and in telemetry."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.c_build import build
from support.c_recovery import DRIVER, both
from support.command import cli
from support.keys import KEY, NONCE
from support.monitor import watch
from support.plants import small
from support.recovery import CART, CART_NOISE, EVERY_KIND, OWN, car, cart, keyed

import loopmark
from loopmark import Attack
from loopmark.arrays import true_runs
from loopmark.report.recovery import prospects

STEERED = {"input_min": -1, "input_max": 1, "safe_min": {"x": -1}, "safe_max": {"x": 2.2}}
MODEL = """format = 1
[plant]
dt = 0.1
A = [[1, 0.1], [0, 0.9]]
B = [[0.005], [0.1]]
C = [[1, 0], [1, 0]]
outputs = ["x", "spare"]
safe_min = -1
safe_max = 1
[noise]
process = [1e-6, 1e-4]
measurement = [1e-4, 1e-2]
[watermark]
covariance = 0.05
[detector]
max_unverified = "auto"
"""


@pytest.mark.parametrize("case", ["car", "target", "own controller", "short memory"])
def test_the_c_recovers_as_python_does(case):
    design, sensors = {
        "car": lambda: (car(), OWN),
        "target": lambda: (cart(STEERED, target={"x": 2}, on=EVERY_KIND), ["x"]),
        "own controller": lambda: (cart(STEERED, {"external": True}, target={"x": 2}), None),
        "short memory": lambda: (cart(STEERED, memory=40, transfer=5), ["x"]),
    }[case]()
    build(design, DRIVER)
    control = (lambda sample, y: -y[0] - y[1]) if design.K is None else None
    for kind in ("steer", "replay", "bias"):
        run = keyed(design, 6000, Attack(kind, start=1500, end=2500, sensors=sensors), controller=control)
        y, modes = run.y.copy(), np.full(6000, int(design.K is None))
        y[::97, -1], y[1000, 0], modes[2200:2220] = np.nan, 1e9 if case == "car" else y[1000, 0], 2
        python, c = both(design, y, run.u - run.e, modes)
        assert (python[:, :5] == c[:, :5]).all() and (python[:, 0].any() or kind == "bias")
        np.testing.assert_allclose(c[:, 5], python[:, 5], atol=1)
        np.testing.assert_allclose(c[100:, 6:], python[100:, 6:], rtol=1e-7, atol=1e-8)


def test_single_precision_follows_it_closely():
    design = car()
    build(design, DRIVER, precision="float", flags=["-O2"])
    run = keyed(design, 6000, Attack("steer", start=1500, sensors=OWN))
    python, c = both(design, run.y, run.u, np.zeros(6000))
    assert c[-1, 1] == 7 and np.abs(c[:, 7] - python[:, 7])[2500:].max() < 0.01


@pytest.mark.parametrize("external", [False, True])
def test_the_examples_telemetry_tells_the_monitor(external):
    design = cart(controller={"external": external})
    build(design, source=None)
    loopmark.Key(KEY).save("key")
    lines = subprocess.run(["./driver", "key"], capture_output=True, text=True).stdout.splitlines()
    first = next(each for each in map(json.loads, lines) if "distrusted" in each)
    events = [event for event in watch(design, lines)[0] if event["event"] == "recovery"]
    assert events[0]["sample"] == first["sample"] > len(lines) / 2
    assert (events[-1]["distrusted"], events[-1]["held"]) == (["x", "v"], False)


def test_a_senders_own_field_of_that_name_costs_no_samples():
    message = {"version": 1, "nonce": NONCE.hex(), "y": [0, 0], "u": [0], "held": False}
    odd = ["no", [7], [[0]], {"x": 1}]
    events, totals = watch(
        cart(), [json.dumps(message | {"sample": t, "distrusted": x}) for t, x in enumerate(odd)]
    )
    assert totals["samples"] == 4 and "recovery" not in [event["event"] for event in events]


def test_design_says_which_sensors_the_plant_can_do_without():
    assert prospects(car()._compiled)["held_without"] == {"heading": True, "lateral": True, "distance": False}
    assert prospects(cart()._compiled)["held_without"] == {"x": False, "v": True}
    lag = {"dt": 1, "A": [[0.9]], "B": [[1]], "C": [[1]]}  # blind, its spread settles at 0.229
    for room, held in ((0.70, True), (0.68, False)):
        found = prospects(small(lag | {"safe_min": -room, "safe_max": room})._compiled)
        assert found["held_without"]["y1"] == held == (found["time_left"]["y1"] == np.inf)


def test_the_most_that_any_forger_can_do_is_the_actuators_whole_push():
    design = cart({"input_min": -0.5, "input_max": 2.0})
    found, limit = prospects(design._compiled), int(design.max_unverified["x"])
    x, P, A = np.zeros(2), np.zeros((2, 2)), np.array(CART["A"])
    for _ in range(limit):
        x, P = A @ x + 2.0 * np.ravel(CART["B"]), A @ P @ A.T + np.diag(CART_NOISE["process"])
    assert found["reach"]["x"]["x"] == pytest.approx(x[0] + 3 * np.sqrt(P[0, 0]), rel=0.01)
    assert prospects(cart()._compiled)["reach"]["x"]["x"] == np.inf


def test_a_quiet_forger_comes_near_the_stated_reach_and_not_beyond():
    """It sends what the predictor expects, plus the largest steady push that raises no `anomaly`."""
    plant = CART | {"C": [[1, 0]], "outputs": ["x"]}
    design = small(
        plant, noise={"process": [1e-6, 1e-4], "measurement": 1e-4}, detector={"max_unverified": 2000}
    )
    (A, B, C), stated = (
        (np.array(plant[key]) for key in "ABC"),
        prospects(design._compiled)["quiet_reach"]["x"]["x"],
    )
    loop, random, x, estimate = design.start(KEY, NONCE), np.random.default_rng(0), np.zeros(2), np.zeros(2)
    for t in range(2500):
        push = np.sqrt(design.residual_covariance[0]) * (0.19 + (-1) ** t * 0.9)
        y = C @ x + 0.01 * random.standard_normal() if t < 500 else C @ estimate + push
        u = loop.step(y)
        x = A @ x + B @ u + [1e-3, 1e-2] * random.standard_normal(2)
        estimate = A @ estimate + B @ u + design.L @ (y - C @ estimate)
    assert "anomaly" not in [alarm.kind for alarm in loop.alarms] and stated / 3 < abs(x[0]) < stated


def test_a_second_sensor_cuts_a_quiet_forgers_reach():
    alone, beside = (
        small(CART | {"C": [[1, 0]] * count, "outputs": None}, detector={"max_unverified": 5000})
        for count in (1, 2)
    )
    far, near = (prospects(each._compiled)["quiet_reach"]["y1"]["y1"] for each in (alone, beside))
    assert 0 < near < far / 10


def test_steer_drags_the_plant_and_shows_nothing():
    design = small(CART, noise=CART_NOISE, watermark={"covariance": 1e-4})
    run = loopmark.simulate(design, 3000, attack=Attack("steer", start=1000, size=[1e-3, 0]))
    assert run.plant_y[-1, 0] == pytest.approx(-2, abs=0.3) and np.abs(run.y[:, 0]).max() < 0.3
    assert run.excursion["x"] == np.abs(run.plant_y[1000:, 0]).max() and run.safe is None
    assert (run.true_y - run.plant_y).var(axis=0) == pytest.approx(CART_NOISE["measurement"], rel=0.12)


def test_the_commands_report_the_harm_and_the_recovery():
    Path("m.toml").write_text(MODEL)
    Path("r.toml").write_text(MODEL + "[recovery]\n")
    attack = "--attack", "steer", "--start", 1500, "--end", 3500, "--sensors", "x", "--set", "size=0.001"
    for model, flags, safe in (
        ("m.toml", [], False),
        ("m.toml", ["--recovery"], True),
        ("r.toml", [], True),
        ("r.toml", ["--no-recovery"], False),
    ):
        one = cli("simulate", model, "-o", "log.csv", "--samples", 6000, *attack, *flags, "--json").json
        many = cli("evaluate", model, "--runs", 5, "--samples", 6000, *attack, *flags, "--json").json
        assert one["safe"] == safe == many["safe"]["value"] and len(one["distrusted"]["x"]) == safe
        assert many["worst_excursion"]["x"] >= one["excursion"]["x"] and (one["excursion"]["x"] < 1) == safe
    run = loopmark.simulate(
        loopmark.load("r.toml"), 6000, attack=Attack("steer", start=1500, end=3500, sensors="x", size=1e-3)
    )
    ((out, back),) = true_runs(run.distrusted[:, 0])
    assert (
        f"without x at samples {out:,} to {back - 1:,}"
        in cli("simulate", "r.toml", "-o", "log.csv", "--samples", 6000, *attack).out
    )
    assert (
        "Recovery can go back" in cli("design", "r.toml").out
        and "Add a [recovery]" in cli("design", "m.toml").out
    )


def test_a_checkpoint_keeps_the_excursions():
    settings = {"attack": Attack("steer", start=500, sensors=["x"]), "checkpoint": "checkpoint"}
    first = loopmark.evaluate(cart(STEERED), 3, 1500, **settings)
    assert loopmark.evaluate(cart(STEERED), 3, 1500, **settings) == first and first.safe and first.excursion
