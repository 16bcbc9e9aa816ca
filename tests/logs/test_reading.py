"""A log gives the clean file's values however it was saved, or a message that names the cause."""

import gzip
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io
from support.alarms import kinds
from support.command import cli
from support.keys import KEY, NONCE
from support.logs import START, as_log, read, rows_of, text, values
from support.paths import shared
from support.plants import small

import loopmark
from loopmark import LoopmarkError
from loopmark.logs import cells, lines
from loopmark.logs.formats import open_log
from loopmark.logs.table import Reading


def retimed(rows, title, form):
    return text([[title, *rows[0][1:]], *([form(0.05 * t), *row[1:]] for t, row in enumerate(rows[1:]))])


def stamp(form):
    return lambda seconds: (START + timedelta(seconds=seconds)).strftime(form)


TEXTS = {
    "tabs": lambda r: text(r, "\t"),
    "aligned spaces": lambda r: text([[cell.rjust(26) for cell in row] for row in r], ""),
    "spaces after commas": lambda r: text(r, ", "),
    "decimal commas": lambda r: text(r, ";").replace(".", ","),
    "quoted decimal commas": lambda r: text([[f'"{cell.replace(".", ",")}"' for cell in row] for row in r]),
    "windows lines": lambda r: text(r, end="\r\n") + "\x1a",
    "old mac lines": lambda r: text(r, end="\r"),
    "trailing separators": lambda r: text(r, end=",\n"),
    "titles": lambda r: "sep=,\nRig 3, run 12,,,,,,\nExported 2026-03-01\n\ngain,2.5\n" + text(r),
    "comments": lambda r: "# one\n" + text(r[:50]) + "% two, 3\n" + text(r[50:]) + "// end\n",
    "names in a comment": lambda r: "# a run\n# " + text(r, " "),
    "a row of units": lambda r: text([r[0], ["s", "rad", "m", "m", "rad/s", "m/s^2", "-", ""], *r[1:]]),
    "empty rows": lambda r: text(r[:1]) + "\n" + text(r[1:9]) + ",,,,,,,\n\n" + text(r[9:]) + "\n\n",
    "capitals and units": lambda r: text(
        [[f" {name.upper()} [°]" if name != "time" else "Time (s)" for name in r[0]], *r[1:]]
    ),
    "other order and more columns": lambda r: text(
        [["note", *r[0][::-1]], *(['"a, b"', *row[::-1]] for row in r[1:])]
    ),
    "pandas index": lambda r: text([["", *r[0]], *([str(i), *row] for i, row in enumerate(r[1:]))]),
    "a header again": lambda r: text(r[:700] + r[:1] + r[700:]),
    "unicode minus": lambda r: text(r).replace(",-", ",−"),
    "no last line end": lambda r: text(r).rstrip(),
    "a last line cut short": lambda r: text(r) + "75.0,0.001",
    "a last number cut short": lambda r: text(r) + ",".join(["75.0", *r[5][1:]])[:-14],
    "milliseconds": lambda r: retimed(r, "time_ms", lambda s: str(round(1000 * s))),
    "unstated milliseconds": lambda r: retimed(
        r, "timestamp", lambda s: str(1_772_409_570_000 + round(1000 * s))
    ),
    "iso dates": lambda r: retimed(r, "when", stamp("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    "day first": lambda r: retimed(r, "time", stamp("%d/%m/%Y %H:%M:%S.%f")),
    "month first": lambda r: retimed(r, "time", stamp("%m/%d/%Y %I:%M:%S.%f %p")),
    "a clock over midnight": lambda r: retimed(r, "time", stamp("%H:%M:%S.%f")),
    "whole seconds only": lambda r: retimed(r, "time", stamp("%Y-%m-%d %H:%M:%S")),
    "labview": lambda r: (
        "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\nChannels\t7\nSamples"
        + "\t1500" * 7
        + "\n***End_of_Header***\n"
        + text([["X_Value", *r[0][1:], "Comment"], *r[1:]], "\t")
    ),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(design, healthy, form):
    Path("log.txt").write_text(TEXTS[form](rows_of(healthy)), newline="")
    np.testing.assert_array_equal(read(design, "log.txt")[0], values(healthy))


@pytest.mark.parametrize(
    "form",
    [
        "tabs",
        "aligned spaces",
        "spaces after commas",
        "decimal commas",
        "empty rows",
        "comments",
        "windows lines",
    ],
)
def test_long_files_read_the_same_by_the_quick_path(design, form):
    log = loopmark.simulate(design, 20_000)
    Path("log.txt").write_text(TEXTS[form](rows_of(log)), newline="")
    np.testing.assert_array_equal(read(design, "log.txt")[0], values(log))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251"]
)
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_encodings(encoding, compress):
    name = "температура" if encoding == "cp1251" else "Température °C"
    Path("log").write_bytes(compress(f"t;{name}\r\n0;1,5\r\n1;2,5\r\n".encode(encoding)))
    table = open_log("log", Reading())
    assert table.columns[1].title == name and next(table.read([1]))[0].tolist() == [1.5, 2.5]


def save_v73(frame):
    with h5py.File("log.mat", "w", userblock_size=512) as file:
        file.update({name: frame[name].to_numpy()[None] for name in frame})
    with open("log.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_workbook(frame):
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"about": ["a rig"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="data", startrow=2, index=False)


def dated(frame):
    return frame.assign(time=START + pd.to_timedelta(frame["time"], unit="s"))


@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame.to_parquet("log.parquet"),
        lambda frame: dated(frame).to_parquet("log.parquet"),
        save_workbook,
        lambda frame: save_workbook(dated(frame)),
        save_v73,
        lambda frame: io.savemat("log.mat", {name: frame[name].to_numpy() for name in frame} | {"Ts": 0.05}),
        lambda frame: io.savemat("log.mat", {"run": {name: frame[name].to_numpy() for name in frame}}),
        lambda frame: np.savez("log.npz", **frame),
        lambda frame: np.savez("log.npz", data=frame.to_numpy(), columns=list(frame)),
    ],
)
def test_binary_formats(design, healthy, save):
    save(pd.DataFrame(healthy.columns()))
    np.testing.assert_allclose(read(design, next(Path().glob("log.*")))[0], values(healthy), rtol=1e-14)


def test_frames(design, healthy):
    frame = pd.DataFrame(healthy.columns())
    for log in (
        frame,
        dated(frame).set_index("time"),
        pl.DataFrame(healthy.columns()),
        pl.from_pandas(dated(frame)).lazy(),
    ):
        np.testing.assert_array_equal(read(design, log)[0], values(healthy))
    nullable = frame.astype("Float64")
    nullable.loc[5, "lateral"] = pd.NA
    assert loopmark.detect(design, nullable).missing["lateral"] == 1


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.gz", "a.parquet"])
def test_written_logs_read_back_exactly(design, healthy, name):
    healthy.save(name)
    np.testing.assert_array_equal(read(design, name)[0], values(healthy))


def test_names_stay_text_in_a_spreadsheet():
    design = small(
        {"dt": 1, "A": [[0.5]], "B": [[1]], "C": [[1], [1]], "inputs": ["=1+1"], "outputs": ["@a, b", "# c"]}
    )
    log = loopmark.simulate(design, 100)
    log.save("a.csv")
    assert list(pd.read_csv("a.csv")) == ["time", "'@a, b", "# c", "'=1+1", "e_=1+1"]
    np.testing.assert_array_equal(read(design, "a.csv")[0], values(log))


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}"]), st.sampled_from(".,"))
def test_any_number_reads_back(value, form, mark):
    assert cells.number(form.format(value).replace(".", mark), mark) == value


@given(st.lists(st.integers(0, 60), max_size=8), st.sampled_from(["utf-8", "utf-16"]))
def test_lines_do_not_depend_on_how_the_bytes_arrive(cuts, encoding):
    data, decoder = "time,θ\r\n1,2\r\n3,4\r5,6\n7".encode(encoding), lines.LineDecoder()
    edges = [0, *sorted(cuts), len(data)]
    found = "".join(decoder.feed(data[a:b]) for a, b in pairwise(edges)) + decoder.feed(b"", True)
    assert (found, decoder.unfinished()) == ("time,θ\n1,2\n3,4\n5,6\n", "7")


def changed(rows, row, column, cell):
    return text([*rows[:row], [*rows[row][:column], cell, *rows[row][column + 1 :]], *rows[row + 1 :]])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda r: "", "is empty"),
        (lambda r: text(r[:1]), "no rows of numbers"),
        (lambda r: text(r[:3]), "too short"),
        (lambda r: changed(r, 0, 2, "latteral"), "no column 'lateral'. Did you mean 'latteral'"),
        (lambda r: changed(r, 0, 7, "x"), "no column 'e_acceleration'"),
        (lambda r: text([row[:6] for row in r]), "no column e_steering, e_acceleration.*--key"),
        (lambda r: text([[*row, row[2]] for row in r]), "columns 3 .* and 9 .* could each be lateral"),
        (lambda r: text(r[1:]), "no header.*--columns"),
        (lambda r: changed(r, 40, 2, "oops"), r"line 41 \(data row 40\), column lateral: 'oops'"),
        (lambda r: changed(r, 1, 2, "oops"), "line 2 .*column lateral"),
        (lambda r: changed(r, 40, 2, "1,5"), "line 41 .* has 9 cells"),
        (lambda r: text([*r[:40], r[40][:3], *r[41:]]), "line 41 .* has 3 cells"),
        (lambda r: text([r[0], r[1][:3], *r[2:]]), "line 2 .* has 3 cells"),
        (lambda r: text(r).replace(".", ","), "decimal commas"),
        (lambda r: text([r[0]] + [["1,234"] * 8] * 30, ";"), "decimals or thousands"),
        (lambda r: text(r[:1] + r[1::2]), r"0\.1 s apart.*dt = 0\.05"),
        (lambda r: text(r + r[1:]), "backwards at data row 1501"),
        (
            lambda r: text([r[0], *([row[0], "", "", "", *row[4:]] for row in r[1:])]),
            "almost no measurements",
        ),
        (lambda r: text([r[0], *([*row[:6], "0", "0"] for row in r[1:])]), "zero or missing"),
        (
            lambda r: text([r[0], *([*a[:6], *b[6:]] for a, b in zip(r[1:], r[6:], strict=False))]),
            "do not carry this watermark",
        ),
        (lambda r: text([r[0], *([*row[:7], ""] for row in r[1:])]), "nothing was checked"),
        (lambda r: changed(r, 9, 0, "#DIV/0!"), "line 10 .*not a time"),
        (lambda r: "a" * 2**21, "the limit"),
        (lambda r: ("1," * 20_000 + "\n") * 3, "20,001 columns; the limit"),
        (lambda r: "\x7fELF\0\0\1\n" * 50, "binary data"),
    ],
)
def test_what_cannot_be_read_is_named(design, healthy, make, words):
    Path("log.csv").write_text(make(rows_of(healthy)))
    with pytest.raises(LoopmarkError, match=words):
        loopmark.detect(design, "log.csv")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.parquet", "a.npz", "a.mat", "log.xlsx"])
def test_a_damaged_file_is_named(design, healthy, name):
    frame = pd.DataFrame(healthy.columns())
    healthy.save("a.csv.gz"), healthy.save("a.parquet"), np.savez("a.npz", **frame), save_workbook(frame)
    io.savemat("a.mat", healthy.columns())
    Path(name).write_bytes(Path(name).read_bytes()[:-1000])
    with pytest.raises(LoopmarkError, match=f"{name} is (damaged|not a readable)"):
        loopmark.detect(design, name)


def test_columns_can_be_named_and_mapped(model, healthy):
    rows = rows_of(healthy)
    Path("bare.csv").write_text(text(rows[1:]))
    Path("odd.csv").write_text(changed(rows, 0, 2, "Y_POS"))
    assert cli("detect", model, "bare.csv", "--columns", ",".join(rows[0])).status == 0
    assert cli("detect", model, "odd.csv", "--map", "lateral=Y_POS").status == 0
    shown = cli("inspect", "odd.csv", "--model", model, "--map", "lateral=3", "--json").json
    assert shown["columns"][2]["signal"] == "lateral" and shown["dt"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("title", "noted"), [("Lateral (m)", False), ("lateral (set-point)", True), ("lateral_f", True)]
)
def test_a_match_that_may_be_another_signal_is_noted(design, healthy, title, noted):
    Path("a.csv").write_text(changed(rows_of(healthy), 0, 2, title))
    assert ("was taken as lateral" in read(design, "a.csv")[1]) == noted


def test_gaps_and_repeats_are_handled_and_named(design):
    log = loopmark.simulate(design, 3000, key=KEY, nonce=NONCE, attack=loopmark.Attack("twin", start=2000))
    kept = [*range(400), *range(440, 900), 899, 899, *range(900, 1200), *range(1201, 3000)]
    faulty = {name: column[kept] for name, column in log.columns().items()}
    present = np.isin(np.arange(3000), kept)
    blanked = {
        name: np.where(present | (name == "time"), each, np.nan) for name, each in log.columns().items()
    }
    for reading in ({}, {"key": KEY, "nonce": NONCE}):
        result = loopmark.detect(design, faulty, **reading)
        assert result.samples == 3000 and result.missing["heading"] == 41
        assert result.alarms == loopmark.detect(design, blanked, **reading).alarms
        assert 2000 < result.alarms[0].start < 2100
        assert "Gaps in time: 2, with 41 samples lost, the first before data row 401" in result.notes[0]
        assert "repeat the time of the row before: 2" in result.notes[1]


def test_a_gap_of_years_is_quick_and_loud(design, healthy):
    log = healthy.columns()
    result = loopmark.detect(design, log | {"time": log["time"] + 1e8 * (log["time"] > 40)})
    assert result.samples == 2_000_001_500 and result.missing["lateral"] == 2 * 10**9
    assert [alarm.kind for alarm in result.alarms] == ["anomaly", "unverified"]
    assert result.alarms[0].start == 801 + 100


def test_jitter_is_not_a_gap(design, healthy):
    log = healthy.columns()
    result = loopmark.detect(
        design, log | {"time": log["time"] + np.random.default_rng(0).uniform(0, 0.03, 1500)}
    )
    assert result.samples == 1500 and not result.alarms and "Irregular" in result.notes[0]


def test_a_key_stands_in_for_the_watermark_columns_and_a_wrong_one_is_refused(design):
    log = loopmark.simulate(design, 1500, key=KEY, nonce=NONCE, attack=loopmark.Attack("twin", start=900))
    bare = {name: column[300:] for name, column in log.columns().items() if not name.startswith("e_")}
    assert (
        900
        < kinds(loopmark.detect(design, bare, key=KEY, nonce=NONCE, first_sample=300), "spoofed")[0].start
        < 1000
    )
    for wrong in ({"nonce": NONCE}, {"nonce": bytes(12), "first_sample": 300}):
        with pytest.raises(LoopmarkError, match="do not carry this watermark"):
            loopmark.detect(design, bare, key=KEY, **wrong)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (lambda z: np.convolve(z, [0.6, 0.8], "same"), "not white"),
        (lambda z: 2 * z, "not the model's size"),
        (lambda z: 0.5 * z, "not the model's size"),
        (np.sign, "not Gaussian"),
        (lambda z: z * (np.arange(len(z)) < 1500), "zero for long stretches"),
    ],
)
def test_an_unfit_watermark_is_named(shape, words):
    design, z = (
        small({"dt": 1, "A": [[0.0]], "B": [[1]], "C": [[1]]}),
        np.random.default_rng(0).standard_normal((2, 2000)),
    )
    e = 0.1 * shape(z[0])[:, None]
    assert words in " ".join(
        loopmark.detect(design, as_log(design, np.roll(e, 1) + 0.14 * z[1:].T, e, e)).notes
    )


@pytest.mark.parametrize(
    ("name", "rows", "column", "title", "last", "dt", "fault"),
    [
        ("with_comments.lvm", 9, 2, "Temperatura (°C)", 5.407475, None, "Irregular"),
        (
            "LPGdesbutanizerStepTest.csv",
            980,
            4,
            'STREAMS("GLPHD-PR").Zn("PENTANE") kmol/kmol',
            0.0153495,
            60,
            "",
        ),
        ("swept1-0-10hz.txt", 2000, 5, "a", 53, 0.002, ""),
        ("expdata_20201126_204228_kp025.csv", 600, 2, "inputSignal(8bits)", 803, 0.1, ""),
        ("Wmsr2_loss.csv", 27, 8, "CH8(disp_s2)", -0.04882813, 4e-5, "lost or repeated"),
        ("pi_siso_full.mat", 1479, 2, "Solltemperatur", 35, 0.01, ""),
    ],
)
def test_logs_that_engineers_saved(name, rows, column, title, last, dt, fault):
    found = cli("inspect", shared(f"logs/{name}"), "--json").json
    assert (found["rows"], found["columns"][column]["title"], found["columns"][column]["last"]) == (
        rows,
        title,
        last,
    )
    assert (dt is None or found["dt"] == pytest.approx(dt)) and fault in " ".join(found["timing_faults"])
    assert f"{rows:,} rows" in cli("inspect", shared(f"logs/{name}")).out
