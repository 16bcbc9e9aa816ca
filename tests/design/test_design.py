"""Gains, covariances, costs and delays, against the paper's equations and SciPy."""

import warnings

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from scipy.linalg import solve_discrete_are
from support.alarms import kinds
from support.command import cli
from support.paths import VEHICLE, shared
from support.plants import INTEGRATOR, small, vehicle
from support.reference_loop import reference_run
from support.statistics import assert_binomial, poisson_limit

import loopmark
from loopmark.arrays import impulse_response

PLANTS = {"ac18": 0.01, "he6": 0.02, "je1": 0.01, "ih": 0.1, "lah": 0.01, "CDplayer": 1e-3}


def benchmark_plant(name, **tables):
    plant = {"file": str(shared(f"models/{name}.mat")), "dt": PLANTS[name], "continuous": True}
    defaults = {"noise": {"process": 1e-4, "measurement": 1e-3}, "detector": {"false_alarm_interval": 1e4}}
    return loopmark.build(plant, **(defaults | tables))


def test_the_vehicle_matches_its_reference_values():
    found = cli("design", VEHICLE, "--json").json
    np.testing.assert_allclose(
        np.diag(found["residual_covariance"]), [1.087846e-5, 2.439054e-5, 1.198090e-5], 1e-6
    )
    assert found["delay"] == 0
    assert found["cost"] == pytest.approx(1.50e-3, rel=2e-3)
    assert found["cost_increase"] * found["cost"] == pytest.approx(2.58e-4, rel=2e-3)
    plant = vehicle(1e-4)._compiled.plant
    np.testing.assert_allclose(found["K"], control.dlqr(plant.A, plant.B, np.eye(6), np.eye(2))[0], atol=1e-9)
    np.testing.assert_allclose(
        found["L"], control.dlqe(plant.A, np.eye(6), plant.C, plant.process, plant.measurement)[0], atol=1e-9
    )


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3), st.integers(1, 3))
def test_covariances_solve_the_papers_equations(seed, n, q, m):
    random = np.random.default_rng(seed)
    A, B, C, D, root = (
        random.standard_normal(shape) for shape in ((n, n), (n, q), (m, n), (m, q), (n + m, n + m + 2))
    )
    A, noise = 1.1 * A / np.abs(np.linalg.eigvals(A)).max(), root @ root.T
    W, V, N = noise[:n, :n], noise[n:, n:], noise[:n, n:]
    design = small(
        {"dt": 1, "A": A, "B": B, "C": C, "D": D}, noise={"process": W, "measurement": V, "cross": N}
    )
    P, K, L = linalg.solve_discrete_are(A.T, C.T, W, V, s=N), design.K, design.L
    np.testing.assert_allclose(design.residual_covariance, C @ P @ C.T + V, rtol=1e-6)
    loop = np.block([[A - B @ K, -B @ K], [0 * A, A - L @ C]])
    drive = np.block([[np.eye(n), 0 * L, B], [-np.eye(n), L, 0 * B]])
    expected = linalg.solve_discrete_lyapunov(
        loop, drive @ linalg.block_diag(noise, 0.01 * np.eye(q)) @ drive.T
    )
    np.testing.assert_allclose(design.state_covariance, expected, atol=1e-6 * np.abs(expected).max())
    assert design.lag == 0


def test_the_reported_cost_and_rms_are_those_of_the_running_loop(model):
    found, design = cli("design", model, "--json").json, loopmark.load(model)
    y, u, _ = reference_run(design, 60_000, 0)
    batches = (np.hstack([u, y]) ** 2).reshape(30, -1, 5).mean(axis=1)
    expected = np.array([found["rms"][name] for name in design.inputs + design.outputs]) ** 2
    assert (np.abs(batches.mean(axis=0) - expected) < 4.5 * batches.std(axis=0, ddof=1) / np.sqrt(30)).all()


def test_k_prime_of_the_double_integrator():
    assert (small().delay, small().lag) == (1, 2)


@given(st.integers(0, 10**6))
def test_units_change_neither_k_prime_nor_any_verdict(seed):
    random = np.random.default_rng(seed)
    plant = {
        "dt": 1,
        "A": [[1, 1, 0], [0, 0.9, 0.5], [0, 0, 0.7]],
        "B": [[0, 0], [0, 1], [1, 0]],
        "C": [[1, 0, 0], [2, 0, 0]],
    }
    base = small(plant, detector={"false_alarm_interval": 1e3})
    x, u, y = (10.0 ** random.uniform(-6, 6, size) for size in (3, 2, 2))
    A, B, C = (np.array(plant[letter]) for letter in "ABC")
    scaled = small(
        {"dt": 1, "A": A * x[:, None] / x, "B": B * x[:, None] / u, "C": C * y[:, None] / x},
        noise={"process": 0.01 * x**2, "measurement": 0.01 * y**2},
        controller={"Q": x**-2.0, "R": u**-2.0},
        watermark={"covariance": 0.01 * u**2},
        detector={"false_alarm_interval": 1e3},
    )
    assert scaled.delay == base.delay == 1
    log = loopmark.simulate(
        base, 1500, seed=seed, attack=loopmark.Attack("twin", start=500, end=700)
    ).columns()
    converted = {
        name: values * unit for (name, values), unit in zip(log.items(), [1, *y, *u, *u], strict=True)
    }
    for test in ("default", "wishart"):
        assert (
            loopmark.detect(scaled, converted, test=test).alarms
            == loopmark.detect(base, log, test=test).alarms
        )


@pytest.mark.parametrize(
    "disturbance",
    [
        {"kind": "constant", "size": 2.0},
        {"kind": "drift", "variance": 1e-4},
        {"kind": "sinusoid", "frequency": 0.03, "size": 2.0},
        {"kind": "sinusoid", "frequency": 0.03, "variance": 1e-4},
        {"kind": "state-space", "A": [[1, 1], [0, 1]], "C": [[1, 0]], "variance": [0, 1e-8]},
    ],
    ids=lambda table: table["kind"],
)
def test_a_disturbance_on_the_unit_circle_gets_a_design_that_rejects_it(disturbance):
    design = small(disturbance=[disturbance | {"enters": [0, 1]}], watermark={"cost_increase": 0.2})
    assert design.cost_increase == pytest.approx(0.2)
    log = loopmark.simulate(design, 50_000)
    result = loopmark.detect(design, log, test="wishart", window=50, alpha=0.05)
    assert_binomial(result.rejected, result.windows, 0.05)
    assert len(loopmark.detect(design, log).alarms) <= poisson_limit(0.05)
    blind = loopmark.simulate(small(), 50_000, plant=design)
    assert kinds(loopmark.detect(small(), blind), "anomaly")


def test_the_gain_on_a_lasting_disturbance_is_the_limit_of_lqr():
    fading = small(
        disturbance=[{"kind": "ar1", "pole": 1 - 1e-5, "variance": 1e-4, "enters": [1, 1]}]
    )._compiled.plant
    lasting = small(disturbance=[{"kind": "drift", "variance": 1e-4, "enters": [1, 1]}])
    np.testing.assert_allclose(lasting.K, control.dlqr(fading.A, fading.B, np.eye(3), 1)[0], rtol=1e-3)


@pytest.mark.parametrize("name", PLANTS)
def test_each_benchmark_plant_holds_its_false_alarm_rate(name):
    design = benchmark_plant(name, watermark={"cost_increase": 0.2})
    assert loopmark.evaluate(design, 8, 12_500).false_alarms <= poisson_limit(10)
    result = loopmark.detect(
        design, loopmark.simulate(design, 50_000), test="wishart", window=100, alpha=0.05
    )
    assert_binomial(result.rejected, result.windows, 0.05)


def twin_delays(design, runs=24):
    found = {}
    for name, predicted in design.expected_delay.items():
        attack = loopmark.Attack("twin", start=300, sensors=[name])
        found[name] = loopmark.evaluate(design, runs, 300 + int(6 * predicted), attack=attack).spoofed_delay
    return found


@pytest.mark.parametrize(("name", "cost"), [("vehicle", 2.0), ("ac18", 1.0), ("lah", 100.0), ("ih", 5.0)])
def test_the_optimised_watermark_is_no_slower_and_its_delay_is_predicted(name, cost):
    def make(watermark):
        if name == "vehicle":
            return loopmark.load(VEHICLE, watermark=watermark, detector={"false_alarm_interval": 1e4})
        return benchmark_plant(name, watermark=watermark)

    best = make({"cost_increase": cost})
    plain = make({"covariance": cost / make({"covariance": 1.0}).cost_increase})
    assert best.cost_increase == pytest.approx(cost) == plain.cost_increase
    delays = twin_delays(best)
    for sensor, predicted in best.expected_delay.items():
        assert 0.5 < predicted / delays[sensor].value < 2
    worst = max(delays.values(), key=lambda delay: delay.value)
    assert worst.low <= max(delay.value for delay in twin_delays(plain).values())


def test_the_optimised_covariance_is_part_of_the_stored_watermark():
    """A key and a nonce must give the same watermark in every release, also under cost_increase."""
    design = loopmark.load(VEHICLE, watermark={"cost_increase": 0.17})
    np.testing.assert_allclose(
        design.watermark_covariance,
        [[0.000191135709169168, 0], [0, 2.029107179641617e-06]],
        rtol=1e-7,
        atol=1e-15,
    )


def test_an_external_controller_has_no_gain_to_report():
    assert small(INTEGRATOR, controller={"external": True}).K is None


@pytest.mark.parametrize(("inputs", "outputs", "length"), [(1, 1, 1), (1, 7, 2), (7, 1, 50), (3, 2, 333)])
def test_a_pulse_response_equals_the_plain_recursion(inputs, outputs, length):
    random = np.random.default_rng(length)
    A = 0.99 * np.linalg.qr(random.standard_normal((5, 5)))[0]
    B, C, D = (random.standard_normal(shape) for shape in ((5, inputs), (outputs, 5), (outputs, inputs)))
    expected = [D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(length - 1))]
    np.testing.assert_allclose(impulse_response(A, B, C, D, length), expected, atol=1e-11)


def test_a_large_plants_gains_are_scipys():
    random = np.random.default_rng(0)
    A, B, C = (
        random.standard_normal((60, 60)) / 7.5,
        random.standard_normal((60, 2)),
        random.standard_normal((3, 60)),
    )
    cross = 0.02 * random.standard_normal((60, 3))
    design = small({"dt": 1, "A": A, "B": B, "C": C}, noise={"process": 1, "measurement": 1, "cross": cross})
    P, X = (
        solve_discrete_are(A.T, C.T, np.eye(60), np.eye(3), s=cross),
        solve_discrete_are(A, B, np.eye(60), np.eye(2)),
    )
    np.testing.assert_allclose(
        design.L, (A @ P @ C.T + cross) @ np.linalg.inv(C @ P @ C.T + np.eye(3)), atol=1e-9
    )
    np.testing.assert_allclose(design.K, np.linalg.solve(B.T @ X @ B + np.eye(2), B.T @ X @ A), atol=1e-9)


@pytest.mark.parametrize("slowest", [0.9, 1.0, 1.02])
def test_a_large_plants_sensors_keep_their_kalman_residuals_in_fewer_states(slowest):
    random, n, filters = np.random.default_rng(1), 140, list(warnings.filters)
    A = linalg.block_diag([[slowest, 0.1], [0, slowest]], random.standard_normal((n - 2, n - 2)) / 16)
    B, C = random.standard_normal((n, 2)), random.standard_normal((3, n))
    units = 10 ** random.uniform(-3, 3, n)
    plant = {"dt": 1, "A": A * units[:, None] / units, "B": B * units[:, None], "C": C / units}
    design = small(plant, noise={"process": 0.01 * units**2, "measurement": 0.01})
    assert warnings.filters == filters
    signals, channels = random.standard_normal((400, 3)), design._compiled.channels[1:]
    assert [channel.sensors for channel in channels] == [(0,), (1,), (2,)]
    for channel, c in zip(channels, C[:, None], strict=True):
        P = solve_discrete_are(A.T, c.T, 0.01 * np.eye(n), 0.01)
        spread = np.sqrt(c @ P @ c.T + 0.01)
        L = A @ P @ c.T / spread**2
        whole = A - L @ c, np.hstack([B, L]), -c / spread, np.array([[0, 0, 1]]) / spread
        expected, found = (signal.dlsim((*each, 1), signals)[1] for each in (whole, channel.response()))
        np.testing.assert_allclose(found, expected, atol=1e-7)
        assert len(channel.A) < 100
