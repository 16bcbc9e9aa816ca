"""A small loop whose watermark has a boost, and its logs."""

from functools import cache
from pathlib import Path

import numpy as np

import loopmark
from support.keys import KEY, NONCE
from support.plants import LAG, small

KEYED = {"key": KEY, "nonce": NONCE}
REPLAY = loopmark.Attack("replay", start=2500, end=3300)


@cache
def boosted(boost=4, pole=0.9, **detector):
    """Its level climbs in several steps. With a pole of 0, the watermark is white and climbs in one."""
    watermark = {"covariance": 0.02, "boost": boost} | ({"filter": [[pole]]} if pole else {})
    return small(LAG, watermark=watermark, detector={"false_alarm_interval": 1e8} | detector)


def write_boosted(path):
    """The model of `boosted()`."""
    plant = "\n".join(f"{key} = {value}" for key, value in LAG.items())
    Path(path).write_text(
        f"format = 1\n[plant]\n{plant}\n[noise]\nprocess = 0.01\nmeasurement = 0.01\n"
        "[watermark]\ncovariance = 0.02\nboost = 4\nfilter = [[0.9]]\n"
        "[detector]\nfalse_alarm_interval = 1e8\n"
    )


@cache
def run_of(design, attack=None, samples=5000):
    return loopmark.simulate(design, samples, attack=attack, **KEYED)


def columns_of(run, without=(), rows=slice(None)):
    return {name: values[rows].copy() for name, values in run.columns().items() if name not in without}


def on_levels(notes):
    """Those of the notes that doubt the level."""
    return [note for note in notes if "level" in note]


def driven(design, samples, before=lambda loop, t: None, manual=range(0), lost=range(0), actuator=float):
    """The log of a live loop on the plant."""
    loop, random, x, rows = design.start(KEY, NONCE), np.random.default_rng(0), 0.0, []
    for t in range(samples):
        before(loop, t)
        y = np.nan if t in lost else x + 0.1 * random.normal()
        (u,) = loop.step([y], [0.0], manual=True) if t in manual else loop.step([y])
        u = actuator(u)
        rows.append((y, u, loop.level, t in manual))
        x = 0.8 * x + 0.5 * u + 0.1 * random.normal()
    return dict(zip(("y1", "u1", "e_level", "manual"), np.array(rows).T, strict=True))
