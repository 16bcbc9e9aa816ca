"""What the user's function may return and do, and what it is told when it is wrong."""

import numpy as np
import polars
import pytest
from support.plants import small

import loopmark
from loopmark import Attack, LoopmarkError


@pytest.fixture(scope="module")
def campaign():
    design, attack = small(), Attack("noise", start=50, size=0.5)
    return lambda test, **options: loopmark.evaluate(
        design, 3, 100, attack=attack, test=test, **({"threshold": 9} | options)
    )


def in_place(run):
    run.residuals **= 2
    run.y[:] = run.u[:] = run.e[:] = np.nan
    return run.residuals


def test_every_form_of_the_same_score_gives_the_same_delays(campaign):
    expected = campaign(lambda run: run.residuals[:, 0] ** 2).delays
    for test in (
        in_place,
        lambda run: (run.residuals[:, 0] ** 2).tolist(),
        lambda run: polars.Series(run.residuals[:, 0] ** 2).rolling_max(3),
        lambda run: np.ma.masked_array(
            run.residuals[:, 0] ** 2 + 99 * (np.arange(100) < 2), np.arange(100) < 2
        ),
        lambda run: np.where(run.residuals**2 > 9, np.inf, -np.inf),
    ):
        assert campaign(test).delays == expected


@pytest.mark.parametrize(
    ("test", "options", "words"),
    [
        (lambda run: None, {}, "returned nothing"),
        (lambda run: run.y.sum(), {}, "one number for a run of 100"),
        (lambda run: np.hstack([run.y, run.u]), {}, r"\(100, 2\).*axis=1"),
        (lambda run: np.diff(run.y[:, 0]), {}, r"\(99,\).*NaN"),
        (lambda run: np.convolve(run.y[:, 0], [1, 1]), {}, "keep the first 100"),
        (lambda run: run.y * 1j, {}, "not real numbers"),
        (lambda run: {"score": run.y}, {}, "a dict"),
        (lambda run: run.y * np.nan, {}, "NaN for all 100"),
        (lambda sample, y: y, {}, "cannot be called with one run"),
        (lambda: 3, {}, "makes no function"),
        (None, {}, "cannot be called"),
        (in_place, {"window": 10}, "no window or alpha"),
        (in_place, {"threshold": np.nan}, "finite number"),
        (in_place, {"calibration_samples": 10**7}, "only one of the two"),
        ("chi2", {}, "sets its own threshold"),
    ],
)
def test_a_mistake_is_named(campaign, test, options, words):
    with pytest.raises(LoopmarkError, match=words):
        campaign(test, **options)


def test_an_exception_says_where_it_happened(campaign):
    def singular(run):
        return np.linalg.inv(0 * run.y[:1])

    with pytest.raises(
        LoopmarkError, match=r"(?s)LinAlgError.*test_function.py, line \d+, in singular"
    ) as caught:
        campaign(singular)
    assert isinstance(caught.value.__cause__, np.linalg.LinAlgError)


def test_a_score_that_turns_to_nan_draws_a_warning(campaign):
    with pytest.warns(UserWarning, match="NaN after it had begun"):
        result = campaign(lambda run: np.where(run.residuals**2 > 9, np.nan, 0))
    assert result.delays == (np.inf,) * 3


def test_a_function_cannot_pass_for_a_built_in_test(campaign):
    def default(run):
        return run.y

    assert (campaign(default).test, campaign(lambda run: run.y).test) == ("custom_default", "custom")
