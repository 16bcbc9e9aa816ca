"""Plants that are written as gains, time constants and dead times, or as transfer functions."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from support.alarms import kinds
from support.command import cli
from support.plants import small
from support.programs import need

import loopmark
from loopmark.design.gains import check_modes
from loopmark.model.file import build_model

TABLES = {"noise": {"process": 0.01, "measurement": 0.01}, "watermark": {"covariance": 0.01}}
LAG = {"gain": 1.5, "time_constants": 30}
FRACTION = {"numerator": [1], "denominator": [2, 1]}
# Wood and Berry's distillation column: gain, time constant and dead time, in minutes.
COLUMN = {
    ("reflux", "top"): (12.8, 16.7, 1),
    ("steam", "top"): (-18.9, 21.0, 3),
    ("reflux", "bottom"): (6.6, 10.9, 7),
    ("steam", "bottom"): (-19.4, 14.4, 3),
}
COLUMN_FILE = """format = 1
[noise]
process = 1e-5
measurement = 1e-4
[watermark]
covariance = 1e-3
[plant]
dt = 60
""" + "".join(
    f'[[plant.response]]\ninput = "{u}"\noutput = "{y}"\ngain = {gain}\ntime_constants = "{lag} min"\n'
    f"dead_time = {60 * dead}\n"
    for (u, y), (gain, lag, dead) in COLUMN.items()
)


def model(*responses, plant=None, **tables):
    return build_model({"plant": {"dt": 1, "response": list(responses), **(plant or {})}, **TABLES, **tables})


def steps(plant, count=60):
    """[sample, output, input]"""
    return np.stack(signal.dstep((plant.A, plant.B, plant.C, plant.D, 1), n=count)[1], axis=-1)


def expected(numerator, denominator, dead_time, dt=1.0, count=60):
    """SciPy's continuous step response, on a grid of quarter samples."""
    fine = signal.step((numerator, denominator), T=np.arange(4 * count) * dt / 4)[1]
    return np.pad(fine, (round(4 * dead_time / dt), 0))[: 4 * count : 4]


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=1e-7 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("response", "numerator", "denominator", "dead_time", "states"),
    [
        ({"gain": 1.5, "time_constants": [30, "2 min"], "dead_time": 5.5}, 1.5, [3600, 150, 1], 5.5, 5),
        ({"gain": -2, "time_constants": [4, 4, 4], "dead_time": "500 ms"}, -2, [64, 48, 12, 1], 0.5, 4),
        ({"gain": 0.1, "integrating": True}, 0.1, [1, 0], 0, 1),
        ({"gain": 0.1, "integrating": True, "time_constants": 5, "dead_time": 3}, 0.1, [5, 1, 0], 3, 4),
        ({"gain": 3, "dead_time": 4.5}, 3, 1, 4.5, 3),
        ({"gain": 3}, 3, 1, 0, 1),
        ({"numerator": [-3, 1], "denominator": [50, 5, -1], "dead_time": 1.5}, [-3, 1], [50, 5, -1], 1.5, 3),
        ({"numerator": [5, 1], "denominator": [0, 9, 1], "dead_time": 2.5}, [5, 1], [9, 1], 2.5, 3),
        ({"numerator": [1, -0.1], "denominator": [1, 0.1, -0.02]}, 1, [1, 0.2], 0, 1),
    ],
)
def test_one_pair_steps_as_in_scipy(response, numerator, denominator, dead_time, states):
    plant = model(response, plant={"dt": 2}).plant
    close(steps(plant)[:, 0, 0], expected(numerator, denominator, dead_time, dt=2))
    assert len(plant.A) == states and (plant.inputs, plant.outputs) == (("u1",), ("y1",))


def test_a_discrete_transfer_function_and_an_input_delay():
    response = {"numerator": [0.2, 0.1], "denominator": [1, -1.5, 0.7], "discrete": True, "dead_time": 1.0}
    plant = model(response, plant={"dt": 0.5, "input_delay": 3}).plant
    close(steps(plant)[:, 0, 0], signal.lfilter([0] * 6 + [0.2, 0.1], [1, -1.5, 0.7], np.ones(60)))
    late = model(LAG | {"dead_time": 1.5}, plant={"input_delay": "0.75 s"}).plant
    close(steps(late)[:, 0, 0], expected(1.5, [30, 1], 2.25))


def test_wood_and_berrys_column_goes_through_every_command():
    Path("column.toml").write_text(COLUMN_FILE)
    design = loopmark.load("column.toml")
    assert (design.inputs, design.outputs, len(design.L)) == (("reflux", "steam"), ("top", "bottom"), 4 + 10)
    found = steps(design._compiled.plant)
    for (u, y), (gain, lag, dead) in COLUMN.items():
        close(found[:, design.outputs.index(y), design.inputs.index(u)], expected(gain, [lag, 1], dead))
    assert cli("design", "column.toml").status == 0
    run = loopmark.simulate(design, 4000, attack=loopmark.Attack("twin", start=2000))
    result = loopmark.detect(design, run)
    assert kinds(result, "spoofed") and min(alarm.start for alarm in result.alarms) >= 2000
    assert cli("export-c", "column.toml", "-o", "c", "--prefix", "lm").status == 0
    need("cc")
    subprocess.run(["cc", "-Wall", "-Werror", "-fsyntax-only", "c/lm.c"], check=True)


@pytest.mark.parametrize("side", ["input", "output"])
def test_pairs_share_an_integrator_whatever_their_dead_times(side):
    responses = [
        {side: "a", "gain": 0.02, "integrating": True, "dead_time": 1.5},
        {side: "b", "gain": -0.03, "integrating": True, "time_constants": 4, "dead_time": 4},
    ]
    design = small({"dt": 1, "response": responses})
    plant = design._compiled.plant
    assert plant.given_states == 2
    close(steps(plant).reshape(-1, 2).T, [expected(0.02, [1, 0], 1.5), expected(-0.03, [4, 1, 0], 4)])
    assert loopmark.detect(design, loopmark.simulate(design, 1000)).alarms == ()


def test_a_position_and_its_speed_take_two_states():
    speed = {"output": "speed", "numerator": 1, "denominator": [1, 0]}
    plant = model(speed, {"output": "position", "numerator": 1, "denominator": [1, 0, 0]}).plant
    assert len(plant.A) == 2
    close(steps(plant)[:, 1, 0], np.arange(60) ** 2 / 2)


PAIR = st.tuples(
    st.floats(0.1, 10),
    st.lists(st.sampled_from([0.3, 4, 25, 600]), max_size=2),
    st.booleans(),
    st.integers(0, 30),
)


@settings(max_examples=12)
@given(st.dictionaries(st.tuples(st.integers(0, 1), st.integers(0, 2)), PAIR, min_size=1))
def test_any_table_of_pairs_keeps_its_steps_and_can_be_controlled(pairs):
    responses, wanted = [], np.zeros((60, 2, 3))
    for (i, j), (gain, lags, integrating, quarters) in pairs.items():
        keys = {"gain": gain, "time_constants": lags, "integrating": integrating, "dead_time": quarters / 4}
        responses.append({"input": "abc"[j], "output": "xy"[i], **keys})
        denominator = np.prod(lags) * np.poly([-1 / lag for lag in lags] + [0] * integrating)
        wanted[:, i, j] = expected(gain, denominator, quarters / 4)
    plant = model(*responses, plant={"inputs": list("abc"), "outputs": list("xy")}).plant
    close(steps(plant), wanted)
    check_modes(plant)


def test_noise_weights_and_disturbances_refer_to_the_signals():
    responses = [{"input": "a", "dead_time": 2, **LAG}, {"input": "b", "gain": 2}]
    found = model(
        *responses,
        noise={"process": {"b": 0.5, "a": 3}, "measurement": 0.01},
        controller={"Q": 7},
        disturbance=[{"kind": "constant", "input": "a"}],
    )
    plant = found.plant
    shock = np.vstack([plant.B, plant.D])
    np.testing.assert_allclose(plant.noise, shock @ np.diag([3, 0.5]) @ shock.T + np.diag([0, 0, 0, 0, 0.01]))
    np.testing.assert_allclose(found.Q, 7 * plant.C.T @ plant.C)
    loaded = plant.C @ np.linalg.matrix_power(plant.A, 40)[:, -1]
    close(loaded, expected(1.5, [30, 1], 2)[40])


def test_pure_gains_and_an_unstable_plant_design():
    for response in ({"gain": 2}, {"gain": 2, "dead_time": 3}, {"numerator": 1, "denominator": [20, -1]}):
        design = small({"dt": 1, "response": response}, watermark={"covariance": 0.1})
        assert loopmark.detect(design, loopmark.simulate(design, 3000)).verdict == "verified"


@pytest.mark.parametrize(
    ("responses", "tables", "message"),
    [
        ([], {}, "plant.response is empty"),
        ([3], {}, "Head each one with [[plant.response]]"),
        ([{}], {}, "response[1].gain is missing"),
        ([{"gain": 0, "time_constants": 3}], {}, "gain of 0"),
        ([{"gain": 1e200, "time_constants": 3}], {}, "gain is too large"),
        ([{"gain": "1"}], {}, 'response[1].gain = "1": it should be a valid number'),
        ([{"gain": 1, "time_constant": 3}], {}, "Did you mean 'time_constants'?"),
        ([LAG | {"input_min": 0}], {}, "above the first [[plant.response]]"),
        ([LAG], {"plant": {"gain": 2}}, "It belongs in [[plant.response]]"),
        ([LAG | {"input": "valv"}], {"plant": {"inputs": ["valve"]}}, "Did you mean 'valve'?"),
        ([LAG], {"plant": {"outputs": ["a", "b"]}}, "output is missing. Name one of a, b"),
        ([LAG | {"input": "a", "output": "a"}], {}, "two log columns"),
        ([LAG, LAG | {"input": "a", "output": "b"}], {}, "Name the input in every response"),
        ([LAG, LAG], {}, "response[1] and plant.response[2] both go from u1 to y1"),
        ([LAG | {"time_constants": [3, 0]}], {}, "must be positive. Leave it out"),
        ([LAG | {"time_constants": "-3 s"}], {}, "For an unstable pole"),
        ([LAG | {"time_constants": 1e15}], {}, "Write integrating = true"),
        ([LAG | {"time_constants": "30"}], {}, "Give seconds as a number"),
        ([LAG | {"time_constants": [[3]]}], {}, "is not a time"),
        ([LAG | {"time_constants": [1] * 21}], {}, "21 poles"),
        ([LAG | {"dead_time": "3 metres"}], {}, "is not a time"),
        ([LAG | {"dead_time": np.nan}], {}, "is not a time"),
        ([LAG | {"dead_time": -1}], {}, "is negative"),
        ([LAG | {"dead_time": "1 h"}], {}, "3600 samples. Each takes a state"),
        ([LAG | {"input": name, "dead_time": 300} for name in "ab"], {}, "need 602 states"),
        ([LAG | {"input": f"v{j}"} for j in range(65)], {}, "65 inputs"),
        ([LAG | {"discrete": True}], {}, "discrete goes with numerator"),
        ([LAG | FRACTION], {}, "both gain and a transfer function"),
        ([{"numerator": [1]}], {}, "denominator is missing"),
        ([FRACTION | {"denominator": [0]}], {}, "denominator is 0"),
        ([FRACTION | {"numerator": [[1, 2]]}], {}, "numerator is nested"),
        ([FRACTION | {"numerator": [1, 2, 3]}], {}, "improper"),
        ([FRACTION | {"denominator": [1, -1000]}], {}, "overflows within one sample"),
        ([FRACTION | {"discrete": True, "dead_time": 0.5}], {}, "must be a whole number"),
        ([LAG], {"plant": {"A": [[1]]}}, "Keep the matrices or the responses"),
        ([LAG], {"plant": {"continuous": True}}, "plant.continuous is for matrices"),
        ([LAG], {"noise": {"process": [1, 2], "measurement": 1}}, "one for each input"),
        ([LAG], {"noise": {"process": 1, "measurement": 1, "cross": 1}}, "noise.cross refers to states"),
        ([LAG], {"controller": {"Q": [[1]]}}, "controller.Q refers to states"),
        ([LAG], {"controller": {"K": [[1]]}}, "controller.K refers to states"),
        ([LAG], {"observer": {"L": [[1]]}}, "observer.L refers to states"),
        ([LAG], {"disturbance": [{"kind": "constant", "enters": [1]}]}, "enters refers to states"),
    ],
)
def test_errors_name_the_cause(responses, tables, message):
    with pytest.raises(loopmark.LoopmarkError, match=re.escape(message)):
        model(*responses, **tables)
