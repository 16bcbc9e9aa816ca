"""The paper's tests, against its own results and against separate calculations."""

import numpy as np
import pytest
from scipy import signal, stats
from support.command import cli
from support.logs import as_log
from support.paths import VEHICLE, shared
from support.plants import small, vehicle
from support.reference_loop import reference_run
from support.statistics import assert_binomial

import loopmark
from loopmark.detection.baselines.thresholds import wishart_law
from loopmark.runtime.monitor import Monitor
from loopmark.simulation.study import ATTACK, vehicle_study

WISHART = {"test": "wishart", "window": 100, "alpha": 0.05}


def statistic(S, window):
    return (S.shape[-1] + 1 - window) * np.linalg.slogdet(S)[1] + np.trace(S, axis1=-2, axis2=-1)


def test_thresholds_match_the_reference_values():
    assert wishart_law.threshold(0.05, 20, 5) == pytest.approx(-87.2, abs=0.05)
    assert wishart_law.threshold(0.05, 100, 5) == pytest.approx(-1639.9, abs=0.05)


@pytest.mark.parametrize(("window", "size"), [(4, 2), (20, 5), (300, 12)])
def test_thresholds_against_sampled_wishart_matrices(window, size):
    values = statistic(stats.wishart(window, np.eye(size)).rvs(100_000, random_state=0), window)
    for alpha in (0.5, 0.05, 1e-3):
        assert_binomial(np.sum(values > wishart_law.threshold(alpha, window, size)), len(values), alpha)


def test_the_far_tail_against_importance_sampling():
    window, size, count = 30, 4, 200_000
    random = np.random.default_rng(0)
    threshold, c = wishart_law.threshold(1e-9, window, size), window - size - 1
    # Bartlett's terms, drawn from wider laws and weighted back.
    shapes = np.array([*(window - np.arange(size)), size * (size - 1) / 2]) / 2
    wider = stats.gamma(shapes - np.array([c] * size + [0]) * 0.41, scale=1 / 0.09)
    x = wider.rvs((count, size + 1), random_state=random)
    weights = np.exp(np.sum(stats.gamma(shapes, scale=2).logpdf(x) - wider.logpdf(x), axis=1))
    total = weights * (x.sum(axis=1) - c * np.log(x[:, :size]).sum(axis=1) > threshold)
    assert abs(total.mean() - 1e-9) < 4 * total.std() / np.sqrt(count) < 5e-11


def test_the_statistic_is_the_papers_with_the_sum():
    design = vehicle(0.5)
    y, u, e = reference_run(design, 501, 0)
    psi = np.hstack([loopmark.deviations(design, as_log(design, y, u, e)).residuals[1:], e[:-1]])
    scale = np.block([[design.residual_covariance, np.zeros((3, 2))], [np.zeros((2, 3)), 0.5 * np.eye(2)]])
    white = (psi @ np.linalg.inv(np.linalg.cholesky(scale)).T).reshape(5, 100, 5)
    found = Monitor(design._compiled.detector("wishart", 100, 0.05), known=True).window_statistics(y, u, e)
    np.testing.assert_allclose(found, statistic(white.transpose(0, 2, 1) @ white, 100), rtol=1e-9)


@pytest.mark.parametrize("observer", ["kalman", "placed"])
def test_a_healthy_vehicle_is_rejected_at_the_promised_rate(observer):
    design = vehicle(0.5)
    if observer == "placed":
        L = signal.place_poles(
            design._compiled.plant.A.T, design._compiled.plant.C.T, np.linspace(0.88, 0.95, 6)
        ).gain_matrix.T
        design = loopmark.load(VEHICLE, watermark={"covariance": 0.5, "shape": "white"}, observer={"L": L})
    result = loopmark.detect(design, as_log(design, *reference_run(design, 100_010, 0)), **WISHART)
    assert result.windows == 1000
    assert_binomial(result.rejected, result.windows, 0.05)


def test_the_papers_attack_and_unmodelled_wind_are_rejected():
    windy, calm = vehicle(0.5), vehicle(0.5, wind=False)
    for design, attack in ((windy, ATTACK), (calm, None)):
        result = loopmark.detect(
            design, loopmark.simulate(design, 20_000, attack=attack, plant=windy), **WISHART
        )
        assert result.rejected >= 0.98 * result.windows


def test_the_study_has_the_papers_outcome():
    calm, calm_attacked, windy, windy_attacked = vehicle_study(0)
    assert (round(calm_attacked.radius, 3), round(windy_attacked.radius, 3)) == (1.001, 0.997)
    for run in (calm, calm_attacked, windy_attacked):
        assert run.deviations.covariance[-1] > 20 * windy.deviations.covariance[-1]
    # Under the attack the mean of r eᵀ tends to α C B Σ_E, which is not 0.
    design = vehicle(0.5)
    long = loopmark.simulate(design, 200_000, attack=ATTACK)
    products = loopmark.deviations(design, long).residuals[1:, :, None] * long.e[:-1, None, :]
    limit = -0.6 * design._compiled.plant.C @ design._compiled.plant.B * 0.5
    assert (np.abs(products.mean(axis=0) - limit) < 4.5 * products.std(axis=0) / np.sqrt(len(products))).all()


def running_norm(a, b, expected=0.0):
    return [np.linalg.norm(a[:n].T @ b[:n] / n - expected, 2) for n in (10, 100, len(a))]


def test_ours_reduce_to_satchidanandan_kumar_with_full_state():
    A, B, W = np.array([[0.9, 0.4], [-0.2, 1.05]]), np.array([[1, 0.2], [0, 1]]), np.diag([0.01, 0.02])
    design = small(
        {"dt": 1, "A": A, "B": B, "C": np.eye(2)}, noise={"process": W, "measurement": 0}, observer={"L": A}
    )
    y, u, e = reference_run(design, 1000, 0, forge=(500, lambda y, twin: twin))
    found = loopmark.deviations(design, as_log(design, y, u, e))
    theirs, earlier = np.vstack([y[:1], y[1:] - y[:-1] @ A.T - u[:-1] @ B.T]), np.vstack([[0, 0], e[:-1]])
    np.testing.assert_allclose(found.covariance[[9, 99, -1]], running_norm(theirs, theirs, W))
    np.testing.assert_allclose(found.correlation[[9, 99, -1]], running_norm(theirs, earlier))


def test_ours_reduce_to_satchidanandan_kumar_for_one_input_and_output():
    design = small({"dt": 1, "A": [[0.8, 0.3], [0, 0.7]], "B": [[1], [1]], "C": [[1, 0]]})
    y, u, e = reference_run(design, 1000, 0, forge=(500, lambda y, twin: twin))
    found, L = loopmark.deviations(design, as_log(design, y, u, e)), design.L
    np.testing.assert_allclose(found.sk_correlation, np.linalg.norm(L) * found.correlation)
    np.testing.assert_allclose(found.sk_covariance, np.linalg.norm(L) ** 2 * found.covariance, atol=1e-14)
    pushed = found.residuals @ L.T
    np.testing.assert_allclose(
        found.sk_covariance[[9, 99, -1]], running_norm(pushed, pushed, L @ design.residual_covariance @ L.T)
    )


def test_their_one_step_correlation_is_blind_on_the_double_integrator():
    design, count = small(), 100_000
    attack = loopmark.Attack("paper", alpha=-1, process=0.01, measurement=0.01)
    found = loopmark.deviations(design, loopmark.simulate(design, count, attack=attack))
    chance = 4 * found.residuals.std() * 0.1 / np.sqrt(count)
    assert found.sk_correlation[-1] < chance * np.linalg.norm(design.L)
    assert found.correlation[-1] == pytest.approx(0.01, abs=chance)  # C (A - B K) B Σ_E
    assert found.covariance[-1] > design.residual_covariance[0, 0]


def test_calibration_holds_the_rate_under_a_wrong_noise_model():
    design, truth = vehicle(0.5), vehicle(0.5, sensor_noise=2e-5)
    healthy, later = (loopmark.simulate(design, 100_000, seed=seed, plant=truth) for seed in (1, 2))
    assert loopmark.detect(design, later, **WISHART).rejected > 900
    result = loopmark.detect(design, later, calibrate=healthy, **WISHART)
    low, high = stats.betabinom(result.windows, 50, 950).interval(1 - 1e-4)  # the threshold is random too
    assert low <= result.rejected <= high
    with pytest.raises(loopmark.LoopmarkError, match=r"too short for alpha = 0\.0001.*needs 9,999"):
        loopmark.detect(design, later, calibrate=healthy, test="wishart", alpha=1e-4)


def test_the_evaporator_as_it_is(tmp_path):
    model, lines = (
        shared("records/evaporator.toml"),
        shared("records/evaporator.dat").read_text().splitlines(True),
    )
    assert cli("detect", model, shared("records/evaporator.dat"), "--json").json["samples"] == 6305
    first, second = lines[:3152], lines[3152:6304]
    swapped = ["\t".join(b.split()[:3] + a.split()[3:]) + "\n" for a, b in zip(first, second, strict=True)]
    for name, rows in (("first", first), ("second", second), ("swapped", swapped)):
        (tmp_path / name).write_text("".join(rows))
    flags = ("--json", "--test", "wishart", "--window", 100, "--alpha", 0.05, "--calibrate", "first")
    honest, forged = (cli("detect", model, name, *flags).json for name in ("second", "swapped"))
    assert honest["rejected"] <= 0.45 * honest["windows"]
    assert forged["rejected"] >= 0.95 * forged["windows"]
