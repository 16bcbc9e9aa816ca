"""`excite` and `protect` against the simulated PLC, in real time."""

import json
import signal
import subprocess
import time
import urllib.request
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support.command import COMMAND, cli
from support.relay import Relay
from support.simulated_plc import Plc, nodes, tag_flags, tank_model
from support.statistics import RISK
from support.watch_process import Watch, episodes

EXTRAS = ("heartbeat", "manual", "alarm", "verified")


@pytest.fixture
def plc():
    with Plc() as running:
        yield running


def protect(url, *more, extras=(), model="tank.toml"):
    if not Path(model).exists():
        tank_model(model)
    return Watch(model, url, *tag_flags(nodes(*extras)), "--limit", 5, *more, command="protect")


def excite(url, *more, samples, limit=5):
    sizes = ["--size", 1, "--limit", limit, "--dt", 0.1, "--samples", samples]
    return [str(each) for each in ("excite", url, *tag_flags(nodes()), *sizes, "-o", "log.csv", *more)]


def forged(events):
    return [each for each in events if each["event"] == "alarm" and each["kind"] in ("spoofed", "unverified")]


def is_verified(status):
    return all(status["verified"])


@pytest.mark.first
def test_three_commands_protect_a_loop_across_a_restart_of_the_server(plc):
    assert cli(*excite(plc.url, samples=400)).status == 0 and plc.tell("status")["bias"] == [0]
    assert (
        cli("identify", "log.csv", "--inputs", "valve", "--outputs", "level", "-o", "tank.toml").status == 0
    )
    limit = cli("design", "tank.toml", "--json").json["max_unverified"]["level"]
    with protect(plc.url, "--log", "run.csv", extras=["verified"]) as guard:
        plc.until(is_verified)
        time.sleep(10)
        plc.stop(signal.SIGKILL)
        guard.wait_for("disconnected")
        with Plc(port=plc.port) as again:
            guard.wait_for("connected")
            again.until(is_verified)
            time.sleep(10)
            assert not forged(guard.events)
            began = time.monotonic()
            again.tell("replay")
            again.until(lambda _: forged(guard.events))
            assert time.monotonic() - began < 0.1 * limit + 2
            assert again.until(lambda status: not is_verified(status), 2)["bias"] != [0]
            assert guard.stop() == 1
            assert again.tell("status")["bias"] == [0]
    # The log gives `detect` the same alarms, and shows a watermark that did not start over.
    found = cli("detect", "tank.toml", "run.csv", "--json").json
    times = [(alarm.pop("time")[:19], alarm.pop("end_time")) for alarm in found["alarms"]]
    assert forged(guard.events)[0]["time"][:19] in dict(times)
    assert found["alarms"] == episodes(guard.events) and found["samples"] == guard.events[-1]["samples"]
    e = pl.read_csv("run.csv")["e_valve"].to_numpy()
    assert len(set(e[e != 0])) == np.count_nonzero(e) > 200 and guard.events[-1]["lost"] > 5


def test_faults_of_the_server_are_missing_samples_and_never_watermark(plc):
    with protect(plc.url, "--log", "run.csv", "--metrics-port", 0, extras=EXTRAS) as guard:
        port = guard.wait_for("metrics")["port"]
        plc.until(is_verified)
        spans = {}
        for fault, cure in [*((each, "good") for each in ("bad", "uncertain", "stale")), ("lock", "unlock")]:
            plc.tell(fault)
            time.sleep(0.4)
            first, beat = len(pl.read_csv("run.csv")), plc.tell("status")["heartbeat"]
            time.sleep(0.7)
            spans[fault] = pl.read_csv("run.csv")[first:]
            assert (plc.tell("status")["heartbeat"] == beat) == (fault == "lock")
            plc.tell(cure)
            time.sleep(0.5)
        plc.tell("manual")
        guard.wait_for("manual")
        plc.until(lambda status: status["bias"] == [0] and not is_verified(status), 2)
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            assert 'loopmark_in_manual{loop="tank"} 1.0' in page.read().decode()
        plc.tell("auto")
        guard.wait_for("automatic")
        plc.until(lambda status: is_verified(status) and status["bias"] != [0])
        guard.stop(signal.SIGHUP)
    status = plc.tell("status")
    assert status["bias"] == [0] and not is_verified(status) and not forged(guard.events)
    for fault, rows in spans.items():
        assert len(rows) > 2 and (
            not rows["e_valve"].to_numpy().any() if fault == "lock" else rows["level"].is_null().all()
        )
    said = " ".join(each.get("message", "") for each in guard.events)
    assert "BadSensorFailure" in said and "BadUserAccessDenied" in said
    assert (
        pl.read_csv("run.csv").filter(manual=1)["e_valve"].to_list() == [0] * guard.events[-1]["manual"] != []
    )
    assert Path("run.csv").stat().st_mode & 0o077 == 0


def test_a_slow_or_dead_network_is_named_and_the_plc_takes_the_bias_off_without_a_heartbeat(plc):
    with Relay(plc) as relay:
        url = f"opc.tcp://127.0.0.1:{relay.port}"
        with protect(url, "--log", "run.csv", "--silence", 1, extras=["heartbeat"]) as guard:
            plc.until(lambda status: status["heartbeat"][0] > 5)
            relay.delay = 0.015
            time.sleep(0.3)
            first = len(pl.read_csv("run.csv"))
            time.sleep(1)
            # Every write is now late. The first one is bet on before that is known, and no other.
            assert np.count_nonzero(pl.read_csv("run.csv")[first:]["e_valve"]) <= 1
            assert any("cannot keep the sample time" in each.get("message", "") for each in guard.events)
            relay.delay = 0
            time.sleep(0.5)
            relay.upward = False
            guard.wait_for("silence")
            assert "did not answer" in guard.wait_for("disconnected")["reason"]
            plc.until(lambda status: status["bias"] == [0], 5)
            relay.cut()
            guard.wait_for("resumed")
            relay.upward = False
            assert guard.stop() == 2  # it could not confirm the 0
    assert guard.events[-1]["event"] == "summary" and not forged(guard.events)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_excite_keeps_what_it_has_and_stays_within_the_limit(plc, number):
    process = subprocess.Popen([*COMMAND, *excite(plc.url, samples=1000, limit=0.3)], stderr=subprocess.PIPE)
    plc.until(lambda status: status["writes"] > 15)
    for _ in range(5):
        process.send_signal(number)
        time.sleep(0.002)
    said = process.communicate(timeout=30)[1].decode()
    status, log = plc.tell("status"), pl.read_csv("log.csv")
    assert process.returncode == 2 and f"log.csv has {len(log)} samples" in said and "cut short" in said
    assert status["bias"] == [0] and 0.2999 < status["largest_bias"] <= 0.3 and 10 < len(log) < 100
    assert log["e_valve"].abs().max() == 0.3


def test_excite_writes_noise_of_the_size_asked_for_and_names_a_command_that_lacks_it():
    with Plc("--lag", 1, "--lag", 1, "--scan", 0.007) as plc:
        tags = nodes() | {"other": nodes(tank=2)["level"], "e_other": nodes(tank=2)["e_valve"]}
        sizes = ["--size", "1,2", "--limit", 20, "--dt", 0.04, "--samples", 100]
        result = cli("excite", plc.url, *tag_flags(tags), *sizes, "-o", "log.parquet", "--json")
    assert [note.split()[:3] for note in result.json["notes"]] == [["other", "does", "not"]]
    assert "50%" in result.err and result.json["samples"] == 100
    for name, size in (("e_valve", 1), ("e_other", 2)):
        e = pl.read_parquet("log.parquet")[name].to_numpy()
        low, high = stats.chi2.interval(1 - RISK, np.count_nonzero(e))
        assert low < np.sum(e**2) / size**2 < high


def test_one_process_protects_many_loops_and_a_closed_output_ends_it_safely():
    with Plc("--lag", 1, "--lag", 2) as plc:
        text = f'format = 1\nserver = "{plc.url}"\nlimit = 5\n'
        for tank, dt in ((1, 0.1), (2, 0.2)):
            tank_model(f"{tank}.toml", dt, lag=tank)
            text += f'[[loop]]\nname = "t{tank}"\nmodel = "{tank}.toml"\n[loop.tags]\n'
            text += "".join(f'{name} = "{node}"\n' for name, node in nodes("verified", tank=tank).items())
        Path("loops.toml").write_text(text)
        result = cli("protect", "--loops", "loops.toml", "--dry-run")
        assert len(json.loads(result.out)["tags"]) == 8 and plc.tell("status")["writes"] == 0
        process = subprocess.Popen([*COMMAND, "protect", "--loops", "loops.toml"], stdout=subprocess.PIPE)
        assert all(plc.until(is_verified)["bias"])
        process.stdout.close()
        plc.tell("bad")
        assert process.wait(30) == 2 and plc.tell("status")["bias"] == [0, 0]


def test_tags_are_listed(plc):
    listed = cli("tags", plc.url, "--find", "BIAS", "--json").json
    assert [(each["node"], each["type"], each["access"]) for each in listed["tags"]] == [
        ("ns=2;s=Tank1.Bias", "Float", "read/write")
    ]
    assert (
        "Tank1/Level" in cli("tags", plc.url).out
        and "Level" in cli("tags", plc.url, "--under", "ns=2;s=Tank1").out
    )
    assert "None of its 7" in cli("tags", plc.url, "--find", "pump").err
    assert not cli("tags", plc.url, "--most", 2, "--json").json["complete"]
