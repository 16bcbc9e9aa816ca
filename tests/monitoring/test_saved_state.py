"""A monitor's alarms, proofs and learning outlast another processor and another release."""

import json
import os
import platform
import sqlite3
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest
import tank
from support.command import COMMAND
from support.keys import KEY, NONCE
from support.monitor import telemetry, watch
from support.paths import STORED
from support.plants import small
from support.tanks import ONE, changed, identified
from support.watch_process import episodes

import loopmark
from loopmark import Attack, Key

A, B, C = np.array([[0.8, 0.1], [0, 0.6]]), np.array([[0.2], [0.5]]), np.eye(2)


def notes(events):
    return " ".join(event["message"] for event in events if event["event"] == "note")


def restored(events):
    return {event["kind"]: event["start"] for event in events if event.get("restored")}


def lasting(events, last):
    """The starts of the alarms that were on at the end."""
    return {each["kind"]: each["start"] for each in episodes(events) if each["end"] == last}


@pytest.mark.parametrize(
    ("loop", "seed", "run", "alarms", "proved"),
    [
        (
            "replayed",
            1,
            {"attack": Attack("replay", start=2000)},
            {"spoofed": 2071, "unverified": 2127},
            1928,
        ),
        ("frozen", 2, {"attack": Attack("freeze", start=2000)}, {"anomaly": 2007, "spoofed": 2039}, 1944),
        ("worn", 3, {"gain": 0.45}, {"changed": 711}, None),
        ("accepted", 4, {"gain": 0.45}, {}, None),
    ],
)
def test_a_state_of_version_2_keeps_its_alarms_proofs_and_learning(loop, seed, run, alarms, proved):
    """The figures are those that the release which wrote the file gave as it stopped."""
    database = sqlite3.connect("state")
    database.executescript((STORED / "state-2.sql").read_text())
    with database:
        database.execute("UPDATE loops SET loop = 'car' WHERE loop = ?", (loop,))
    database.close()
    design = loopmark.load(STORED / "model-1.toml", detector={"max_unverified": "auto"})
    nonce = bytes([seed] * 12)
    messages = telemetry(loopmark.simulate(design, 6000, seed=seed, key=KEY, nonce=nonce, **run), nonce)
    events, totals = watch(design, messages[3000:], Path("state"))
    assert not notes(events) and (totals["runs"], totals["samples"]) == (0, 3000)
    assert alarms.items() <= restored(events).items() and alarms.items() <= lasting(events, 5999).items()
    (verified,) = (event["verified"]["level"] for event in events if event["event"] == "verified")
    if proved:
        assert verified == proved
    else:
        assert verified > 5500 and totals["spoofed"] == totals["unverified"] == 0
        causes = [event["cause"] for event in events if event.get("restored") and "cause" in event]
        assert causes == ["at 45% of the model's strength"] * totals["changed"] and totals["changed"] == len(
            alarms
        )


def two_tanks(T=C, gain=1.0, **detector):
    """The same plant whatever T is, in other state variables."""
    inverse = np.linalg.inv(T)
    plant = {"dt": 1, "A": T @ A @ inverse, "B": gain * T @ B, "C": C @ inverse}
    return small(
        plant,
        noise={"process": 1e-3 * T @ T.T, "measurement": 1e-2},
        controller={"external": True},
        watermark={"covariance": 0.1},
        detector={"max_unverified": "auto"} | detector,
    )


OTHERS = {
    "round-off": {"gain": 1 + 1e-13},
    "other states": {"T": np.array([[0.6, 0.8], [-0.8, 0.6]])},
    "another risk": {"forgery_risk": 1e-7},
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("kind", ["replay", "twin", "freeze", "bias"])
def test_alarms_stay_on_under_the_same_model_in_other_words_and_end_with_the_attack(other, kind):
    attack = Attack(kind, start=800, end=2200, sensors=["y2"])
    messages = telemetry(loopmark.simulate(two_tanks(), 3200, key=KEY, nonce=NONCE, attack=attack), NONCE)
    before, _ = watch(two_tanks(), messages[:1600], Path("state"))
    after, _ = watch(two_tanks(**OTHERS[other]), messages[1600:], Path("state"))
    whole, on = episodes(watch(two_tanks(), messages)[0]), lasting(before, 1599)
    assert not notes(after) and restored(after) == on != {}
    for alarm in (each for each in whole if on.get(each["kind"]) == each["start"]):
        (kept,) = (
            each
            for each in episodes(after)
            if (each["kind"], each["start"]) == (alarm["kind"], alarm["start"])
        )
        assert kept["sensors"] == alarm["sensors"] and abs(kept["end"] - alarm["end"]) < 100
    assert not lasting(after, 3199)


def test_implausible_keeps_its_cause():
    design = identified().design
    log = tank.run(ONE, 1500, 0, design.start(KEY, NONCE), load=lambda _: 8.0)
    head = {"version": 1, "nonce": NONCE.hex()}
    messages = [
        json.dumps(head | {"sample": t, "y": [y], "u": [u]})
        for t, (y, u) in enumerate(
            zip(log["temperature"].tolist(), log[design.inputs[0]].tolist(), strict=True)
        )
    ]
    other = changed(detector=identified()._tables["detector"] | {"forgery_risk": 1e-7})
    watch(design, messages[:1000], Path("state"))
    after, _ = watch(other, messages[1000:], Path("state"))
    assert "implausible" in restored(after) and episodes(after) == episodes(watch(design, messages)[0])


def test_the_age_of_a_proof_goes_on():
    log = loopmark.simulate(two_tanks(), 1500, key=KEY, nonce=NONCE)
    log.y[800:] = np.random.default_rng(0).normal(0, 5, (700, 2))
    messages, designs = telemetry(log, NONCE), [two_tanks(gain=g, max_unverified=500) for g in (1, 1 + 1e-13)]
    watch(designs[0], messages[:1000], Path("state"))
    after, whole = watch(designs[1], messages[1000:], Path("state"))[0], watch(designs[0], messages)[0]
    assert 1000 < lasting(after, 1499)["unverified"] == lasting(whole, 1499)["unverified"] <= 1300


def test_another_plant_starts_afresh_and_names_the_alarms_that_it_drops():
    log = loopmark.simulate(two_tanks(), 1200, key=KEY, nonce=NONCE, attack=Attack("twin", start=600))
    watch(two_tanks(), telemetry(log, NONCE), Path("state"))
    events, _ = watch(two_tanks(gain=1.01), [], Path("state"))
    assert (
        not restored(events)
        and "changed (its plant)" in notes(events)
        and "dropped: spoofed" in notes(events)
    )


@pytest.mark.parametrize(
    ("saved", "words"), [(b"torn", "damaged"), (zlib.compress(b'{"version": 9}'), "A later")]
)
def test_a_detector_that_cannot_be_read_is_named(saved, words):
    watch(
        two_tanks(),
        telemetry(loopmark.simulate(two_tanks(), 100, key=KEY, nonce=NONCE), NONCE),
        Path("state"),
    )
    database = sqlite3.connect("state")
    with database:
        database.execute("UPDATE loops SET detector = ?", (saved,))
    database.close()
    assert words in notes(watch(two_tanks(), [], Path("state"))[0])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the older processor is an x86")
def test_another_processor_keeps_the_alarms(model):
    design = loopmark.load(model)
    log = loopmark.simulate(design, 1500, key=KEY, nonce=NONCE, attack=Attack("replay", start=600))
    messages = telemetry(log, NONCE)
    Key(KEY).save("key")
    outputs = [
        subprocess.run(
            [*COMMAND, "watch", model, "-", "--key", "key", "--state", "state"],
            input="\n".join(part),
            env=os.environ | more,
            capture_output=True,
            text=True,
        ).stdout
        for part, more in ((messages[:1000], {}), (messages[1000:], {"OPENBLAS_CORETYPE": "Sandybridge"}))
    ]
    before, after = ([json.loads(line) for line in text.splitlines()] for text in outputs)
    assert "afresh" not in notes(after) and restored(after) == lasting(before, 999)
    assert lasting(after, 1499)["spoofed"] == restored(after)["spoofed"]
