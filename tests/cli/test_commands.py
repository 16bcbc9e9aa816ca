"""The main commands, their files and their exit statuses."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support.command import COMMAND, cli

from loopmark.files import whole_file


def test_simulate_then_detect(model):
    assert cli("simulate", model, "-o", "ok.csv", "--samples", "2e3").status == 0
    cli("simulate", model, "-o", "bad.csv", "--samples", 2000, "--attack", "twin", "--sensors", "distance")
    quiet, loud = cli("detect", model, "ok.csv", "--json"), cli("detect", model, "bad.csv", "--json")
    assert (quiet.status, quiet.json["samples"], quiet.json["alarms"]) == (0, 2000, [])
    alarm = next(alarm for alarm in loud.json["alarms"] if alarm["kind"] == "spoofed")
    assert loud.status == 1 and alarm == {
        "start": alarm["start"],
        "end": 1999,
        "kind": "spoofed",
        "sensors": ["distance"],
    }
    assert cli("detect", model, "bad.csv").out.startswith("SPOOFED: 1 alarm on distance")
    assert cli("detect", model, "ok.csv").out.startswith("VERIFIED: every sensor was proved live")


def test_a_seed_gives_the_same_log(model):
    for name, seed in (("a.csv", 1), ("b.csv", 1), ("c.csv", 2)):
        cli("simulate", model, "-o", name, "--samples", 100, "--seed", seed)
    assert Path("a.csv").read_text() == Path("b.csv").read_text() != Path("c.csv").read_text()
    assert cli("simulate", model, "-o", "-", "--samples", 100, "--seed", 1).out == Path("a.csv").read_text()


def test_an_attack_from_the_users_own_file(model):
    Path("mine.py").write_text("def push(sample, y):\n    return y + 1.0\n")
    cli("simulate", model, "-o", "a.csv", "--samples", 400, "--attack", "mine.py:push", "--start", 150)
    assert cli("detect", model, "a.csv", "--json").json["alarms"][0]["start"] == 150
    Path("mine.py").write_text("def push(sample, y):\n    return y[7]\n")
    assert (
        "mine.py:push raised IndexError"
        in cli("simulate", model, "-o", "a.csv", "--attack", "mine.py:push").err
    )


def test_one_unreadable_log_does_not_stop_the_rest(model, healthy, replayed):
    healthy.save("a.csv"), replayed.save("c.csv"), Path("b.csv").write_text("nonsense")
    result = cli("detect", model, "a.csv", "b.csv", "c.csv", "--json")
    first, second, third = result.json["logs"]
    assert result.status == 2 and "b.csv was NOT checked" in result.err
    assert first["alarms"] == [] and "alarms" not in second and third["alarms"]
    assert cli("detect", model, "a.csv", "c.csv").status == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("detect MODEL a.csv --test wishard", "Did you mean 'wishart'"),
        ("detect MODEL a.csv --window 50", "takes no window"),
        ("detect MODEL a.csv --test wishart --window 5000", "too short"),
        ("detect MODEL a.csv --test wishart --window 3", "from 7"),
        ("detect MODEL a.csv --test wishart --alpha 5", "probability"),
        ("detect MODEL a.csv --calibrate a.csv", "needs no calibration"),
        ("detect MODEL a.csv --report a.csv", "also an input"),
        ("detect MODEL a.csv --report no/such/r.html", "does not exist"),
        ("detect MODEL a.csv --nonce 00", "together with"),
        ("detect MODEL a.csv --map lateral", "NAME=VALUE"),
        ("simulate MODEL -o b.csv --samples 0", "--samples"),
        ("simulate MODEL -o b.csv --start 5", "--attack"),
        ("simulate MODEL -o b.csv --attack bias --set sise=1", "Did you mean 'size'"),
        ("simulate MODEL -o b.xlsx", "written as"),
        ("simulate MODEL -o .", "not a regular file"),
        ("evaluate MODEL --runs 2.5", "--runs"),
        ("evaluate MODEL --student-t 2", "degrees of freedom"),
        ("evaluate MODEL --checkpoint a.csv", "not a checkpoint"),
        ("export-c MODEL -o c --prefix 1x", "C identifier"),
        ("example -o a.csv", "left alone"),
        ("watch MODEL a.csv", "loopmark detect"),
        ("detect MODEL", "Missing argument"),
    ],
)
def test_bad_use_exits_2_and_loses_nothing(model, healthy, arguments, words):
    healthy.save("a.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = cli(*(model if word == "MODEL" else word for word in arguments.split()))
    assert result.status == 2 and words in result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_leaves_the_old_file():
    Path("a").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file("a") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_evaluate_with_a_report(model):
    result = cli(
        "evaluate", model, "--runs", 4, "--samples", 800, "--attack", "twin", "--report", "r.html", "--json"
    )
    assert (
        result.json["spoofed_probability"]["value"] == 1
        and result.json["false_alarm_interval"]["high"] is None
    )
    assert all(
        f"<th>{test}</th>" in Path("r.html").read_text()
        for test in ("default", "wishart", "chi2", "cusum", "mewma")
    )


def test_help_imports_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "detect" in shown.stdout and not re.search(r"\b(numpy|numba|scipy|pydantic)\b", shown.stderr)
