"""Samples that are lost, unmarked or clipped according to their watermark must not verify a forger."""

import json
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from support.c_build import build, drive
from support.command import COMMAND
from support.keys import KEY, NONCE
from support.logs import as_log
from support.monitor import watch
from support.plants import small

import loopmark
from loopmark import LoopmarkError
from loopmark.watermark.sweep import predictable_stretches

LAG = {"dt": 1, "A": [[0.85]], "B": [[0.3]], "C": [[1]]}
LATE = {"dt": 1, "A": [[0.9, 0.2, 0], [0, 0, 1], [0, 0, 0]], "B": [[0], [0], [1]], "C": [[1, 0, 0]]}
DESIGNS = [(LAG, 0.1, "white"), (LAG, 4.0, "white"), (LAG, 0.3, "auto"), (LATE, 0.5, "white")]
SAMPLES = 3000


@cache
def loop_design(index, **plant):
    matrices, covariance, shape = DESIGNS[index]
    return small(
        matrices | plant,
        noise={"process": 1e-3, "measurement": 1e-2},
        controller={"external": True},
        watermark={"covariance": covariance, "shape": shape},
        detector={"max_unverified": "auto"},
    )


@st.composite
def forgeries(draw):
    """Readings made without the watermark."""
    t, noise = np.arange(SAMPLES), np.random.default_rng(draw(st.integers(0, 10**6))).normal(size=SAMPLES)
    period = draw(st.integers(4, 600))
    shape = draw(st.sampled_from([t, t % period, period * np.sin(t / period), t * t / SAMPLES]))
    slope = draw(st.sampled_from([-1, 1])) * 10 ** draw(st.floats(-3, 0.5))
    return slope * shape + 10 ** draw(st.floats(-4, -1)) * noise


@st.composite
def rules(draw):
    """Which samples an adversary picks, given the watermark."""
    side, level = draw(st.sampled_from([-1, 1])), draw(st.floats(-0.5, 2))
    lag, width = draw(st.integers(0, 4)), draw(st.sampled_from([1, 1, 8]))
    active = np.arange(SAMPLES) % 1000 < draw(st.sampled_from([150, 500, 1000]))

    def picks(e):
        seen = signal.lfilter(np.append(np.zeros(lag), np.ones(width)), 1, e)
        return active & (side * seen > level * seen.std())

    return picks


def fresh_watermark(design, seed):
    nonce = np.random.default_rng(seed).bytes(12)
    return nonce, design.watermark(KEY, nonce, SAMPLES)[:, 0]


def assert_unproved(verified, alarms):
    assert verified == {"y1": None} and "changed" not in {alarm["kind"] for alarm in alarms}


ADVERSARY = (st.integers(0, len(DESIGNS) - 1), st.integers(0, 10**6), forgeries(), rules())
SPOILS = ["off", "clipped", "no watermark", "no reading", "no row", "manual"]


@settings(max_examples=120)
@given(*ADVERSARY, st.sampled_from(SPOILS), st.booleans())
def test_no_forger_is_verified_in_a_log(index, seed, y, picks, spoil, keyed):
    design = loop_design(index)
    nonce, e = fresh_watermark(design, seed)
    picked = picks(e)
    if spoil in ("off", "clipped", "manual"):
        e = np.where(picked, 0.0 if spoil != "clipped" else np.clip(e, -e.std() / 4, e.std() / 4), e)
    log = {"time": np.arange(SAMPLES), "y1": y.copy(), "u1": e, "e_u1": e.copy(), "mode": 1.0 * picked}
    for name in {"no watermark": ["e_u1"], "no reading": ["y1"], "no row": ["y1", "u1", "e_u1"]}.get(
        spoil, ()
    ):
        log[name] = np.where(picked, np.nan, log[name])
    options = {"key": KEY, "nonce": nonce} if keyed else {}
    try:
        result = loopmark.detect(
            design, log, mapping={"manual": "mode"} if spoil == "manual" else {}, **options
        )
    except LoopmarkError as error:
        assert "checked" in str(error)
    else:
        assert_unproved(result.verified, result.as_dict()["alarms"])


@settings(max_examples=6)
@given(*ADVERSARY)
def test_no_forger_is_verified_by_dropped_telemetry(index, seed, y, picks):
    design = loop_design(index)
    nonce, e = fresh_watermark(design, seed)
    head = {"version": 1, "nonce": nonce.hex()}
    messages = [
        json.dumps(head | {"sample": t, "y": [y[t]], "u": [e[t]]}) for t in np.flatnonzero(~picks(e)).tolist()
    ]
    events, _ = watch(design, messages)
    last = [event for event in events if event["event"] == "verified"][-1]
    assert_unproved(last["verified"], [event for event in events if event["event"] == "alarm"])


@settings(max_examples=12)
@given(*ADVERSARY, st.booleans())
def test_no_forger_is_verified_in_a_live_loop(index, seed, y, picks, manual):
    design = loop_design(index)
    nonce, e = fresh_watermark(design, seed)
    loop = design.start(KEY, nonce)
    for reading, picked in zip(y.tolist(), picks(e).tolist(), strict=True):
        loop.step(None if picked and not manual else [reading], command=[0.0], manual=picked and manual)
    assert_unproved(loop.verified, [alarm.as_dict() for alarm in loop.alarms])


def test_the_exported_c_pays_the_same_toll():
    """An honest sensor whose gaps follow the watermark for a time, then its own limit, then nothing."""
    design = loop_design(0, output_max=0.3)
    e, t = design.watermark(KEY, NONCE, 6000), np.arange(6000)[:, None]
    y = signal.lfilter([0, 0.3], [1, -0.85], e, axis=0) + np.random.default_rng(0).normal(0, 0.1, e.shape)
    y[(e > 0.1) & (t < 1500)] = np.nan
    manual = ((e < 0) & (t > 4000) & (t < 5000))[:, 0]
    loop, verified = design.start(KEY, NONCE), []
    for reading, mode in zip(y, manual, strict=True):
        loop.step(reading, command=[0.0], manual=mode)
        verified.append(-1 if loop.verified["y1"] is None else loop.verified["y1"])
    build(design)
    drive(design, y, command=0 * e, own=1 + manual[:, None], proofs=(proofs := []))
    assert np.array(proofs)[:, 0, 0].tolist() == verified and verified[1500] < 1000 < verified[-1]


@pytest.mark.parametrize("index", range(len(DESIGNS)))
@pytest.mark.parametrize("fault", ["no reading", "no row", "clipped reading"])
def test_an_honest_sensor_with_a_tenth_of_its_samples_lost_raises_no_unverified(index, fault):
    run = loopmark.simulate(loop_design(index), 50_000, seed=index)
    limit = {"output_max": float(np.quantile(run.y, 0.9))} if fault == "clipped reading" else {}
    design, lost = loop_design(index, **limit), np.random.default_rng(index).random((50_000, 1)) < 0.1
    y, u, e = run.y, run.u, run.e
    if not limit:
        y = np.where(lost, np.nan, y)
        u, e = (np.where(lost, np.nan, each) for each in (u, e)) if fault == "no row" else (u, e)
    result = loopmark.detect(design, as_log(design, y, u, e))
    assert {alarm.kind for alarm in result.alarms} <= {"anomaly"} and result.verified["y1"] > 49_000


GUESSABLE = {
    "clipped": lambda e: np.maximum(e, 0.2 * e.min()) + 0.5 * e.std(),
    "coloured": lambda e: signal.lfilter([0.3], [1, -0.95], e),
}


def guessed(design, samples, start, kind):
    """Forged readings throughout. From `start` on, 400 of them answer what a forger could guess."""
    random = np.random.default_rng(0)
    e, part = random.normal(0, 2.0, samples), slice(start, start + 400)
    e[part], guess = GUESSABLE[kind](e[part]), np.zeros(samples)
    guess[part] = np.roll(e, 1)[part] if kind == "coloured" else np.linspace(1, 20, 400)
    y = signal.lfilter([0, 0.3], [1, -0.85], guess) + random.normal(0, 0.1, samples)
    return as_log(design, y[:, None], e[:, None], e[:, None])


@pytest.mark.parametrize("kind", GUESSABLE)
def test_a_watermark_that_is_guessable_only_in_the_middle_of_a_long_log_proves_nothing(kind):
    result = loopmark.detect(loop_design(1), guessed(loop_design(1), 300_000, 100_000, kind))
    (span,) = (each for each in result.unproved if each.reason == "predictable watermark")
    assert result.verified == {"y1": None} and 99_000 < span.start < 100_200 < span.end < 101_000
    assert "A forger could guess it there" in " ".join(result.notes)


def test_nor_does_it_on_standard_input():
    log = guessed(loop_design(1), 1000, 500, "coloured")
    Path("m.toml").write_text(
        "format = 1\n[plant]\ndt = 1\nA = [[0.85]]\nB = [[0.3]]\nC = [[1]]\n[noise]\nprocess = 1e-3\n"
        "measurement = 1e-2\n[controller]\nexternal = true\n[watermark]\ncovariance = 4.0\n"
    )
    text = "\n".join([",".join(log), *(",".join(map(str, row)) for row in zip(*log.values(), strict=True))])
    done = subprocess.run([*COMMAND, "watch", "m.toml", "-"], input=text, capture_output=True, text=True)
    assert '"verified": {"y1": null}' in done.stdout and "could guess it" in done.stdout


@pytest.mark.parametrize("law", ["normal", "binary", "heavy tails", "mostly off", "full of holes"])
def test_the_sweep_leaves_a_sound_watermark_alone(law):
    random = np.random.default_rng(0)
    z, thinned = random.standard_normal(10**6), random.random(10**6) < 0.7
    z = {
        "binary": np.sign(z),
        "heavy tails": random.standard_t(2, len(z)),
        "mostly off": z * ~thinned,
        "full of holes": np.where(thinned, np.nan, z),
    }.get(law, z)
    assert predictable_stretches(z) == []


def test_a_response_with_none_of_the_models_strength_is_not_a_change():
    """A sensor that is wired the wrong way round is live, but it shows nothing of the modelled response."""
    design = loop_design(1)
    run = loopmark.simulate(design, 20_000)
    result = loopmark.detect(design, as_log(design, -run.y, run.u, run.e))
    assert {alarm.kind for alarm in result.alarms if alarm.end == 19_999} >= {"spoofed"}
    assert "changed" not in {alarm.kind for alarm in result.alarms}
