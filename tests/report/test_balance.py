"""The `implausible` alarm and `max_error` in the results of a scan."""

from pathlib import Path

import pytest
from support.alarms import kinds
from support.command import cli
from support.pages import pictures
from support.tanks import ONE, THREE, comes_and_goes, identified, protected, save

import loopmark


def test_the_scan_the_report_and_the_frame_have_the_loops_alarms():
    loop, log = protected(THREE, 5000, forge=comes_and_goes, load=THREE.load_steps)
    result = loopmark.detect(loop.design, log, report="run.html")
    assert result.alarms == loop.alarms and result.max_error == pytest.approx(loop.design.max_error, rel=0.01)
    first, second, _ = kinds(result, "implausible")
    assert (first.sensors, second.sensors) == (("temperature",), ("third",)) and first.cause != second.cause
    assert first.cause in Path("run.html").read_text() and "IMPLAUSIBLE" in Path("run.html").read_text()
    assert "balance test (implausible)" in {text for picture in pictures("run.html") for text in picture}
    frame = result.to_frame()
    assert (
        frame["implausible"].arg_true()[0]
        == (frame["implausible_statistic"] > 1).arg_true()[0]
        == first.start
    )


def test_verified_comes_with_how_wrong_a_reading_could_be():
    identified().save("m.toml")
    save(protected(ONE, 2000)[1], "log.csv", ONE)
    assert "A live reading can still be wrong: temperature by 8." in cli("detect", "m.toml", "log.csv").out
    assert cli("detect", "m.toml", "log.csv", "--json").json["max_error"] == identified().max_error
