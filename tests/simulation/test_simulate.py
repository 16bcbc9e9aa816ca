import json
import os
import signal
import threading

import numpy as np
import pytest
from scipy import stats
from support.command import cli
from support.plants import small, vehicle
from support.statistics import RISK, assert_binomial

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.runtime.monitor import Monitor
from loopmark.simulation import estimates, normals, parallel_runs
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import make_scenario


def draw(seed, count, streams=1):
    stream = normals.start_normals(
        [np.random.SeedSequence(seed, spawn_key=(i, 0)) for i in range(streams)], count
    )
    normals.refill(stream, count)
    return stream.values[: count * streams].reshape(count, streams)


def test_the_generator_has_normal_tails():
    stream, limits = normals.start_normals([np.random.SeedSequence(0)], 2**20), np.array([1, 2, 3, 4, 4.5, 5])
    above, below = np.zeros(6, dtype=int), np.zeros(6, dtype=int)
    for _ in range(128):
        normals.refill(stream, 2**20)
        far = stream.values[np.abs(stream.values) > 1]
        above, below = (
            above + (far[:, None] > limits).sum(axis=0),
            below + (far[:, None] < -limits).sum(axis=0),
        )
    for limit, count in zip([*limits, *limits], [*above, *below], strict=True):
        assert_binomial(count, 2**27, stats.norm.sf(limit))
    assert stats.kstest(draw(1, 2**20).ravel(), "norm").pvalue > RISK


def test_its_streams_are_white_and_independent():
    values = draw(0, 2**18, streams=8)
    for series in (values, (values**2 - 1) / np.sqrt(2)):
        spectra = np.fft.rfft(series, axis=0)
        products = [
            np.fft.irfft(spectra[:, i].conj() * spectra[:, j])[i == j :]
            for i in range(8)
            for j in range(i, 8)
        ]
        assert np.abs(np.concatenate(products)).max() / np.sqrt(len(values)) < stats.norm.isf(
            RISK / 4 / 36 / len(values)
        )


def test_its_polynomials_match_the_true_functions():
    stream = normals.start_normals([np.random.SeedSequence(3)], 256)
    words = (stream.counters.ravel() + np.array([[0], [1]]) * stream.steps).view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    normals.refill(stream, 256)
    uniform = (words >> np.uint64(12)) * 2.0**-52
    pairs = stream.values[:128] + 1j * stream.values[128:256]
    expected = np.sqrt(-2 * np.log(uniform[0] + 2.0**-53)) * np.exp(0.5j * np.pi * (uniform[1] - 0.5))
    np.testing.assert_allclose(pairs**4, expected**4, rtol=1e-12)  # the same but for quarter turns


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


def test_intervals_match_scipy():
    found, exact = estimates.share(7, 20), stats.binomtest(7, 20).proportion_ci()
    assert (found.low, found.high) == pytest.approx(tuple(exact))
    found = estimates.interval_between(5, 1000)
    assert (
        stats.poisson.cdf(5, 1000 / found.low)
        == pytest.approx(0.025)
        == stats.poisson.sf(4, 1000 / found.high)
    )


def test_undetected_runs_are_counted_honestly():
    result = loopmark.evaluate(vehicle(1e-4, interval=1e6), 40, 500, attack=Attack("twin", start=200))
    assert 0 < result.undetected < 40 and result.detection_probability.value == (40 - result.undetected) / 40
    assert result.delay.high == np.inf and 300 * result.undetected / 40 < result.delay.value <= 300


def test_a_campaign_reports_what_detect_finds_in_the_same_run():
    design, attack = vehicle(0.005), Attack("twin", start=500)
    start = loopmark.detect(design, loopmark.simulate(design, 1000, seed=4, attack=attack)).alarms[0].start
    assert loopmark.evaluate(design, 1, 1000, seed=4, attack=attack).delay.value == start - 499


@pytest.mark.parametrize("attack", [None, Attack("twin", start=5000)])
def test_results_do_not_depend_on_the_threads(attack):
    design = vehicle(0.005, interval=1000)
    results = [loopmark.evaluate(design, 21, 6000, attack=attack, threads=threads) for threads in (1, 2, 5)]
    assert (
        results[0] == results[1] == results[2] != loopmark.evaluate(design, 21, 6000, attack=attack, seed=1)
    )


def test_an_interrupted_campaign_resumes(tmp_path):
    design, heard = vehicle(0.005, interval=1000), []

    def interrupt(done):
        if done > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loopmark.evaluate(design, 64, 20_000, checkpoint="c", progress=interrupt, threads=1)
    with open("c", "a") as file:
        file.write('\n{"first":56,"outcomes":[[1,2')
    resumed = loopmark.evaluate(design, 64, 20_000, checkpoint="c", progress=heard.append)
    assert heard[0] > 0.4 and resumed == loopmark.evaluate(design, 64, 20_000)
    assert json.loads((tmp_path / "c").read_text().splitlines()[0])["loopmark_checkpoint"] == 3
    with pytest.raises(LoopmarkError, match="other settings"):
        loopmark.evaluate(design, 64, 20_000, checkpoint="c", seed=1)


def test_a_dask_cluster_gives_the_same_results_though_a_worker_is_killed(model):
    from distributed import Client, LocalCluster

    design, killed = vehicle(0.005, interval=1000), threading.Event()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            victim = next(iter(client.run(os.getpid).values()))

        def kill_midway(done):
            if 0.2 < done < 0.8 and not killed.is_set():
                killed.set()
                os.kill(victim, signal.SIGKILL)

        remote = loopmark.evaluate(
            design, 160, 50_000, scheduler=cluster.scheduler_address, progress=kill_midway
        )
        assert killed.is_set() and remote == loopmark.evaluate(design, 160, 50_000)
        cli("simulate", model, "-o", "a.csv", "--samples", 1000, "--attack", "twin")
        logs = (model, "a.csv", "absent.csv", "--json")
        assert (
            cli("detect", *logs, "--scheduler", cluster.scheduler_address).json == cli("detect", *logs).json
        )
