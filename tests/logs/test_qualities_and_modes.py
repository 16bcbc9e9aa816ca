"""Columns that say how far to trust a value, and who was in charge of the loop."""

import asammdf
import numpy as np
import pandas as pd
import pytest
from support.command import cli
from support.heater_log import ROWS, SIGNALS, assert_whole, frame, long, read, saved, streamed

from loopmark import LoopmarkError

SPELL = range(100, 140)
IN_SPELL = np.isin(np.arange(ROWS), SPELL)
MAPPED = {"mapping": {"manual": "mode"}}


def rated(title, good, bad):
    return frame().assign(**{title: np.where(IN_SPELL, bad, good)})


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("temperature_quality", "Good", "Bad"),
        ("Temperature.Quality", 192, 24),
        ("TemperatureQuality", "0xC0", "0x40"),
        ("temperature (quality)", "Good (192)", "Comm Failure"),
        ("quality_temperature", 0, 1),
        ("temperature_qc", 0, -2147483648),
        ("temperature StatusCode", "0x00000000", "0x808C0000"),
        ("temperature_status", "Good", "UncertainLastUsableValue"),
        ("temperature_q", 192, 0),
        ("temperature_valid", True, False),
        ("temperature_valid", 1, 0),
        ("temperature_bad", 0, 1),
    ],
)
def test_a_value_of_bad_quality_is_missing(title, good, bad):
    found = read(log := rated(title, good, bad))
    assert_whole(found, SPELL)
    assert f"where {title} is" in found.notes
    assert_whole(read(log, good="*"))


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 0)])
def test_a_file_a_stream_and_inspect_agree_on_qualities(good, bad):
    path = saved(rated("temperature_quality", good, bad))
    assert_whole(read(path), SPELL)
    assert_whole(streamed(path), SPELL)
    assert cli("inspect", path, "--json").json["columns"][1]["missing"] == len(SPELL)


def test_a_quality_after_each_value_and_one_for_the_row():
    log = rated("Quality", "Good", "Bad").assign(fine="Good")
    log = log[["time", "temperature", "Quality", "power", "fine", "e_power", "fine"]]
    assert_whole(read(saved(log.rename(columns={"fine": "Quality"}))), SPELL)
    assert np.isnan(read(saved(rated("quality", 192, 0))).values).all(axis=1).tolist() == IN_SPELL.tolist()


@pytest.mark.parametrize(
    "other",
    [
        {"temperature_status": np.where(IN_SPELL, "High alarm", "OK")},
        {"power_status": 1 * IN_SPELL},
        {"good": np.arange(ROWS) // 9},
        {"power_q": np.arange(ROWS)},
        {"quality": 90 + np.arange(ROWS) % 7},
        {"temperature_quality": np.linspace(0, 1, ROWS)},
        {"status": np.where(IN_SPELL, "fault", "normal")},
    ],
)
def test_a_column_that_only_sounds_like_a_quality_is_ignored(other):
    assert_whole(read(frame().assign(**other)))


def test_qualities_that_could_go_either_way_are_asked_about():
    tags = long(frame())
    tags["quality"] = np.where(tags.index.isin(SPELL), 0, 1)
    for log in (rated("temperature_quality", 1, 0), tags):
        with pytest.raises(LoopmarkError, match=r"does not show which are good.*--good 1"):
            read(saved(log))
        assert_whole(read("log.csv", good=1), SPELL)


def moded(automatic, manual, title="mode"):
    log = frame().assign(**{title: np.where(IN_SPELL, manual, automatic)})
    log.loc[SPELL, "e_power"] = 0
    return log


@pytest.mark.parametrize(
    ("automatic", "manual"),
    [
        *(("AUTO", "MAN"), ("automatic", "Manual"), ("CAS", "AUT IMAN"), ("RCas", "LO"), ("A", "M")),
        *(("Automatik", "Hand"), ("PID_MODE_AUTO", "ManualMode"), ("Auto", "Off"), (False, True), (0, 2)),
    ],
)
def test_modes_in_words(automatic, manual):
    log = moded(automatic, manual)
    for each in (streamed(saved(log), 200, **MAPPED), read(long(log), **MAPPED)):
        assert each.manual.tolist() == IN_SPELL.tolist()


@pytest.mark.parametrize(
    ("title", "automatic", "manual", "words"),
    [
        ("auto", 1, 0, "opposite sense, by its name.*--automatic 1"),
        ("TIC1.bAutoMode", True, False, "opposite sense, by its name"),
        ("mode", 1, 0, "opposite sense: the watermark is on where"),
        ("mode", "AUTO", "SEQ", "'SEQ' could be manual or automatic.*--automatic AUTO"),
        ("mode", "on", "off", "could be manual or automatic.*with --automatic"),
    ],
)
def test_a_mode_that_is_in_doubt_is_asked_about(title, automatic, manual, words):
    log, mapping = moded(automatic, manual, title), {"manual": title}
    for layout in (log, long(log)):
        with pytest.raises(LoopmarkError, match=words):
            read(layout, mapping=mapping)
        assert read(layout, mapping=mapping, automatic=automatic).manual.tolist() == IN_SPELL.tolist()


def test_numbered_modes_and_a_stream_that_cannot_be_understood():
    assert "manual in every row" in read(saved(moded(8, 16)), **MAPPED).notes
    assert streamed("log.csv", automatic=8, **MAPPED).manual.tolist() == IN_SPELL.tolist()
    shown = cli("inspect", "log.csv", "--map", "manual=mode", "--automatic", "8", "--json").json
    assert (shown["columns"][4]["min"], shown["columns"][4]["max"]) == (0, 1)
    with pytest.raises(LoopmarkError, match="opposite sense"):
        streamed(saved(moded(1, 0, "auto")), mapping={"manual": "auto"})


def test_modes_on_their_own_clock():
    log = moded(8, 16).astype(float).set_index("time")
    series = {name: log[name] for name in SIGNALS} | {"mode": pd.Series([8, 16, 8], [0.0, 6000, 8400])}
    with asammdf.MDF() as file:
        file.append(
            [asammdf.Signal(log[name].to_numpy(), log.index.to_numpy(), name=name) for name in SIGNALS]
        )
        words = np.array([b"AUTO", b"MAN", b"AUTO"])
        file.append(asammdf.Signal(words, series["mode"].index.to_numpy(), name="mode", encoding="utf-8"))
        file.save("log.mf4")
    for found in (read(series, automatic=8, **MAPPED), read("log.mf4", **MAPPED)):
        assert found.manual.tolist() == IN_SPELL.tolist()
