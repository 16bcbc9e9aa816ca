"""Files as a release stored them. They are never edited: a later format must still open them."""

import json
import shutil
import sqlite3
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.c_build import build
from support.command import cli
from support.keys import KEY, NONCE
from support.monitor import telemetry, watch
from support.paths import STORED

import loopmark

MODEL = STORED / "model-1.toml"


def test_a_log_still_matches_its_key_and_nonce():
    design, log = loopmark.load(MODEL), np.genfromtxt(STORED / "log-1.csv", delimiter=",", names=True)
    np.testing.assert_allclose(design.watermark(KEY, NONCE, len(log))[:, 0], log["e_valve"], atol=1e-14)
    assert loopmark.detect(design, STORED / "log-1.csv", key=KEY, nonce=NONCE).samples == 60


def test_a_monitors_state_still_knows_its_runs(tmp_path):
    database = sqlite3.connect("state")
    database.executescript((STORED / "state-1.sql").read_text())
    database.close()
    message = {"version": 1, "nonce": NONCE.hex(), "y": [3.0], "u": [50.0]}
    _, totals = watch(
        loopmark.load(MODEL), [json.dumps(message | {"sample": t}) for t in (60, 0)], tmp_path / "state"
    )
    assert (totals["runs"], totals["samples"], totals["lost"], totals["spoofed"]) == (0, 1, 0, 1)


def test_a_checkpoint_still_resumes():
    shutil.copy(STORED / "checkpoint-1.jsonl", "checkpoint")
    heard = []
    result = loopmark.evaluate(loopmark.load(MODEL), 5, 1000, checkpoint="checkpoint", progress=heard.append)
    assert result.healthy_samples == 5000 and heard == [1.0]


def test_a_checkpoint_keeps_its_delays_and_goes_on():
    shutil.copy(STORED / "checkpoint-1-attack.jsonl", "checkpoint")
    rows = [json.loads(line)["outcomes"][0] for line in Path("checkpoint").read_text().splitlines()[1:]]
    settings = {"attack": loopmark.Attack("twin", start=300), "checkpoint": "checkpoint"}
    result = loopmark.evaluate(loopmark.load(MODEL), 4, 1000, **settings)
    assert result.spoofed_delay.value == result.forged_delay.value == np.mean([row[5] for row in rows])
    assert loopmark.evaluate(loopmark.load(MODEL), 6, 1000, **settings).healthy_samples == 1800
    assert loopmark.evaluate(loopmark.load(MODEL), 4, 1000, **settings) == result


def test_an_alarm_in_a_monitors_state_stays_on(tmp_path):
    database = sqlite3.connect("state")
    database.executescript((STORED / "state-1-alarm.sql").read_text())
    database.close()
    design = loopmark.load(MODEL)
    log = loopmark.simulate(design, 1000, key=KEY, nonce=NONCE, attack=loopmark.Attack("twin", start=300))
    events, _ = watch(design, telemetry(log, NONCE)[600:], tmp_path / "state")
    assert not [event for event in events if event["event"] == "note"]
    raised, ended = (event for event in events if event.get("kind") == "spoofed")
    assert raised["restored"] and 300 < raised["start"] == ended["start"] < 600 and ended["end"] == 999


def test_a_checkpoint_of_version_2_keeps_its_excursions_and_goes_on():
    shutil.copy(STORED / "checkpoint-2.jsonl", "checkpoint")
    rows = [json.loads(line)["outcomes"][0] for line in Path("checkpoint").read_text().splitlines()[1:]]
    settings = {"attack": loopmark.Attack("bias", start=300), "checkpoint": "checkpoint"}
    result = loopmark.evaluate(loopmark.load(MODEL), 4, 1000, **settings)
    assert result.delay.value == 7 and result.worst_excursion == {"level": max(row[-1] for row in rows)}
    assert (result.false_alarms, result.safe, result.unseen_error) == (0, None, None)
    assert loopmark.evaluate(loopmark.load(MODEL), 6, 1000, **settings).unseen_error["level"] > 0
    assert loopmark.evaluate(loopmark.load(MODEL), 4, 1000, **settings) == result


def test_a_model_with_an_unlimited_drift_raises_no_implausible_and_is_told_so():
    design = loopmark.load(STORED / "model-1-identified.toml")
    run = loopmark.simulate(design, 20_000, attack=loopmark.Attack("ramp", start=1000, size=2e-4))
    assert loopmark.detect(design, run).alarms == () and design.max_error == {"level": None}
    assert "Give each drift or constant a range" in cli("design", STORED / "model-1-identified.toml").out


@pytest.mark.parametrize("program", ["main-1.c", "main-2.c"])
def test_a_program_written_for_the_c_header_still_builds_and_runs(program):
    build(loopmark.load(MODEL), source=(STORED / program).read_text())
    assert "spoofed at sample" in subprocess.run(["./driver"], capture_output=True, text=True).stdout
