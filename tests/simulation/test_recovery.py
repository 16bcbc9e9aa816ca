"""Harm and recovery in `simulate` and `evaluate`."""

from pathlib import Path

import numpy as np
import pytest
from support.command import cli
from support.plants import small
from support.recovery import CART, CART_NOISE, STEERED, cart

import loopmark
from loopmark import Attack
from loopmark.arrays import true_runs

MODEL = """format = 1
[plant]
dt = 0.1
A = [[1, 0.1], [0, 0.9]]
B = [[0.005], [0.1]]
C = [[1, 0], [1, 0]]
outputs = ["x", "spare"]
safe_min = -1
safe_max = 1
[noise]
process = [1e-6, 1e-4]
measurement = [1e-4, 1e-2]
[watermark]
covariance = 0.05
[detector]
max_unverified = "auto"
"""


def test_steer_drags_the_plant_and_shows_nothing():
    design = small(CART, noise=CART_NOISE, watermark={"covariance": 1e-4})
    run = loopmark.simulate(design, 3000, attack=Attack("steer", start=1000, size=[1e-3, 0]))
    assert run.plant_y[-1, 0] == pytest.approx(-2, abs=0.3) and np.abs(run.y[:, 0]).max() < 0.3
    assert run.excursion["x"] == np.abs(run.plant_y[1000:, 0]).max() and run.safe is None
    assert (run.true_y - run.plant_y).var(axis=0) == pytest.approx(CART_NOISE["measurement"], rel=0.12)


def test_the_commands_report_the_harm_and_the_recovery():
    Path("m.toml").write_text(MODEL)
    Path("r.toml").write_text(MODEL + "[recovery]\n")
    attack = "--attack", "steer", "--start", 1500, "--end", 3500, "--sensors", "x", "--set", "size=0.001"
    for model, flags, safe in (
        ("m.toml", [], False),
        ("m.toml", ["--recovery"], True),
        ("r.toml", [], True),
        ("r.toml", ["--no-recovery"], False),
    ):
        one = cli("simulate", model, "-o", "log.csv", "--samples", 6000, *attack, *flags, "--json").json
        many = cli("evaluate", model, "--runs", 5, "--samples", 6000, *attack, *flags, "--json").json
        assert one["safe"] == safe == many["safe"]["value"] and len(one["distrusted"]["x"]) == safe
        assert many["worst_excursion"]["x"] >= one["excursion"]["x"] and (one["excursion"]["x"] < 1) == safe
    run = loopmark.simulate(
        loopmark.load("r.toml"), 6000, attack=Attack("steer", start=1500, end=3500, sensors="x", size=1e-3)
    )
    ((out, back),) = true_runs(run.distrusted[:, 0])
    assert (
        f"without x at samples {out:,} to {back - 1:,}"
        in cli("simulate", "r.toml", "-o", "log.csv", "--samples", 6000, *attack).out
    )
    assert (
        "Recovery can go back" in cli("design", "r.toml").out
        and "Add a [recovery]" in cli("design", "m.toml").out
    )


def test_a_checkpoint_keeps_the_excursions():
    settings = {"attack": Attack("steer", start=500, sensors=["x"]), "checkpoint": "checkpoint"}
    first = loopmark.evaluate(cart(STEERED), 3, 1500, **settings)
    assert loopmark.evaluate(cart(STEERED), 3, 1500, **settings) == first and first.safe and first.excursion
