"""--test and --attack with a function in the user's file."""

import re
import sys
from pathlib import Path

import pytest
from support.command import cli
from support.pages import pictures

MINE = """\
import sys
def energy(run):
    return (run.residuals**2).sum(axis=1)
def broken(run):
    return run.residual
def quits(run):
    sys.exit(1)
def replay(sample, y, past_y):
    return past_y[-100]
class Replay:
    def __call__(self, sample, y, past_y, past_u):
        return past_y[-100]
def factory():
    return Replay()
"""
MODEL = """\
format = 1
plant = {dt = 1, A = [[0.9]], B = [[1]], C = [[1]]}
noise = {process = 0.01, measurement = 0.01}
watermark = {covariance = 0.05}
detector = {false_alarm_interval = 1000}
"""


@pytest.fixture(autouse=True)
def _files(_own_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MINE)
    Path("m.toml").write_text(MODEL)


def run(command):
    return cli(*command.split())


def test_a_report_compares_the_function_with_the_built_in_tests(monkeypatch):
    monkeypatch.setattr("loopmark.simulation.comparison._SCALES", (1.0, 4.0))
    monkeypatch.setattr("loopmark.simulation.comparison._INTERVALS", (1e3, 1e8))
    flags = "--runs 4 --samples 400 --attack twin --calibration-samples 2e4 --report page.html --json"
    found = run(f"evaluate m.toml --test mine.py:energy {flags}").json
    assert (found["test"], len(found["delays"]), found["calibration"]["runs"]) == ("mine.py:energy", 4, 50)
    page = Path("page.html").read_text()
    assert page.count("<th>mine.py:energy</th>") == 2 and "mine.py:energy" in pictures("page.html")[0]
    last = [re.findall("<td>(.*?)</td>", row)[-1:] for row in page.split("</tr>")]
    assert last.count(["–"]) == 1 and "50 other healthy runs" in page


def test_detect_takes_it_for_one_log_or_many():
    run("simulate m.toml -o a.csv --samples 500")
    run("simulate m.toml -o b.csv --samples 500 --seed 1 --attack bias --set size=5")
    assert run("detect m.toml a.csv --test mine.py:energy --threshold 99 --strict").status == 3
    both = run("detect m.toml a.csv b.csv --test mine.py:energy --calibration-samples 1e4 --json")
    first, second = both.json["logs"]
    assert both.status == 1 and first["calibration"] == second["calibration"] and second["verdict"] == "alarm"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--test mine.py", "mine.py:score"),
        ("--test other.py:f", "no such file"),
        ("--test mine.py:enregy", "Did you mean 'energy'"),
        ("--test mine.py:broken", "mine.py, line 5, in broken\n    return run.residual"),
        ("--test mine.py:quits", "SystemExit"),
        ("--test bad.py:f", "SyntaxError"),
        ("--test mine.py:energy --report mine.py", "also an input"),
        ("--threshold 3", "sets its own threshold"),
    ],
)
def test_a_mistake_is_one_message(flags, words):
    Path("bad.py").write_text("def f(:\n")
    result = run(f"evaluate m.toml --runs 1 --samples 100 {flags}")
    assert result.status == 2 and words in result.err and "Traceback" not in result.err


def test_an_attack_in_a_file_can_ask_for_the_past():
    first, *others = (
        run(f"evaluate m.toml --runs 3 --samples 200 --attack {attack} --json").json["excursion"]
        for attack in ("replay", "mine.py:replay", "mine.py:Replay", "mine.py:factory")
    )
    assert others == [first] * 3
