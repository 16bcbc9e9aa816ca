"""Plants that change, sensors that fall still, and loops in manual."""

from dataclasses import replace

import numpy as np
import pytest
import workflow
from process import Process, Rig
from support.alarms import figures, kinds
from support.keys import KEY, NONCE
from support.logs import as_log
from support.plants import small, vehicle
from support.process_loop import BASE, CHANGES, identified
from workflow import FORGED

import loopmark
from loopmark import Attack, LoopmarkError


def drive(loop, rig, samples, forge=None):
    """Rows of y, u and e."""
    rows = []
    for t in range(samples):
        y = forge(t) if forge else rig.measure()
        u = loop.step(y, command=rig.control(np.nan_to_num(y, nan=50)), manual=rig.manual)
        rig.actuate(u)
        rows.append([*y, *u, *loop.watermark])
    return np.array(rows)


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
    before = sensor.bets.proved.copy(), sensor.comparison.lasting.copy(), sensor.learning.slowness
    drive(loop, rig, 30_000, lambda t: [50 + random.normal(0, 0.1 * size)])
    np.testing.assert_equal((sensor.bets.proved, sensor.comparison.lasting, sensor.learning.slowness), before)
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


def test_identify_finds_the_controller_through_set_point_steps():
    rig = Rig(0)
    plain = rig.control
    rig.control = lambda y: plain([y[0] - 3 * (rig.sample // 700 % 2)])
    found = loopmark.identify(workflow.excite(rig, 1.0, 5000, 0), rig.inputs, rig.outputs, dt=1)
    assert found._tables["controller"]["pid"] == [{"input": "valve", "output": "level", "kp": 1, "ti": 30}]


def test_a_controller_that_is_incomplete_or_of_the_wrong_sign_is_named():
    plant, gain = {"dt": 1, "A": [[0.9]], "B": [[1]], "C": [[1]]}, {"A": [[0]], "B": [[0]], "C": [[0]]}
    assert not small(plant, controller={"external": True, **gain, "D": [[-0.5]]}).notes
    assert "does not stabilise" in small(plant, controller={"external": True, **gain, "D": [[0.5]]}).notes[0]
    with pytest.raises(LoopmarkError, match="Give all four"):
        small(plant, controller={"external": True, **gain})


@pytest.mark.parametrize("sensor", ["heading", "lateral", "distance"])
@pytest.mark.parametrize("start", [0, 1000])
def test_a_frozen_sensor_is_an_anomaly_even_under_a_faint_watermark(sensor, start):
    design = vehicle(1e-4, interval=1e6)
    log = loopmark.simulate(design, 1500, attack=Attack("freeze", start=start, sensors=[sensor]))
    alarm = loopmark.detect(design, log).alarms[0]
    assert alarm.kind == "anomaly" and sensor in alarm.sensors and alarm.end == 1499
    assert start < alarm.start < start + (15 if start else 120)


def test_a_coarse_sensor_at_rest_is_not_stuck():
    coarse = replace(BASE, resolution=0.5, noise=0.02, watermark=0.5)
    loop = identified(coarse).start(KEY, NONCE)
    still, rig, readings, worst = loop._monitor.gauges.stillness[0], Rig(1, coarse), [], 0.0
    for _ in range(10_000):
        readings.append(drive(loop, rig, 1)[0, 0])
        worst = max(worst, still.stuck * (len(set(readings[:200])) > 1), still.collapse)
    assert np.diff(np.flatnonzero(np.diff(readings))).max() > 100 and worst == 0


@pytest.mark.parametrize("kind", ["paper", "scaling", "freeze"])
def test_a_collapse_is_caught_as_soon_as_by_the_papers_test(kind):
    design, attack = vehicle(1e-4), Attack(kind, start=1000)
    ours = loopmark.evaluate(design, 100, 2000, attack=attack).delay
    for window in (10, 30):
        assert (
            ours.high
            < loopmark.evaluate(design, 100, 2000, attack=attack, test="wishart", window=window).delay.low
        )


def test_a_cautious_noise_model_is_no_collapse():
    result = loopmark.evaluate(vehicle(0.005, 1e6, sensor_noise=1e-3), 8, 50_000, plant=vehicle(0.005))
    assert result.false_alarms == 0


def test_manual_raises_nothing_proves_nothing_and_keeps_the_watermark_in_step():
    design, rig = identified(), Rig(0)
    loop = design.start(KEY, NONCE)
    drive(loop, rig, 2000)
    for t in range(5000):  # long past the limit, with the valve moved far and the sensor taken out
        u = [70.0 if t < 2000 else 50.0]
        assert loop.peek(u, manual=True).tolist() == u
        y = [None] if 500 < t < 1000 else [1e9] if t == 1200 else rig.measure()
        assert loop.step(y, command=u, manual=True).tolist() == u and not loop.watermark.any()
        rig.actuate(u)
    assert 1700 < loop.verified["level"] < 2000 and loop.missing == {"level": 0}
    rows = drive(loop, rig, 2000)
    np.testing.assert_allclose(rows[:, 2:], design.watermark(KEY, NONCE, 2000, start=7000))
    assert not loop.alarms and loop.verified["level"] > 8500
    with pytest.raises(LoopmarkError, match="what the operator applies"):
        vehicle(0.005).start().step([0, 0, 0], manual=True)


def test_spells_in_manual_do_not_wind_the_limit_back():
    design, random = identified(), np.random.default_rng(0)
    loop = design.start(KEY, NONCE)
    for t in range(2 * int(design.max_unverified["level"]) + 400):
        loop.step([random.normal(50, 10)], command=[50.0], manual=t // 100 % 2 == 1)
    assert loop.alarm.kind == "unverified"


def test_a_log_of_a_loop_with_spells_in_manual_raises_nothing_either():
    design = identified()
    rows = drive(design.start(KEY, NONCE), Rig(0, CHANGES["Spells in manual"]), 9000)
    log = as_log(design, *np.split(rows, 3, axis=1)) | {"mode": (rows[:, 2] == 0) * 1.0}
    keyed = {name: column for name, column in log.items() if name != "e_valve"}
    for reason, result in (
        ("watermark off", loopmark.detect(design, log)),
        ("manual", loopmark.detect(design, log, mapping={"manual": "mode"})),
        ("manual", loopmark.detect(design, keyed, mapping={"manual": "mode"}, key=KEY, nonce=NONCE)),
    ):
        assert result.verdict == "inconclusive" and result.verified["level"] > 8500
        assert [(span.start, span.end, span.reason) for span in result.unproved] == [
            (3000, 3999, reason),
            (7000, 7999, reason),
        ]
