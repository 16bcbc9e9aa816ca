"""Files as a release stored them. They are never edited: a later format must still open them."""

import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
from support import KEY, NONCE
from test_watch import watch

import loopmark

STORED = Path(__file__).parent / "stored"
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
