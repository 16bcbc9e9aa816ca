"""Sensors that freeze, or whose noise collapses."""

from dataclasses import replace

import numpy as np
import pytest
from process import Rig
from support.keys import KEY, NONCE
from support.plants import vehicle
from support.process_loop import BASE, drive, identified

import loopmark
from loopmark import Attack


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
