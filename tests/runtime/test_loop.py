"""The live step, and what real loops do to it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.alarms import kinds
from support.fed_tank import pi_controller, tank
from support.keys import KEY, NONCE
from support.logs import as_log
from support.plants import INTEGRATOR, small, vehicle
from support.reference_loop import reference_run
from support.statistics import assert_binomial, poisson_limit

import loopmark
from loopmark import Attack, LoopmarkError


def test_the_step_is_the_control_law_of_the_interface(design):
    y, *_ = reference_run(design, 300, 0)
    loop, plant, estimate = design.start(KEY, NONCE), design._compiled.plant, np.zeros(6)
    for measured, e in zip(y, design.watermark(KEY, NONCE, 300), strict=True):
        u = e - design.K @ estimate
        last = loop.watermark
        np.testing.assert_allclose(loop.peek(), u, atol=1e-12)
        loop.peek(command=[1.0, 1.0], manual=True)
        assert loop.watermark.tolist() == last.tolist()
        np.testing.assert_allclose(loop.step(list(measured)), u, atol=1e-12)
        estimate = plant.A @ estimate + plant.B @ u + design.L @ (measured - plant.C @ estimate)


@given(
    st.integers(0, 1000),
    st.sampled_from(["twin", "replay", "bias", "delay"]),
    st.sampled_from([0, 0.02]),
    st.sampled_from(["default", "wishart", "mewma"]),
)
def test_the_step_and_the_scan_raise_the_same_alarms(seed, kind, holes, test):
    """The step takes one sample at a time and the scan eight or thirty-two, by other kernels."""
    design = vehicle(0.005)
    log = loopmark.simulate(
        design, 1300, seed=seed, key=KEY, nonce=NONCE, attack=Attack(kind, start=500, end=800)
    )
    y = np.where(np.random.default_rng(seed).random(log.y.shape) < holes, np.nan, log.y)
    loop, u, live = design.start(KEY, NONCE, test=test), [], []
    for row in y:
        u.append(loop.step(row))
        live.append(loop.alarm)
    result = loopmark.detect(design, as_log(design, y, np.array(u), log.e), test=test)
    assert loop.alarms == result.alarms and loop.missing == result.missing
    assert all(live[alarm.start] for alarm in result.alarms)
    assert not any(live[: result.alarms[0].start if result.alarms else None])


def test_an_own_controller_with_limits_set_points_and_a_measured_input():
    design = tank(controller={"external": True})
    feed = 10 + 2 * np.sin(np.arange(12_000) / 70)
    log = loopmark.simulate(design, 12_000, controller=pi_controller(), measured=feed, key=KEY, nonce=NONCE)
    assert np.isin(log.u[:, 0], (47, 53)).mean() > 0.05 and "e_feed" not in log.columns()
    assert not loopmark.detect(design, log).alarms
    loop, control = design.start(KEY, NONCE), pi_controller()
    commands = [loop.step(y, command=control(t, y), measured=feed[t]) for t, y in enumerate(log.y)]
    np.testing.assert_allclose(commands, log.u[:, :1])
    assert not loop.alarms
    for kind in ("replay", "twin"):
        attacked = loopmark.simulate(
            design, 4000, controller=pi_controller(), measured=feed[:4000], attack=Attack(kind, start=1700)
        )
        assert 1700 < kinds(loopmark.detect(design, attacked), "spoofed")[0].start < 2700


def test_an_own_controller_on_a_model_that_has_a_built_in_one():
    design = small({"dt": 1, "A": [[0.9]], "B": [[1]], "C": [[1]]})
    log = loopmark.simulate(
        design, 4000, controller=lambda t, y: -0.3 * y, attack=Attack("replay", start=3000)
    )
    assert 3000 < kinds(loopmark.detect(design, log), "spoofed")[0].start < 3300


def test_the_built_in_controller_follows_a_set_point():
    design, target = tank(), np.repeat([3.0, 4.5, 2.0], 500)
    log = loopmark.simulate(design, 1500, setpoint=target, measured=10, key=KEY, nonce=NONCE)
    np.testing.assert_allclose(log.y.reshape(3, 500)[:, 200:].mean(axis=1), [3, 4.5, 2], atol=0.1)
    loop = design.start(KEY, NONCE)
    np.testing.assert_allclose(
        [loop.step(y, setpoint=s, measured=10) for y, s in zip(log.y, target, strict=True)], log.u[:, :1]
    )
    assert not loop.alarms


@pytest.mark.parametrize("distance", [1, 1e3])
@pytest.mark.parametrize("test", ["default", "wishart", "chi2", "cusum", "mewma"])
def test_a_start_far_from_the_operating_point_raises_no_alarm(design, test, distance):
    log = as_log(design, *reference_run(design, 600, 0, x=distance * np.array([1, -5, 20, 0.3, 2, 0.1])))
    assert not loopmark.detect(design, log, test=test).alarms


def test_residuals_stay_standard_through_missing_data(design):
    """Predicting through a hole widens the next residual, and the filter must know by how much."""
    log = loopmark.simulate(design, 200_000)
    y = log.y.copy()
    y[np.arange(len(y)) % 40 >= 20, 1] = np.nan
    y[np.arange(len(y)) % 40 >= 37] = np.nan
    result = loopmark.detect(design, as_log(design, y, log.u, log.e), test="chi2", alpha=0.01)
    assert_binomial(result.rejected, result.windows, 0.01)
    result = loopmark.detect(design, as_log(design, y, log.u, log.e))
    assert len(result.alarms) <= poisson_limit(0.2)
    assert result.missing == {"heading": 15_000, "lateral": 100_000, "distance": 15_000}


def test_an_attack_is_caught_through_missing_data(design):
    log = loopmark.simulate(design, 2000, attack=Attack("twin", start=1000))
    y = np.where(np.random.default_rng(0).random(log.y.shape) < 0.3, np.nan, log.y)
    assert 1000 < kinds(loopmark.detect(design, as_log(design, y, log.u, log.e)), "spoofed")[0].start < 1300


@pytest.mark.parametrize("period", [10**9, 50])
def test_a_silent_sensor_is_reported_even_with_rare_signs_of_life(design, healthy, period):
    y = healthy.y.copy()
    y[(np.arange(1500) >= 500) & (np.arange(1500) % period > 0), 2] = np.nan
    alarm, stale = loopmark.detect(design, as_log(design, y, healthy.u, healthy.e)).alarms
    assert (stale.kind, stale.sensors, stale.end) == ("unverified", ("distance",), 1499)
    assert (alarm.kind, alarm.sensors, alarm.end) == ("anomaly", ("distance",), 1499) and alarm.start < 650


@pytest.mark.parametrize("column", ["steering", "e_steering"])
def test_blanking_the_commands_is_no_way_to_hide(design, healthy, column):
    log = healthy.columns()
    result = loopmark.detect(design, log | {column: np.where(np.arange(1500) < 500, log[column], np.nan)})
    assert [alarm.start for alarm in kinds(result, "anomaly")] == [600] and result.missing["distance"] == 1000


@pytest.mark.parametrize("value", [np.inf, -1e300, 1e30, -9999.0])
@pytest.mark.parametrize("length", [1, 10])
def test_an_absurd_value_raises_an_alarm_and_poisons_nothing(design, value, length):
    def corrupt(sample, y):
        return [y[0], value, y[2]] if sample < 300 + length else y

    log = loopmark.simulate(design, 1500, attack=Attack(corrupt, start=300), key=KEY, nonce=NONCE)
    loop = design.start(KEY, NONCE)
    assert np.abs([loop.step(y) for y in log.y]).max() < 1
    assert loop.alarms == (loopmark.Alarm(300, 299 + length, "anomaly", ("lateral",)),)


def test_an_absurd_first_sample_is_soon_forgotten(design, healthy):
    y = healthy.y.copy()
    y[0] = 1e6
    result = loopmark.detect(design, as_log(design, y, healthy.u, healthy.e))
    assert result.alarms and result.alarms[-1].end < 300


def test_an_unstable_plant_unseen_for_ages_recovers():
    design = small({"dt": 1, "A": [[1.5]], "B": [[1]], "C": [[1]]})
    log = loopmark.simulate(design, 8000)
    y = log.y.copy()
    y[500:5000] = np.nan
    (alarm,) = loopmark.detect(design, as_log(design, y, log.u, log.e)).alarms
    assert (alarm.kind, alarm.start) == ("anomaly", 600) and alarm.end < 5100


def test_ways_to_say_missing(design):
    loop = design.start()
    for y in (None, [None, 0, 0], np.array([np.nan, 0, 0]), {"lateral": 0, "distance": 0}):
        assert np.isfinite(loop.step(y)).all()
    assert loop.missing == {"heading": 4, "lateral": 1, "distance": 1}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": [0, 0]}, "3 values"),
        ({"y": [0.0]}, "3 values"),
        ({"y": 0.0}, "3 values"),
        ({"y": ["a", 0, 0]}, "must be numbers"),
        ({"y": [0, 0, 0], "command": [1]}, "2 values"),
        ({"y": [0, 0, 0], "command": [np.nan, 0]}, "NaN or infinite"),
        ({"y": [0, 0, 0], "setpoint": [np.inf, 0, 0]}, "finite"),
    ],
)
def test_a_refused_step_changes_nothing(design, arguments, words):
    loop, fresh = design.start(KEY, NONCE), design.start(KEY, NONCE)
    with pytest.raises(LoopmarkError, match=words):
        loop.step(**arguments)
    np.testing.assert_array_equal(loop.step([0, 0, 0]), fresh.step([0, 0, 0]))


def test_an_external_controller_must_give_its_command():
    loop = small(INTEGRATOR, controller={"external": True}).start()
    with pytest.raises(LoopmarkError, match="command="):
        loop.step(0.0)
    assert loop.step(0.0, command=5.0) == pytest.approx(5 + loop.watermark)


def test_every_kind_of_array_gives_the_command_of_a_list(design):
    """The kernel reads plain vectors of doubles itself, and must leave all others to NumPy."""
    y = np.array([0.25, -0.5, 2.0])
    unaligned = np.frombuffer(b"\0" + y.tobytes(), offset=1)
    arrays = [
        y,
        np.repeat(y, 2)[::2],
        y[::-1].copy()[::-1],
        y.astype("f4"),
        y.astype(">f8"),
        y[:, None],
        unaligned,
    ]
    commands = []
    for reading in (y.tolist(), *arrays):
        loop = design.start(KEY, NONCE)
        commands.append([loop.step(reading).tolist() for _ in range(2)])
    assert commands == [commands[0]] * len(commands)
    for wrong in (np.zeros(2), np.zeros(4), np.array(1.0), np.zeros((3, 2))):
        with pytest.raises(LoopmarkError, match="3 values"):
            loop.step(wrong)
    assert loop.sample == 2


def test_every_form_of_a_call_takes_the_same_step(design, healthy):
    """The kernel reads arrays, lists and floats itself, and must leave anything else to Python."""
    forms = [
        lambda row: row,
        lambda row: np.repeat(row, 2)[::2],
        lambda row: row.tolist(),
        list,
        tuple,
        lambda row: [*row[:-1], repr(float(row[-1]))],
        lambda row: np.ma.array(row),
        lambda row: row.astype(">f8"),
    ]
    loops = [design.start(KEY, NONCE) for _ in forms]
    for y, command in zip(healthy.y[:50], healthy.u - healthy.e, strict=False):
        steps = [loop.step(form(y), command=form(command)) for loop, form in zip(loops, forms, strict=True)]
        assert (np.array(steps) == steps[0]).all()
    for y, command in (([0.0] * 3, [0.0]), ([0.0] * 4, [0.0] * 2), ([0.0] * 3, [0.0, np.inf]), (0.0, 0.0)):
        with pytest.raises(loopmark.LoopmarkError):
            loops[0].step(y, command=command)
    assert (
        loops[0].step([0, None, 0], command=[1, 0]).tolist()
        == loops[1].step([0.0, np.nan, 0.0], [1.0, 0.0]).tolist()
    )
