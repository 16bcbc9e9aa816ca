"""A campaign under the user's function counts what the built-in tests count, wherever it runs."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.cluster import cluster
from support.plants import small, vehicle

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.simulation.comparison import compare
from loopmark.simulation.own_test.function import chosen_test
from loopmark.simulation.scenario import make_scenario


def energy(run):
    return (run.residuals**2).sum(axis=1)


@pytest.mark.parametrize("attack", [None, Attack("bias", start=300, end=330, size=0.001)])
def test_an_energy_repeats_the_built_in_chi2_run_for_run(attack):
    design = vehicle(0.005, interval=100)
    theirs = loopmark.evaluate(design, 40, 2500, attack=attack, test="chi2")
    ours = loopmark.evaluate(design, 40, 2500, attack=attack, test=energy, threshold=theirs.threshold)
    assert replace(ours, test="chi2") == theirs and ours.false_alarms > 50
    if attack:
        fair = [min(delay, 30) for delay in ours.delays if delay is not None]
        assert np.mean(fair) == pytest.approx(ours.delay.value) and len(fair) == 40 - ours.masked
        assert ours.delays.count(np.inf) == ours.undetected > 0
        assert ours.masked_runs == tuple(i for i, delay in enumerate(ours.delays) if delay is None)


def test_an_attack_cannot_hide_by_silencing_the_sensors():
    attack, design = Attack(lambda sample, y: y * np.nan, start=20), small(detector={"max_silence": 10})
    ours = loopmark.evaluate(design, 2, 60, attack=attack, test=energy, threshold=99)
    assert ours.delays == loopmark.evaluate(design, 2, 60, attack=attack, test="chi2").delays == (11, 11)


@pytest.fixture(scope="module")
def campaign():
    design, attack = small(detector={"false_alarm_interval": 1000}), Attack("noise", start=30)
    return lambda test, runs=6, **options: loopmark.evaluate(
        design, runs, 60, attack=attack, test=test, **({"calibration_samples": 20_000} | options)
    )


def scaled(size):
    return lambda run: size * run.residuals[:, 0] ** 2


def test_threads_and_a_cluster_give_the_same_result(campaign):
    heard = []
    expected = campaign(scaled(2), progress=heard.append)
    assert heard == sorted(heard) and heard[-1] == 1
    assert campaign(scaled(2), threads=3) == expected
    with cluster(1) as workers:
        assert campaign(scaled(2), scheduler=workers.scheduler_address) == expected


def test_a_checkpoint_keeps_the_calibration_and_knows_its_function(campaign, monkeypatch):
    expected = campaign(scaled(2))
    with pytest.raises(LoopmarkError, match="ZeroDivisionError"):
        campaign(lambda run: 1 / 0, checkpoint="c")
    campaign(scaled(2), 2, checkpoint="c")
    assert json.loads(Path("c").read_text().splitlines()[0])["loopmark_checkpoint"] == 4
    monkeypatch.setattr("loopmark.simulation.own_test.trials.healthy_scores", None)
    assert campaign(scaled(2), checkpoint="c") == expected
    with pytest.raises(LoopmarkError, match="The test, or a value that it uses, has changed"):
        campaign(scaled(3), checkpoint="c")
    for test, samples in ((scaled(2), 30_000), ("chi2", None)):
        with pytest.raises(LoopmarkError, match="other settings"):
            campaign(test, checkpoint="c", calibration_samples=samples)


def test_a_loop_that_runs_away_is_not_calibrated_on(campaign):
    with pytest.raises(LoopmarkError, match="runs away with no attack"):
        campaign(scaled(1), controller=lambda sample, y: 5 * y)


def test_a_comparison_leaves_out_a_watermark_under_which_the_loop_runs_away(monkeypatch):
    monkeypatch.setattr("loopmark.simulation.comparison._SCALES", (1.0, 1e4))
    monkeypatch.setattr("loopmark.simulation.comparison._INTERVALS", (100,))
    monkeypatch.setattr("loopmark.simulation.comparison.available_tests", list)
    plant = {"dt": 1.0, "A": [[1.2]], "B": [[1]], "C": [[1]], "input_min": -2, "input_max": 2}
    design = small(plant, detector={"false_alarm_interval": 100})._compiled
    scenario = make_scenario(design, 400, Attack("bias", start=100), None, 1.0, None)
    bearable, loud = compare(scenario, 2, 0, own=chosen_test(energy, calibration_samples=4000)).by_cost[
        "energy"
    ]
    assert bearable.result.runs == 2 and loud.result is None
