"""What the tests share, and a simulation of the loop that owes nothing to loopmark's own."""

import base64
import json
import os
import re
import shutil
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import signal, stats
from typer.testing import CliRunner

import loopmark
from loopmark.cli.main import app
from loopmark.examples import VEHICLE

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "loopmark"]
KEY, NONCE = bytes(range(32)), bytes(range(12))
RISK = 1e-4  # the chance that one statistical check fails on correct code
INTEGRATOR = {"dt": 1.0, "A": [[1, 1], [0, 1]], "B": [[0], [1]], "C": [[1, 0]]}


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data file {name} is not beside this checkout")
    return DATA / name


def need(tool, path=None):
    """Skip without an outside program, except in CI, where that is a failure."""
    if not (path or shutil.which(tool)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{tool} is not installed")


@cache
def vehicle(covariance, interval=1e4, wind=True, sensor_noise=1e-5, shape="white"):
    return loopmark.load(
        VEHICLE,
        watermark={"covariance": covariance, "shape": shape},
        detector={"false_alarm_interval": interval},
        noise={"measurement": sensor_noise},
        **({} if wind else {"disturbance": []}),
    )


def small(plant=INTEGRATOR, **tables):
    defaults = {"noise": {"process": 0.01, "measurement": 0.01}, "watermark": {"covariance": 0.01}}
    return loopmark.build(plant, **(defaults | tables))


def cli(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert "Unexpected" not in result.stderr, result.stderr
    document = json.loads(result.stdout) if "--json" in arguments else None
    return SimpleNamespace(status=result.exit_code, out=result.stdout, err=result.stderr, json=document)


def pictures(page):
    """The texts in each image of a page, the phone's before the desk's. It may have no other kind of link."""
    sources = re.findall(r'(?:src|srcset|href)="([^"]*)"', Path(page).read_text())
    images = (
        base64.b64decode(each.removeprefix("data:image/svg+xml;base64,"), validate=True) for each in sources
    )
    return [[text.text for text in ElementTree.fromstring(each).findall(".//{*}text")] for each in images]


def kinds(result, kind):
    return [alarm for alarm in result.alarms if alarm.kind == kind]


def poisson_limit(mean):
    return stats.poisson.isf(RISK, mean)


def assert_binomial(count, trials, chance):
    low, high = stats.binom.interval(1 - RISK, trials, chance)
    assert low <= count <= high, f"{count} of {trials} is not a rate of {chance}"


def as_log(design, y, u, e):
    names = [*design.outputs, *design.inputs, *(f"e_{name}" for name in design.inputs)]
    return dict(zip(names, np.hstack([y, u, e]).T, strict=True))


def coloured(random, design, samples):
    """A watermark with the design's filter and covariance."""
    denominators = [np.append(1, -row) for row in design.watermark_filter]
    pulses = np.array([signal.lfilter([1], each, np.eye(1, 20_000)[0]) for each in denominators])
    drive = design.watermark_covariance / (pulses @ pulses.T)
    white = random.multivariate_normal(np.zeros(len(drive)), drive, samples)
    return np.column_stack([signal.lfilter([1], *pair) for pair in zip(denominators, white.T, strict=True)])


def reference_run(design, samples, seed, *, truth=None, gain=1.0, forge=None, x=None, noise="normal"):
    """The loop in plain NumPy. `forge` is (start, (y, twin's y) -> y)."""
    model, plant, K, L = design._compiled.plant, (truth or design)._compiled.plant, design.K, design.L
    random, n = np.random.default_rng(seed), len(plant.A)
    values, vectors = np.linalg.eigh(plant.noise)
    shape = (samples, len(values))
    draws = random.standard_normal(shape) if noise == "normal" else random.standard_t(3, shape) / np.sqrt(3)
    noises = draws @ (vectors * np.sqrt(values.clip(0))).T
    e = coloured(random, design, samples)
    x, estimate = np.zeros(n) if x is None else np.array(x, dtype=float), np.zeros(len(L))
    ys, us = np.zeros((samples, len(plant.C))), np.zeros_like(e)
    twin = None
    for t in range(samples):
        u = us[t] = e[t] - K @ estimate
        y = plant.C @ x + plant.D @ (gain * u) + noises[t, n:]
        if forge and t >= forge[0]:
            twin = twin or (x, estimate)
            twin_u = -K @ twin[1]
            twin_y = plant.C @ twin[0] + plant.D @ twin_u + noises[t, n:]
            twin = (
                plant.A @ twin[0] + plant.B @ twin_u + noises[t, :n],
                model.A @ twin[1] + model.B @ twin_u + L @ (twin_y - model.C @ twin[1] - model.D @ twin_u),
            )
            y = forge[1](y, twin_y)
        ys[t] = y
        x = plant.A @ x + plant.B @ (gain * u) + noises[t, :n]
        estimate = model.A @ estimate + model.B @ u + L @ (y - model.C @ estimate - model.D @ u)
    return ys, us, e
