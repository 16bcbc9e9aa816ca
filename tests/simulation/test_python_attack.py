"""Each run of a campaign begins from the attack that the user gave."""

import itertools
import json
import random
import threading
from functools import partial, wraps
from pathlib import Path

import numpy as np
import pytest
from support.cluster import cluster
from support.command import cli

import loopmark
from loopmark import Attack, LoopmarkError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLOPE, RUNS, SAMPLES, START = 0.001, 4, 60, 20


@pytest.fixture
def campaign(design):
    def campaign(function, runs=RUNS, **options):
        return loopmark.evaluate(design, runs, SAMPLES, attack=Attack(function, start=START), **options)

    return campaign


def stateless(sample, y):
    return y + SLOPE * (sample - START + 1)


class Ramp:
    calls = 0

    def __call__(self, sample, y):
        self.calls += 1
        return y + SLOPE * self.calls


def closure():
    counter = itertools.count(1)
    return lambda sample, y: y + SLOPE * next(counter)


_calls = 0


def on_a_global(sample, y):
    global _calls
    _calls += 1
    return y + SLOPE * _calls


def with_a_slope(function):
    return wraps(function)(lambda sample, y: function(sample, y, SLOPE))


@with_a_slope
def decorated(sample, y, slope):
    return y + slope * (sample - START + 1)


@pytest.mark.parametrize("threads", [None, 3])
def test_a_ramp_with_state_gives_the_results_of_one_without(campaign, threads):
    expected, ramp = campaign(stateless), Ramp()
    for form in (ramp, ramp.__call__, partial(ramp), closure(), on_a_global, decorated, Ramp, closure):
        assert campaign(form, threads=threads) == expected
    assert ramp.calls == _calls == 0


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_every_run_draws_the_same_numbers_from_the_attacks_generator(campaign, make):
    generator, twin = make(5), make(5)
    drawn = [twin.random() for _ in range(SAMPLES)]
    found = campaign(lambda sample, y: y + 0.02 * generator.random())
    assert found == campaign(lambda sample, y: y + 0.02 * drawn[sample - START])
    assert generator.random() == drawn[0]


def test_a_cluster_and_a_checkpoint_give_the_same_results(campaign):
    expected, ramp = campaign(stateless), closure()
    with cluster(1) as workers:
        assert campaign(ramp, scheduler=workers.scheduler_address) == expected
    campaign(ramp, 1, checkpoint="c")
    assert campaign(ramp, checkpoint="c") == expected


def test_a_checkpoint_warns_of_another_seed_and_of_runs_that_shared_their_attack(campaign):
    def noisy(seed):
        generator = np.random.default_rng(seed)
        return lambda sample, y: y + generator.random()

    campaign(noisy(1), 1, checkpoint="c")
    campaign(noisy(1), 2, checkpoint="c")
    with pytest.warns(UserWarning, match="another seed"):
        campaign(noisy(2), 2, checkpoint="c")
    header, rest = Path("c").read_text().split("\n", 1)
    earlier = {key: value for key, value in json.loads(header).items() if key != "attack_state"}
    Path("c").write_text(f"{json.dumps(earlier)}\n{rest}")
    with pytest.warns(UserWarning, match="earlier loopmark"):
        assert campaign(noisy(1), 3, checkpoint="c").runs == 3


def test_the_command_resets_a_files_globals_and_takes_a_class(model):
    Path("evil.py").write_text(
        "seen = []\n"
        "def counting(sample, y):\n    seen.append(y)\n    return y + 0.001 * len(seen)\n"
        "def plain(sample, y):\n    return y + 0.001 * (sample - 29)\n"
        "class Counting:\n    n = 0\n"
        "    def __call__(self, sample, y):\n        self.n += 1\n        return y + 0.001 * self.n\n"
    )
    first, *others = (
        cli("evaluate", model, "--runs", 3, "--samples", 60, "--attack", f"evil.py:{name}", "--json").json
        for name in ("plain", "counting", "Counting")
    )
    assert others == [first, first]


GENERATOR = np.random.default_rng(0)


class OnAGlobalGenerator:
    def __call__(self, sample, y):
        return 1e-3 * GENERATOR.random() + y[: self.size]

    size = 3


class OnItsClass:
    counter = itertools.count()

    def __call__(self, sample, y):
        return y + SLOPE * next(self.counter)


def test_state_that_a_copy_would_share_is_named(campaign):
    for attack in (OnAGlobalGenerator(), OnItsClass()):
        with pytest.warns(UserWarning, match=r"keeps in a class.*factory"):
            campaign(attack)
    controller = OnAGlobalGenerator()
    controller.size = 2
    with pytest.raises(LoopmarkError, match=r"its own controller.*factory"):
        campaign(stateless, controller=controller)


def test_other_state_that_cannot_be_reset_draws_one_warning(campaign):
    lock, ramp, generator = threading.Lock(), Ramp(), np.random.default_rng(0)
    for attack, controller, words in (
        (lambda sample, y: lock and y, None, "the runs share it"),
        (lambda: ramp, None, "attack's factory"),
        (stateless, lambda: lambda sample, y: 1e-3 * generator.random(2), "controller's factory"),
        (lambda sample, y: y + np.random.normal(), None, "`numpy.random`"),
        (lambda sample, y: y + random.random(), None, "`random`"),
    ):
        with pytest.warns(UserWarning, match=words) as caught:
            assert campaign(attack, controller=controller).runs == RUNS
        assert len(caught) == 1


def test_simulate_runs_the_very_object_or_calls_the_factory(design):
    ramp = Ramp()
    runs = [loopmark.simulate(design, SAMPLES, attack=Attack(each, start=START)) for each in (ramp, Ramp)]
    assert ramp.calls == SAMPLES - START and np.array_equal(runs[0].y, runs[1].y)
    for wrong in (lambda y: y, lambda: 3):
        with pytest.raises(LoopmarkError, match=r"function of \(sample, y\)"):
            loopmark.simulate(design, SAMPLES, attack=Attack(wrong))
