"""The calibrated threshold against the χ² law, and what is said of awkward scores."""

import numpy as np
import pytest
from scipy import stats
from support.plants import small
from support.statistics import RISK, assert_binomial

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.simulation.own_test.healthy import HealthyScores
from loopmark.simulation.own_test.threshold import calibration

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def energy(run):
    return (run.residuals**2).sum(axis=1)


@pytest.fixture(scope="module")
def quick():
    return small(detector={"false_alarm_interval": 1000})


def assert_from_rate(seen, mean):
    """The threshold is the 200th highest peak, so its true rate is the nominal one times Gamma(200) / 200."""
    low, high = stats.nbinom.interval(1 - RISK, 200, 200 / (200 + mean))
    assert low <= seen <= high


def test_an_energy_gets_the_chi2_threshold(quick):
    result = loopmark.evaluate(quick, 1, 600, test=energy)
    found, chance = result.calibration, stats.chi2.sf(result.threshold, 1)
    assert (found.runs, found.healthy_samples, found.false_alarms) == (334, 334 * 600, 199)
    low, high = stats.gamma.interval(1 - RISK, 200)
    assert low < chance * (1 - chance) ** 21 * found.healthy_samples < high
    assert found.threshold.low < found.threshold.value == result.threshold < found.threshold.high
    steeper = loopmark.evaluate(quick, 1, 600, test=lambda run: np.exp(energy(run)))
    assert steeper.threshold == pytest.approx(np.exp(result.threshold))


def test_a_slow_score_keeps_the_interval_in_episodes(quick):
    result = loopmark.evaluate(quick, 400, 600, test=lambda run: np.convolve(energy(run), np.ones(30))[:600])
    assert_from_rate(result.false_alarms, 240)


def test_the_thresholds_interval_covers_the_true_one():
    random, missed, true = np.random.default_rng(0), 0, stats.norm.isf(1e-3 / 0.999**21)
    for _ in range(200):
        found = calibration(HealthyScores.of_run(random.standard_normal(20_000)), 1000, "x").threshold
        missed += not found.low <= true <= found.high
    low, high = stats.poisson.ppf([0.025, 0.975], 20)
    assert_binomial(missed, 200, stats.poisson.cdf(low - 1, 20) + stats.poisson.sf(high, 20))


def test_calibration_shares_no_run_with_the_campaign_and_knows_only_the_model(quick):
    def campaign(**options):
        seen = set()
        result = loopmark.evaluate(
            quick, 8, 500, test=lambda run: seen.add(run.e[0, 0]) or energy(run), **options
        )
        return result.threshold, seen

    threshold, seen = campaign(calibration_samples=10_000)
    assert len(seen) == 8 + 20 and len(campaign(threshold=5)[1] & seen) == 8
    assert campaign(calibration_samples=10_000, gain=0.7, student_t=3)[0] == threshold
    assert campaign(calibration_samples=10_000, seed=1)[0] != threshold


def test_a_cumulative_sum_is_calibrated_for_the_length_of_the_runs(quick):
    with pytest.warns(UserWarning, match=r"grows with time.*runs of 200 samples"):
        result = loopmark.evaluate(quick, 1, 200, test=lambda run: energy(run).cumsum())
    # Each run has at most one episode. Its first two samples only locate the state.
    low, high = stats.beta.interval(1 - RISK, 200, 801)
    assert low < stats.chi2.sf(result.threshold, 198) < high


def test_an_alarm_that_never_ends_does_not_pass_for_one_false_alarm(quick):
    with pytest.warns(UserWarning) as caught:
        result = loopmark.evaluate(quick, 1, 5000, test=lambda run: energy(run).cumsum())
    assert "10% of the healthy samples" in str(caught[0].message) and 4000 < result.threshold < 5000


@pytest.mark.parametrize(
    ("score", "words", "threshold"),
    [
        (lambda run: np.maximum(energy(run) - 60, 0), "was 0 throughout", 0),
        (lambda run: energy(run) > 4, "exactly 1.*never fire", 1),
        (lambda run: energy(run).cumsum() / np.arange(1, 301), "highest at the start", None),
    ],
)
def test_awkward_scores_are_explained(score, words, threshold):
    design, attack = small(detector={"false_alarm_interval": 3000}), Attack("bias", start=100, size=10)
    with pytest.warns(UserWarning, match=words):
        result = loopmark.evaluate(design, 3, 300, attack=attack, test=score, calibration_samples=90_000)
    assert threshold in (None, result.threshold) and result.undetected == 3 * (threshold == 1)


def test_too_much_or_too_little_calibration_is_refused_or_noted(quick):
    with pytest.raises(LoopmarkError, match=r"1,000,000,000 healthy samples.*calibration_samples="):
        loopmark.evaluate(small(detector={"false_alarm_interval": 1e8}), 1, 600, test=energy)
    with pytest.raises(LoopmarkError, match="at least the false-alarm interval"):
        loopmark.evaluate(quick, 1, 600, test=energy, calibration_samples=999)
    with pytest.warns(UserWarning, match="rough"):
        result = loopmark.evaluate(quick, 1, 600, test=energy, calibration_samples=2000)
    assert result.calibration.threshold.high == np.inf
    with pytest.raises(LoopmarkError, match="infinite too often"):
        loopmark.evaluate(quick, 1, 600, test=lambda run: np.where(energy(run) > 6, np.inf, 0))


def test_a_long_wait_is_announced_once(quick, monkeypatch):
    monkeypatch.setattr("loopmark.simulation.own_test.calibrate._PATIENCE", 0.0)
    with pytest.warns(UserWarning, match=r"will take about.*threshold=") as caught:
        loopmark.evaluate(quick, 1, 20, test=energy, calibration_samples=12_000)
    assert len(caught) == 1
