"""A plant from a file or a system object is the user's plant, or is refused."""

from pathlib import Path

import control
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io
from support.alarms import kinds
from support.plants import small

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.arrays import impulse_response
from loopmark.model.realisation import minimal_realisation

SYSTEM = {"A": [[0.5, 0.3], [0, 0.2]], "B": [[0.0], [1]], "C": [[1.0, 0]]}
OTHER = {"A": [[0.9]], "B": [[2.0]], "C": [[3.0]], "D": [[4.0]]}


def pulse(design, length=12):
    plant = design._compiled.plant
    return impulse_response(plant.A, plant.B, plant.C, plant.D, length)


def from_file(variables, **keys):
    io.savemat("p.mat", variables)
    return small({"dt": 0.1, "file": "p.mat"} | keys)


def test_two_structs_need_a_choice_which_then_holds_for_all_their_matrices():
    with pytest.raises(LoopmarkError, match=r'plant\.A and controller\.A.*A = "plant\.A"'):
        from_file({"plant": SYSTEM, "controller": OTHER})
    chosen = from_file({"plant": SYSTEM, "controller": OTHER}, A="plant.A")
    np.testing.assert_array_equal(pulse(chosen), pulse(small({"dt": 0.1} | SYSTEM)))


@pytest.mark.parametrize(
    ("fields", "keys", "same_as"),
    [
        ({"Ts": 0.1, "InputDelay": 0}, {}, {}),
        ({"Ts": -1}, {}, {}),
        ({"Ts": 0}, {}, {"continuous": True}),
        ({"Ts": 0.1, "InputDelay": 3}, {}, {"input_delay": 3}),
        ({"Ts": 0, "InputDelay": 0.25}, {}, {"continuous": True, "input_delay": "250 ms"}),
        ({"Ts": 0.1, "OutputDelay": 2}, {"input_delay": 2}, {"input_delay": 2}),
    ],
)
def test_a_structs_time_base_and_delay_count(fields, keys, same_as):
    np.testing.assert_allclose(
        pulse(from_file({"sys": SYSTEM | fields}, **keys)), pulse(small({"dt": 0.1} | SYSTEM | same_as))
    )


@pytest.mark.parametrize(
    ("fields", "keys", "words"),
    [
        ({"Ts": 0.5}, {}, r"Ts = 0\.5 s, but plant\.dt = 0\.1"),
        ({"Ts": 0.1}, {"continuous": True}, "makes the plant discrete"),
        ({"Ts": 0}, {"continuous": False}, "makes the plant continuous"),
        ({"OutputDelay": 2}, {}, "input_delay"),
        ({"InputDelay": 0, "E": 2 * np.eye(2)}, {}, "descriptor"),
        ({"TimeUnit": "minutes"}, {}, "chgTimeUnit"),
        ({}, {"input_delay": 1.5}, "not a whole number"),
        ({}, {"input_delay": [1, 2]}, "has 2 values"),
        ({}, {"input_delay": -1}, "from 0 to"),
        ({}, {"input_delay": "soon"}, "not a number of samples"),
    ],
)
def test_what_contradicts_the_model_is_refused(fields, keys, words):
    with pytest.raises(LoopmarkError, match=words):
        from_file({"sys": SYSTEM | fields}, **keys)


def test_a_workspaces_own_sample_time_is_only_a_warning():
    with pytest.warns(UserWarning, match="Ts = 0.5"):
        from_file(SYSTEM | {"Ts": 0.5})


@pytest.mark.parametrize("turn", [np.array, np.transpose], ids=["h5py", "columns first"])
def test_plain_hdf5_is_not_transposed(turn):
    with h5py.File("p.h5", "w") as file:
        file.update({letter: turn(matrix) for letter, matrix in SYSTEM.items()})
    assert small({"dt": 1, "file": "p.h5"})._compiled.plant.A.tolist() == SYSTEM["A"]
    with h5py.File("p.h5", "w") as file:
        file.update({"A": SYSTEM["A"], "B": np.eye(2), "C": np.eye(2)})
    with pytest.warns(UserWarning, match="rows first"):
        assert small({"dt": 1, "file": "p.h5"})._compiled.plant.A.tolist() == SYSTEM["A"]


@given(st.floats(0, 3).map(lambda seconds: round(seconds, 3)))
def test_a_delayed_lag_has_the_step_response_of_the_textbook(delay):
    plant = {"dt": 0.4, "continuous": True, "A": [[-0.5]], "B": [[1, 2]], "C": [[1]], "D": [[0.1, 0]]}
    steps = np.cumsum(pulse(small(plant | {"input_delay": [f"{delay} s", 2]}), 16), axis=0)[:, 0]
    for found, late, gain, direct in zip(steps.T, (delay, 0.8), (2, 4), (0.1, 0), strict=True):
        since = 0.4 * np.arange(16) - late
        np.testing.assert_allclose(
            found, (since > -1e-9) * (gain * -np.expm1(-0.5 * since) + direct), atol=1e-8
        )


def test_a_delayed_plant_keeps_the_users_sizes_and_is_protected():
    design = small(
        {"dt": 1, "input_delay": 4} | SYSTEM,
        noise={"process": [1e-4, 2e-4], "measurement": 1e-3},
        controller={"K": [[0.1, 0.0]]},
        disturbance=[{"kind": "ar1", "pole": 0.9, "variance": 1e-5, "enters": [1, 0]}],
    )
    log = loopmark.simulate(design, 3000, attack=Attack("replay", start=2000), initial_state=[1, 0])
    assert design.lag == 6 and 2000 < kinds(loopmark.detect(design, log), "spoofed")[0].start < 2500


def test_a_system_without_a_time_base_must_be_given_one():
    system = control.ss(*SYSTEM.values(), 0, None)
    with pytest.raises(LoopmarkError, match="dt=None"):
        small({"system": system, "dt": 1})
    assert small({"system": system, "dt": 1, "continuous": False})._compiled.plant.A.tolist() == SYSTEM["A"]
    with pytest.raises(LoopmarkError, match="contradicts"):
        small({"system": control.ss(*SYSTEM.values(), 0, 1), "continuous": True})


def test_a_transfer_matrix_with_a_shared_integrator_needs_no_slycot():
    tops, bottoms = [[[2], [-1]], [[0], [3, 1]]], [[[1, 0], [5, 1, 0]], [[1], [16.7, 1]]]
    design = small({"system": control.tf(tops, bottoms), "dt": 0.5})
    assert len(design.L) == 3
    for i, j in ((0, 0), (0, 1), (1, 1)):
        alone = small({"system": control.tf(tops[i][j], bottoms[i][j]), "dt": 0.5})
        np.testing.assert_allclose(pulse(design)[:, i, j], pulse(alone)[:, 0, 0], atol=1e-10)


@given(st.integers(0, 10**6))
def test_any_transfer_matrix_keeps_its_response(seed):
    random = np.random.default_rng(seed)
    poles, gains = -(10 ** random.uniform(-2, 2, 4)), 10 ** random.uniform(-3, 3, (2, 3))
    bottoms = [[np.poly(random.choice(poles, random.integers(1, 4))) for _ in range(3)] for _ in range(2)]
    tops = [[gain * random.normal(size=2) for gain in row] for row in gains]
    A, B, C, D = minimal_realisation(tops, bottoms)
    for s in (0.02j, 1j, 50j):
        expected = [
            [np.polyval(tops[i][j], s) / np.polyval(bottoms[i][j], s) for j in range(3)] for i in range(2)
        ]
        found = C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "b.c" '])
def test_a_deeply_dotted_key_is_refused_before_it_is_parsed(line, part, monkeypatch):
    Path("m.toml").write_text("format = 1\n" + line.format(".".join([part] * 30_000)))
    monkeypatch.setattr("tomllib.loads", lambda _: pytest.fail("it was parsed"))
    with pytest.raises(LoopmarkError, match="line 2 has too many dots"):
        loopmark.load("m.toml")
