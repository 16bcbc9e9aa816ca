"""The monitor's handling of messages, and `watch` on standard input."""

import json
import os
import signal
import subprocess
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.alarms import kinds
from support.command import COMMAND
from support.keys import KEY, NONCE
from support.logs import as_log
from support.monitor import expected, run, telemetry, watch
from support.paths import STORED
from support.plants import vehicle
from support.recovery import cart
from support.watch_process import Watch, episodes

import loopmark
from loopmark import Key, LoopmarkError
from loopmark.monitoring.store import Store
from loopmark.monitoring.telemetry import encode


@given(st.integers(0, 10**6))
def test_shuffled_and_doubled_messages_give_the_alarms_of_detect(design, seed):
    log, messages = run(design)
    random = np.random.default_rng(seed)
    sent = np.append(np.arange(1200), random.integers(0, 1200, 100))
    events, totals = watch(
        design, [messages[t] for t in sent[np.argsort(sent + random.uniform(0, 20, len(sent)))]]
    )
    assert episodes(events) == expected(design, log) != []
    assert (totals["samples"], totals["duplicate"], totals["lost"]) == (1200, 100, 0)


def test_whole_numbers_may_have_a_point_and_samples_may_share_a_message(design):
    log, messages = run(design)
    head = {"version": 1.0, "nonce": NONCE.hex(), "sample": 0.0}
    batch = json.dumps(head | {"y": log.y[:50].tolist(), "u": log.u[:50].tolist()})
    events, totals = watch(design, [batch, *messages[50:]])
    assert (totals["lost"], totals["malformed"]) == (0, 0) and episodes(events) == expected(design, log)


def test_lost_and_late_messages_are_counted_and_predicted_through(design):
    log, messages = run(design)
    events, totals = watch(design, messages[:200] + messages[230:400] + messages[205:207] + messages[400:])
    y, u = log.y.copy(), log.u.copy()
    y[200:230] = u[200:230] = np.nan
    assert (totals["lost"], totals["late"]) == (30, 2)
    assert episodes(events) == expected(design, as_log(design, y, u, log.e))


def test_malformed_messages_are_counted_and_change_nothing(design):
    log, messages = run(design)
    good = json.loads(messages[300])
    changes = [
        {"version": 2},
        {"version": True},
        {"nonce": "zz"},
        {"nonce": None},
        {"nonce": 5},
        {"sample": -1},
        {"sample": 1.5},
        {"sample": 10**12},
    ]
    changes += [
        {"y": [1, 2]},
        {"y": ["1", 2, 3]},
        {"u": None},
        {"y": [10**400, 0, 0]},
        {"y": [[0, 0, 0]] * 2},
        {"pad": "x" * 70_000},
    ]
    junk = [json.dumps(good | change) for change in changes] + [b"\xff\xfe{", "", "[1]", "[" * 50_000]
    events, totals = watch(design, messages[:300] + junk + messages[300:])
    assert totals["malformed"] == len(junk) and episodes(events) == expected(design, log)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("newer_run", [False, True])
def test_an_earlier_run_played_again_is_caught(design, tmp_path, restart, newer_run):
    recording = run(design, samples=300, attack=False)[1]
    honest = recording + run(design, bytes(12), 300, attack=False)[1] * newer_run
    if restart:
        assert watch(design, honest, tmp_path / "s")[1]["spoofed"] == 0
    events, totals = watch(design, recording if restart else honest + recording, tmp_path / "s")
    (alarm,) = [event for event in events if event["event"] == "alarm"]
    assert alarm["kind"] == "spoofed" and alarm["start"] < 20 and totals["replayed"] > 280


def test_a_recording_under_a_new_nonce_or_a_wrong_key_is_not_passed(design):
    messages = run(design, attack=False)[1]
    relabelled = [message.replace(NONCE.hex(), "ab" * 12) for message in messages]
    for events, totals in (watch(design, relabelled), watch(design, messages, key=bytes(32))):
        assert totals["unchecked"] and any(event["event"] == "unchecked" for event in events)
    assert not watch(design, messages)[1]["unchecked"]


@pytest.mark.parametrize("cut", [3, 620, 750])
def test_a_restart_goes_on_exactly_where_it_stopped(design, tmp_path, cut):
    log, messages = run(design)
    before, after = (watch(design, part, tmp_path / "s")[0] for part in (messages[:cut], messages[cut:]))
    assert episodes([event for event in before if "interrupted" not in event] + after) == expected(
        design, log
    )
    assert os.stat(tmp_path / "s").st_mode & 0o777 == 0o600


def test_saved_runs_outlive_a_change_of_design(design, tmp_path):
    messages = run(design, attack=False)[1]
    watch(design, messages[:500], tmp_path / "s")
    events, totals = watch(
        vehicle(0.005, sensor_noise=1.2e-5), messages[500:] + messages[:50], tmp_path / "s"
    )
    assert "afresh" in events[0]["message"] and (totals["samples"], totals["anomaly"], totals["spoofed"]) == (
        700,
        0,
        1,
    )


def test_a_state_file_is_never_shared_or_overwritten(tmp_path):
    (tmp_path / "other").write_text("precious" * 100)
    held = Store(tmp_path / "s")
    for name, words in (("other", "left alone"), ("s", "Another watch")):
        with pytest.raises(LoopmarkError, match=words):
            Store(tmp_path / name)
    held.close()
    assert (tmp_path / "other").read_text() == "precious" * 100


def test_a_log_on_standard_input_raises_its_alarm_before_the_input_ends(model, design, replayed):
    replayed.save("a.csv")
    lines, alarms = Path("a.csv").read_text().splitlines(True), expected(design, replayed)
    with Watch(model, "-", "--silence", 0.5, "--metrics-port", 0) as monitor:
        address = monitor.wait_for("metrics")
        monitor.send("".join(lines[: alarms[0]["start"] + 2]))
        assert monitor.wait_for("alarm")["start"] == alarms[0]["start"]
        monitor.wait_for("silence")
        page = urllib.request.urlopen(f"http://127.0.0.1:{address['port']}/metrics").read().decode()
        assert address["host"] == "127.0.0.1" and 'loopmark_silent{loop="-"} 1.0' in page
        assert 'loopmark_alarm_active{kind="anomaly",loop="-"} 1.0' in page
        monitor.send("".join(lines[alarms[0]["start"] + 2 :]))
        monitor.process.stdin.close()
        monitor.wait_for("summary", samples=1500)
        assert monitor.process.wait() == 1 and episodes(monitor.events) == alarms


def test_bad_lines_are_counted_and_an_empty_input_is_no_pass(model, healthy):
    healthy.save("a.csv")
    lines = Path("a.csv").read_text().splitlines(True)
    lines[100], lines[200] = "oops\n", "9" * 2**21 + "\n"

    def feed(text):
        return subprocess.run([*COMMAND, "watch", model, "-"], input=text, capture_output=True, text=True)

    done = feed("".join(lines))
    summary = json.loads(done.stdout.splitlines()[-1])
    assert (done.returncode, summary["malformed"], summary["samples"]) == (0, 2, 1500)
    empty = feed("")
    assert empty.returncode == 2 and "too few to check" in empty.stderr


def test_it_survives_a_kill_and_stops_cleanly_on_sigterm(model, design):
    Key(KEY).save("k")
    messages, arguments = (
        [line + "\n" for line in run(design, attack=False)[1]],
        (model, "-", "--key", "k", "--state", "s"),
    )
    with Watch(*arguments) as monitor:
        monitor.send("".join(messages[:800]))
        monitor.wait_for("run")
        time.sleep(0.3)
        assert monitor.stop(signal.SIGKILL) == -signal.SIGKILL
    with Watch(*arguments) as monitor:
        monitor.send("".join(messages[:100]))
        assert "played again" in monitor.wait_for("alarm", kind="spoofed", start=0)["reason"]
        assert monitor.stop() == 1 and monitor.events[-1]["event"] == "summary"


WORN = STORED / "model-1.toml"


def worn(design, nonce, samples=4000):
    return loopmark.simulate(design, samples, seed=nonce[0], key=KEY, nonce=nonce, gain=0.45)


def begun(events):
    return [(event["kind"], event["start"]) for event in events if event["event"] == "alarm"]


def test_what_was_learned_outlives_a_restart_and_a_new_run(tmp_path):
    design = loopmark.load(WORN)
    log = worn(design, NONCE)
    messages, whole = telemetry(log, NONCE), loopmark.detect(design, log)
    before, after = (watch(design, part, tmp_path / "s")[0] for part in (messages[:3001], messages[3001:]))
    assert "spoofed" in dict(begun(before)) and "changed" in dict(begun(before))
    assert next(event for event in after if event.get("kind") == "changed")["restored"]
    assert [event["verified"] for event in after if event["event"] == "verified"] == [whole.verified]
    assert kinds(whole, "changed")[0].as_dict() in episodes(after)
    fresh = bytes([7] * 12)
    events, totals = watch(design, telemetry(worn(design, fresh), fresh), tmp_path / "s")
    assert ("changed", 0) in begun(events) and totals["spoofed"] == totals["unverified"] == 0


def test_new_runs_do_not_wind_the_limit_back():
    design, messages = loopmark.load(WORN, detector={"max_unverified": 500}), []
    for index in range(12):
        log = loopmark.simulate(design, 70, key=KEY, nonce=bytes([index] * 12))
        log.y[:] = np.random.default_rng(index).normal(3, 5, log.y.shape)
        messages += telemetry(log, bytes([index] * 12))
    assert (
        next(start for kind, start in begun(watch(design, messages)[0]) if kind == "unverified") == 500 % 70
    )


def test_a_change_is_accepted_by_a_signal_or_at_the_start_and_stays_accepted():
    design, texts = loopmark.load(WORN), []
    for index in range(3):
        worn(design, bytes([index] * 12)).save("a.csv")
        texts.append(Path("a.csv").read_text())

    def feed(text, state, *more):
        command = [*COMMAND, "watch", WORN, "-", "--state", state, *more]
        done = subprocess.run(command, input=text, capture_output=True, text=True)
        return done.returncode, [json.loads(line) for line in done.stdout.splitlines()]

    with Watch(WORN, "-", "--state", "signalled") as monitor:
        monitor.send(texts[0])
        assert "strength" in monitor.wait_for("alarm", kind="changed")["cause"]
        monitor.process.send_signal(signal.SIGUSR1)
        monitor.wait_for("accepted")
        assert "interrupted" not in monitor.wait_for("alarm_end", kind="changed")
        assert monitor.stop() == 1
    assert not {"changed", "spoofed"} & set(dict(begun(feed(texts[1], "signalled")[1])))
    assert "spoofed" in dict(begun(feed(texts[0], "flagged")[1]))
    events = feed(texts[1], "flagged", "--accept", "#")[1]
    assert [event["event"] for event in events[:3]] == ["alarm", "accepted", "alarm_end"]
    assert not {"changed", "spoofed"} & set(dict(begun(events[3:] + feed(texts[2], "flagged")[1])))


def test_manual_in_telemetry_is_an_event_and_no_alarm():
    design = loopmark.load(WORN, detector={"max_unverified": "auto"})
    loop, random, level, sent = design.start(KEY, NONCE), np.random.default_rng(0), 0.0, []
    loop._listener = lambda t, y, u, manual: sent.append(
        encode(NONCE, t, [y.tolist()], [u.tolist()], [manual])
    )
    for t in range(4000):
        (u,) = loop.step([3 + level + random.normal(0, 0.1)], command=[50.0], manual=1000 <= t < 3000)
        level = 0.75 * level + 0.25 * (u - 50) + random.normal(0, 0.01)
    events, totals = watch(design, sent)
    modes = [
        (event["event"], event["sample"]) for event in events if event["event"] in ("manual", "automatic")
    ]
    assert modes == [("manual", 1000), ("automatic", 3000)] and totals["manual"] == 2000
    assert not begun(events) and not totals["unchecked"]
    assert watch(design, [sent[0].replace(b"}", b',"manual":[true,false]}')])[1]["malformed"] == 1


def test_a_senders_own_field_of_that_name_costs_no_samples():
    message = {"version": 1, "nonce": NONCE.hex(), "y": [0, 0], "u": [0], "held": False}
    odd = ["no", [7], [[0]], {"x": 1}]
    events, totals = watch(
        cart(), [json.dumps(message | {"sample": t, "distrusted": x}) for t, x in enumerate(odd)]
    )
    assert totals["samples"] == 4 and "recovery" not in [event["event"] for event in events]
