"""Identifying from logs whose watermark or inputs are coloured."""

import numpy as np
import pytest
from scipy import signal
from support.alarms import kinds
from support.command import cli
from support.paths import shared
from support.plants import LAG, small

import loopmark
from loopmark import Attack


def open_loop(u, seed=0):
    y = signal.lfilter([0, 0.5], [1, -0.8], u) + 0.3 * np.random.default_rng(seed).standard_normal(len(u))
    return {"u": u, "y": y}


@pytest.mark.parametrize("filter", [[0.9], [1.6, -0.7]])
def test_identify_finds_the_filter_of_a_logged_watermark(filter):
    truth = small(LAG, watermark={"covariance": 0.5, "filter": filter})
    found = loopmark.identify(loopmark.simulate(truth, 20_000), ["u1"], ["y1"])
    assert found.design.watermark_filter[0] == pytest.approx(filter, abs=0.025)
    found.save("m.toml")
    log = loopmark.simulate(truth, 4000, seed=1, attack=Attack("replay", start=3000))
    result = loopmark.detect(loopmark.load("m.toml"), log)
    assert 2500 < result.verified["y1"] < 3000 < kinds(result, "spoofed")[0].start


def test_identify_says_when_too_little_of_an_input_is_unpredictable():
    random = np.random.default_rng(1)
    switching = np.cumprod(np.where(random.random(6000) < 0.02, -1.0, 1.0))
    wandering = signal.lfilter([0.1], [1, -0.9999], random.standard_normal(6000))
    for u, words in (
        (switching, "holds its value"),
        (np.repeat(random.standard_normal(600), 10), "unpredictable"),
        (wandering, "too slowly"),
    ):
        found = loopmark.identify(open_loop(u), ["u"], ["y"])
        assert words in " ".join(found.notes) and "unfit to be a watermark" in " ".join(found.notes)
        assert found.design is found.proposal


def test_the_dryer_is_verified_on_its_held_out_half_and_not_under_a_replay():
    first, second = np.split(np.loadtxt(shared("records/dryer.dat")), 2)
    design = loopmark.identify(first, [1], [2]).design
    healthy = loopmark.detect(design, second)
    assert healthy.verdict == "verified" and "forgery_risk are then approximate" in " ".join(healthy.notes)
    for shift in range(0, 500, 50):
        replayed = loopmark.detect(design, np.column_stack([second[:, 0], np.roll(first[:, 1], shift)]))
        assert replayed.verified == {"y1": None} and replayed.verdict == "alarm"


def test_the_cd_player_is_refused_for_its_true_reason():
    log = shared("records/CD_player_arm.dat")
    found = cli("identify", log, "--inputs", "1,2", "--outputs", "3,4", "--order", 6, "-o", "m.toml")
    assert (
        "follows the measurements" in found.err and "0.99" in found.err and "proposed watermark" in found.out
    )
    checked = cli("detect", "m.toml", log)
    assert checked.status == 2 and "not white" in checked.err
