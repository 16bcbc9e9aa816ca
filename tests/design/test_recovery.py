"""Which sensors a plant can do without, and how far a forger can push it."""

import numpy as np
import pytest
from support.keys import KEY, NONCE
from support.plants import small
from support.recovery import CART, CART_NOISE, car, cart

from loopmark.report.recovery import prospects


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
