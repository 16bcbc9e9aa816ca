"""The `implausible` alarm, and loads that are no anomaly, on a tank that owes nothing to our simulator."""

import re

import loaded
import numpy as np
import pytest
import tank
from hypothesis import given
from hypothesis import strategies as st
from support.alarms import kinds
from support.keys import KEY, NONCE
from support.plants import small
from support.statistics import poisson_limit
from support.tanks import ONE, THREE, TWO, changed, identified, protected

import loopmark
from loopmark import LoopmarkError
from loopmark.runtime.monitor import Monitor

LAG = {"dt": 1, "A": [[0.95]], "B": [[0.05]], "C": [[1]]}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("slope", [0.003, 0.02, 0.15])
def test_a_ramp_is_caught_before_max_error_with_the_load_at_its_far_end(slope, sign):
    design = identified().design
    error, alarm = tank.until_caught(
        ONE, design, tank.ramp(ONE, sign * slope), 70_000, 1, load=lambda _: ONE.load * (sign < 0)
    )
    effect = ONE.gain * ONE.load
    assert effect < error < design.max_error["temperature"] <= 2 * effect
    assert (alarm.kind, alarm.sensors) == ("implausible", ("temperature",))
    said = re.fullmatch(
        r"temperature is (\S+) (\w+) what heater explains; loads have given (\S+) to (\S+)", alarm.cause
    )
    value, low, high = sign * float(said[1]), float(said[3]), float(said[4])
    assert (
        said[2] == ("above" if sign > 0 else "below") and low < 0 < effect < high and not low < value < high
    )


@pytest.mark.parametrize("sensor", [0, 1])
@pytest.mark.parametrize("slope", [0.003, -0.02, 0.15])
def test_two_thermometers_bound_each_other_and_are_both_named(slope, sensor):
    design = identified(TWO).design
    error, alarm = tank.until_caught(TWO, design, tank.ramp(TWO, slope, sensor), 9000, 2, load=TWO.load_steps)
    assert error < design.max_error[TWO.sensors[sensor]] < 12 * TWO.noise
    assert (alarm.kind, alarm.sensors) == ("implausible", ("temperature", "spare"))


@pytest.mark.parametrize("sensor", [0, 1, 2])
def test_a_third_thermometer_settles_which_is_wrong(sensor):
    loop, _ = protected(THREE, 3500, forge=tank.ramp(THREE, 0.01, sensor))
    assert (loop.alarm.kind, loop.alarm.sensors) == ("implausible", (THREE.sensors[sensor],))


def test_a_trusted_thermometer_settles_it_too():
    loop, _ = protected(TWO, 3000, changed(TWO, recovery={"trusted": ["spare"]}), forge=tank.ramp(TWO, 0.01))
    assert loop.alarm.sensors == ("temperature",) and loop.alarm.cause.startswith("temperature is 0.")


def test_a_load_out_of_range_does_not_single_out_one_of_two_thermometers():
    loop, _ = protected(TWO, 2000, load=lambda k: 12.0 * (k > 1000))
    assert (loop.alarm.kind, loop.alarm.sensors) == ("implausible", ("temperature", "spare"))


@pytest.mark.parametrize("shown", [59.9, 60.0, 60.1])
def test_a_forger_who_replaces_the_slow_part_stays_under_max_error(shown):
    design = identified().design
    error, alarm = tank.until_caught(ONE, design, tank.slow_swap(300, shown), 30_000, 3, load=ONE.load_steps)
    assert error < design.max_error["temperature"]
    assert shown == 60 or (alarm.kind == "implausible" and error > 1)


@pytest.mark.parametrize("rig", [ONE, TWO])
def test_known_loads_and_set_points_raise_nothing(rig):
    assert len(protected(rig, 60_000, load=rig.load_steps)[0].alarms) <= 2
    loop, _ = protected(rig, 12_000, load=rig.load_steps, setpoint=lambda k: (0, 10, -10, 12)[k // 2300 % 4])
    assert loop.alarms == ()


def test_without_ranges_each_of_those_steps_is_an_anomaly():
    (table,) = identified()._tables["disturbance"]
    design = changed(disturbance=[{key: table[key] for key in ("kind", "input", "variance")}])
    loop, _ = protected(ONE, 12_000, design, load=ONE.load_steps)
    assert [(alarm.kind, alarm.start // 3000) for alarm in loop.alarms] == [("anomaly", k) for k in (1, 2, 3)]


def test_lost_readings_do_not_make_a_load_an_anomaly_or_hide_a_ramp():
    def lossy(forge):
        random = np.random.default_rng(0)
        _, log = protected(ONE, 20_000, load=ONE.load_steps, forge=forge)
        log["temperature"][random.random(20_000) < 0.2] = np.nan
        return loopmark.detect(identified().design, log).alarms, log["error"]

    assert lossy(lambda _, y: y)[0] == ()
    (first, *_), errors = lossy(tank.ramp(ONE, 0.02))
    assert first.kind == "implausible" and errors[first.start] < identified().max_error["temperature"]


@pytest.mark.parametrize("onset", [2000, 3010, 3100])
@pytest.mark.parametrize("size", [20, -20])
def test_a_jump_is_an_anomaly_even_while_a_load_settles(size, onset):
    loop, _ = protected(
        ONE, onset + 30, load=ONE.load_steps, forge=lambda k, y: y + size * ONE.noise * (k >= onset)
    )
    assert loop.alarms[0].kind == "anomaly" and loop.alarms[0].start >= onset


@pytest.mark.parametrize("attack", ["noise", "freeze"])
def test_added_noise_and_a_frozen_reading_are_no_load(attack):
    run = loopmark.simulate(identified().design, 3000, attack=loopmark.Attack(attack, start=1000))
    assert kinds(loopmark.detect(identified().design, run), "anomaly")[0].start >= 1000


def test_accept_takes_in_a_new_load_and_nothing_else_widens_the_range():
    def load(sample):
        return 9.0 * (sample > 1000)

    loop, before = identified().design.start(KEY, NONCE), identified().max_error["temperature"]

    def accept_at(*samples):
        if loop.sample in samples:
            seen.append((loop.alarm and loop.alarm.kind, loop.max_error["temperature"]))
            loop.accept()
            seen.append((loop.alarm, loop.max_error["temperature"]))

    seen = []
    tank.run(ONE, 30_000, 1, loop, load=load, until=lambda: accept_at(900, 20_000))
    assert seen[:2] == [(None, before)] * 2 and seen[2][0] == "implausible" and seen[3][0] is None
    assert 3 < seen[3][1] - seen[2][1] < 5
    assert [(alarm.kind, alarm.end) for alarm in loop.alarms if alarm.kind != "anomaly"] == [
        ("implausible", 19_999)
    ]


def test_a_shutdown_in_manual_raises_nothing():
    loop, log = protected(ONE, 6000, mode=lambda k: "off" if 2000 <= k < 4000 else "auto")
    assert log["truth"].min() < 10 and not [alarm for alarm in loop.alarms if alarm.kind == "implausible"]


def test_a_sensor_that_is_mended_in_manual_leaves_nothing_to_raise_or_to_accept():
    loop = identified().design.start(KEY, NONCE)
    tank.run(ONE, 3000, 1, loop, forge=tank.ramp(ONE, 0.2))
    assert loop.alarm.kind == "implausible"
    for _ in range(300):
        loop.step([60.0], command=[40.0], manual=True)
    loop.accept()
    tank.run(ONE, 1000, 2, loop)
    assert len(kinds(loop, "implausible")) == 1 and loop.max_error == identified().max_error


@pytest.mark.parametrize("missing", [lambda k: [0, k % 10], lambda k: [k % 2, 1 - k % 2]])
def test_sensors_on_slow_clocks_raise_no_false_alarm_and_still_check_each_other(missing):
    _, log = protected(
        TWO, 42_000, load=TWO.load_steps, forge=lambda k, y: tank.ramp(TWO, 0.003)(k - 37_500, y)
    )
    for name, absent in zip(TWO.sensors, np.transpose([missing(k) for k in range(42_000)]), strict=True):
        log[name][absent > 0] = np.nan
    (first, *_) = kinds(loopmark.detect(identified(TWO).design, log), "implausible")
    assert 0 < log["error"][first.start] < identified(TWO).max_error["temperature"]


def test_a_measured_input_has_the_gain_tolerance_too():
    plant = LAG | {"B": [[0.05, 0.05]], "measured_inputs": ["u2"]}
    design = small(plant, disturbance=[loaded.on_input("u1", 1)], watermark={"covariance": 1})
    run = loopmark.simulate(design, 4000, measured=np.linspace(0, 50, 4000), gain=[1, 1.08])
    result = loopmark.detect(design, run)
    assert not kinds(result, "implausible") and result.max_error["y1"] > design.max_error["y1"] + 8


def test_the_estimates_noise_is_what_the_margins_allow_for():
    """Against a simulation with a constant load. The smoothing leaves some thousand independent values."""
    design = loaded.design("Two coupled zones, with two inputs")
    plant, estimator = design._compiled.plant, design._compiled.detector().balance.estimator
    random, x, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(100_000):
        rows.append(x + 0.1 * random.standard_normal(2))
        x = plant.A[:2, :2] @ x + plant.B[:2] @ [3.0, 1.0] + 0.01 * random.standard_normal(2)
    monitor, zeros, values = Monitor(design._compiled.detector()), np.zeros((100, 2)), []
    for part in np.split(np.array(rows), 1000):
        monitor.feed(part, zeros, zeros)
        values.append(monitor.balance.values[:, 0].copy())
    values = np.array(values[10:])
    assert (np.abs(values.mean(axis=0) - [3, 1]) < 4 * estimator.spread / np.sqrt(len(values))).all()
    assert (np.abs(values.std(axis=0) / estimator.spread - 1) < 4 / np.sqrt(2 * len(values))).all()


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_false_alarms_keep_their_budget_with_the_load_at_its_end_and_a_wrong_gain(gain):
    load = {"kind": "constant", "input": "u1", "range": [-1, 2]}
    design = small(LAG, disturbance=[load], detector={"false_alarm_interval": 10_000})
    true = small(LAG, disturbance=[load | {"range": [2 - 1e-9, 2]}])
    result = loopmark.evaluate(design, 8, 250_000, plant=true, gain=gain)
    assert result.false_implausible <= poisson_limit(result.healthy_samples / 100_000)


@given(st.floats(-6, 6), st.floats(-6, 6))
def test_max_error_and_alarms_do_not_depend_on_units(of_y, of_u):
    def build(y, u):
        return loopmark.build(
            {"dt": 1, "A": [[0.95]], "B": [[0.05 / u]], "C": [[y], [1]]},
            noise={"process": 1e-4, "measurement": [1e-2 * y * y, 1e-2]},
            disturbance=[{"kind": "drift", "input": "u1", "range": [-u, 3 * u], "variance": 1e-4 * u * u}],
            controller={"R": 1 / u**2},
            watermark={"covariance": u * u},
        )._compiled.error_bound

    plain, scaled = build(1.0, 1.0), build(10**of_y, 10**of_u)
    np.testing.assert_allclose(scaled.alone, plain.alone * [10**of_y, 1], rtol=1e-3)
    np.testing.assert_allclose(scaled.together, plain.together * [10**of_y, 1], rtol=1e-3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"range": [3, -1]}, r"range is reversed.*as in \[-1, 3\]"),
        ({"range": -2}, "range is negative.*one positive number"),
        ({"range": [1, 1]}, r"range is empty.*Give \[low, high\]"),
        ({"range": []}, "range has no ends"),
        ({"range": [1, 2, 3]}, "not a pair"),
        ({"range": [0, np.inf]}, "not finite"),
        ({"range": 1, "kind": "ar1", "pole": 0.5}, 'range does not apply.*"drift"'),
        ({"range": 1, "input": "u2"}, "'u2' is not an input"),
        ({"range": 1, "enters": [1]}, "one or the other"),
        ({"range": 1, "gain_uncertainty": 2}, "from 0 to 1"),
        ({"range": 1, "time_constant": -1}, "0 or more"),
        ({"time_constant": 3}, "goes with a range"),
    ],
)
def test_a_bad_range_is_named_with_its_cure(table, message):
    with pytest.raises(LoopmarkError, match=message):
        small(LAG, disturbance=[{"kind": "drift", "input": "u1", "variance": 1e-4} | table])


def test_loads_that_act_alike_and_recovery_without_ranges_are_refused():
    with pytest.raises(LoopmarkError, match="sum of their ranges"):
        small(LAG, disturbance=[loaded.on_input("u1", 1), loaded.on_input("u1", 2)])
    with pytest.raises(LoopmarkError, match="without ranges never raises"):
        small(LAG, recovery={"on": ["implausible"]})
