"""An attack that asks for earlier readings and commands."""

import numpy as np
import pytest
from support.plants import small

import loopmark
from loopmark import Attack, LoopmarkError

LAG = {"dt": 1.0, "A": [[0.9]], "B": [[1.0]], "C": [[1.0]]}
PID = {"external": True, "pid": {"kp": 0.2, "ti": 20}}


@pytest.mark.parametrize("feedthrough", [0, 1])
@pytest.mark.parametrize("kind", ["built-in", "own", "python"])
def test_it_sees_the_true_readings_and_the_applied_commands(kind, feedthrough):
    design, seen = small(LAG | {"D": [[0.3 * feedthrough]]}, controller=PID if kind == "own" else {}), {}

    def attack(sample, y, past_u, *, past_y):
        seen[sample] = past_y.copy(), past_u.copy()
        return y + 1

    controller = (lambda sample, y: -0.2 * y) if kind == "python" else None
    run = loopmark.simulate(design, 2052, attack=Attack(attack, start=2046), controller=controller)
    assert run.controller == kind and list(seen) == list(range(2046, 2052))  # across two blocks
    for sample, (y, u) in seen.items():
        assert np.array_equal(y, run.true_y[:sample]) and np.array_equal(u, run.u[: sample + feedthrough])


class Replay:
    def __call__(self, sample, y, past_y):
        return past_y[sample - 100]


def test_a_replay_written_with_it_equals_the_built_in_one():
    design = small(LAG)
    expected = loopmark.evaluate(design, 3, 200, attack=Attack("replay", start=100))
    for form in (Replay, Replay(), lambda: Replay(), lambda sample, y, past_y: past_y[-100]):
        found = loopmark.evaluate(design, 3, 200, attack=Attack(form, start=100))
        assert (found.delays, found.excursion) == (expected.delays, expected.excursion)


def test_only_an_insider_can_forge_the_watermarks_echo():
    design = small(LAG, noise={"process": 0.01, "measurement": 1e-6}, watermark={"covariance": 0.05})
    noise = 0.1 * np.random.default_rng(0).standard_normal(300)

    class Insider:
        state = None

        def __call__(self, sample, y, past_y, past_u):
            self.state = 0.9 * (past_y[-1] if self.state is None else self.state) + past_u[-1] + noise[sample]
            return self.state

    inside, outside = (
        loopmark.evaluate(design, 3, 300, attack=Attack(x, start=100)) for x in (Insider, "twin")
    )
    assert (inside.undetected, outside.undetected) == (3, 0)


def test_other_arguments_stay_the_attacks_own_and_mistakes_are_named():
    def simulate(attack):
        return loopmark.simulate(small(LAG), 20, attack=Attack(attack, start=10))

    assert (simulate(lambda sample, y, past_y=7.0: past_y).y[10:] == 7).all()
    with pytest.raises(LoopmarkError, match="past_y or past_u"):
        simulate(lambda sample, y, history: y)
    with pytest.raises(LoopmarkError, match=r"(?s)At sample 10.*read-only.*test_past.py, line"):
        simulate(lambda sample, y, past_y: past_y.fill(0))
