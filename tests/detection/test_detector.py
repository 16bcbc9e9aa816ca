"""The default detector: false alarms, delays, and the sensors named."""

import itertools

import numpy as np
import pytest
from scipy import signal
from support.alarms import kinds
from support.logs import as_log
from support.paths import shared
from support.plants import small, vehicle
from support.reference_loop import reference_run
from support.statistics import poisson_limit

import loopmark
from loopmark import Attack
from loopmark.detection.evidence.echo import sums
from loopmark.detection.evidence.echo.test import coarsened
from loopmark.runtime.monitor import Monitor

SIZES = (0.5, 0.005, 1e-4)


@pytest.mark.parametrize("size", SIZES)
def test_both_kinds_together_stay_within_budget(size):
    assert loopmark.evaluate(vehicle(size), 16, 250_000).false_alarms <= 400


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("mismatch", ["wind", "tails", "noise", 0.9, 1.1, (0.9, 1.1)])
def test_spoofed_stays_within_budget_when_the_model_is_wrong(size, mismatch):
    truth = {
        "wind": {"plant": vehicle(size)},
        "tails": {"student_t": 3},
        "noise": {"plant": vehicle(size, sensor_noise=4e-5)},
    }.get(mismatch, {"gain": mismatch})
    assert loopmark.evaluate(vehicle(size, wind=mismatch != "wind"), 8, 125_000, **truth).false_spoofed <= 100


def test_the_bound_holds_in_a_separate_simulation_with_everything_wrong_at_once():
    design, truth = vehicle(0.005, interval=200, wind=False), vehicle(0.005, sensor_noise=4e-5)
    result = loopmark.detect(
        design, as_log(design, *reference_run(design, 60_000, 0, truth=truth, gain=0.9, noise="t"))
    )
    assert len(kinds(result, "spoofed")) <= poisson_limit(300)
    assert kinds(result, "anomaly")


def test_a_gain_far_past_the_tolerance_does_raise_spoofed():
    assert loopmark.evaluate(vehicle(0.005), 4, 5000, gain=0.3).false_spoofed >= 4


def test_the_plane_stays_under_the_exact_statistic_for_every_gain():
    """Shiryaev and Roberts's sum, worked out in NumPy from the residuals of a plant with each gain error."""
    plant = {"dt": 1, "A": [[0.8, 0.2], [0, 0.6]], "B": [[1, 0.3], [0.2, 1]], "C": [[1, 0]]}
    design = small(plant)
    y, u, e = reference_run(design, 400, 0, gain=np.array([0.9, 1.05]), forge=(200, lambda y, twin: twin))
    test, monitor, planes, stakes = (
        design._compiled.detector().echo,
        Monitor(design._compiled.detector(), known=True),
        [],
        [],
    )
    own = monitor.forgery.echo.sums[0]
    for t in range(len(y)):
        stakes.append([bet.stake for bet in own.bets])
        monitor.feed(y[t : t + 1], u[t : t + 1], e[t : t + 1])
        planes.append(own.log_evidence.copy())
    hypothesis, z = test.hypotheses[0], np.pad(e / 0.1, ((200, 0), (0, 0)))
    assert own.lowest > own.threshold
    for delta in itertools.product((-1, -0.3, 1), repeat=2):
        exact = small(plant | {"B": np.array(plant["B"]) * (1 + 0.1 * np.array(delta))})
        w = loopmark.deviations(exact, as_log(design, y, u, e)).residuals / np.sqrt(
            design.residual_covariance
        )
        w, log_sum = np.pad(w, ((200, 0), (0, 0))), 0.0
        for t in range(len(y)):
            log_sum, now = np.logaddexp(0, log_sum), 200 + t - hypothesis.horizon
            for direction, stake in zip(hypothesis.directions, stakes[t], strict=True) if now >= 200 else ():
                on_residual, on_watermark = map(coarsened, (direction.on_residual, direction.on_watermark))
                h = np.sum(on_residual * w[201 + t - len(on_residual) : 201 + t])
                h += np.sum(on_watermark * z[now - len(on_watermark) : now])
                precision, bet_on = 1 + stake * (direction.precision - 1), direction.axis @ z[now]
                log_sum += (
                    np.log(precision) - precision * (bet_on - stake * h / precision) ** 2 + bet_on**2
                ) / 2
            assert planes[t] @ (1, *delta) <= log_sum + 1e-4


def test_every_tangent_lies_under_the_softplus():
    x = np.linspace(-30, 30, 6001)
    slopes, lifts = sums.tangents().T
    assert (slopes[:, None] * x + lifts[:, None] <= np.logaddexp(0, x)).all()


def test_the_twin_is_caught_with_a_small_watermark():
    result = loopmark.evaluate(vehicle(1e-4), 200, 3000, attack=Attack("twin", start=1000))
    assert result.spoofed_probability.value == 1 and result.spoofed_delay.high <= 250
    assert loopmark.evaluate(vehicle(0.5), 200, 1100, attack=Attack("twin", start=1000)).delay.high <= 10


def test_the_twin_of_a_separate_simulation_is_caught_as_fast():
    design, delays = vehicle(1e-4), []
    for seed in range(30):
        log = as_log(design, *reference_run(design, 1500, seed, forge=(300, lambda y, twin: twin)))
        delays.append(
            min(a.start for a in kinds(loopmark.detect(design, log), "spoofed") if a.end >= 300) - 300
        )
    assert np.mean(delays) <= 250


@pytest.mark.parametrize("sensor", ["heading", "lateral", "distance"])
@pytest.mark.parametrize("size", [0.5, 0.005])
def test_the_right_sensor_and_only_it_is_named(sensor, size):
    result = loopmark.evaluate(vehicle(size), 100, 4000, attack=Attack("twin", start=500, sensors=[sensor]))
    assert result.named.value >= 0.9


def test_one_late_sensor_among_many_is_caught():
    A = np.diag([0.7] * 7 + [0.0] * 30) + np.diag([0.0] * 7 + [1.0] * 29, -1)
    A[7, 0] = 1
    C = np.eye(37)[[*range(7), 36]]
    design = small(
        {"dt": 1, "A": A, "B": np.eye(37, 7) @ np.ones((7, 1)), "C": C},
        noise={"process": [0.01] * 7 + [0] * 30, "measurement": 0.01},
    )
    result = loopmark.evaluate(design, 20, 2000, attack=Attack("twin", start=500, sensors=["y8"]))
    assert result.named.value >= 0.9 and result.spoofed_probability.value == 1


@pytest.mark.parametrize(("pole", "dead_time"), [(0.999, 0), (0.95, 80)])
def test_slow_plants_and_dead_time_need_no_tuning(pole, dead_time):
    A = np.eye(dead_time + 1, k=-1)
    A[-1, -1] = pole
    plant = {
        "dt": 1,
        "A": A,
        "B": np.eye(dead_time + 1, 1) * (1 - pole),
        "C": np.eye(1, dead_time + 1, dead_time),
    }
    design = small(
        plant,
        noise={"process": [0] * dead_time + [1e-7], "measurement": 1e-2},
        watermark={"covariance": 1.0},
        controller={"external": True},
    )
    predicted = design.expected_delay["y1"]
    result = loopmark.evaluate(design, 20, int(3000 + 10 * predicted), attack=Attack("twin", start=3000))
    # No test can learn faster than the echo's information rate, so Lorden's bound is the yardstick.
    A, B, C = (
        design._compiled.plant.A - design.L @ design._compiled.plant.C,
        design._compiled.plant.B,
        design._compiled.plant.C,
    )
    _, (echo,) = signal.dimpulse((A, B, C, 0, 1), n=2**14)
    rate = np.mean(np.log1p(np.abs(np.fft.fft(echo[:, 0])) ** 2 / design.residual_covariance[0, 0])) / 2
    assert result.spoofed_probability.value == 1
    assert dead_time < result.spoofed_delay.value < min(2 * predicted, dead_time + 3 * np.log(1e6) / rate)


@pytest.mark.parametrize("kind", ["bias", "ramp", "noise"])
def test_what_only_adds_is_an_anomaly_on_that_sensor(design, kind):
    result = loopmark.detect(
        design,
        loopmark.simulate(
            design,
            3000,
            attack=Attack(
                kind, start=1000, sensors=["heading"], size={"bias": 0.03, "ramp": 1e-2, "noise": 0.006}[kind]
            ),
        ),
    )
    assert 1000 <= result.alarms[0].start < 1100 and result.alarms[0].sensors == ("heading",)
    assert not kinds(result, "spoofed")


@pytest.mark.parametrize("kind", ["twin", "replay", "freeze"])
def test_alarms_end_when_the_attack_does(design, kind):
    result = loopmark.detect(
        design, loopmark.simulate(design, 6000, attack=Attack(kind, start=1000, end=2000))
    )
    (alarm,) = kinds(result, "spoofed")
    assert 1000 < alarm.start < 1200 and 1950 < alarm.end < 2200
    for alarm in result.alarms:  # `unverified` lasts until its slowest sensor has a new proof
        proof = max(design.max_unverified[name] for name in alarm.sensors)
        assert alarm.end < (min(2000 + proof, 5999) if alarm.kind == "unverified" else 3000)


def test_a_false_alarm_from_a_faint_sensor_does_not_stay_on():
    result = loopmark.detect(vehicle(1e-4), loopmark.simulate(vehicle(1e-4), 1_000_000))
    assert result.alarms and max(alarm.end - alarm.start for alarm in result.alarms) < 10_000


def test_an_alarm_is_never_back_dated(design, replayed):
    log = replayed.columns()
    alarm = kinds(loopmark.detect(design, log), "spoofed")[0]
    for count, expected in ((alarm.start, 0), (alarm.start + 1, 1)):
        assert (
            len(kinds(loopmark.detect(design, {name: x[:count] for name, x in log.items()}), "spoofed"))
            == expected
        )


@pytest.mark.parametrize("interval", [1e4, 1e6])
def test_the_evaporator_needs_no_calibration(interval):
    design = loopmark.load(shared("records/evaporator.toml"), detector={"false_alarm_interval": interval})
    first, second = np.split(np.loadtxt(shared("records/evaporator.dat")), [3152])
    assert not kinds(loopmark.detect(design, second), "spoofed")
    for onset in np.linspace(200, 2900, 8).astype(int):
        log = second.copy()
        log[onset:, 3:] = first[: len(log) - onset, 3:]
        assert 0 <= kinds(loopmark.detect(design, log), "spoofed")[0].start - onset < 100
