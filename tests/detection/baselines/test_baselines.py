"""The baseline tests: their thresholds, and adding one."""

import numpy as np
import pytest
from support.plants import vehicle
from support.statistics import assert_binomial

import loopmark
from loopmark import Attack
from loopmark.detection import baselines


@pytest.mark.parametrize(
    ("test", "window"), [("chi2", None), ("chi2", 30), ("cusum", None), ("mewma", None), ("wishart", 20)]
)
def test_each_baseline_is_tuned_to_the_interval(test, window):
    design = vehicle(0.005, interval=5000)
    result = loopmark.evaluate(design, 16, 500_000, test=test, window=window)
    assert_binomial(result.false_alarms, 8_000_000, 1 / 5000)
    assert (
        loopmark.evaluate(
            design, 8, 2000, test=test, window=window, attack=Attack("noise", start=100, size=0.02)
        ).undetected
        == 0
    )


@pytest.mark.parametrize("test", ["cusum", "mewma"])
def test_thresholds_keep_rising_to_the_longest_interval(test):
    found = [
        vehicle(0.005, interval=interval)._compiled.detector(test).tests[0].threshold
        for interval in (10, 1e3, 1e7, 1e11, 1e15)
    ]
    assert np.diff(found).min() > 0 and np.diff(found)[-1] == pytest.approx(np.diff(found)[-2], rel=0.05)


def test_a_new_test_is_one_new_file(tmp_path, monkeypatch, replayed):
    source = open(f"{baselines.__path__[0]}/cusum.py").read()  # noqa: SIM115
    (tmp_path / "eager.py").write_text(source.replace("_RISE = 1.5", "_RISE = 4.0"))
    monkeypatch.setattr(baselines, "__path__", [*baselines.__path__, str(tmp_path)])
    assert loopmark.detect(vehicle(0.005), replayed, test="eager").alarms
