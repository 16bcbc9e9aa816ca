"""Scores that look ahead or cannot be repeated are refused, and honest ones are not."""

import numpy as np
import pytest
from scipy import signal
from support.plants import small

import loopmark
from loopmark import Attack, LoopmarkError


@pytest.fixture(scope="module")
def campaign():
    design = small()
    return lambda test, **options: loopmark.evaluate(design, 2, 600, test=test, threshold=9, **options)


def of_energy(transform):
    return lambda run: transform(run.residuals[:, 0] ** 2)


AHEAD = {
    "centred": of_energy(lambda x: np.convolve(x, np.ones(3), "same")),
    "both ways": of_energy(lambda x: signal.filtfilt([0.1], [1, -0.9], x)),
    "mean": of_energy(lambda x: x / x.mean()),
    "median": of_energy(lambda x: x - np.median(x)),
    "maximum": of_energy(lambda x: x / x.max()),
    "ranks": of_energy(lambda x: x.argsort().argsort()),
    "back-dated windows": of_energy(lambda x: np.repeat(x.reshape(-1, 50).sum(axis=1), 50)),
    "dead zone": of_energy(lambda x: np.convolve(x, np.ones(5), "same") > 500),
    "offset": of_energy(lambda x: 1e7 + np.append(x[1:], 0)),
    "readings": lambda run: np.gradient(run.y[:, 0]),
    "commands": lambda run: run.u[:, 0] / run.u.std(),
    "watermark": lambda run: np.append(run.e[1:, 0], 0) * run.residuals[:, 0],
}
HONEST = {
    "fft": of_energy(lambda x: signal.fftconvolve(x, np.ones(50))[:600]),
    "single": of_energy(lambda x: signal.fftconvolve(x.astype("f"), np.ones(50, "f"))[:600]),
    "filter": of_energy(lambda x: signal.lfilter([0.1], [1, -0.9], x)),
    "windows": of_energy(lambda x: np.repeat([np.nan, *x.reshape(-1, 50).sum(axis=1)[:-1]], 50)),
    "likelihood ratio": of_energy(lambda x: np.exp(np.cumsum(x - 1.2))),
    "seeded": of_energy(lambda x: x + np.random.default_rng(1).random(600)),
}


@pytest.mark.parametrize("name", AHEAD)
def test_looking_ahead_is_refused(campaign, name):
    with pytest.raises(LoopmarkError, match=r"looks ahead.*trailing window"):
        campaign(AHEAD[name])


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_score_passes(campaign, name):
    assert campaign(HONEST[name], attack=Attack("noise", start=300)).runs == 2


def test_a_log_is_checked_too(design, healthy):
    with pytest.raises(LoopmarkError, match="looks ahead"):
        loopmark.detect(design, healthy, test=AHEAD["mean"])


class Smoothed:
    level = 0.0

    def __call__(self, run):
        scores = signal.lfilter([0.1], [1, -0.9], run.residuals[:, 0] ** 2, zi=[self.level])[0]
        self.level = scores[-1]
        return scores


def test_state_between_runs_is_refused_and_a_class_is_the_cure(campaign):
    for test in (Smoothed(), lambda run: np.random.random(600)):
        with pytest.raises(LoopmarkError, match=r"same run again.*pass a class"):
            campaign(test)
    attack = Attack("noise", start=300, size=1)
    found = [campaign(each, attack=attack) for each in (Smoothed, lambda: Smoothed(), HONEST["filter"])]
    assert found[0].delays == found[1].delays == found[2].delays and found[0].test == "Smoothed"
