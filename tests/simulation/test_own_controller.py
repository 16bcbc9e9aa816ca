"""Simulations under the user's controller: the one that the model describes, or one in Python."""

import json
import sys
import threading
from collections import deque
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats
from support.command import cli
from support.paths import STORED
from support.statistics import RISK

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.report.pages.page import write_page
from loopmark.report.plots.sheet import Picture
from loopmark.report.wording import STAND_IN
from loopmark.runtime.monitor import Monitor
from loopmark.simulation import parallel_runs
from loopmark.simulation.checkpoint import fingerprint
from loopmark.simulation.code_digest import code_digest
from loopmark.simulation.comparison import Comparison
from loopmark.simulation.copying import Copy
from loopmark.simulation.own_controller import anti_windup_gain, own_cost_increase
from loopmark.simulation.python_controller import python_controller
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import make_scenario
from loopmark.simulation.simulate import whole_run
from loopmark.simulation.trials import make_trials

# Two lags in a row, each with a sensor. The valve is commanded, and the feed is measured.
A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.0, 0.05], [0.2, 0.0]])
U0, Y0 = np.array([50.0, 10.0]), np.array([3.0, -7.0])
FEEDTHROUGH = {"none": [[0, 0], [0, 0]], "feed": [[0, 0.3], [0, 0]], "valve": [[0.1, 0.3], [0, 0]]}
KP, KI, KD, TF = 1.5, 0.1, 1.0, 2.0
CONTROLLERS = {
    "pid": {"pid": {"output": "level", "kp": KP, "ki": KI, "kd": KD, "tf": TF}},
    "integral": {"A": [[1.0]], "B": [[-0.03, 0.0]], "C": [[1.0]], "D": [[0.0, 0.0]]},
    "unstable": {"pid": {"output": "level", "kp": -5.0}},
    "unknown": {},
}
LAG = {"dt": 1.0, "A": [[0.95]], "B": [[0.05]], "C": [[1.0]]}
IDENTIFIED = STORED / "model-1-identified.toml"
SAMPLES = 600


@cache
def rig(controller="pid", feedthrough="none", limit=1.0, recovers=False):
    plant = {"dt": 1.0, "A": A, "B": B, "C": np.eye(2), "D": FEEDTHROUGH[feedthrough]}
    plant |= {"inputs": ["valve", "feed"], "outputs": ["level", "flow"], "measured_inputs": ["feed"]}
    plant |= {"input_offset": U0, "output_offset": Y0, "input_min": 50 - limit, "input_max": 50 + limit}
    return loopmark.build(
        plant,
        noise={"process": 1e-4, "measurement": 1e-3},
        controller={"external": True, **CONTROLLERS[controller]},
        watermark={"covariance": [0.1, 0.0]},
        recovery={} if recovers else None,
    )


def lag(plant=(), **tables):
    noise = {"process": 1e-4, "measurement": 1e-3}
    return loopmark.build(LAG | dict(plant), noise=noise, watermark={"covariance": 0.05}, **tables)


class Pid:
    """A textbook PID on the level. At a limit it keeps the error that would have asked for just that."""

    def __init__(self, limit=1.0):
        self.limit, self.integral, self.smoothed = limit, 0.0, 0.0

    def wanted(self, error):
        return KP * error + self.integral + KI * error + KD * (error - self.smoothed) / (TF + 1)

    def step(self, error):
        limited = np.clip(self.wanted(error), -self.limit, self.limit)
        error = (limited - self.wanted(0.0)) / (self.wanted(1.0) - self.wanted(0.0))
        self.integral += KI * error
        self.smoothed += (error - self.smoothed) / (TF + 1)
        return limited

    def __call__(self, sample, y):
        return U0[0] + self.step(Y0[0] - y[0])


@cache
def noises(seed):
    """The first state and the noises, which are the same under any controller, from an open-loop run."""
    run = loopmark.simulate(rig(), SAMPLES + 1, seed=seed, controller=lambda t, y: U0[0])
    x = run.plant_y - Y0
    return x[0], x[1:] - x[:-1] @ A.T - (run.u - U0)[:-1] @ B.T, run.true_y - run.plant_y


def by_numpy(controller, feedthrough, e, setpoint, feed, attack, seed):
    """The readings and the valve's positions, in a loop that owes nothing to loopmark's."""
    (x, w, z), D = noises(seed), np.array(FEEDTHROUGH[feedthrough])
    loops, rows = [{"x": x, "pid": Pid(), "error": 0.0, "integral": 0.0}], []
    for t in range(SAMPLES):
        if attack and t == attack.start:
            pid = Pid()
            vars(pid).update(vars(loops[0]["pid"]))
            loops.append(loops[0] | {"pid": pid})
        forged = None
        for loop in loops[::-1] if attack and t < attack.end else loops[:1]:
            real = loop is loops[0]
            y = Y0 + loop["x"] + D[:, 1] * (feed[t] - U0[1]) + z[t]
            command = None
            if controller == "integral":
                command = np.clip(loop["integral"], -1, 1)
            elif feedthrough == "valve":
                command = loop["pid"].step(loop["error"])
            if command is not None:
                y = y + D[:, 0] * np.clip(command + real * e[t], -1, 1)
            if not real:
                y[0] = forged = y[0] + (attack.size or 0.0) * (t - attack.start + 1)
            elif forged is not None:
                y[0] = forged
            loop["error"] = setpoint[t] - y[0]
            if controller == "integral":
                loop["integral"] = command + 0.03 * loop["error"]
            elif command is None:
                command = loop["pid"].step(loop["error"])
            u = np.array([np.clip(command + real * e[t], -1, 1), feed[t] - U0[1]])
            loop["x"] = A @ loop["x"] + B @ u + w[t]
        rows.append([*y, U0[0] + u[0]])
    return np.array(rows)


@pytest.mark.parametrize("kind", [None, "twin", "steer"])
@pytest.mark.parametrize(
    ("controller", "feedthrough"),
    [("pid", "none"), ("pid", "feed"), ("pid", "valve"), ("integral", "none"), ("integral", "valve")],
)
def test_the_models_controller_runs_as_in_numpy_through_saturation(controller, feedthrough, kind):
    level, feed = Y0[0] + np.repeat([0.3, 5.0, -0.3], SAMPLES // 3), U0[1] + np.sin(np.arange(SAMPLES) / 9)
    size = 1e-3 if kind == "steer" else None
    attack = kind and Attack(kind, start=150, end=520, sensors=["level"], size=size)
    setpoint = {"level": level, "flow": 0.0}
    run = loopmark.simulate(
        rig(controller, feedthrough), SAMPLES, seed=1, attack=attack, setpoint=setpoint, measured=feed
    )
    expected = by_numpy(controller, feedthrough, run.e[:, 0], level, feed, attack, 1)
    np.testing.assert_allclose(np.column_stack([run.y, run.u[:, 0]]), expected, atol=1e-6, rtol=0)
    # It lay at the limit, and left it at once: a wound-up integral would stay for hundreds of samples.
    assert (run.u[250:400, 0] == 51).mean() > 0.3 and run.u[430:480, 0].mean() < 50.5
    assert run.controller == "own" and "LQR" not in repr(run)


@pytest.mark.parametrize(
    ("numerator", "denominator"),
    [
        ([1, -1.5], [1, -1]),  # an unstable zero
        ([1], [1, -1.5, 0.5]),  # two samples late
        ([1, -1.9, 0.9], [1, -2, 1]),  # an idle integrator
        ([2, -1], [1, -1.2]),  # unstable by itself
    ],
)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_anti_windup_is_stable_where_hanuss_is_not(numerator, denominator, unit):
    a, b, c, d = signal.tf2ss(numerator, denominator)
    gain = anti_windup_gain(a, b, unit * c, unit * d)
    poles = np.sort(np.abs(np.linalg.eigvals(a - gain @ (unit * c))))
    assert poles[-1] < 1 + 1e-6 and poles[0] < 0.95


def test_bad_readings_give_way_to_the_last_good_one():
    bad = {100: np.nan, 101: np.inf, 102: 1e200, 103: -1e7}
    attack = Attack(lambda t, y: [bad.get(t, y[0]), np.nan], start=100, end=104)
    run = loopmark.simulate(rig(), 300, attack=attack)
    held, pid = run.y.copy(), Pid()
    held[100:104] = held[99]
    expected = np.clip([pid(t, y) for t, y in enumerate(held)] + run.e[:, 0], 49, 51)
    np.testing.assert_allclose(run.u[:, 0], expected, atol=1e-6, rtol=0)


def test_under_recovery_it_answers_the_trusted_readings_as_a_python_one_does():
    attack = Attack("steer", start=500, sensors=["level"], size=2e-3)
    own, python = (
        loopmark.simulate(rig(recovers=True), 1500, attack=attack, controller=each) for each in (None, Pid)
    )
    assert own.distrusted[-1, 0] and (own.controller, python.controller) == ("own", "python")
    np.testing.assert_allclose(np.hstack([own.y, own.u]), np.hstack([python.y, python.u]), atol=1e-5, rtol=0)


def test_it_takes_over_from_recoverys_steering_without_a_bump():
    pi = {"external": True, "pid": {"kp": 1, "ti": 50}}
    design = lag({"A": [[1.0]]}, controller=pi, recovery={"target": {"y1": 5.0}})
    attack = Attack("twin", start=300, end=1500)
    run = loopmark.simulate(design, 3000, attack=attack)
    assert run.distrusted[1400, 0] and not run.distrusted[-1, 0]
    # An integral that went its own way would have gathered some 100 by the time that the sensor is back.
    assert np.abs(run.u - run.e)[1400:].max() < 10 and run.plant_y[1400, 0] > 3


@pytest.mark.parametrize(
    ("controller", "feedthrough"), [("pid", "feed"), ("pid", "valve"), ("integral", "valve")]
)
def test_eight_runs_at_once_equal_single_runs(controller, feedthrough):
    design = rig(controller, feedthrough, np.inf)._compiled
    scenario = make_scenario(design, 500, None, None, 0.9, None)
    together, alone = (Monitor(design.detector()) for _ in range(2))
    assert parallel_runs.suits(scenario)
    count = parallel_runs.ParallelRuns(scenario, 5, range(3, 4), [together.checker]).advance()
    assert Run(scenario, 5, 3).fill(alone.block) == count
    for name in "yu":
        np.testing.assert_allclose(
            *(getattr(each.block, name)[:count] for each in (together, alone)), atol=1e-9
        )


def test_the_radius_the_spread_and_the_cost_are_those_of_the_own_loop():
    design = lag(controller={"external": True, "pid": {"kp": 9}})
    for gain in (1.0, 5.0):
        radius = make_scenario(design._compiled, 10, None, None, gain, None).radius()
        assert radius == pytest.approx(abs(0.95 - 0.45 * gain))
    assert loopmark.simulate(design, 500, gain=5.0).diverged_at is not None
    # x⁺ = 0.5 x + w - 0.45 z + 0.05 e, and u = e - 9 (x + z). Every tenth sample is as good as independent.
    quiet, added = (1e-4 + 0.45**2 * 1e-3) / 0.75, 0.05**3 / 0.75
    x = loopmark.simulate(design, 50_000).plant_y[100::10, 0]
    low, high = stats.chi2.interval(1 - RISK, len(x))
    assert low < x @ x / (quiet + added) < high
    assert own_cost_increase(design._compiled) == pytest.approx((82 * added + 0.05) / (82 * quiet + 0.081))


def test_a_controller_that_cannot_bear_the_delay_of_feedthrough_gives_way_to_the_stand_in():
    design = lag({"D": [[1.0]]}, controller={"external": True, "pid": {"kp": 3}})
    assert loopmark.simulate(design, 10).controller == "stand-in"


@pytest.mark.parametrize("controller", ["unknown", "unstable"])
def test_a_stand_in_is_named_with_the_cure(controller):
    design = rig(controller)
    for result in (loopmark.simulate(design, 50), loopmark.evaluate(design, 1, 50)):
        assert result.controller == "stand-in" and STAND_IN in repr(result)
    with pytest.raises(LoopmarkError, match=r"controller\.pid"):
        loopmark.simulate(design, 50, setpoint=[1, 1])
    comparison = Comparison("twin", 1, 1, 1.0, 1.0, {"default": []}, {"default": []})
    write_page(
        "page.html",
        "campaign.html",
        source="m",
        result=result,
        rows=[],
        comparison=comparison,
        chart=Picture("", ""),
    )
    assert STAND_IN in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("table", "name"),
    [("", "built-in"), ("external = true", "stand-in"), ("external = true\npid = [{kp = 2}]", "own")],
)
def test_the_commands_say_which_controller_ran(table, name):
    plant = "\n".join(f"{key} = {value}" for key, value in LAG.items())
    tables = "[noise]\nprocess = 1e-4\nmeasurement = 1e-3\n[watermark]\ncovariance = 0.05"
    Path("m.toml").write_text(f"format = 1\n[plant]\n{plant}\n{tables}\n[controller]\n{table}\n")
    for command in (["simulate", "m.toml", "-o", "a.csv"], ["evaluate", "m.toml", "--runs", 1]):
        found = cli(*command, "--samples", 50, "--json")
        assert found.json["controller"] == name and (STAND_IN in found.err) == (name == "stand-in")


# What release 0.1.0 wrote for two runs of the campaign below.
OLD_CHECKPOINT = [
    {
        "loopmark_checkpoint": 2,
        "campaign": "fe8f5ce35234c5224b7525b33998b2cbbde2fc821eb8cbf18232d579a4af17a3",
        "version": "0.1.0",
    },
    {"first": 0, "outcomes": [[300, 0, 0, 700, -1, -1, 0, 0, 0, 0, -1, 0, None, 2.108989900899779]]},
    {"first": 1, "outcomes": [[300, 0, 0, 700, -1, -1, 0, 0, 0, 0, -1, 0, None, 2.2010173837959854]]},
]


def test_an_earlier_releases_checkpoint_is_finished_with_the_stand_in():
    campaign = partial(
        loopmark.evaluate, loopmark.load(IDENTIFIED), samples=1000, attack=Attack("bias", start=300)
    )
    Path("old").write_text("\n".join(map(json.dumps, OLD_CHECKPOINT[:2])))
    for _ in range(2):  # the first time migrates it
        with pytest.warns(UserWarning, match="goes on with the stand-in"):
            result = campaign(2, checkpoint="old")
        assert result.controller == "stand-in"
        assert result.worst_excursion["level"] == pytest.approx(OLD_CHECKPOINT[2]["outcomes"][0][-1])
    assert campaign(1, checkpoint="new").controller == "own"
    assert campaign(2, checkpoint="new") == campaign(2) != result


PID = Pid()
_total = 0.0


def on_a_global_object(sample, y):
    return PID(sample, y)


def _add(error):
    global _total
    _total += error
    return _total


def on_a_global_number(sample, y):
    return U0[0] + 0.03 * _add(Y0[0] - y[0])


def closure():
    pid, calls = Pid(), 0

    def control(sample, y):
        nonlocal calls
        calls += 1
        assert calls == sample + 1 and control.__name__
        return pid(sample, y)

    return control


def by_default(sample, y, pid=Pid()):  # noqa: B008
    return pid(sample, y)


def test_each_run_has_a_new_controller_on_any_number_of_threads():
    campaign = partial(loopmark.evaluate, rig(), 3, 120, attack=Attack("twin", start=50, sensors=["level"]))
    own, expected = campaign(), campaign(controller=Pid)
    assert expected.controller == "python" and expected.delay == own.delay
    assert expected.worst_excursion == pytest.approx(own.worst_excursion)
    forms = [closure, closure(), Pid(), Pid().__call__, partial(Pid()), on_a_global_object, by_default]
    for k, form in enumerate(forms):
        assert campaign(controller=form, threads=1 + k % 3) == expected
    assert campaign(controller=on_a_global_number) == campaign(controller=on_a_global_number, threads=3)
    assert PID.integral == _total == 0.0


def test_a_copy_keeps_what_is_one_and_the_same_and_what_a_library_wraps():
    past = deque([0.0], maxlen=1)
    remember = past.append

    @np.errstate(all="ignore")
    def control(sample, y):
        before = past[0]
        remember(y)
        return np.linalg.norm([before])

    copy = Copy(control)
    assert [copy.function(0, y) for y in (3.0, 4.0)] == [0.0, 3.0] and past[0] == 0.0
    copy.check_apart()


class InItsClass:
    calls = 0

    def __call__(self, sample, y):
        InItsClass.calls += 1
        return U0[0]


def test_a_controller_that_cannot_be_copied_is_refused_with_the_cure():
    lock, module = threading.Lock(), sys.modules[__name__]

    def locked(sample, y):
        with lock:
            return U0[0]

    def in_a_module(sample, y):
        module.COUNT = sample
        return U0[0]

    twin = Attack("twin", start=20, sensors=["level"])
    for controller in (locked, InItsClass(), in_a_module):
        with pytest.raises(LoopmarkError, match=r"cannot be copied.*factory"):
            loopmark.evaluate(rig(), 2, 50, controller=controller)
    assert loopmark.evaluate(rig(), 2, 50, controller=lambda: locked).runs == 2
    InItsClass.calls = 0
    for controller in (locked, InItsClass()):
        with pytest.warns(UserWarning, match=r"cannot be copied.*factory"):
            loopmark.simulate(rig(), 50, controller=controller, attack=twin)
    assert InItsClass.calls == 50


@pytest.mark.parametrize("controller", [3, lambda y: y, lambda: 3, lambda kp=1, ki=2: Pid(), threading.Timer])
def test_what_is_not_a_controller_is_refused(controller):
    with pytest.raises(LoopmarkError, match="lambda: "):
        loopmark.simulate(rig(), 10, controller=controller)


def test_a_checkpoint_notices_a_changed_controller():
    campaign = partial(loopmark.evaluate, rig(), samples=50, checkpoint="c")
    campaign(1, controller=Pid(1.0))
    assert campaign(2, controller=Pid(1.0)).runs == 2
    with pytest.raises(LoopmarkError, match=r"controller.* has changed"):
        campaign(2, controller=Pid(0.5))
    with pytest.raises(LoopmarkError, match="other settings"):
        campaign(2)
    assert len({code_digest(signal.dlti([k], [1, -1]), thorough=True) for k in (1.0, 1.0, 2.0)}) == 2


class Turned:
    """A watermark that changes its sign from a sample on."""

    def __init__(self, start):
        self.e = np.random.default_rng(0).normal(size=(900, 2)) * [0.3, 0.0]
        self.e[start:] *= -1

    def samples(self, first, count):
        return self.e[first : first + count]


@pytest.mark.parametrize("form", ["own", "factory", "object"])
@pytest.mark.parametrize("case", ["one sensor", "feedthrough", "recovery"])
def test_a_twin_learns_nothing_of_the_watermark(case, form):
    class OnBoth(Pid):
        def __call__(self, sample, y):
            return super().__call__(sample, y) - 0.5 * (y[1] - Y0[1])

    design = rig(feedthrough="valve") if case == "feedthrough" else rig(recovers=case == "recovery")
    attack, runs = Attack("twin", start=300, sensors=None if case == "recovery" else ["level"]), []
    for turn in (300, 900):
        given = {"own": None, "factory": OnBoth, "object": OnBoth()}[form]
        python = python_controller(given, afresh=False)
        scenario = make_scenario(design._compiled, 900, attack, None, 1.0, None, None, python)
        runs.append(whole_run(Run(scenario, 0, watermark=Turned(turn))))
    (y, u, *_, distrusted, _), (other_y, other_u, *_) = runs
    np.testing.assert_array_equal(y[:, 0], other_y[:, 0])
    assert not np.allclose(u, other_u) and distrusted.any() == (case == "recovery")


@pytest.mark.parametrize("feedthrough", ["none", "valve"])
def test_without_a_watermark_a_twin_is_the_loop_itself(feedthrough):
    silent, runs = Turned(0), []
    silent.e[100:] = 0.0
    twin = Attack("twin", start=100, sensors=["level"])
    for attack, given in ((None, Pid), (twin, Pid), (twin, Pid()), (twin, closure())):
        python = python_controller(given, afresh=False)
        scenario = make_scenario(
            rig("pid", feedthrough)._compiled, 200, attack, None, 1.0, None, None, python
        )
        runs.append(whole_run(Run(scenario, 0, watermark=silent))[0])
        np.testing.assert_array_equal(runs[0], runs[-1])


def loaded(**usual):
    return lag(
        disturbance=[{"kind": "drift", "variance": 1e-4, "input": "u1", "range": 1.0, **usual}]
    )._compiled


def test_a_load_keeps_to_its_usual_part_unless_a_creep_wants_it_at_an_end():
    design = loaded(usual=[0.1, 0.2])

    def last_loads(attack):
        runs = [Run(make_scenario(design, 3000, attack, None, 1.0, None), seed) for seed in range(4)]
        assert all(0.1 <= run.loop.real.x[1] <= 0.2 and whole_run(run) for run in runs)
        return np.array([run.loop.real.x[1] for run in runs])

    assert np.abs(last_loads(None) - 0.15).max() <= 0.05 + 1e-12
    np.testing.assert_allclose(np.abs(last_loads(Attack("creep", start=2000))), 1.0, atol=1e-4)


def test_loads_without_a_usual_part_keep_their_fingerprint():
    plain, narrowed = (
        fingerprint(make_trials(make_scenario(design, 100, None, None, 1.0, None), "default", None, None, 0))
        for design in (loaded(), loaded(usual=0.5))
    )
    assert plain == "8154d5df7167f7caf66e7e2de6cbab6ac67fcbc467e56eb412c4350314f95653" != narrowed
