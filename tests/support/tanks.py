"""The example tank's identified models, which several test files share."""

from functools import cache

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
