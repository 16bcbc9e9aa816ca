"""`implausible` in the scan, reports, recovery, the C, the FMU, the monitor and a PLC."""

import json
import subprocess
import urllib.request
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tank
from support.alarms import kinds, without_causes
from support.c_build import build, drive
from support.command import COMMAND, cli
from support.fmu import SECRET, Unit
from support.keys import KEY, NONCE
from support.pages import pictures
from support.simulated_plc import Plc, nodes, tag_flags, tank_model
from support.tanks import ONE, THREE, TWO, changed, identified, protected
from support.watch_process import Watch, episodes

import loopmark
from loopmark.report.design import describe

ON = {"on": ["spoofed", "unverified", "implausible"]}


def comes_and_goes(sample, y):
    """Ramps that end, on one sensor and then on another, and a jump."""
    y = y.copy()
    y[0] += 0.002 * (sample - 1000) * (1000 < sample < 1600) + (4000 <= sample < 4050)
    y[-1] += 0.004 * (sample - 2200) * (2200 < sample < 2500)
    return y


def spoil(log, rig):
    """Readings that are lost or absurd."""
    for name, first in zip(rig.sensors, (0, 3, 300), strict=False):
        log[name][first::701], log[name][first + 1 :: 701], log[name][first + 40 :: 701] = (
            np.nan,
            np.nan,
            1e30,
        )


def save(log, path, rig):
    pl.DataFrame({name: log[name] for name in ("time", *rig.sensors, "heater", "e_heater")}).write_csv(path)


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


def test_a_campaign_counts_its_false_alarms():
    (table,) = identified()._tables["disturbance"]
    true = changed(disturbance=[table | {"range": [20, 21]}])
    result = loopmark.evaluate(identified().design, 3, 1000, plant=true)
    assert result.false_implausible == 3 and "3 implausible" in repr(result)


def test_an_identified_model_is_held_without_a_sensor_if_its_range_fits_the_safe_limits():
    plant = identified()._tables["plant"]
    for room, held in ((10, True), (2, False)):
        design = changed(plant=plant | {"safe_min": 60 - room, "safe_max": 60 + room})
        assert describe(design._compiled)["held_without"] == {"temperature": held}


@pytest.mark.parametrize(("rig", "trusted"), [(THREE, []), (TWO, ["spare"])])
def test_recovery_does_without_the_sensor_that_creeps_and_takes_it_back(rig, trusted):
    ramp, seen = tank.ramp(rig, 0.02), {}
    loop = changed(rig, recovery=ON | {"trusted": trusted}).start(KEY, NONCE)

    def look():
        seen[loop.sample] = loop.distrusted, loop.held

    log = tank.run(
        rig, 9000, 1, loop, load=rig.load_steps, forge=lambda k, y: ramp(k, y) if k < 7000 else y, until=look
    )
    assert seen[6999] == (("temperature",), True) and seen[9000] == ((), True)
    assert log["error"][6999] > 4 and abs(log["truth"][4000:6000].mean() - 60) < 0.1


def test_a_lone_sensor_that_is_set_aside_drags_the_plant_no_further():
    design = changed(recovery=ON)
    loop, log = protected(ONE, 15_000, design, forge=tank.ramp(ONE, 0.05))
    assert loop.distrusted == ("temperature",) and loop.held and log["error"][-1] > 30
    assert np.abs(log["truth"] - 60).max() < design.max_error["temperature"]


@pytest.mark.parametrize(("rig", "recovery"), [(ONE, None), (THREE, None), (THREE, ON)])
def test_the_c_equals_python(rig, recovery):
    design = changed(rig, recovery=recovery)
    modes = np.select([np.arange(7000) // 100 == 33, np.arange(7000) == 6500], [2, 3], 1)
    _, log = protected(
        rig, 7000, forge=comes_and_goes, load=lambda k: 5.0 * (k > 3000) + 9.0 * (k > 6000), seed=1
    )
    spoil(log, rig)
    y = np.column_stack([log[name] for name in rig.sensors])
    loop, commands, masks = (
        design.start(KEY, NONCE),
        np.nan_to_num(log["heater"] - log["e_heater"])[:, None],
        [],
    )
    for row, command, mode in zip(y, commands, modes, strict=True):
        if mode == 3:
            loop.accept()
        loop.step(row, command=command, manual=mode == 2)
        masks.append(len(loop.distrusted))
    build(design)
    assert drive(design, y, command=commands, own=modes)[2] == without_causes(loop.alarms)
    assert {"implausible", "anomaly"} <= {alarm.kind for alarm in loop.alarms} and any(masks) == bool(
        recovery
    )
    assert f"LM_MAX_ERROR {{{design.max_error['temperature']!r}" in Path("c/lm.h").read_text()


def test_single_precision_is_quiet_under_loads_and_catches_a_ramp():
    design = identified(TWO).design
    loop, log = protected(
        TWO, 8000, load=TWO.load_steps, forge=lambda k, y: tank.ramp(TWO, 0.01)(k - 5000, y)
    )
    build(design, precision="float", flags=["-O2"])
    y, commands = (
        np.column_stack([log["temperature"], log["spare"]]),
        (log["heater"] - log["e_heater"])[:, None],
    )
    (first, *_) = drive(design, y, command=commands, own=1)[2]
    assert first.kind == "implausible" and abs(first.start - loop.alarms[0].start) <= 2 and first.start > 7000


def test_the_fmu_has_the_alarm_and_accepts_the_load():
    loop, log = protected(ONE, 900, load=lambda k: 12.0 * (k > 400))
    unit, flags = Unit(loop.design, **SECRET), []
    for sample, (y, u) in enumerate(zip(log["temperature"], log["heater"] - log["e_heater"], strict=True)):
        unit.set({"temperature": y, "command_heater": u, "accept": sample == 800})
        unit.step()
        flags.append(unit.get("implausible", "alarm"))
    on = np.flatnonzero(np.all(flags, axis=1))
    assert (on[0], on[-1]) == (kinds(loop, "implausible")[0].start, 799)


def test_the_monitor_reports_it_and_remembers_what_was_accepted():
    identified().save("m.toml")
    texts = []
    for nonce in range(3):
        loop = identified().design.start(KEY, bytes([nonce] * 12))
        save(tank.run(ONE, 1000, nonce, loop, load=lambda _: 8.0), "log.csv", ONE)
        texts.append(Path("log.csv").read_text())
    Path("log.csv").write_text(texts[0])
    expected = cli("detect", "m.toml", "log.csv", "--json").json["alarms"]

    def feed(text, *more):
        command = [*COMMAND, "watch", "m.toml", "-", "--state", "state", *more]
        return [
            json.loads(line)
            for line in subprocess.run(
                command, input=text, capture_output=True, text=True
            ).stdout.splitlines()
        ]

    with Watch("m.toml", "-", "--state", "state", "--metrics-port", 0) as monitor:
        port = monitor.wait_for("metrics")["port"]
        monitor.send(texts[0])
        assert "loads have given" in monitor.wait_for("alarm", kind="implausible")["cause"]
        page = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
        assert 'loopmark_alarm_active{kind="implausible",loop="-"} 1.0' in page
        assert 'loopmark_max_error{loop="-",sensor="temperature"} 8.' in page
        monitor.process.stdin.close()
        monitor.wait_for("summary", implausible=1)
        assert monitor.process.wait() == 1 and episodes(monitor.events) == expected
    assert [event["event"] for event in feed(texts[1], "--accept", "#")[:3]] == [
        "alarm",
        "accepted",
        "alarm_end",
    ]
    *_, verified, summary = feed(texts[2])
    assert summary["implausible"] == 0 and verified["max_error"]["temperature"] > 10


def test_a_plc_is_told():
    """The model's operating point is 10% off, and its loads may be 1%."""
    text = Path(tank_model("tank.toml")).read_text().replace("input_offset = 50", "input_offset = 40")
    Path("tank.toml").write_text(
        f'{text}[[disturbance]]\nkind = "drift"\ninput = "valve"\nrange = 1\nvariance = 1e-3\n'
    )
    flags = [*tag_flags(nodes("alarm", "verified")), "--limit", 5]
    with Plc() as plc, Watch("tank.toml", plc.url, *flags, command="protect") as guard:
        assert "below what valve explains" in guard.wait_for("alarm", kind="implausible")["cause"]
        assert plc.until(lambda status: status["alarm"][0] & 64)["verified"] == [False]
        assert guard.stop() == 1
