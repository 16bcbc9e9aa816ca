"""Zone names and daylight saving never lose, repeat or mix up samples."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from support.command import cli
from support.heater_log import ROWS, assert_whole, frame, long, read, saved, streamed

from loopmark import LoopmarkError

ISO = "%Y-%m-%d %H:%M:%S"
SPRING, AUTUMN = ("2025-03-30 00:00", "Europe/Berlin"), ("2025-10-26 00:30", "Europe/Berlin")
CHICAGO, SYDNEY = ("2024-11-03 00:00", "America/Chicago"), ("2025-10-05 00:10", "Australia/Sydney")


def local(start, zone, form=ISO, rows=ROWS, every="min"):
    return frame(rows).assign(time=pd.date_range(start, periods=rows, freq=every, tz=zone).strftime(form))


def own_clocks(wide):
    return pd.concat([wide[["time", name]] for name in wide.columns[1:]], axis=1)


LAYOUTS = {
    "wide": lambda wide: wide,
    "newest first": lambda wide: wide[::-1],
    "own clocks": own_clocks,
    "tag by tag": long,
    "long, newest first": lambda wide: long(wide)[::-1],
    "as they came": lambda wide: (
        wide.set_index("time").stack().rename_axis(["time", "tag"]).reset_index(name="value")
    ),
}


@pytest.mark.parametrize(
    ("layout", "change"), [*product(LAYOUTS, [SPRING, AUTUMN]), ("wide", CHICAGO), ("tag by tag", SYDNEY)]
)
def test_a_change_of_the_clocks_is_found_or_told(layout, change):
    log = LAYOUTS[layout](wide := local(*change))
    found, told = read(log), read(log, time_zone=change[1])
    for each in (found, told):
        assert_whole(each)
        assert [each.time(sample) for sample in range(0, ROWS, 10)] == wide["time"][::10].tolist()
    assert "daylight saving" in found.notes and "daylight saving" not in told.notes


@pytest.mark.parametrize(
    ("change", "form"), [*product([SPRING, AUTUMN], [ISO, "%H:%M:%S"]), (AUTUMN, f"{ISO} %Z")]
)
def test_a_stream_follows_the_change(change, form):
    found = streamed(saved(local(*change, form)), 30)  # a piece ends just before each change
    assert_whole(found)
    assert "Gaps" not in found.notes and "backwards" not in found.notes


def test_a_day_that_could_be_the_month_frames_and_inspect():
    assert_whole(read(saved(local(*CHICAGO, "%m/%d/%Y %I:%M:%S %p"))))
    assert_whole(read(dated := local(*AUTUMN).astype({"time": "datetime64[ns]"})))
    days = dated.assign(time=((dated["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).round(9))
    for log in (days, long(days)):  # as a spreadsheet stores dates
        assert_whole(found := read(log))
        assert found.time(0) == "2025-10-26 00:30:00"
    shown = cli("inspect", saved(local(*AUTUMN)), "--time-zone", "Europe/Berlin", "--json").json
    assert (shown["timing_faults"], shown["notes"], shown["dt"]) == ([], [], pytest.approx(60))


def test_both_changes_of_a_year_in_a_file_of_several_pieces(monkeypatch):
    monkeypatch.setattr("loopmark.logs.lines.PIECE", 2**15)
    shown = cli("inspect", saved(local("2025-03-28", "Europe/London", rows=5200, every="h")), "--json").json
    assert shown["timing_faults"] == [] and shown["columns"][0]["last"] == 5199 * 3600


@pytest.mark.parametrize(
    ("form", "change", "first"),
    [
        (f"{ISO} %Z", AUTUMN, "2025-10-26 00:30:00+02:00"),
        (f"{ISO} %Z", CHICAGO, "2024-11-03 00:00:00 CDT"),  # Cuba has a CDT too
        ("%a %b %d %H:%M:%S %Z %Y", SPRING, "2025-03-30 00:00:00+01:00"),
        ("%a, %d %b %Y %H:%M:%S %z", AUTUMN, "2025-10-26 00:30:00+02:00"),
        ("%a %b %d %Y %H:%M:%S GMT%z (Local Time)", AUTUMN, "2025-10-26 00:30:00+02:00"),
        ("%b %d, %Y %I:%M:%S\u202f%p %Z", SYDNEY, "2025-10-05 00:10:00+10:00"),
        ("%d.%m.%Y %H:%M:%S %z %Z", AUTUMN, "2025-10-26 00:30:00+02:00"),
        ("%Y-%m-%dT%H:%M:%S%z[Europe/Berlin]", AUTUMN, "2025-10-26 00:30:00+02:00"),
        (f"{ISO} Europe/Berlin", AUTUMN, "2025-10-26 00:30:00"),
    ],
)
def test_zones_in_the_cells(form, change, first):
    wide = local(*change, form)
    for log in (long(wide).sort_values("time") if "%z" in form.lower() else long(wide), saved(wide)):
        found = read(log)
        assert_whole(found)
        assert "daylight" not in found.notes
    assert found.time(0) == first


def test_blanks_in_a_date_do_not_separate_cells():
    assert_whole(read(saved(long(local(*AUTUMN, "%d.%m.%Y %H:%M:%S %z %Z")))))


def test_a_real_gap_of_an_hour_stays_one():
    for start, options in (("2025-03-23", {}), ("2025-03-30", {"time_zone": "UTC"})):
        found = read(saved(local(start, "UTC").drop(range(120, 180))), **options)
        assert len(found.values) == ROWS and np.isnan(found.values[120:180]).all()
    for log in (wide := local("2025-10-26", "UTC"), long(wide).sample(frac=1, random_state=0)):
        found = read(log)
        assert_whole(found)
        assert "daylight" not in found.notes


@pytest.mark.parametrize("layout", ["wide", "tag by tag"])
@pytest.mark.parametrize(("change", "lost"), [(SPRING, range(110, 130)), (AUTUMN, range(140, 160))])
def test_rows_lost_at_the_change_need_the_zone(layout, change, lost):
    log = LAYOUTS[layout](local(*change).drop(lost))
    with pytest.raises(LoopmarkError, match=r"daylight saving.*--time-zone Europe/Berlin"):
        read(log)
    found = read(log, time_zone="Europe/Berlin").values
    assert len(found) == ROWS and np.flatnonzero(np.isnan(found[:, 0])).tolist() == list(lost)


@pytest.mark.parametrize("layout", ["wide", "tag by tag"])
def test_an_hour_that_was_sorted_into_itself_is_not_used(layout):
    log = LAYOUTS[layout](local(*AUTUMN)).sort_values("time", kind="stable")
    with pytest.raises(LoopmarkError, match=r"which pass of the hour from 2025-10-26 02:00.*--time-zone"):
        read(log)
    found, expected = read(log, time_zone="Europe/Berlin"), frame().to_numpy()[:, 1:].copy()
    expected[90:210] = np.nan
    np.testing.assert_array_equal(found.values, expected)
    assert "left out" in found.notes


def test_the_wrong_zone_is_named():
    for log in (local(*SPRING), long(local(*AUTUMN))):
        assert "--time-zone is wrong" in read(log, time_zone="America/Chicago").notes


def test_a_mode_that_changes_once_in_the_repeated_hour():
    wide = local(*AUTUMN).assign(mode=[0, *[None] * 169, 1, *[None] * 59, 0, *[None] * 69])
    found = read(LAYOUTS["as they came"](wide).dropna(), mapping={"manual": "mode"})
    assert np.flatnonzero(found.manual).tolist() == list(range(170, 230))
    with pytest.raises(LoopmarkError, match=r"which pass.*the values of mode"):
        read(long(wide).dropna(), mapping={"manual": "mode"})


@pytest.mark.parametrize("layout", ["wide", "tag by tag"])
@pytest.mark.parametrize("rows", [slice(0, 120), slice(170, None)])
def test_a_log_with_only_one_pass_of_the_hour(layout, rows):
    found = read(LAYOUTS[layout](local(*AUTUMN)[rows]), time_zone="Europe/Berlin")
    np.testing.assert_array_equal(found.values, frame().to_numpy()[rows, 1:])


@pytest.mark.parametrize(
    ("form", "given"),
    [("%d/%m/%Y %H:%M:%S", "%d/%m/%Y"), ("%Y-%m-%dT%H:%M:%S%z",) * 2, ("%Y%m%d %H%M%S",) * 2],
)
def test_a_date_format_as_a_user_would_give_it(form, given):
    assert (
        read(saved(local("2025-02-01", "UTC", form)), date_format=given)
        .time(1)
        .startswith("2025-02-01 00:01")
    )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t, {"time_zone": "Europe/Berln"}, "Did you mean 'Europe/Berlin'"),
        (lambda t: t, {"time_zone": "Europe/Berlin"}, "which daylight saving skips"),
        (lambda t: t, {"date_format": "%d.%m.%Y"}, "line 2 .*does not fit the date format"),
        (lambda t: t + np.where(t.index < 99, " CET", " XYZ"), {}, "some times end in 'XYZ'"),
        (lambda t: t + np.where(t.index < 99, " CET", ""), {}, "some times have no zone"),
        (lambda t: t.mask(t.index == 99, "oops"), {}, "line 101 .*'oops' is not a time like those above"),
    ],
)
def test_what_is_wrong_with_the_times_is_named(change, options, words):
    wide = local("2025-03-30", "UTC")
    with pytest.raises(LoopmarkError, match=words):
        read(saved(wide.assign(time=change(wide["time"]))), **options)
