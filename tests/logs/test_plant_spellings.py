"""Status columns, units of several words, IEC 61131 times, and a scope export that kept only its titles."""

import numpy as np
import pandas as pd
import pytest
from support.heater_log import ROWS, SIGNALS, assert_whole, frame, long, read, saved, streamed

from loopmark import LoopmarkError
from loopmark.logs.formats import open_log
from loopmark.logs.table import Reading

SPELL = range(100, 140)
IN_SPELL = np.isin(np.arange(ROWS), SPELL)
FAILING = np.where(IN_SPELL, "Comm Failure", "Good")


@pytest.mark.parametrize("title", ["temperature.Status", "temperature_status", "temperature_q"])
@pytest.mark.parametrize("others", [{}, {"power_status": "Running"}, {"power_quality": "Good"}])
def test_good_makes_a_status_column_a_quality(title, others):
    path = saved(frame().assign(**{title: FAILING}, **others))
    for reader in (read, streamed):
        assert_whole(reader(path, good="Good"), SPELL)
        assert_whole(found := reader(path))
        assert f"where {title} is Comm Failure" in found.notes and "give --good Good." in found.notes


@pytest.mark.parametrize(("good", "bad"), [("OK", "Fault"), (1, 7)])
def test_good_applies_to_a_status_of_the_whole_row(good, bad):
    found = read(saved(frame().assign(Status=np.where(IN_SPELL, bad, good))), good=good)
    assert np.isnan(found.values).all(axis=1).tolist() == IN_SPELL.tolist()


def test_good_leaves_the_mode_and_a_pumps_status_alone():
    log = frame().assign(state="AUTO", temperature_quality=1 - IN_SPELL, power_status=np.arange(ROWS) % 2)
    assert_whole(read(log, good=1, mapping={"manual": "state"}), SPELL)


def test_good_with_no_column_to_apply_to_says_so():
    elsewhere = frame().assign(flow=1.0, flow_quality="Good")
    unlike = frame().assign(temperature_status="High", power_status="Running")
    for log in (frame(), long(frame()), elsewhere, unlike, frame().assign(quality=np.linspace(0, 1, ROWS))):
        assert "--good was not applied" in read(log, good="Good").notes
        assert "--good was not" not in read(log).notes
    assert "--good was not applied" in streamed(saved(frame()), good="Good").notes
    assert "--good" not in read(long(frame()).assign(quality="Good"), good="Good").notes
    with pytest.raises(LoopmarkError, match="has only RUN, and none of the values that --good names"):
        read(frame().assign(status="RUN"), good="Good")


def in_unit(unit, rows=40):
    log = frame(rows)
    return log.assign(temperature=[f"{value} {unit}" for value in log["temperature"]])


@pytest.mark.parametrize("unit", ["deg C", "% open", "in H2O", "bar g", "bar(g)", "bar (a)", "% of span"])
def test_a_unit_of_several_words(unit):
    log = in_unit(unit)
    for layout in (log, long(log), saved(log)):
        assert_whole(read(layout), rows=40)
        assert open_log(layout, Reading()).columns[1].unit == unit
    assert_whole(streamed("log.csv"), rows=40)
    log.loc[30, "temperature"] = f"61 {unit}"
    assert read(saved(log)).values[30, 0] == 61


@pytest.mark.parametrize("cell", ["--- °C", "--°C", "NaN °C", "n/a °C", "---"])
@pytest.mark.parametrize("lost", [[7], range(5, 38)])
def test_no_value_may_keep_its_unit(cell, lost):
    log = in_unit("°C")
    log.loc[lost, "temperature"] = cell
    for layout in (log, long(log), saved(log)):
        assert_whole(read(layout), lost, rows=40)


@pytest.mark.parametrize(
    ("rows", "cell", "advice"),
    [
        ([20], "140.5 deg F", "is in deg F, but temperature is in deg C"),
        ([20], "*** deg C", "if it stands for no value"),
        (range(40), "60.5 per cent of full open", "not understood as a unit. Export the numbers alone"),
    ],
)
def test_advice_on_a_cell_with_a_unit(rows, cell, advice):
    log = in_unit("deg C")
    log.loc[rows, "temperature"] = cell
    with pytest.raises(LoopmarkError, match=advice):
        read(saved(log))


def stamped(form):
    times = pd.date_range("2025-05-14 23:30", periods=ROWS, freq="min")
    return frame().assign(time=times.strftime(form))


@pytest.mark.parametrize(
    "form",
    [
        "DT#%Y-%m-%d-%H:%M:%S",
        "LDT#%Y-%m-%d-%H:%M:%S.000_000_000",
        "date_and_time#%Y-%m-%d-%H:%M:%S.000",
        "%Y-%m-%d-%H:%M:%S",
        "TOD#%H:%M:%S",
    ],
)
def test_iec_dates_need_no_format_and_accept_one(form):
    path = saved(stamped(form))
    given = read(path, date_format=form if form.endswith("S") else form.split(".")[0] + ".%f")
    for found in (read(path), streamed(path), read(stamped(form)), given):
        assert_whole(found)
        assert found.time(31).endswith("00:01:00")


@pytest.mark.parametrize("form", ["ts=%Y-%m-%d %H:%M:%S", "PLC1_%Y%m%d_%H%M%S", "%H:%M:%S %d.%m.%Y"])
def test_a_date_format_may_begin_with_anything(form):
    assert_whole(found := read(saved(stamped(form)), date_format=form))
    assert found.time(31) == "2025-05-15 00:01:00"


def test_an_iec_duration_is_a_time():
    log = frame().assign(time=[f"T#{row // 60}h_{row % 60}m0s500ms" for row in range(ROWS)])
    found = read(saved(log.drop(index=50)))
    assert np.flatnonzero(np.isnan(found.values[:, 0])).tolist() == [50]


@pytest.mark.parametrize("separator", ["\t", ";", ":"])
@pytest.mark.parametrize("settings", [("REAL32", "60000", "851"), ("LREAL", "60000"), ("REAL64",)])
def test_a_scope_export_whose_titles_alone_kept_their_first_column(separator, settings):
    if separator == ":" and settings[0] == "LREAL":
        settings = (*settings, "(None)")
    rows = [["Name", "Tank", ""], ["File", "tank.csv", ""]]
    rows += [[f"{end}time of export", "132959733843760000", "Monday"] for end in ("Start", "End")]
    rows += [[], SIGNALS, *([each] * 3 for each in settings), [], *frame()[SIGNALS].to_numpy().astype(str)]
    with pytest.raises(LoopmarkError, match="lost its first column"):
        read(saved("".join(separator.join(row) + "\n" for row in rows)), missing="*")
