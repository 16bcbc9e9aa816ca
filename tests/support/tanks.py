"""The example tank's identified models, its logs, and ramps on its sensors."""

from functools import cache

import polars as pl
import tank

import loopmark
from support.keys import KEY, NONCE

ONE, TWO, THREE = (tank.Tank(thermometers=count) for count in (1, 2, 3))


@cache
def history(rig=ONE):
    return tank.history(rig, 65_000)


@cache
def identified(rig=ONE):
    return tank.identify(rig, history=history(rig))


def changed(rig=ONE, **tables):
    """The identified model with some tables replaced."""
    return loopmark.build(**identified(rig)._tables | tables)


def protected(rig, samples, design=None, seed=5, **schedules):
    """The loop, and its log."""
    loop = (design or identified(rig).design).start(KEY, NONCE)
    return loop, tank.run(rig, samples, seed, loop, **schedules)


ON = {"on": ["spoofed", "unverified", "implausible"]}


def comes_and_goes(sample, y):
    """Ramps that end, on one sensor and then on another, and a jump."""
    y = y.copy()
    y[0] += 0.002 * (sample - 1000) * (1000 < sample < 1600) + (4000 <= sample < 4050)
    y[-1] += 0.004 * (sample - 2200) * (2200 < sample < 2500)
    return y


def save(log, path, rig):
    pl.DataFrame({name: log[name] for name in ("time", *rig.sensors, "heater", "e_heater")}).write_csv(path)
