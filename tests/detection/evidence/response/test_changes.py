"""Plants that change, and forgers who try to pass for a change."""

from dataclasses import replace

import numpy as np
import pytest
import workflow
from process import Process, Rig
from support.alarms import figures, kinds
from support.keys import KEY, NONCE
from support.plants import small, vehicle
from support.process_loop import BASE, CHANGES, drive, identified
from workflow import FORGED

import loopmark
from loopmark import Attack


@pytest.mark.parametrize("name", CHANGES)
def test_a_worn_plant_is_not_called_forged_for_long_and_a_replay_still_is(name):
    changed, seeds = CHANGES[name], range(1, 5)
    runs = [workflow.protect_then_attack(identified(), Rig(s, changed), 40_000, 10_000, s) for s in seeds]
    forged = np.array([run.on(*FORGED) for run in runs])
    assert forged.mean() <= (0.1 if name in ("Stiction", "Backlash") else 0.05)
    assert not forged[:, 15_000:].any()
    if name in ("None", "Dead time +1", "Dead time -1", "Gain fading to half", "Spells in manual"):
        assert not forged.any()
    if name in ("None", "Spells in manual"):
        assert not any(run.alarms for run in runs)
    if name == "Load steps":
        assert max(run.on("anomaly", "changed", *FORGED).mean() for run in runs) <= 0.05
    for run in runs if name.startswith(("Dead", "Gain")) else ():
        gain, delay = figures(run.cause)
        assert gain == pytest.approx(0.5 if name.startswith("Gain") else 1, rel=0.15)
        assert delay == changed.dead_time - BASE.dead_time and run.on("changed")[-1]
    settled = replace(changed, manual=False, load_step=0.0)
    fresh = identified(CHANGES["Gain -50%"] if "fading" in name else settled)
    rivals = [workflow.protect_then_attack(fresh, Rig(s, changed), 40_000, 10_000, s) for s in seeds]
    assert sum(run.delay for run in runs) <= 2 * sum(run.delay for run in rivals)


@pytest.mark.parametrize("more", [1, -1])
@pytest.mark.parametrize("loop", [BASE, Process(gain=2, lag=4, dead_time=2, proportional=0.15, reset=5)])
def test_one_sample_of_delay_that_comes_at_once_is_only_a_change(loop, more):
    for seed in range(10):
        rig, run = Rig(seed, loop), identified(loop).start(KEY, bytes([seed] * 12))
        drive(run, rig, 1000 + 37 * seed)
        rig.process = replace(loop, dead_time=loop.dead_time + more)
        drive(run, rig, 5000)
        assert {alarm.kind for alarm in run.alarms} <= {"changed", "anomaly"}
        assert figures(kinds(run, "changed")[0].cause)[1] == more


@pytest.mark.parametrize("forgery", ["noise 3", "noise 10", "noise 100", "bursts", "dropouts", "saturating"])
def test_a_forger_cannot_hide_in_noise_gaps_or_saturation(forgery):
    for seed in range(4):
        rig, loop, random = (
            Rig(seed),
            identified().start(KEY, bytes([seed] * 12)),
            np.random.default_rng(seed),
        )
        tape, noise = drive(loop, rig, 3000)[1000:2000, 0], random.normal(0, 0.1, 1000)
        forged = {
            "bursts": tape + 30 * noise * (np.arange(1000) % 100 < 20),
            "dropouts": np.where(random.random(1000) < 0.5, np.nan, tape),
            "saturating": tape - 60,
        }.get(forgery)
        forged = 50 + int(forgery.split()[1]) * noise if forged is None else forged
        drive(loop, rig, 1000, lambda t, forged=forged: forged[t : t + 1])
        assert loop.alarm.kind in FORGED and loop.verified["level"] < 3000


@pytest.mark.parametrize("kind", ["paper", "scaling"])
def test_a_sudden_attack_is_spoofed_and_gives_way_once_the_sensor_proves_live(design, kind):
    result = loopmark.detect(
        design, loopmark.simulate(design, 6000, attack=Attack(kind, start=1000, sensors=["distance"]))
    )
    spoofed, changed = kinds(result, "spoofed"), kinds(result, "changed")[0]
    assert 1000 < spoofed[0].start < spoofed[-1].end < 5000
    assert changed.start > spoofed[0].start and changed.end == 5999 and changed.sensors == ("distance",)
    assert figures(changed.cause)[0] == pytest.approx(0.4 if kind == "paper" else 0.5, rel=0.15)


@pytest.mark.parametrize("size", [0.5, 0.005])
@pytest.mark.parametrize("sensor", ["heading", "distance"])
def test_half_a_response_does_not_become_normal_before_it_is_called_spoofed(size, sensor):
    result = loopmark.evaluate(
        vehicle(size, 1e6), 60, 5000, attack=Attack("scaling", start=1000, sensors=[sensor])
    )
    assert result.spoofed_probability.value >= 0.9


def test_accept_ends_changed_until_the_plant_changes_again():
    rig, loop = Rig(0, CHANGES["Gain -50%"]), identified().start(KEY, NONCE)
    loop.accept()  # nothing has been proved, so nothing is accepted
    while not kinds(loop, "changed"):
        drive(loop, rig, 1)
        assert loop.sample < 6000
    loop.accept()
    assert (loop.alarm is None or loop.alarm.kind != "changed") and kinds(loop, "changed")[
        0
    ].end == loop.sample - 1
    tape = drive(loop, rig, 20_000)
    assert len(kinds(loop, "changed")) == 1 and loop.alarm is None
    drive(loop, rig, 1500, lambda t: tape[5000 + t, :1])
    assert loop.alarm.kind == "spoofed"
    loop.accept()
    assert loop.alarm.kind == "spoofed"
    rig.process = replace(rig.process, dead_time=7)
    drive(loop, rig, 15_000)
    again = kinds(loop, "changed")[-1]
    assert again.end == loop.sample - 1 and figures(again.cause)[1] == 2


def test_changed_ends_by_itself_when_the_plant_is_mended():
    rig, loop = Rig(0, CHANGES["Dead time +1"]), identified().start(KEY, NONCE)
    drive(loop, rig, 5000)
    rig.process = BASE
    drive(loop, rig, 10_000)
    (alarm,) = kinds(loop, "changed")
    assert 5000 < alarm.end < 12_000 and figures(alarm.cause)[1] == 1 and loop.alarm is None


@pytest.mark.parametrize("size", [1, 30])
def test_a_forgery_teaches_nothing(size):
    rig, loop, random = Rig(0), identified().start(KEY, NONCE), np.random.default_rng(0)
    drive(loop, rig, 4000)
    sensor = loop._monitor.life.sensors[0]
    drive(loop, rig, sensor.bets.horizon + 16, lambda t: [50 + random.normal(0, 0.1 * size)])
    before = sensor.bets.learned.copy(), sensor.comparison.lasting.copy(), sensor.learning.slowness
    drive(loop, rig, 30_000, lambda t: [50 + random.normal(0, 0.1 * size)])
    np.testing.assert_equal(
        (sensor.bets.learned, sensor.comparison.lasting, sensor.learning.slowness), before
    )
    drive(loop, rig, 3000)
    assert loop.alarm is None and loop.verified["level"] > 36_000 and not kinds(loop, "changed")


def test_a_forger_cannot_fade_the_watermark_out_or_delay_it_a_little_at_a_time():
    design, random = identified(), np.random.default_rng(0)
    for fade in (True, False):
        rig, loop, seen = Rig(0, replace(BASE, proportional=0.3)), design.start(KEY, NONCE), []

        def forge(t, rig=rig, seen=seen, fade=fade):
            seen.append(rig.measure()[0])
            if fade:
                return [50 + max(1 - t / 60_000, 0) * (seen[-1] - 50) + random.normal(0, 0.1)]
            return [seen[max(t - t // 1500, 0)]]

        drive(loop, rig, 80_000, forge)
        assert kinds(loop, "changed")[0].start < 30_000 and loop.alarm.kind in FORGED
        assert loop.verified["level"] < 60_000


def test_a_bias_is_an_anomaly_at_its_onset_which_ends_only_with_drift():
    rig = Rig(0)
    log = workflow.excite(rig, 1.0, 5000, 0)
    for drift in (True, False):
        loopmark.identify(log, rig.inputs, rig.outputs, dt=1, drift=drift).save(f"{drift}.toml")
        loop, biased = loopmark.load(f"{drift}.toml").start(KEY, NONCE), Rig(1)
        drive(loop, biased, 5000, lambda t, rig=biased: [rig.measure()[0] + 5.0 * (t >= 2000)])
        (alarm,) = loop.alarms
        assert alarm.kind == "anomaly" and alarm.start == 2000 and (alarm.end < 2300) == drift


def test_a_new_change_just_after_accept_is_not_accepted_with_it():
    rig, loop = Rig(0, CHANGES["Dead time +1"]), identified().start(KEY, NONCE)
    drive(loop, rig, 3000)
    loop.accept()
    rig.process = replace(rig.process, dead_time=BASE.dead_time + 3)
    drive(loop, rig, 8000)
    first, second = kinds(loop, "changed")
    assert first.end < 3000 and second.end == loop.sample - 1 and figures(second.cause)[1] == 3


def test_a_sensor_that_is_mended_keeps_its_cause_while_another_is_still_changed():
    twins = {"dt": 1, "A": 0.7 * np.eye(2), "B": np.eye(2), "C": np.eye(2)}
    design = small(twins, watermark={"covariance": 0.05}, controller={"external": True})
    loop, x, random = design.start(KEY, NONCE), np.zeros(2), np.random.default_rng(0)
    for t in range(12_000):
        u = loop.step(x + random.normal(0, 0.1, 2), command=[0.0, 0.0])
        x = 0.7 * x + u * (1.6 if t < 4000 else 1.0, 1.6) + random.normal(0, 0.1, 2)
    (alarm,) = kinds(loop, "changed")
    assert alarm.sensors == ("y1", "y2") and "another shape" not in alarm.cause
