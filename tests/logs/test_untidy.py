"""Units in cells, rows that are no samples, tags spelled twice and files left open."""

from pathlib import Path

import asammdf
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.command import cli
from support.heater_log import ROWS, SIGNALS, assert_whole, frame, long, read, saved, streamed

from loopmark import LoopmarkError
from loopmark.logs.compression import Restorer
from loopmark.logs.formats import open_log
from loopmark.logs.table import Reading


def with_units(rows=ROWS, mark="."):
    log = frame(rows)
    for name, unit in zip(SIGNALS, (" °C", "%", "\u00a0m³/h"), strict=True):
        log[name] = [f"{value}{unit}".replace(".", mark) for value in log[name]]
    return log


def dated(log):
    return log.assign(time=pd.Timestamp("2025-05-14") + pd.to_timedelta(log["time"], unit="s"))


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_units_in_cells(separator, mark):
    log = with_units(40, mark)
    log.loc[7, "temperature"] = log.loc[7, "temperature"].replace("°C", "degC")
    for layout in (long(log), saved(log, sep=separator)):
        assert_whole(read(layout), rows=40)
        assert [column.unit for column in open_log(layout, Reading()).columns[1:]] == ["°C", "%", "m³/h"]
    assert_whole(streamed("log.csv"), rows=40)


def test_the_quick_path_reads_units_qualities_modes_zones_and_totals():
    rows = 1500
    log = with_units(rows, ",").assign(temperature_quality="Good", mode="AUTO", remark="x" * 700)
    log["time"] = pd.date_range("2025-10-25 12:00", periods=rows, freq="min", tz="Europe/Berlin").astype(str)
    log.loc[900, "temperature_quality"], log.loc[901, "mode"] = "Bad", "CAS"
    assert_whole(read(saved(log, sep=";"), mapping={"manual": "mode"}), [900], rows)
    assert Path("log.csv").stat().st_size > 2**20
    saved(Path("log.csv").read_text() + "Total;1;2;3;;;\n")
    assert_whole(read("log.csv", ignore_time=True), [900], rows)


def test_a_unit_that_changes_is_refused():
    log = with_units()
    log.loc[200:, "temperature"] = "140.5 °F"
    tags = long(frame()).assign(unit=np.repeat(["kW", "mW", "MW", "MW", "", ""], ROWS // 2))
    for changed, words in (
        (log, r"row 201: '140.5 °F' is in °F, but temperature is in °C"),
        (long(log), "tag temperature: the unit changes from °C to °F"),
        (tags, "tag temperature: the unit changes from kW to mW"),
        (
            with_units().rename(columns={"temperature": "temperature [K]"}),
            "is in °C, but temperature is in K",
        ),
    ):
        with pytest.raises(LoopmarkError, match=words):
            read(changed, missing="*")


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        ("I/O Timeout", "give --missing 'I/O Timeout'"),
        ("60.5 °C", "has a unit, and the values above it have none"),
        ("60.5.1", "Correct it, or give --missing '*'"),
        ("<0.01", "Correct it, or give --missing '*'"),
        ("(0.5)", "a minus sign before each negative number"),
        ("AUTO", "is a controller's mode"),
    ],
)
def test_only_a_word_for_no_value_is_offered_to_missing(cell, advice):
    log = frame(30).astype(object)
    log.loc[20, "temperature"] = cell
    with pytest.raises(LoopmarkError) as error:
        read(saved(log))
    assert advice in str(error.value) and advice in cli("inspect", "log.csv").out.replace("\n", " ")
    assert advice not in cli("inspect", "log.csv", "--missing", cell).out


def test_a_column_of_words_is_no_signal_unless_it_is_a_switch():
    for layout in (lambda log: log, long):
        with pytest.raises(LoopmarkError, match="Give --map manual=temperature if this is the mode"):
            read(saved(layout(frame().assign(temperature="AUTO"))))
        found = read(layout(frame().assign(temperature=(frame()["temperature"] > 60).astype(str))))
        np.testing.assert_array_equal(found.values[:, 0], frame()["temperature"] > 60)


@pytest.mark.parametrize(
    "lines",
    [
        ["about,tank outlet,heater,added noise", "low=0,high=100,scan=1"],
        ["about,tank outlet,heater,added noise", "s,°C,%,%", "a: 1,b: 2,c: 3,d: 4"],
        ["upper limit,100,100,5", "lower limit,0,0,-5"],
    ],
)
@pytest.mark.parametrize("clock", [dated, lambda log: log])
def test_settings_around_the_header(lines, clock):
    header, *rows = clock(frame(30)).to_csv(index=False).splitlines()
    path = saved("\n".join(["rig=3,run=12,by=me,scan=1", header, *lines, *rows, ""]))
    for found in (read(path), streamed(path)):
        assert_whole(found, rows=30)
        assert "between the header and the data were left out" in found.notes
    shown = cli("inspect", path, "--json").json
    assert ([column["name"] for column in shown["columns"]], shown["rows"]) == (["time", *SIGNALS], 30)


def test_columns_overrules_a_header_that_does_not_fit():
    path = saved("a,b,c\n" + frame().to_csv(index=False, header=False))
    with pytest.raises(LoopmarkError, match="name all 4 with --columns"):
        read(path)
    assert_whole(read(path, columns=["time", *SIGNALS]))


@pytest.mark.parametrize("ending", ["Total,1,2,3\n", "Average:,60,40,0\nMax,62,44,3", "SUMME,,1,\n"])
@pytest.mark.parametrize("clock", [dated, lambda log: log])
def test_rows_of_totals_are_left_out(ending, clock):
    path = saved(clock(frame(30)).to_csv(index=False) + ending)
    for found in (read(path), streamed(path)):
        assert_whole(found, rows=30)
        assert "sums up the others" in found.notes


def test_totals_without_a_label_or_beside_an_index():
    log = dated(frame(30))
    for text in (log.to_csv(index=False) + ",1800,1200,0\n", frame(30).to_csv() + "Total,1,2,3,4\n"):
        assert_whole(found := read(saved(text)), rows=30)
        assert "left out" in found.notes


def test_a_missing_column_is_not_mistaken_for_its_quality_or_for_a_missing_time():
    with pytest.raises(LoopmarkError, match=r"no column 'temperature'\. All its columns are other"):
        read(frame().rename(columns={"temperature": "temperature_quality"}))
    with pytest.raises(LoopmarkError, match="no column of times"):
        read(long(frame()).drop(columns="time"))


def test_home_assistants_history():
    log = long(dated(frame())).astype(object).set_axis(["last_changed", "entity_id", "state"], axis=1)
    log["entity_id"] = "sensor." + log["entity_id"]
    log.loc[[5, 6], "state"] = ["unavailable", "unknown"]
    log.loc[len(log)] = [log["last_changed"][9], "light.hall", "on"]
    assert_whole(read(saved(log[["entity_id", "state", "last_changed"]])), [5, 6])


@pytest.mark.parametrize("rows", [[7], range(150, 300), range(0, 300, 2)])
def test_a_tag_in_another_case_is_the_same_tag(rows):
    log = long(frame())
    log.loc[rows, "tag"] = "TEMPERATURE"
    found = read(log)
    assert_whole(found)
    assert "were read as one" in found.notes


def test_tags_that_differ_in_case_and_run_side_by_side_stay_apart():
    found = read(long(frame().assign(TEMPERATURE=0.0)))
    assert_whole(found)
    assert "different signals" in found.notes


def scope(separator, shared):
    """Rows of cells, with one time column for all the channels or one for each."""
    blocks = [SIGNALS] if shared else [[name] for name in SIGNALS]
    keys = {"Data-Type": "REAL64", "SampleTime[ms]": "60000", "Port": "851", "Unit": "(None)"}
    rows = [["Name", "run", ""], ["Starttime of export", "133000000000000000", "Monday", "10:00:00.000"], []]
    rows.append([cell for block in blocks for cell in ("Name", *block)])
    rows += [[cell for block in blocks for cell in (key, *[keys[key]] * len(block))] for key in keys]
    for row in frame().to_dict("records"):
        rows.append([str(x) for block in blocks for x in (1000 * row["time"], *map(row.get, block))])
    return [separator.join(row) + "\n" for row in rows]


@pytest.mark.parametrize("shared", [True, False])
def test_a_scope_export_with_colons_or_without_its_first_column(shared):
    path = saved("".join(scope(":", shared)))
    assert_whole(read(path))
    assert_whole(streamed(path))
    with pytest.raises(LoopmarkError, match="Scope export that has lost its first column"):
        read(saved("".join(line.split(";", 1)[-1] for line in scope(";", shared))))


@pytest.mark.parametrize("cut", [0, 5])
def test_an_mdf_file_that_was_never_closed(cut, capsys):
    log = frame().astype(float)
    with asammdf.MDF(version="4.10") as file:
        file.append(
            [asammdf.Signal(log[name].to_numpy(), log["time"].to_numpy(), name=name) for name in SIGNALS]
        )
        data = bytearray(file.save("log.mf4").read_bytes())
    # As a logger leaves it: the records come last, and neither they nor their bytes have been counted.
    block, group, link = (data.index(kind) for kind in (b"##DT", b"##CG", b"##DG"))
    data += bytes(-len(data) % 8)
    data[link + 40 : link + 48] = len(data).to_bytes(8, "little")
    data += b"##DT" + bytes(4) + (24).to_bytes(16, "little") + data[block + 24 :][: 32 * ROWS - cut]
    data[:8], data[60], data[group + 80 : group + 88] = b"UnFinMF ", 5, bytes(8)
    Path("log.mf4").write_bytes(data)
    found = read("log.mf4")
    np.testing.assert_array_equal(found.values, log[SIGNALS][: ROWS - bool(cut)])
    assert "did not close" in found.notes and Path("log.mf4").read_bytes() == data
    assert capsys.readouterr() == ("", "")
    data[link + 40 : link + 48] = len(data).to_bytes(8, "little")
    Path("log.mf4").write_bytes(data + b"##DL" + bytes(20) + b"\1" * 8)  # a list of records that has a next
    with pytest.raises(LoopmarkError, match="own software finalise it"):
        read("log.mf4")


@pytest.mark.parametrize("step", [0.003, 0.01, 0.0244, 0.05])
@pytest.mark.parametrize("shape", ["noisy", "smooth", "ramp"])
@pytest.mark.parametrize("chunk", [4000, 400])
def test_rounding_is_not_taken_for_compression(step, shape, chunk):
    noise, drive = np.random.default_rng(0).standard_normal((2, 4000))
    true = {
        "noisy": lfilter([0.05], [1, -0.95], drive) + 0.06 * noise,
        "smooth": lfilter([1e-3], np.poly([0.99, 0.99]), drive),
        "ramp": 0.005 * np.arange(4000) + 2e-4 * noise,
    }[shape]
    rounded, restorer = (60 + np.round(true / step) * step).round(3), Restorer(["y"], 1, 0)
    kept = [restorer.restore([part])[0][0] for part in np.split(rounded, 4000 // chunk)]
    assert np.array_equal(np.concatenate(kept), rounded) and not restorer.notes()
