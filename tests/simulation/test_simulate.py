"""The simulated loop and its attacks."""

import numpy as np
import pytest
from scipy import stats
from support.plants import small, vehicle
from support.statistics import RISK

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.runtime.monitor import Monitor
from loopmark.simulation import parallel_runs
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import make_scenario


@pytest.mark.parametrize("external", [False, True])
def test_eight_runs_at_once_equal_single_runs(external):
    plant = {
        "dt": 1,
        "A": [[1, 0.5], [0, 0.8]],
        "B": [[0], [1]],
        "C": [[1, 0]],
        "D": [[0.2]],
        "input_offset": 3,
        "output_offset": -7,
    }
    design = small(plant, controller={"external": external})
    scenario = make_scenario(design._compiled, 5000, None, None, 0.9, None)
    monitors = [Monitor(design._compiled.detector("wishart")) for _ in range(4)]
    together, alone = (
        parallel_runs.ParallelRuns(scenario, 5, range(2, 5), [each.checker for each in monitors[:3]]),
        Run(scenario, 5, 3),
    )
    assert parallel_runs.suits(scenario)
    while count := together.advance():
        assert alone.fill(monitors[3].block) == count
        for name in "yue":
            np.testing.assert_allclose(
                *(getattr(monitors[i].block, name)[:count] for i in (1, 3)), atol=1e-10
            )


@pytest.mark.parametrize(
    ("attack", "expected"),
    [
        (Attack("bias", size=0.5), lambda y, t: y[t] + 0.5),
        (Attack("ramp", size=0.01), lambda y, t: y[t] + 0.01 * (t - 99)),
        (Attack("scaling", size=2), lambda y, t: 2 * y[t]),
        (Attack("freeze"), lambda y, t: y[100] + 0 * t),
        (Attack("delay", lag=7), lambda y, t: y[t - 7]),
        (Attack("replay", start=30, lag=30), lambda y, t: y[70 + (t - 100) % 30]),
        (Attack("paper", alpha=-0.25), lambda y, t: 0.75 * y[t]),
        (Attack(lambda t, y: y * 0 + t), lambda y, t: t),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_attack_does_what_it_says_where_it_says(design, attack, expected):
    settings = {name: getattr(attack, name) for name in ("size", "lag", "alpha")}
    log = loopmark.simulate(
        design, 300, attack=Attack(attack.kind, start=100, end=200, sensors=["lateral"], **settings)
    )
    wanted = log.true_y.copy()
    wanted[100:200, 1] = expected(log.true_y[:, 1], np.arange(100, 200))
    np.testing.assert_allclose(log.y, wanted, atol=1e-12)


def test_the_twin_is_the_loop_without_its_watermark(design):
    forged = loopmark.simulate(design, 500, attack=Attack("twin"))
    np.testing.assert_allclose(forged.y, loopmark.simulate(vehicle(1e-30), 500).y, atol=1e-12)


def test_the_papers_false_state_and_injected_noise(design):
    plant, start = design._compiled.plant, np.array([1, 0, 2, 0, 0, 0.5])
    log = loopmark.simulate(design, 50, attack=Attack("paper", alpha=-1, initial_state=start))
    free = [plant.C @ np.linalg.matrix_power(plant.A - plant.B @ design.K, t) @ start for t in range(50)]
    np.testing.assert_allclose(log.y, free, atol=1e-10)
    for attack in (Attack("noise", size=0.02), Attack("paper", alpha=0, measurement=4e-4)):
        log = loopmark.simulate(design, 5000, attack=attack)
        assert stats.kstest((log.y - log.true_y).ravel() / 0.02, "norm").pvalue > RISK


def test_a_run_that_diverges_says_so_and_stays_finite():
    design = small({"dt": 1, "A": [[1.3]], "B": [[1]], "C": [[1]]})
    log = loopmark.simulate(design, 5000, attack=Attack("freeze", start=100))
    assert 100 < log.diverged_at < 200 and len(log.y) < 5000 and np.isfinite([log.y, log.true_y]).all()
    assert loopmark.detect(design, log, report="r.html").alarms


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Attack("reply"), "Did you mean 'replay'"),
        (lambda: Attack("replay"), "must first record"),
        (lambda: Attack("twin", size=1), "takes no size"),
        (lambda: Attack("bias", start=5, end=5), "end must be"),
        (lambda: Attack("bias", sensors=["latteral"]), "Did you mean 'lateral'"),
        (lambda: Attack("bias", start=100), "only 100 samples"),
    ],
)
def test_bad_attacks_are_refused(design, make, words):
    with pytest.raises(LoopmarkError, match=words):
        loopmark.simulate(design, 100, attack=make())


def test_runs_in_parallel_lanes_equal_single_ones(shaped):
    scenario = make_scenario(shaped._compiled, 5000, None, None, 1.0, None)
    monitors = [Monitor(shaped._compiled.detector()) for _ in range(2)]
    together, alone = (
        parallel_runs.ParallelRuns(scenario, 5, range(1), [monitors[0].checker]),
        Run(scenario, 5),
    )
    while count := together.advance():
        alone.fill(monitors[1].block)
        np.testing.assert_allclose(*(each.block.u[:count] for each in monitors), atol=1e-10)
