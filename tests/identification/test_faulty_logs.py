"""`identify` on logs with holes, sentinels and spikes, and on those that it must refuse."""

import numpy as np
import pytest
from support.lag_record import pulse_response, record

import loopmark
from loopmark import LoopmarkError

ROWS = np.arange(6000)
TRUE = np.array([0, *[0] * 3, *(0.5 * 0.8 ** np.arange(20))])


def some(share):
    return np.random.default_rng(11).random(6000) < share


FAULTS = {
    "one dropout": (
        "y",
        lambda y: np.where(ROWS == 700, 0, y),
        "in y, left out of the fit: 1. The first is 0, at sample 700",
    ),
    "long dropouts": ("y", lambda y: np.where(ROWS % 1500 > 1440, 0, y), "in y, left out of the fit: 236"),
    "a stuck reading": ("y", lambda y: np.where((ROWS > 900) & (ROWS < 1000), y[900], y), "in y, left out"),
    "many sentinels": ("y", lambda y: np.where(some(0.3), -9999, y), "The first is -9999"),
    "spikes of every size": ("y", lambda y: y + some(0.03) * 10 ** (0.2 + ROWS % 300), "spikes in y"),
    "spikes within the signal's range": ("y", lambda y: y + 1.2 * some(0.01), "spikes in y"),
    "sentinels in the input": ("u", lambda u: np.where(some(0.04), 32767, u), "The first is 32767"),
    "sentinels in the watermark": ("e_u", lambda e: np.where(some(0.04), -9999, e), "in e_u, left out"),
    "random holes": ("y", lambda y: np.where(some(0.25), np.nan, y), "Missing values of y"),
    "every second value": ("y", lambda y: np.where(ROWS % 2, np.nan, y), "3,000 of 6,000"),
    "a historian's holds": ("y", lambda y: y[ROWS // 3 * 3], "y was held"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_fit_survives_and_says_what_it_left_out(fault):
    name, spoil, words = FAULTS[fault]
    log = record(dead_time=3, feedback=0.1, seed=3)
    found = loopmark.identify(log | {name: spoil(log[name])}, ["u"], ["y"], drift=False, order=2)
    # As for the clean log, but with as few as a third of the samples.
    np.testing.assert_allclose(pulse_response(found, len(TRUE)), TRUE, atol=0.024 * np.sqrt(3))
    assert found.design.residual_covariance[0, 0] == pytest.approx(0.01, rel=0.3)
    assert found.design.watermark_covariance[0, 0] == pytest.approx(0.25, rel=0.1)
    assert words in " ".join(found.notes)


def test_a_half_rate_log_gets_the_right_order_and_a_clean_one_loses_nothing():
    log = record(samples=2000, seed=4)
    assert not [note for note in loopmark.identify(log, ["u"], ["y"]).notes if "left out" in note]
    log["y"][1::2] = np.nan
    assert loopmark.identify(log, ["u"], ["y"]).order <= 2


def unlogged(excitation, logged):
    log = record(excitation=excitation)
    return {"u": logged(log["u"]), "y": log["y"]}


@pytest.mark.parametrize(
    "excitation",
    [3 * np.sin(ROWS / 7), np.sin(ROWS * np.pi / 10), np.sin(ROWS / 5) + np.sin(ROWS / 17), ROWS / 700],
)
@pytest.mark.parametrize(
    "logged", [lambda u: u.round(1), lambda u: u + np.random.default_rng(2).normal(0, 0.02, 6000)]
)
def test_rounding_or_noise_does_not_make_a_sine_an_experiment(excitation, logged):
    with pytest.raises(LoopmarkError, match="too regular"):
        loopmark.identify(unlogged(excitation, logged), ["u"], ["y"])


def test_a_small_watermark_on_a_large_sine_is_enough():
    excitation = 5 * np.sin(ROWS / 7) + np.random.default_rng(2).normal(0, 0.3, 6000)
    assert pulse_response(loopmark.identify(unlogged(excitation, np.array), ["u"], ["y"]), 2)[
        1
    ] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("binary", [False, True])
def test_feedthrough_without_noise_is_not_feedback(binary):
    from scipy.signal import lfilter

    u = np.random.default_rng(0).standard_normal(1500)
    u = np.sign(lfilter([1], [1, -0.7], u)) if binary else u
    found = loopmark.identify(
        {"u": u, "y": (0.4 * u + lfilter([0, 0.3], [1, -0.7], u)).round(6)}, ["u"], ["y"]
    )
    np.testing.assert_allclose(pulse_response(found, 3), [0.4, 0.3, 0.21], atol=1e-4)
    assert found.feedthrough and not found.closed_loop


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_steps_of_the_set_point_do_not_hide_the_controller(seed, logged):
    random, level, integral, rows = np.random.default_rng(seed), 0.0, 0.0, [(0.0, 0.0, 0.0)] * 4
    for t in range(5000):
        y, e = level + 0.1 * random.standard_normal(), random.standard_normal()
        error = 20 * (t // 1500 % 2) - y
        integral += error / 25
        rows.append((y, 1.2 * error + integral + e, e))
        level = 0.96 * level + 0.05 * rows[-5][1] + 0.01 * random.standard_normal()
    log = dict(zip(("y", "u", "e_u")[: 2 + logged], np.transpose(rows), strict=False))
    found = loopmark.identify(log, ["u"], ["y"])
    assert (found.closed_loop, found.feedthrough, found.dead_time) == (True, False, {"u": 4})


def test_a_refusal_names_its_true_cause():
    log = record(seed=1)
    for given, words in (
        (log | {"y": np.where(ROWS % 100 < 70, np.nan, log["y"])}, "too many holes.*Missing values of y"),
        ({"u": log["y"], "y": log["u"]}, "swapped"),
        (
            log | {"y": np.where(ROWS > 4500, 2.2 * log["y"] - 24, log["y"])},
            r"only to ±1\d\d%.*plant changed",
        ),
    ):
        with pytest.raises(LoopmarkError, match=words):
            loopmark.identify(given, ["u"], ["y"])


def test_a_wide_tolerance_is_written_as_it_is():
    log = record(seed=1)
    found = loopmark.identify(log | {"y": np.where(ROWS > 4500, 1.6 * log["y"] - 12, log["y"])}, ["u"], ["y"])
    assert 0.5 < found.gain_tolerance <= found.design._compiled.model.gain_tolerance
    assert "caught slowly" in " ".join(found.to_do)
