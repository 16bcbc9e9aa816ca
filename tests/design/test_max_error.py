"""The bound on a live reading's error, and the `creep` attack on it."""

import loaded
import numpy as np
import pytest
from support.command import cli
from support.paths import VEHICLE
from support.plants import small
from support.tanks import ONE, TWO, identified

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.examples import WITH_GPS
from loopmark.report.design import describe, sections

LEVEL = {"dt": 2, "A": [[1]], "B": [[0.05]], "C": [[1]]}
LOAD = [loaded.on_input("u1", 1)]


def errors(design, samples, **settings):
    """Of each reading under a creep, up to the first alarm."""
    run = loopmark.simulate(design, samples, attack=Attack("creep", start=500, **settings))
    alarms = loopmark.detect(design, run).alarms
    return (run.y - run.true_y)[: alarms[0].start if alarms else None]


def words(design):
    return str(sections(design._compiled, describe(design._compiled))["How wrong a live reading can be"])


@pytest.mark.parametrize("name", loaded.MODELS)
def test_creep_reaches_half_of_max_error_and_never_passes_it(name):
    design = loaded.design(name)
    for sensor in design.outputs:
        assert 0.5 < loaded.creep(design, sensor, 4)[0] < 1


@pytest.mark.parametrize("rig", [ONE, TWO])
@pytest.mark.parametrize("size", [None, -0.005])
def test_so_it_does_on_an_identified_model(rig, size):
    design = identified(rig).design
    found = errors(design, 10_000, size=size)
    assert len(found) == 10_000 and not found[:, 1:].any()
    assert 0.5 < (np.sign(size or 1) * found[:, 0]).max() / design.max_error["temperature"] < 1


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_a_gain_error_within_the_tolerance_does_not_break_the_bound(gain):
    design = loaded.design("A lag with dead time")
    result = loopmark.evaluate(design, 4, 10_000, attack=Attack("creep", start=500), gain=gain)
    assert 0.5 < result.unseen_error["y1"] / design.max_error["y1"] < 1


@pytest.mark.parametrize("name", ["A lag with no load", "A lag with dead time", "An inverse response"])
@pytest.mark.parametrize("slope", [0.003, -0.15])
def test_a_ramp_is_caught_before_max_error(name, slope):
    design = loaded.design(name)
    size = slope * design.residual_covariance[0, 0] ** 0.5
    samples = 600 + round(design.max_error["y1"] / abs(size))
    result = loopmark.evaluate(design, 8, samples, attack=Attack("ramp", start=500, size=size))
    assert result.undetected == 0 and result.unseen_error["y1"] < design.max_error["y1"]


@pytest.mark.parametrize(
    "design", [lambda: identified(TWO).design, lambda: loaded.design("Two coupled zones, with two inputs")]
)
def test_a_forger_of_every_sensor_has_a_bound_of_its_own(design):
    design = design()
    first, together = design.outputs[0], describe(design._compiled)["max_error_together"]
    reached = errors(design, 15_000, sensors=design.outputs)[:, 0].max()
    assert max(design.max_error[first], together[first] / 2) < reached < together[first]


def test_the_bound_of_a_lag_is_its_range_and_the_stated_margins():
    """By hand: the range is 10, the gain is 1, and the commands cancel loads of up to 8."""
    design = loaded.design("A lag with dead time")
    (spread,), (sigmas,) = (found := design._compiled.detector().balance.estimator).spread, [found.sigmas]
    assert sigmas == pytest.approx(5.33, abs=0.01)
    commands = (8 + sigmas * spread) / 0.9
    assert design.max_error["y1"] == pytest.approx(10 + (sigmas + 3) * spread + 0.2 * commands, rel=1e-3)
    assert describe(design._compiled)["max_error_commands"]["u1"] == pytest.approx(
        [-commands, commands], 1e-3
    )


def test_the_cars_lateral_is_unbounded_until_it_has_a_gps():
    bare = cli("design", VEHICLE, "--json").json
    assert bare["max_error"]["lateral"] is None and "second sensor" in cli("design", VEHICLE).out
    rises = np.diff(errors(loopmark.load(VEHICLE), 6000, sensors=["lateral"])[500:, 1])
    assert rises.sum() > 1 and rises.mean() / 0.05 < bare["max_error_rate"]["lateral"]
    guarded = loopmark.load(VEHICLE, **WITH_GPS)
    assert 0.5 < loaded.creep(guarded, "lateral", 4, 10_000)[0] < 1 and guarded.max_error["lateral"] < 0.2


def test_a_level_has_only_a_rate_until_it_has_a_coarse_second_sensor():
    design = small(LEVEL, disturbance=LOAD, watermark={"covariance": 1})
    rate, found = describe(design._compiled)["max_error_rate"]["y1"], errors(design, 12_000)[:, 0]
    assert design.max_error == {"y1": None} and "it integrates" in words(design)
    assert 0.5 < (found[-1] - found[-4001]) / 4000 / design.dt / rate < 1
    noise = {"process": 0.01, "measurement": [0.01, 1]}
    assert small(LEVEL | {"C": [[1], [1]]}, disturbance=LOAD, noise=noise).max_error["y1"] < 5


def test_a_level_that_rises_too_fast_says_so():
    design = small(LEVEL | {"units": {"y1": "m"}}, disturbance=LOAD, watermark={"covariance": 1})
    run = loopmark.simulate(design, 3000, attack=Attack("ramp", start=500, size=0.4))
    (alarm, *_) = (each for each in loopmark.detect(design, run).alarms if each.kind == "implausible")
    assert "y1 rises 0." in alarm.cause and " m a second faster than u1 explains" in alarm.cause


@pytest.mark.parametrize(
    "plant",
    [{"A": [[1.01]], "B": [[0.1]], "C": [[1]]}, {"A": [[1.8, -1], [1, 0]], "B": [[0.1], [0]], "C": [[1, 0]]}],
)
def test_an_unstable_or_undamped_motion_can_be_hidden_unless_another_sensor_sees_it(plant):
    design = small({"dt": 1, **plant}, disturbance=LOAD)
    assert design.max_error == {"y1": None} and "unstable or undamped" in words(design)
    assert np.abs(errors(design, 15_000)).max() > 20
    guarded = describe(small({"dt": 1, **plant, "C": plant["C"] * 2}, disturbance=LOAD)._compiled)
    assert guarded["max_error"]["y1"] < 2 and guarded["max_error_together"]["y1"] is None


def test_a_pole_just_outside_1_is_unstable_and_a_plant_that_rings_is_named():
    assert small({"dt": 1e-3, "A": [[1.00005]], "B": [[1e-3]], "C": [[1]]}, disturbance=LOAD).max_error == {
        "y1": None
    }
    assert "rings" in words(loaded.design("A resonance")) and "rings" not in words(identified().design)


def test_a_range_as_wide_as_the_actuator_is_called_too_wide():
    plant = {"dt": 1, "A": [[0.9]], "B": [[0.1]], "C": [[1]], "input_min": -10, "input_max": 10}
    for size, wide in ((1, False), (10, True)):
        assert ("too wide to help" in words(small(plant, disturbance=[loaded.on_input("u1", size)]))) == wide


def test_a_distant_set_point_widens_the_figure_that_a_log_is_given():
    design = loaded.design("A lag with dead time")
    brief = 100.0 * (np.arange(3000) // 300 == 2)
    near, far = (loopmark.detect(design, loopmark.simulate(design, 3000, setpoint=aim)) for aim in (0, brief))
    assert near.max_error == design.max_error and far.max_error["y1"] > design.max_error["y1"] + 10
    assert loopmark.detect(design, loopmark.simulate(design, 300), test="chi2").max_error == {"y1": None}


def test_a_creeps_size_is_one_slope():
    for size in (0, [1, 2]):
        with pytest.raises(LoopmarkError, match="one number"):
            Attack("creep", size=size)
