"""Logs as plant software exports them give the clean log's samples."""

import subprocess
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io
from support.command import COMMAND, cli
from support.fed_tank import pi_controller, tank
from support.logs import START, read, rows_of, text, values
from support.plants import small

import loopmark
from loopmark import LoopmarkError
from loopmark.logs.clocks.spool import Series, Spool
from loopmark.logs.lines import CellJoiner


def signals(log):
    return {name: column for name, column in log.columns().items() if name != "time"}


def records(log):
    """(tag, seconds, value), sample by sample."""
    return [(name, 0.05 * t, float(own[t])) for t in range(len(log.y)) for name, own in signals(log).items()]


def iso(seconds):
    return (START + timedelta(seconds=seconds)).isoformat(" ", "milliseconds")


def shuffled(rows):
    return [rows[i] for i in np.random.default_rng(0).permutation(len(rows))]


LONG = {
    "plain": lambda r: "tag,timestamp,value\n" + "".join(f"{n},{iso(t)},{x!r}\n" for n, t, x in r),
    "no header": lambda r: "".join(f"{n},{iso(t)},{x!r},Good\n" for n, t, x in r),
    "no header, seconds": lambda r: "".join(f"{t:.2f}\t{n}\t{x!r}\t192\n" for n, t, x in r),
    "tag by tag": lambda r: LONG["plain"](sorted(r)),
    "newest first": lambda r: LONG["plain"](r[::-1]),
    "in no order, some twice": lambda r: LONG["plain"](shuffled(r + r[::7])),
    "stamped one after another": lambda r: LONG["plain"]([(n, t + len(n) * 1e-3, x) for n, t, x in r]),
    "paths and other tags": lambda r: (
        "DateTime;TagName;Value;Quality;OPCQuality\n"
        + "".join(f"{iso(t)};Car\\{n};{x!r};0;192\n{iso(t)};Mode;Running;0;192\n" for n, t, x in r)
    ),
    "wincc": lambda r: (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
        '"$RT_OFF$";"01.03.2026 23:59:00";0;2;46082999305,5\n'
        + "".join(
            f'"{n}";"{START + timedelta(seconds=t):%d.%m.%Y %H:%M:%S}";'
            + f"{x!r};1;{46082999652.78 + t / 0.0864:.4f}\n".replace(".", ",")
            for n, t, x in r
        )
    ),
    "factorytalk": lambda r: (
        ";Date,Time,Millitm,Tagname,Value,Status,Marker\n"
        + "".join(f"03/01/2026,{iso(t)[11:19]},{iso(t)[20:]},{n},{x!r}, , \n" for n, t, x in r)
    ),
}


@pytest.mark.parametrize("form", LONG)
@pytest.mark.parametrize("samples", [300, 12_000], ids=["short", "by the quick path"])
def test_long_tables(design, form, samples):
    log = loopmark.simulate(design, samples)
    Path("log.csv").write_text(LONG[form](records(log)))
    np.testing.assert_array_equal(read(design, "log.csv")[0], values(log))


def test_long_frames_and_parquet(design, healthy):
    frame = pd.DataFrame(records(healthy), columns=["name", "time", "reading"])
    frame.astype({"name": "category"}).to_parquet("log.parquet")
    for log in (frame, "log.parquet"):
        np.testing.assert_array_equal(read(design, log)[0], values(healthy))
    shown = cli("inspect", "log.parquet", "--json").json
    assert [(each["name"], each["values"]) for each in shown["columns"][1:]] == [
        (n, 1500) for n in signals(healthy)
    ]


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("quality", "Good", "Bad"),
        ("quality", 192, 0),
        ("quality", 216, 64),
        ("status", 0, 2**31),
        ("validity", 1, 0),
    ],
)
def test_values_of_bad_quality_are_missing(design, healthy, title, good, bad):
    rows = [
        (n, t, 0.0, bad) if n == "lateral" and 9.99 < t < 10.49 else (n, t, x, good)
        for n, t, x in records(healthy)
    ]
    pd.DataFrame(rows, columns=["tag", "time", "value", title]).to_csv("a.csv", index=False)
    result = loopmark.detect(design, "a.csv")
    assert not result.alarms and result.missing == {"heading": 0, "lateral": 10, "distance": 0}
    assert f"for their quality, {bad}: 10" in result.notes[0]
    assert not loopmark.detect(design, "a.csv", good=[good, bad]).missing["lateral"]


@given(
    st.lists(st.lists(st.integers(0, 2000), max_size=700), max_size=4),
    st.integers(0, 2000),
    st.integers(0, 900),
)
def test_a_series_gives_any_stretch_in_order(batches, low, length):
    series = Series(Spool())
    for batch in batches:
        series.add(np.array(batch * 3, float), -np.array(batch * 3, float))
    times, found = series.between(low, low + length)
    assert (
        times.tolist()
        == (-found).tolist()
        == sorted(t for b in batches for t in b * 3 if low <= t < low + length)
    )


def scope(columns, shared):
    """TwinCAT Scope's export: (name, milliseconds, values), each with a time column unless `shared`."""
    blocks = [columns] if shared else [[column] for column in columns]
    head = [["Name", "run"], ["Starttime of export", "132959733843760000", "Montag, 2. Mai 2022"], [], []]
    head.append([cell for block in blocks for cell in ("Name", *(name for name, *_ in block))])
    for key, value in (("SampleTime[ms]", "50"), ("Port", "851"), ("Unit", "(None)"), ("Unit Offset", "0")):
        head.append([cell for block in blocks for cell in (key, *[value] * len(block))])
    parts = [part.tolist() for block in blocks for part in (block[0][1], *(own for *_, own in block))]
    body = [
        [repr(part[t]).replace(".", ",") if t < len(part) else " " for part in parts]
        for t in range(len(parts[-1]))
    ]
    return text([*head, [], *body, ["EOF"]], "\t")


def own_clocks(log, slower=1):
    steps = {name: slower if name == "lateral" else 1 for name in signals(log)}
    return [
        (name, 50.0 * np.arange(len(own))[:: steps[name]], own[:: steps[name]])
        for name, own in signals(log).items()
    ]


def side_by_side(columns, title):
    return pd.concat([pd.DataFrame({title(name): t, name: own}) for name, t, own in columns], axis=1)


def structs(rows, *fields):
    return np.array([tuple(row) for row in rows], dtype=[(field, object) for field in fields])[None]


def save_dspace(columns):
    clocks = structs([[t / 1e3] for _, t, _ in columns], "Data")
    rows = [["Out1", f"Model Root/{name}", own, i + 1] for i, (name, _, own) in enumerate(columns)]
    io.savemat("log.mat", {"rec": {"X": clocks, "Y": structs(rows, "Name", "Path", "Data", "XIndex")}})


def save_mdf(columns):
    import asammdf

    with asammdf.MDF() as file:
        for name, t, own in columns:
            file.append(asammdf.Signal(own, t / 1e3, name=name))
        file.save("log.mf4")


def save_tdms(columns):
    import nptdms

    with nptdms.TdmsWriter("log.tdms") as file:
        for name, t, own in columns:
            timing = {"wf_increment": t[1] / 1e3, "wf_start_offset": 0.0, "wf_start_time": START}
            file.write_segment([nptdms.ChannelObject("run", name, np.ascontiguousarray(own), timing)])


def save_bag(columns, storage="SQLITE3"):
    from rosbags import rosbag2, typesys

    store, kind = typesys.get_typestore(typesys.Stores.LATEST), "std_msgs/msg/Float64"
    with rosbag2.Writer(Path("log.bag2"), version=9, storage_plugin=rosbag2.StoragePlugin[storage]) as bag:
        topics = {name: bag.add_connection(f"/car/{name}", kind, typestore=store) for name, *_ in columns}
        for ms, name, x in sorted(
            (ms, name, x) for name, t, own in columns for ms, x in zip(t, own, strict=True)
        ):
            heard = 1_772_409_570 * 10**9 + int(ms * 1e6) + 1000 * len(name)
            bag.write(topics[name], heard, store.serialize_cdr(store.types[kind](x), kind))


OWN_CLOCKS = {
    "time columns": lambda c: side_by_side(c, lambda _: "time").to_csv("log.csv", index=False),
    "named time columns": lambda c: (
        side_by_side(c, "{} Time".format).iloc[:, ::-1].to_csv("log.csv", index=False)
    ),
    "sparse rows": lambda c: (
        pd.concat(pd.DataFrame({"time": t + len(name), name: own}) for name, t, own in c)
        .sort_values("time")
        .to_csv("log.csv", index=False)
    ),
    "twincat": lambda c: Path("log.csv").write_text(scope(c, False)),
    "variables": lambda c: io.savemat("log.mat", {n: {"t": t, n: own} for n, t, own in c}),
    "to workspace": lambda c: io.savemat(
        "log.mat", {n: {"time": t / 1e3, "signals": {"values": own, "label": ""}} for n, t, own in c}
    ),
    "dspace": save_dspace,
    "mdf": save_mdf,
    "tdms": save_tdms,
    "bag": save_bag,
    "mcap": lambda c: save_bag(c, "MCAP"),
}


@pytest.mark.parametrize("form", OWN_CLOCKS)
@pytest.mark.parametrize("slower", [1, 3])
def test_signals_on_their_own_clocks(design, healthy, form, slower):
    OWN_CLOCKS[form](own_clocks(healthy, slower))
    path, expected = next(Path().glob("log.*")), values(healthy)
    expected[np.arange(1500) % slower > 0, 1] = np.nan
    np.testing.assert_allclose(read(design, path)[0], expected, rtol=1e-14)
    assert cli("inspect", path).status == 0


@pytest.mark.parametrize("form", ["mdf", "tdms", "bag"])
def test_a_damaged_recording_is_not_passed_in_silence(design, healthy, form):
    OWN_CLOCKS[form](own_clocks(healthy))
    path = next(Path().glob("log.*"))
    data = next(path.glob("*.db3")) if path.is_dir() else path
    data.write_bytes(data.read_bytes()[:200])
    with pytest.raises(LoopmarkError, match=r"not a readable|no column"):
        loopmark.detect(design, path)


def test_joint_states_go_by_their_names_and_their_headers():
    from rosbags import rosbag2, typesys

    design = small({"dt": 0.01, "A": [[0.5]], "B": [[1]], "C": [[1]], "outputs": ["knee"]})
    log, store = loopmark.simulate(design, 300), typesys.get_typestore(typesys.Stores.LATEST)
    kind, time, header = "sensor_msgs/msg/JointState", "builtin_interfaces/msg/Time", "std_msgs/msg/Header"
    with rosbag2.Writer(Path("bag"), version=9) as bag:
        topic = bag.add_connection("/joints", kind, typestore=store)
        for t, row in enumerate(values(log)):
            order = slice(None, None, 1 if t % 2 else -1)
            stamp = store.types[header](store.types[time](5 + t // 100, t % 100 * 10**7), "")
            message = store.types[kind](
                stamp, ["knee", "u1", "e_u1"][order], row[order].copy(), *np.zeros((2, 0))
            )
            bag.write(topic, t**2, store.serialize_cdr(message, kind))
    for path in ("bag", "bag/bag.db3"):
        np.testing.assert_array_equal(read(design, path)[0], values(log))


def save_v73_scope(log):
    """A struct array, as MATLAB lays it out."""
    with h5py.File("log.mat", "w", userblock_size=512) as file:
        file["scope/time"], hidden = log.columns()["time"][None], file.create_group("#refs#")
        group, links = file.create_group("scope/signals"), {"values": [], "label": []}
        group.attrs["MATLAB_class"] = np.bytes_("struct")
        for name, own in signals(log).items():
            label = hidden.create_dataset(f"{name} label", data=np.array([[ord(c)] for c in name], np.uint16))
            label.attrs["MATLAB_class"] = np.bytes_("char")
            (
                links["label"].append([label.ref]),
                links["values"].append([hidden.create_dataset(name, data=own[None]).ref]),
            )
        for field, own in links.items():
            group.create_dataset(field, data=own, dtype=h5py.ref_dtype)
        file.create_dataset("logsout", data=[1]).attrs["MATLAB_object_decode"] = 3
    with open("log.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_scope_struct(log):
    rows = [[own[:, None], name] for name, own in signals(log).items()]
    io.savemat(
        "log.mat", {"ScopeData": {"time": log.columns()["time"], "signals": structs(rows, "values", "label")}}
    )


def faster(log):
    rows = {name: np.repeat(own, 5) for name, own in signals(log).items()}
    pd.DataFrame({"time": 0.01 * np.arange(5 * len(log.y))} | rows).to_csv("log.csv", index=False)


def tia(log, clock="X(ms)"):
    head, *rows = rows_of(log)
    titles = [
        "Sample",
        f"{clock} [10.12.2014 20:36:13 141 UTC]",
        *(f'"Car_DB.{name}[%]"' for name in head[1:]),
    ]
    Path("log.csv").write_text(
        text([titles, *([str(t), f"{50 * t}.0", *row[1:]] for t, row in enumerate(rows))])
    )


SHARED_ROWS = {
    "newest first": lambda log: pd.DataFrame(log.columns())[::-1].to_csv("log.csv", index=False),
    "newest first, whole seconds": lambda log: pd.DataFrame(log.columns() | {"time": np.arange(1500) // 20})[
        ::-1
    ].to_csv("log.csv", index=False),
    "twincat": lambda log: Path("log.csv").write_text(scope(own_clocks(log), True)),
    "tia": tia,
    "tia, retyped": lambda log: tia(log, "x\uff08MS\uff09"),
    "twincat, in capitals": lambda log: Path("log.csv").write_text(scope(own_clocks(log), True).upper()),
    "a faster logger": faster,
    "a scope's structure": save_scope_struct,
    "the same in v7.3": save_v73_scope,
    "beside a longer variable": lambda log: io.savemat(
        "log.mat", signals(log) | {"vibration": np.ones(9000)}
    ),
    "line breaks in cells": lambda log: (
        pd.DataFrame(log.columns())
        .assign(remark=['one,\n"two"\n3' if t % 100 == 1 else "" for t in range(1500)])
        .to_csv("log.csv", index=False)
    ),
}


@pytest.mark.parametrize("form", SHARED_ROWS)
def test_layouts_that_share_their_rows(design, healthy, form):
    SHARED_ROWS[form](healthy)
    np.testing.assert_array_equal(read(design, next(Path().glob("log.*")))[0], values(healthy))


def test_a_long_log_newest_first_and_a_gap_in_a_trace(design, healthy):
    log = loopmark.simulate(design, 150_000)
    found, notes = read(design, {name: own[::-1] for name, own in log.columns().items()})
    assert np.array_equal(found, values(log)) and "newest row comes first" in notes
    tia(healthy)
    lines = Path("log.csv").read_text().splitlines(True)
    Path("log.csv").write_text("".join(lines[:300] + lines[360:]))
    result = loopmark.detect(design, "log.csv")
    assert (result.samples, result.missing["heading"], result.alarms) == (1500, 60, ())


def test_an_attack_is_caught_at_the_same_sample_in_a_long_table(design, replayed):
    Path("a.csv").write_text(LONG["tag by tag"](records(replayed)))
    assert loopmark.detect(design, "a.csv").alarms == loopmark.detect(design, replayed).alarms != ()


def test_a_slow_measured_input_keeps_its_value():
    design, feed = tank(controller={"external": True}), np.repeat(10 + np.sin(np.arange(20)), 50)
    log = loopmark.simulate(design, 1000, controller=pi_controller(), measured=feed)
    series = {name: pd.Series(own, np.arange(1000.0)) for name, own in signals(log).items()}
    np.testing.assert_array_equal(read(design, series | {"feed": series["feed"].iloc[::50]})[0], values(log))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda r: [(n, t + 3600 * (n == "lateral"), x) for n, t, x in r], "same time zone"),
        (lambda r: [(n, t // 1, x) for n, t, x in r], "several values at one time"),
        (lambda r: [row for row in r if row[0] != "lateral"], "no column 'lateral'"),
        (lambda r: [*r[:701], (*r[701][:2], "I/O Timeout"), *r[702:]], "tag lateral.*--missing"),
    ],
)
def test_what_cannot_be_matched_is_named(design, healthy, change, words):
    Path("a.csv").write_text(LONG["plain"](change(records(healthy))))
    with pytest.raises(LoopmarkError, match=words):
        loopmark.detect(design, "a.csv")


@pytest.mark.parametrize("samples", [1500, 12_000])
def test_words_and_sentinels_are_missing_when_the_user_says_so(model, design, samples):
    rows = rows_of(loopmark.simulate(design, samples))
    rows[700][2], rows[900][2], rows[901][1] = "I/O Timeout", "-9999", "Bad Input"
    Path("a.csv").write_text(text(rows))
    assert "--missing 'I/O Timeout'" in cli("detect", model, "a.csv", "--missing", "Bad Input").err
    found = cli("detect", model, "a.csv", "--missing", "*", "--missing", "-9999", "--json")
    assert (found.status, found.json["missing"]) == (0, {"heading": 1, "lateral": 2, "distance": 0})
    assert "line 902" in cli("detect", model, "a.csv", "--missing", "i/o timeout").err
    shown = cli("inspect", "a.csv")
    assert (
        shown.status == 0
        and "line 701" in shown.out
        and cli("inspect", "a.csv", "--model", model).status == 2
    )


def test_no_variable_is_dropped_in_silence(design, healthy):
    save_v73_scope(healthy)
    assert "logsout (a MATLAB object)" in read(design, "log.mat")[1]
    io.savemat("log.mat", signals(healthy) | {"lateral": np.ones((1500, 2, 2))})
    with pytest.raises(LoopmarkError, match="lateral cannot be read: more than two dimensions"):
        loopmark.detect(design, "log.mat")


@given(st.lists(st.integers(0, 9), max_size=4))
def test_only_a_closed_quote_joins_lines_however_they_arrive(cuts):
    lines = ['1,"a', "", 'b ""c"""', '2,5" pipe', '3,"open', "4,x", "5,y", "6,z", "7,w"]
    joiner, edges = CellJoiner(), [0, *sorted(cuts), 9]
    pieces = ["".join(line + "\n" for line in lines[a:b]) for a, b in pairwise(edges)]
    found = "".join(map(joiner.feed, pieces)) + joiner.feed("", final=True)
    assert found.split("\n") == ['1,"a  b ""c"""', "", "", *lines[3:], ""]


def test_stray_cells_of_a_sheet_are_left_out(design, healthy):
    with pd.ExcelWriter("a.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame(healthy.columns()).to_excel(book, index=False)
        book.sheets["Sheet1"].write("XFD1048576", "x"), book.sheets["Sheet1"].write("K1600", "y")
    found, notes = read(design, "a.xlsx")
    assert np.allclose(found, values(healthy), rtol=1e-14) and "XFD1048576" in notes


def test_a_flipped_bit_in_parquet_is_noticed(design, healthy):
    healthy.save("a.parquet")
    data = bytearray(Path("a.parquet").read_bytes())
    data[data.index(healthy.y[700, 1].tobytes()[:6])] ^= 1
    Path("a.parquet").write_bytes(data)
    with pytest.raises(LoopmarkError, match=r"not a readable.*CRC"):
        loopmark.detect(design, "a.parquet")


@pytest.mark.parametrize(("origin", "unit"), [(1.74e12, 1e3), (1.74e18, 1e9), (1.33e17, 1e7)])
def test_a_count_since_an_epoch_shows_its_unit(healthy, origin, unit):
    rows = rows_of(healthy)
    Path("a.csv").write_text(
        text([rows[0], *([f"{origin + 0.05 * unit * t:.0f}", *row[1:]] for t, row in enumerate(rows[1:]))])
    )
    assert cli("inspect", "a.csv", "--json").json["dt"] == pytest.approx(0.05, rel=1e-4)


def test_watch_refuses_what_it_cannot_follow_as_it_arrives(model, healthy):
    head, *rows = rows_of(healthy)
    OWN_CLOCKS["time columns"](own_clocks(healthy, 2))
    for log, words in (
        (LONG["plain"](records(healthy)), "long table"),
        (text([head, *rows[::-1]]), "newest row first"),
        (Path("log.csv").read_text(), "clock for each signal"),
    ):
        done = subprocess.run([*COMMAND, "watch", model, "-"], input=log, capture_output=True, text=True)
        assert done.returncode == 2 and words in done.stderr and '"alarm"' not in done.stdout
