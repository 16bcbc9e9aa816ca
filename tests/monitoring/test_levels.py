"""Watching a loop whose watermark has a boost."""

import json
import operator
from pathlib import Path

import numpy as np
import pytest
from support.boosted import REPLAY, boosted, on_levels, run_of, write_boosted
from support.keys import KEY, NONCE
from support.monitor import expected, telemetry, watch
from support.mosquitto import Mosquitto, find_mosquitto
from support.programs import need
from support.watch_process import Watch, episodes

from loopmark import Attack, Key, Publisher
from loopmark.monitoring.from_stdin import _start_table
from loopmark.monitoring.store import Store
from loopmark.monitoring.telemetry import decode, encode
from loopmark.monitoring.watcher import Route, Watcher
from loopmark.runtime.source import LogOptions


def messages(run, level=None, rows=10):
    """Straight from the documented format."""
    level = run.level if level is None else level
    return [
        json.dumps(
            {"version": 2, "nonce": NONCE.hex(), "sample": t}
            | {
                name: each[t : t + rows].tolist()
                for name, each in (("y", run.y), ("u", run.u), ("level", level))
            }
        )
        for t in range(0, len(run.y), rows)
    ]


def notes(events):
    return [each["message"] for each in events if each["event"] == "note"]


def test_telemetry_gives_the_alarms_of_the_log():
    run = run_of(boosted(), REPLAY)
    events, totals = watch(boosted(), messages(run))
    assert episodes(events) == expected(boosted(), run) != [] and not notes(events)
    assert totals["loud"] == np.count_nonzero(run.level > 1) and not totals["unchecked"]


def test_only_a_boosted_loop_sends_the_version_that_older_monitors_refuse():
    y = u = [[0.0], [1.0]]
    assert json.loads(encode(NONCE, 0, y, u)).keys() == {"version", "nonce", "sample", "y", "u"}
    assert json.loads(encode(NONCE, 0, y, u))["version"] == 1
    for level in ([1.0, 1.0], [1.0, 2.5], [np.nan, 4.0], [np.nan, np.nan]):
        payload = encode(NONCE, 0, y, u, level=level)
        assert json.loads(payload)["version"] == 2
        np.testing.assert_array_equal(decode(payload, 1, 1, boosted=True).level, level)


@pytest.mark.parametrize(
    ("boost", "fields", "reason"),
    [
        (4, {"version": 1}, 'lacks "version": 2 with a level'),
        (4, {"version": 2}, 'lacks "version": 2 with a level'),
        (4, {"version": 3, "level": 1}, '"version": 2'),
        *((4, {"version": 2, "level": each}, "level is not a number") for each in ("4", True, [1, 1], [[1]])),
        (4, {"version": 2, "level": 10**400}, "too large"),
        (1, {"version": 2, "level": 4}, "this model has no boost"),
        (1, {"version": 2, "level": 1}, None),
        (1, {"version": 1, "level": "a sender's own"}, None),
    ],
)
def test_a_message_must_suit_the_model(boost, fields, reason):
    message = {"nonce": NONCE.hex(), "sample": 0, "y": [0.0], "u": [0.0]} | fields
    events, totals = watch(boosted(boost), [json.dumps(message)])
    assert totals["samples"] == (reason is None)
    assert reason is None or reason in events[0]["reason"]


def test_a_breach_is_an_anomaly_with_one_note():
    run = run_of(boosted())
    level = run.level.copy()
    level[3000:3300:20] = 7.0
    events, totals = watch(boosted(), messages(run, level))
    assert episodes(events)[0]["start"] == 3000 and totals["anomaly"] and not totals["spoofed"]
    assert len([note for note in notes(events) if "At sample 3,000" in note or "none of the" in note]) == 1


def test_levels_that_the_commands_belie_are_an_anomaly():
    design = boosted(pole=0)
    events, totals = watch(design, messages(run_of(design, REPLAY), np.ones(5000))[:270])
    assert totals["anomaly"] and any("commands carry a louder" in note for note in notes(events))


def test_withheld_levels_prove_nothing():
    events, totals = watch(boosted(), messages(run_of(boosted()), np.full(5000, None))[:100])
    assert totals["missing"] > 990 and totals["anomaly"]
    assert [each["verified"] for each in events if each["event"] == "verified"] == [{"y1": None}]


@pytest.mark.parametrize("attack", [None, Attack("twin", start=500)])
def test_losses_a_late_start_and_restarts_break_no_rule(attack):
    sent = [each for i, each in enumerate(messages(run_of(boosted(), attack))) if i > 70 and i % 100 < 93]
    events, totals = watch(boosted(), sent[:100], Path("state.db"))
    events += watch(boosted(), sent[100:200], Path("state.db"))[0]
    events += watch(boosted(forgery_risk=1e-8), sent[200:], Path("state.db"))[0]
    assert totals["lost"] and not on_levels(notes(events)) and "afresh" not in " ".join(notes(events))


@pytest.mark.parametrize(("before", "after"), [(1, 4), (4, 1), (4, 3)])
def test_saved_state_does_not_outlast_a_change_of_the_boost(before, after):
    run = run_of(boosted(before))
    watch(
        boosted(before), messages(run)[:30] if before > 1 else telemetry(run, NONCE)[:300], Path("state.db")
    )
    assert "has changed (its watermark" in notes(watch(boosted(after), [], Path("state.db"))[0])[0]


def test_a_table_that_begins_in_a_challenge_is_checked_as_it_arrives():
    run, events = run_of(boosted(), REPLAY), []
    run.save("log.csv")
    header, *rows = Path("log.csv").read_text().splitlines()
    watcher = Watcher([Route("-", boosted()._compiled, None)], Store(None), events.append, None, operator.eq)
    feed, lines = _start_table(watcher, LogOptions()), [header, *rows[2520:]]
    for first in range(0, len(lines), 100):
        feed.receive(lines[first : first + 100])
    feed.receive([], final=True)
    assert run.level[2520] == 4 and watcher.finish()["spoofed"] and not notes(events)
    assert watcher.watched["-"].verified["y1"] > 1000


def test_a_publisher_sends_the_level():
    need("mosquitto", find_mosquitto())
    run, loop = run_of(boosted(), REPLAY), boosted().start(KEY, NONCE)
    write_boosted("model.toml")
    Key(KEY).save("loop.key")
    with (
        Mosquitto(Path.cwd()) as broker,
        Watch("model.toml", broker.url("loop"), "--key", "loop.key") as guard,
    ):
        guard.wait_for("connected")
        with Publisher(loop, broker.url("loop")):
            for y in run.y:
                loop.step(y)
        guard.wait_for("alarm_end", kind="spoofed")
        guard.stop()
    assert episodes(guard.events) == expected(boosted(), run) and not notes(guard.events)
