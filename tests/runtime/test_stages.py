"""The two forms of the log scan are equal."""

import numpy as np

import loopmark
from loopmark import Attack
from loopmark.runtime import stages


def test_the_scan_in_two_stages_equals_the_one_in_one(design, monkeypatch):
    log = loopmark.simulate(design, 150_000, attack=Attack("replay", start=60_000, end=70_000)).columns()
    log["manual"] = (np.arange(150_000) // 1000 == 90) * 1.0
    log["heading"][100_000:100_300] = np.nan
    log = {name: np.delete(values, slice(120_000, 126_000)) for name, values in log.items()}
    results = []
    for most in (stages._MOST_BYTES, 0):
        monkeypatch.setattr(stages, "_MOST_BYTES", most)
        found = loopmark.detect(design, log, mapping={"manual": "manual"})
        results.append((found, found.to_frame()))
    assert results[0][0] == results[1][0] and results[0][1].equals(results[1][1])
    assert {alarm.kind for alarm in found.alarms} >= {"spoofed", "unverified", "anomaly"}
