"""Outputs that wrap: a log, a live loop and a monitor all see through the wrap."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.alarms import kinds
from support.c_build import build
from support.c_recovery import DRIVER, both
from support.fmu import SECRET, Unit
from support.interrupts import heard, interrupted
from support.keys import KEY, NONCE
from support.logs import as_log
from support.monitor import watch
from support.turntable import (
    REPLAYED,
    SAMPLES,
    WRAP,
    closed_loop,
    fold,
    reference,
    spinning,
    turntable,
    twins,
)
from support.watch_process import episodes

import loopmark
from loopmark.model.angles import unwrapped
from loopmark.monitoring.telemetry import encode


@given(st.integers(0, 10**6), st.sampled_from([360, 2 * np.pi, 1]), st.floats(-2, 1))
def test_any_path_is_found_again_from_its_wrapped_readings(seed, turn, low):
    random = np.random.default_rng(seed)
    path = turn * (random.uniform(-9, 9) + np.cumsum(random.uniform(-0.02, 0.07, 400)))
    readings, spoilt = (path - low * turn) % turn + low * turn, np.arange(5, 400, 10)
    readings[spoilt[0::3]] = random.uniform(0, turn, 14)
    readings[spoilt[1::3]], readings[spoilt[2::3]] = np.nan, -1e30
    found = unwrapped(readings, turn, path[0] + 0.4 * turn)
    np.testing.assert_allclose(np.delete(found, spoilt), np.delete(path, spoilt), atol=1e-9)
    assert np.isnan(found[spoilt[1::3]]).all() and (found[spoilt[2::3]] == -1e30).all()
    assert (unwrapped(path, turn, path[0]) == path).all()


def test_a_glitch_of_half_a_turn_does_not_change_the_count():
    assert unwrapped(np.array([358.0, 359, 180, 1, 2]), 360, 0).tolist() == [-2, -1, -180, 1, 2]
    assert unwrapped(np.array([179.0, 0, 0, 0, 181]), 360, 180).tolist() == [179, 0, 0, 0, 181]


def test_a_wrapped_log_is_judged_as_its_unwrapped_twin():
    (design, plain), (y, u, e, _) = twins(), spinning()
    result = loopmark.detect(design, as_log(design, fold(y), u, e))
    assert (result.alarms, result.verified, result.absurd) == (
        reference().alarms,
        reference().verified,
        reference().absurd,
    )
    caught = kinds(result, "spoofed")[0]
    assert caught.start >= REPLAYED and caught.sensors == ("heading",)
    assert REPLAYED - 300 < result.verified["heading"] <= REPLAYED < result.verified["rate"]
    for test in ("chi2", "cusum"):
        found = loopmark.detect(design, as_log(design, fold(y), u, e), test=test)
        assert found.alarms == loopmark.detect(plain, as_log(design, y, u, e), test=test).alarms
    end = slice(1200, None)
    y = y[end] - [0, y[end][0, 1] - 10]
    residuals = loopmark.deviations(design, as_log(design, fold(y), u[end], e[end])).residuals
    wanted = loopmark.deviations(plain, as_log(design, y, u[end], e[end])).residuals
    np.testing.assert_allclose(residuals, wanted, atol=1e-8)


def test_the_live_loop_and_its_monitor_agree_with_the_twin_across_a_restart():
    design, (y, u, _, command) = twins()[0], spinning()
    loop, readings = design.start(KEY, NONCE), fold(y)
    told = heard(loop)
    for reading, each in zip(readings, command, strict=True):
        loop.step(reading, command=each)
    assert (loop.alarms, loop.verified) == (reference().alarms, reference().verified)
    np.testing.assert_array_equal([told[t][0] for t in range(SAMPLES)], readings)
    messages = [encode(NONCE, t, readings[t : t + 50], u[t : t + 50]) for t in range(0, SAMPLES, 50)]
    before, _ = watch(design, messages[:25], Path("state"))
    after, _ = watch(design, messages[25:], Path("state"))
    assert episodes(before + after) == reference().as_dict()["alarms"]


def test_an_interrupt_leaves_the_count_and_the_set_point_whole():
    loop, twin = (twins()[0].start(KEY, NONCE) for _ in range(2))
    at, stopped = 0, True
    while stopped:
        t, arguments = loop.sample, {"y": [0.0, 100.0 * at % 360], "setpoint": [0, 170.0 * at % 360]}
        stopped = interrupted(lambda arguments=arguments: loop.step(**arguments), at)
        if loop.sample > t:
            twin.step(**arguments)
        assert loop.step(arguments["y"], measured=[]) == twin.step(arguments["y"])
        at += 1
    with pytest.raises(loopmark.LoopmarkError):
        loop.step([0, 0], setpoint=[0, np.nan])
    assert loop.step([0, 0]) == twin.step([0, 0])


@pytest.mark.parametrize(
    ("limits", "start", "setpoints", "ends"),
    [
        ({}, 10, [350, 230, 110, 350], [-10, -130, -250, -370]),
        ({}, 185, [200], [200]),  # before the first reading, the short way seems to be to -160
        ({"safe_min": {"heading": -100}, "safe_max": {"heading": 300}}, 10, [280, 230], [-80, 230]),
    ],
)
def test_a_set_point_goes_the_short_way_that_the_limits_allow(limits, start, setpoints, ends, monkeypatch):
    design = turntable(WRAP | limits)
    loop, targets = design.start(KEY, NONCE), np.repeat([[0, each] for each in setpoints], 150, axis=0)
    y, u = closed_loop(
        lambda t, y: loop.step(fold(y[None])[0], setpoint=None if t % 150 else targets[t]),
        len(targets),
        start,
    )
    np.testing.assert_allclose(y[149::150, 1], ends, atol=30)
    if limits:
        monkeypatch.setenv("CC", """sh -c 'cc "$@" -O0' cc""")  # optimising would take seconds
        unit = Unit(design, **SECRET)
        for reading, target, command in zip(fold(y), targets, u, strict=True):
            unit.set({"rate": reading[0], "heading": reading[1], "setpoint_heading": target[1]})
            unit.step()
            np.testing.assert_allclose(unit.get("u1"), command, atol=1e-9)


def test_a_frozen_compass_is_replaced_in_its_own_range_and_comes_back_on_the_right_turn():
    design = turntable(recovery={"trusted": "rate"})
    loop, readings, shown, out = design.start(KEY, NONCE), [], [], []

    def step(t, y):
        readings.append(np.array([y[0], readings[-1][1] if 500 <= t < 1500 else y[1] % 360]))
        shown.append(loop.trusted(readings[-1])[1])
        out.append(bool(loop.distrusted))
        return loop.step(readings[-1], command=9.0)

    y, _ = closed_loop(step, 3000)
    errors = (np.array(shown) - y[:, 1] + 180) % 360 - 180
    assert out[1400] and not out[-1] and min(shown) >= 0 and max(shown) < 360
    assert np.abs(errors[1400:]).max() < 10
    assert abs(loop._recovery.state.expected[1] - y[-1, 1]) < 20
    build(design, DRIVER, flags=[])
    python, c = both(design, readings, np.full((3000, 1), 9.0), np.arange(3000) < 2900)
    assert (python[:, :5] == c[:, :5]).all()
    np.testing.assert_allclose(c[100:, 6:], python[100:, 6:], rtol=1e-7, atol=1e-6)


def test_a_stuck_compass_is_an_anomaly_and_a_coarse_one_at_its_wrap_is_not():
    design = turntable(WRAP | {"output_offset": 0})
    loop = design.start(KEY, NONCE)
    closed_loop(lambda _, y: loop.step([y[0], np.round(y[1] % 360, 1)]), 1000, 0.0)
    assert loop.alarms == ()
    for t in range(40):
        loop.step([np.nan, 360.0 * (t % 2)], command=0.0)
    assert kinds(loop, "anomaly")
