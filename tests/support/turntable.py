"""A turntable whose compass wraps, and its twin whose compass does not."""

from functools import cache

import numpy as np

import loopmark
from support.keys import KEY, NONCE
from support.logs import as_log
from support.plants import small

# A turntable with a tachometer and a compass. A command of 1 turns it by 1° a sample.
TABLE = {
    "dt": 0.1,
    "A": [[0.9, 0], [0.1, 1]],
    "B": [[1], [0]],
    "C": [[1, 0], [0, 1]],
    "outputs": ["rate", "heading"],
    "output_offset": [0, 10],
}
WRAP = {"output_wrap": {"heading": [0, 360]}}
LOAD = [{"kind": "drift", "input": "u1", "variance": 1e-8, "range": 0.2}]
SAMPLES, REPLAYED = 3000, 2000


def turntable(plant=WRAP, **tables):
    return small(
        TABLE | plant,
        noise={"process": [0.01, 1e-3], "measurement": [0.04, 0.04]},
        watermark={"covariance": 1.0},
        detector={"max_unverified": "auto"},
        controller={"Q": [0, 0.01]},
        **tables,
    )


@cache
def twins():
    return turntable(disturbance=LOAD), turntable({}, disturbance=LOAD)


def fold(y):
    return np.column_stack([y[:, 0], np.where(np.abs(y[:, 1]) < 1e9, y[:, 1], 0) // 360 * -360 + y[:, 1]])


def closed_loop(step, samples, heading=10.0):
    """`step` takes the sample and the unwrapped readings. Returns those, and the commands."""
    random, x, ys, us = np.random.default_rng(0), np.array([0, heading]), [], []
    for t, noise in enumerate(random.normal(size=(samples, 4)) * np.sqrt([0.01, 1e-3, 0.04, 0.04])):
        ys.append(x + noise[2:])
        us.append(step(t, ys[-1]))
        x = TABLE["A"] @ x + TABLE["B"] @ us[-1] + noise[:2]
    return np.array(ys), np.array(us)


@cache
def spinning():
    """Ten turns forward and six back, with gaps and spikes. In the end the compass is replayed."""
    e = twins()[0].watermark(KEY, NONCE, SAMPLES)
    command = np.where(np.arange(SAMPLES) < 1200, 3.0, -1.2)[:, None]
    y, u = closed_loop(lambda t, _: command[t] + e[t], SAMPLES)
    y[REPLAYED:, 1] = y[REPLAYED - 500 : -500, 1] + y[REPLAYED, 1] - y[REPLAYED - 500, 1]
    crossings = np.flatnonzero(np.diff(y[:, 1] // 360))
    y[crossings[0] - 10 : crossings[0] + 10, 1], y[crossings[1], 1], y[crossings[2] + 1, 1] = (
        np.nan,
        1e30,
        np.inf,
    )
    y[crossings[3], 1] += 170
    y[crossings[4], 1] = y[crossings[4] - 1, 1] - 179  # the next reading is nearer to it the wrong way round
    return y, u, e, command


@cache
def reference():
    y, u, e, _ = spinning()
    return loopmark.detect(twins()[1], as_log(twins()[1], y, u, e))
