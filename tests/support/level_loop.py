"""Logs of a level loop under PID control, from a simulation that owes nothing to loopmark's own."""

import math
from collections import deque
from functools import cache

import numpy as np

import loopmark

GAIN, LAG, KP, TI = 1.5, 12.0, 1.2, 15.0


def level_loop(
    rows=3000,
    seed=0,
    *,
    size=1.0,
    dead_time=0,
    td=0.0,
    tf=0.0,
    steps=0.0,
    ahead=0.0,
    manual=range(0),
    hold=1,
):
    """`size` is the watermark's, `steps` the set-point's, and `ahead` that of a load that is fed forward."""
    random, pipe, found = np.random.default_rng([seed, 7]), deque([0.0] * dead_time), []
    level = integral = smooth = load = e = setpoint = 0.0
    for k, (noise, fresh, push, drift) in enumerate(random.standard_normal((rows, 4)).tolist()):
        setpoint = steps * random.uniform(-1, 1) if k % 250 == 249 else setpoint
        e = e if k % hold else size * fresh * (k not in manual)
        y, load = level + 0.1 * noise, 0.98 * load + ahead * push
        slope = (y - smooth) / (1 + tf)
        smooth += slope
        integral += KP / TI * (setpoint - y) * (k not in manual)
        u = integral + (KP * (setpoint - y - td * slope) + load + e) * (k not in manual)
        found.append((k, 30 + setpoint, 30 + y, 45 + u, e, k in manual))
        pipe.append(u - load)
        level += (1 - math.exp(-1 / LAG)) * (GAIN * pipe.popleft() - level) + 0.02 * drift
    log = dict(zip(("time", "target", "level", "valve", "e_valve", "mode"), np.transpose(found), strict=True))
    return {name: values for name, values in log.items() if size or name != "e_valve"}


def fitted(log, **more):
    return loopmark.identify(log, "valve", "level", **more)


@cache
def sound():
    return fitted(level_loop(dead_time=3))


def response(found, k=0):
    return found.as_dict()["responses"][k]


def assert_holds(figure, truth):
    """Twice a 95% range leaves about one chance in 500, for a jackknife of eight."""
    assert abs(figure["value"] - truth) <= 2 * figure["margin"], (figure, truth)


def forged(design, log):
    return [alarm for alarm in loopmark.detect(design, log).alarms if alarm.kind in ("spoofed", "unverified")]
