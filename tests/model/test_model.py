"""Building a model, and refusing a bad one."""

import re

import control
import h5py
import numpy as np
import pytest
from scipy import io, signal, sparse
from support.command import cli
from support.paths import VEHICLE
from support.plants import INTEGRATOR, small

import loopmark
from loopmark import LoopmarkError

LAG = {"dt": 0.1, "A": [[0.9]], "B": [[1]], "C": [[1]]}
TWO = {"dt": 1.0, "A": [[1.2, 0], [0, 0.5]], "B": [[1], [1]], "C": [[1, 1]]}


@pytest.mark.parametrize(
    ("plant", "tables", "words"),
    [
        (INTEGRATOR | {"B": [[0, 1]]}, {}, r"plant\.B has the wrong shape.*2 rows.*transposed"),
        (INTEGRATOR | {"A": [[1, 1]]}, {}, r"plant\.A.*square"),
        (INTEGRATOR | {"A": [[1, 1], [0]]}, {}, r"plant\.A has rows of different lengths"),
        (INTEGRATOR | {"C": [[1, "x"]]}, {}, r"plant\.C must hold real numbers"),
        (INTEGRATOR | {"C": [[1, np.nan]]}, {}, r"plant\.C is not finite at entry \(1, 2\)"),
        (INTEGRATOR | {"D": [[1, 1]]}, {}, r"plant\.D.*1×1"),
        (INTEGRATOR | {"dt": -1}, {}, r"plant\.dt"),
        (INTEGRATOR | {"inputs": ["a", "b"]}, {}, r"plant\.inputs has 2 names"),
        (INTEGRATOR | {"inputs": ["a"], "outputs": ["e_a"]}, {}, "two log columns 'e_a'"),
        (INTEGRATOR | {"input_min": 1, "input_max": 0}, {}, "input_min must be below"),
        (INTEGRATOR | {"continous": True}, {}, "Unknown key plant.continous. Did you mean 'continuous'"),
        (INTEGRATOR, {"watermak": {}}, "Did you mean 'watermark'"),
        (INTEGRATOR, {"controller": {"L": [1, 1]}}, r"belongs in \[observer\]"),
        (INTEGRATOR, {"format": 2}, "upgrade loopmark"),
        (
            INTEGRATOR,
            {"noise": {"process": [[1, 2], [2, 1]], "measurement": 1}},
            "noise.process is not positive semi",
        ),
        (
            INTEGRATOR,
            {"noise": {"process": [1e6, -1e-6], "measurement": 1}},
            "noise.process is not positive semi",
        ),
        (INTEGRATOR, {"noise": {"process": [[1, 0.5], [0, 1]], "measurement": 1}}, "not symmetric"),
        (
            INTEGRATOR,
            {"noise": {"process": 1, "measurement": 1, "cross": [2, 0]}},
            r"noise\.cross.*not positive",
        ),
        (INTEGRATOR, {"watermark": {"covariance": 0}}, "reaches no sensor"),
        (INTEGRATOR, {"watermark": {"covariance": 1, "cost_increase": 1}}, "exactly one"),
        (INTEGRATOR, {"detector": {"false_alarm_interval": "3 fortnights"}}, "false_alarm_interval"),
        (
            INTEGRATOR,
            {"disturbance": [{"kind": "ar1", "enters": [0, 1]}]},
            r"disturbance\[1\]\.pole is missing",
        ),
        (
            INTEGRATOR,
            {"controller": {"K": [[-0.4, -1.2]]}},
            r"controller\.K is not stabilising.*negative would be",
        ),
        (INTEGRATOR, {"controller": {"K": [[9, 9]]}}, r"controller\.K is not stabilising(?!.*negative)"),
        (INTEGRATOR, {"observer": {"L": [-1.2, -0.4]}}, r"observer\.L is not stabilising.*negative would be"),
        (INTEGRATOR, {"controller": {"Q": 0}}, "no stabilising solution"),
        (TWO | {"B": [[0], [1]]}, {}, r"not stabilisable.*z = 1\.2 "),
        (TWO | {"C": [[0, 1]]}, {}, r"not detectable.*z = 1\.2 "),
        (TWO | {"A": [[1.2, 0], [0, 1.2]], "B": [[1, 0], [0, 1]]}, {}, r"not detectable.*z = 1\.2 "),
        (
            TWO | {"A": [[0.5, 0], [0, 0.6]], "B": [[1], [0]], "C": [[0, 1]]},
            {},
            "reaches no sensor: none of y1",
        ),
        (TWO | {"A": np.eye(501)}, {}, "501 states; the limit is 500"),
    ],
)
def test_bad_models_are_refused_by_name(plant, tables, words):
    with pytest.raises(LoopmarkError, match=re.compile(words, re.S)):
        small(plant, **tables)


def test_round_off_and_singular_process_noise_are_tolerated():
    for process in ([[1, 1 + 1e-12], [1 + 1e-12, 1]], [0, 0.01], [-1e-20, 0.01], 0):
        design = small(noise={"process": process, "measurement": 0.01})
        assert (
            np.abs(np.linalg.eigvals(design._compiled.plant.A - design.L @ design._compiled.plant.C)).max()
            < 1
        )


def test_a_sensor_out_of_reach_is_named():
    design = small(
        {"dt": 1, "A": np.diag([0.5, 0.6]), "B": [[1], [0]], "C": np.eye(2), "outputs": ["near", "far"]}
    )
    assert ["far" in note for note in design.notes] == [True]
    assert design.expected_delay["far"] == np.inf > design.expected_delay["near"]


def test_an_interval_may_be_a_duration():
    assert small(LAG, detector={"false_alarm_interval": "30 days"}).false_alarm_interval == pytest.approx(
        30 * 864000
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_model_files_in_windows_encodings(tmp_path, encoding):
    (tmp_path / "m.toml").write_bytes(VEHICLE.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(loopmark.load("m.toml").L, loopmark.load(VEHICLE).L)


def test_system_objects_and_continuous_time():
    A, B, C = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    held = signal.cont2discrete((A, B, C, 0), 0.1)
    expected = small({"dt": 0.1, "A": held[0], "B": held[1], "C": C})
    for plant in (
        {"dt": 0.1, "A": A, "B": B, "C": C, "continuous": True},
        {"system": control.ss(A, B, C, 0), "dt": 0.1},
        {"system": signal.StateSpace(A, B, C, 0), "dt": 0.1},
        control.ss(*held[:4], 0.1),
        signal.StateSpace(*held[:4], dt=0.1),
    ):
        np.testing.assert_allclose(small(plant).K, expected.K, rtol=1e-9)
    assert small(control.tf([1], [1, -0.5, 0], 0.1, inputs="valve", outputs="level")).delay == 1
    assert small(control.tf([1], [1, -0.5], 0.1, inputs="valve", outputs="level")).outputs == ("level",)


@pytest.mark.parametrize("name", ["p.mat", "p73.mat", "p.npz"])
def test_matrices_from_a_file_beside_the_model(tmp_path, name):
    folder = tmp_path / "models"
    folder.mkdir()
    A, B, C = (np.array(INTEGRATOR[letter], dtype=np.uint8) for letter in "ABC")
    io.savemat(folder / "p.mat", {"A": sparse.csc_matrix(A.astype(float)), "B2": B, "C2": C})
    np.savez(folder / "p.npz", A=A, B=B, C=C)
    with h5py.File(folder / "p73.mat", "w", userblock_size=512) as file:
        file.update({"A": A.T, "B": B.T, "C": C.T})
    text = (
        f'[plant]\ndt = 1\nfile = "{name}"\n[noise]\nprocess = 0.01\nmeasurement = '
        f"0.01\n[watermark]\ncovariance = 1"
    )
    (folder / "m.toml").write_text("format = 1\n" + text)
    np.testing.assert_allclose(loopmark.load(folder / "m.toml").K, small().K)


def test_a_bad_file_exits_2(tmp_path):
    (tmp_path / "m.toml").write_text("format = 1\n[plant\n")
    for path, words in (("m.toml", "line 2"), ("absent.toml", "absent.toml"), (".", "Cannot read")):
        result = cli("design", path, "--json")
        assert result.status == 2 and words in result.err and words in result.json["error"]


def test_a_guessed_encoding_is_named_unless_only_comments_depend_on_it(tmp_path, recwarn):
    path, text = tmp_path / "m.toml", "# Größe\n" + VEHICLE.read_text()
    path.write_bytes(text.encode("cp1252", "replace"))
    loopmark.load(path)
    assert not recwarn
    path.write_bytes(text.replace('"heading"', '"Höhe"').encode("cp1252", "replace"))
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert loopmark.load(path).outputs[0] == "Höhe"
