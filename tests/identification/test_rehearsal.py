"""A model is called fit to deploy only after it has been tried, and its stated times follow the trial."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support.command import cli
from support.level_loop import fitted, forged, level_loop, sound
from support.plants import small

import loopmark
from loopmark import LoopmarkError
from loopmark.identification.rehearsal import measure_pace, rehearse
from loopmark.report.design import describe
from loopmark.report.rehearsal import rehearsal_tasks


def test_a_sound_log_is_fit_and_its_rehearsal_is_what_fresh_data_shows():
    found = sound()
    tried = found.as_dict()["rehearsal"]
    trial, text = tried["sensors"]["level"], "\n".join(found.summary())
    assert not found.to_do and not tried["alarms"] and tried["samples"] == 750
    assert all(
        f"{round(trial[f'{side}_{what}'])}" in text
        for side in ("measured", "predicted")
        for what in ("proof", "replay")
    )
    assert trial["measured_frozen"] <= trial["predicted_frozen"]
    log, delays = level_loop(6000, 1, dead_time=3), []
    assert not forged(found.design, log)
    for onset in range(2000, 6000, 500):  # the controller answers a recording as it did the first time
        fake = {name: values.copy() for name, values in log.items()}
        fake["level"][onset:] = log["level"][:-onset]
        fake["valve"][onset:] = (log["valve"] - log["e_valve"])[:-onset] + log["e_valve"][onset:]
        delays.append(forged(found.design, fake)[0].start - onset + 1)
    assert (
        0.5 < np.mean(delays) / trial["measured_replay"] < 2
        and max(delays) < found.design.max_unverified["level"]
    )


def test_the_rehearsed_fit_has_not_seen_the_held_out_rows():
    log = level_loop(dead_time=3)
    log["level"][2250:] = 30 + 1.2 * (log["level"][2250:] - 30)
    before, after = (each.as_dict()["rehearsal"]["sensors"]["level"] for each in (sound(), fitted(log)))
    assert after["predicted_proof"] == pytest.approx(before["predicted_proof"], rel=0.02)


@cache
def jolted():
    """Jolts of the set-point are part of this loop's life, and the prediction knows nothing of them."""
    return fitted(level_loop(6000, size=0.4, steps=25.0))


def test_slow_proofs_lengthen_the_limit_and_the_delays_in_the_saved_model():
    found = jolted()
    trial = found.as_dict()["rehearsal"]["sensors"]["level"]
    found.save("m.toml")
    saved, plain = loopmark.load("m.toml"), loopmark.load("m.toml", rehearsal=None)
    assert trial["measured_proof"] > 1.2 * trial["predicted_proof"] and "lengthened to match" in repr(found)
    assert (
        saved.max_unverified == found.design.max_unverified
        and saved.replay_delay == found.design.replay_delay
    )
    assert saved.max_unverified["level"] > 1.2 * plain.max_unverified["level"]
    assert describe(saved._compiled)["proof_age"]["level"] > 0.9 * trial["measured_proof"]
    assert saved.replay_delay["level"] > 0.9 * trial["measured_replay"]


def test_the_factors_scale_the_times_and_leave_the_rest():
    tables = {"detector": {"max_unverified": "auto"}, "watermark": {"covariance": 0.001}}
    plain, slow = small(**tables), small(**tables, rehearsal={"proof_factor": 3, "delay_factor": {"y1": 2}})
    horizon = plain._compiled.life.guesses[0].horizon + 16
    assert slow.max_unverified["y1"] - horizon == pytest.approx(
        3 * (plain.max_unverified["y1"] - horizon), abs=3
    )
    assert slow.expected_delay["y1"] == 2 * plain.expected_delay["y1"]
    quick = plain._compiled.retimed(slow._compiled.model.rehearsed)
    assert (quick.max_unverified, quick.replay_delay) == (slow.max_unverified, slow.replay_delay)
    assert plain._compiled.life.usual_lag(0) != quick.life.usual_lag(0)
    with pytest.raises(LoopmarkError, match=r"proof_factor must be from 1"):
        small(rehearsal={"proof_factor": 0.5})


def test_a_short_log_is_not_fit_and_the_length_that_it_names_is_enough():
    (task,) = fitted(level_loop(300)).to_do
    wanted = int(re.search(r"too short to tell.*Log at least ([\d,]+) samples", task)[1].replace(",", ""))
    assert 300 < wanted < 1500 and not fitted(level_loop(wanted, 1)).to_do


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y: y[::-1], "never proved itself live"),
        (lambda y: np.append(y[:300], y[300:][::-1]), "healthy log itself raises"),
        (lambda y: y + 0.25 * np.random.default_rng(0).standard_normal(len(y)), "`anomaly` is on for"),
    ],
)
def test_held_out_data_that_the_model_does_not_suit_fails(spoil, words):
    design, logged = sound().design._compiled, sound()._record.logged.copy()
    logged[2000:, 0] = spoil(logged[2000:, 0])
    record = replace(sound()._record, logged=logged)
    assert words in " ".join(
        rehearsal_tasks(rehearse(measure_pace(design, record, 2000), record), design, record)
    )


def test_a_replay_that_passes_fails_the_rehearsal(monkeypatch):
    monkeypatch.setattr("loopmark.identification.forgeries._unrelated_lag", lambda _: 0)
    design, record = sound().design._compiled, sound()._record
    (task,) = rehearsal_tasks(rehearse(measure_pace(design, record, 2250), record), design, record)
    assert "a replay of level was not caught" in task


@pytest.mark.parametrize("flags", [(), ("--setpoint", "target")])
def test_an_ordinary_log_gives_a_first_model_whose_advice_leads_to_a_fit_one(flags):
    pd.DataFrame(level_loop(5000, size=0, steps=3.0)).round(2).to_csv("a.csv", index=False)
    made = cli(
        "identify", "a.csv", "--inputs", "valve", "--outputs", "level", "-o", "m.toml", "--json", *flags
    ).json
    assert not made["fit_to_deploy"] and made["closed_loop"] and made["rehearsal"] is None
    assert made["responses"][0]["gain"]["value"] == pytest.approx(1.5, rel=0.1)
    assert ("gain is known to" in Path("m.toml").read_text()) == bool(flags)
    assert cli("design", "m.toml", "--json").json["to_do"] == made["to_do"]
    assert "not fit to deploy" in str(loopmark.load("m.toml").notes)
    size, rows = re.search(r"about (\S+) on valve for (\S+) samples", made["to_do"][0]).groups()
    assert not flags or not fitted(level_loop(int(rows.replace(",", "")), size=float(size))).to_do


def test_an_unlogged_dither_is_no_known_excitation():
    log = level_loop()
    del log["e_valve"]
    assert "no known excitation" in fitted(log).to_do[0]


def test_the_controller_run_backwards_is_flagged():
    """The valve's column is a row early, so the next reading follows from it exactly."""
    log = level_loop(size=0)
    random = np.random.default_rng(0)
    skewed = {"valve": log["valve"][1:] + 0.01 * random.standard_normal(2999), "level": log["level"][:-1]}
    assert "controller run backwards" in fitted(skewed).to_do[0]


def test_a_derivative_in_a_thinned_log_does_not_pass_for_a_white_test():
    """The command is all but white, and moves with the reading of the same row."""
    random = np.random.default_rng(0)
    noise, load = (
        random.standard_normal(6000),
        signal.lfilter([0.15], [1, -0.98], random.standard_normal(6000)),
    )
    log = {"valve": random.standard_normal(6000) - noise, "level": load + noise}
    assert "controller run backwards" in fitted(log).to_do[0]


def test_a_model_that_the_logged_controller_would_not_hold_is_not_fit(monkeypatch):
    wrong = {"pid": [{"input": "valve", "output": "level", "kp": -1.2, "ti": 15.0}]}, True
    monkeypatch.setattr("loopmark.identification.tables.controller_table", lambda *_: wrong)
    found = fitted(level_loop())
    assert "would make this model unstable" in found.to_do[0] and "kp =" not in repr(found)


def test_design_does_not_call_absurd_figures_fit():
    plant = {"dt": 1, "A": [[1.3]], "B": [[1]], "C": [[1]], "input_min": -50, "input_max": 50}
    tables = {"watermark": {"covariance": 0.05}, "detector": {"max_unverified": "auto"}}
    untried, tried = (describe(small(plant, **tables, **more)._compiled) for more in ({}, {"rehearsal": {}}))
    assert 1e20 < untried["reach"]["y1"]["y1"] < np.inf and "cannot be trusted" in untried["to_do"][0]
    assert tried["reach"]["y1"]["y1"] == np.inf and tried["fit_to_deploy"]
    late = describe(
        small({**plant, "A": [[1.1]], "input_delay": 75}, **tables, controller={"external": True})._compiled
    )
    assert not late["fit_to_deploy"]


def test_a_proposal_is_not_fit_where_the_logs_own_watermark_was_mispredicted():
    found = jolted()
    found.save("m.toml", proposed=True)
    assert not found.to_do and "cannot be trusted" in cli("design", "m.toml", "--json").json["to_do"][0]
    sound().save("m.toml", proposed=True)
    assert cli("design", "m.toml", "--json").json["fit_to_deploy"]


def test_a_sensor_too_coarse_for_its_swing_is_not_fit():
    log = level_loop()
    assert "reads in steps of 1," in str(fitted(log | {"level": (log["level"] + 0.4).round()}).to_do)


def test_a_watermark_that_is_held_is_tried_at_its_own_rate():
    log = level_loop(6000, hold=3)
    assert "Give --dt 3," in str(fitted(log).to_do) and not fitted(log, dt=3).to_do
