"""Recovery in the exported C, against Python."""

import json
import subprocess

import numpy as np
import pytest
from support.c_build import build
from support.c_recovery import DRIVER, both
from support.keys import KEY
from support.monitor import watch
from support.recovery import EVERY_KIND, OWN, STEERED, car, cart, keyed

import loopmark
from loopmark import Attack


@pytest.mark.parametrize("case", ["car", "target", "own controller", "short memory"])
def test_the_c_recovers_as_python_does(case):
    design, sensors = {
        "car": lambda: (car(), OWN),
        "target": lambda: (cart(STEERED, target={"x": 2}, on=EVERY_KIND), ["x"]),
        "own controller": lambda: (cart(STEERED, {"external": True}, target={"x": 2}), None),
        "short memory": lambda: (cart(STEERED, memory=40, transfer=5), ["x"]),
    }[case]()
    build(design, DRIVER)
    control = (lambda sample, y: -y[0] - y[1]) if design.K is None else None
    for kind in ("steer", "replay", "bias"):
        run = keyed(design, 6000, Attack(kind, start=1500, end=2500, sensors=sensors), controller=control)
        y, modes = run.y.copy(), np.full(6000, int(design.K is None))
        y[::97, -1], y[1000, 0], modes[2200:2220] = np.nan, 1e9 if case == "car" else y[1000, 0], 2
        python, c = both(design, y, run.u - run.e, modes)
        assert (python[:, :5] == c[:, :5]).all() and (python[:, 0].any() or kind == "bias")
        np.testing.assert_allclose(c[:, 5], python[:, 5], atol=1)
        np.testing.assert_allclose(c[100:, 6:], python[100:, 6:], rtol=1e-7, atol=1e-8)


def test_single_precision_follows_it_closely():
    design = car()
    build(design, DRIVER, precision="float", flags=["-O2"])
    run = keyed(design, 6000, Attack("steer", start=1500, sensors=OWN))
    python, c = both(design, run.y, run.u, np.zeros(6000))
    assert c[-1, 1] == 7 and np.abs(c[:, 7] - python[:, 7])[2500:].max() < 0.01


@pytest.mark.parametrize("external", [False, True])
def test_the_examples_telemetry_tells_the_monitor(external):
    design = cart(controller={"external": external})
    build(design, source=None)
    loopmark.Key(KEY).save("key")
    lines = subprocess.run(["./driver", "key"], capture_output=True, text=True).stdout.splitlines()
    first = next(each for each in map(json.loads, lines) if "distrusted" in each)
    events = [event for event in watch(design, lines)[0] if event["event"] == "recovery"]
    assert events[0]["sample"] == first["sample"] > len(lines) / 2
    assert (events[-1]["distrusted"], events[-1]["held"]) == (["x", "v"], False)
