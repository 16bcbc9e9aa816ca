"""The step drives actuators: no interrupt, label, mask or fork may make its command wrong."""

import copy
import os
import pickle
import signal
import sys
import warnings
from collections import namedtuple
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support.fed_tank import tank
from support.interrupts import heard, interrupted
from support.keys import KEY, NONCE
from support.plants import small, vehicle

import loopmark
from loopmark import Attack, LoopmarkError

NAMES = ["heading", "lateral", "distance"]


@pytest.fixture(autouse=True)
def _frequent_chores(monkeypatch):
    monkeypatch.setattr("loopmark.runtime.loop._REFILL", 64)
    monkeypatch.setattr("loopmark.runtime.loop._BACKLOG", 1)


CALLS = {
    "array": lambda t: {},
    "command": lambda t: {"command": [0.1 * np.sin(t)]},
    "manual": lambda t: {"command": [0.1], "manual": True},
    "setpoint": lambda t: {"setpoint": [0.1 * np.sin(t)]},
}


@pytest.mark.parametrize("kind", CALLS)
def test_an_interrupt_at_any_instruction_leaves_a_whole_step_or_none(kind, monkeypatch):
    """Each trial is at a sample where the keystream runs out and an alarm has just ended."""
    monkeypatch.setattr("loopmark.runtime.loop._REFILL", 32)  # so that such samples come often
    design = small({"dt": 1, "A": [[0.5]], "B": [[1]], "C": [[1]]})
    probe, loop, twin = (design.start(KEY, NONCE, test="chi2") for _ in range(3))
    period = probe._state.length
    y = np.zeros((period, 1))
    for reading in [0.0] * 20 + [np.inf]:
        probe.step([reading])
    while probe.alarm:
        probe.step([0.0])
    y[period - 1 - (probe.sample - 20)] = np.inf
    told, twin_told, outcomes = heard(loop), heard(twin), set()
    for at in count():
        while loop.sample % period != period - 1:
            assert loop.step(y[loop.sample % period]) == twin.step(y[twin.sample % period])
        t = loop.sample
        assert loop._state.words.used == period and loop._state.chores
        stopped = interrupted(lambda t=t: loop.step(y[-1], **CALLS[kind](t)), at)
        outcomes.add((stopped, loop.sample - t))
        if loop.sample > t:
            twin.step(y[-1], **CALLS[kind](t))
        assert loop.step(y[loop.sample % period]) == twin.step(y[twin.sample % period])
        if not stopped:
            break
    assert outcomes == {(True, 0), (True, 1), (False, 1)}
    assert loop.alarms == twin.alarms and len(loop.alarms) > at and told == twin_told
    assert loop.watermark == design.watermark(KEY, NONCE, 1, loop.sample - 1)[0]


@pytest.mark.parametrize("call", ["peek", "accept", "alarms"])
def test_the_other_calls_bear_an_interrupt_too(call):
    design = tank()
    calls = {
        "peek": lambda loop: loop.peek(command=[51.0], measured=[10.0], manual=True),
        "accept": lambda loop: loop.accept(),
        "alarms": lambda loop: loop.alarms,
    }
    loop, twin = design.start(KEY, NONCE), design.start(KEY, NONCE)
    for at in count():
        for y in [np.inf, *np.random.default_rng(0).normal(3, 0.01, 300)]:
            assert loop.step([y], measured=[10.0]) == twin.step([y], measured=[10.0])
            if loop._state.chores:
                break
        if not interrupted(lambda: calls[call](loop), at):
            break
    assert at > 3 and loop.alarms == twin.alarms != ()


def test_real_signals_never_change_the_watermark(design):
    loop, y, random = design.start(KEY, NONCE), np.zeros(3), np.random.default_rng(0)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(1500):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-4, 1e-3))
                while True:
                    loop.step(y)
            loop.step(y)
            assert (loop.watermark == design.watermark(KEY, NONCE, 1, loop.sample - 1)[0]).all()
    finally:
        signal.signal(signal.SIGALRM, before)


def test_a_refused_command_keeps_the_measured_input_too():
    loop, twin = tank().start(KEY, NONCE), tank().start(KEY, NONCE)
    with pytest.raises(LoopmarkError, match="NaN"):
        loop.step([3.0], command=[np.nan], measured=[99.0])
    for _ in range(3):
        assert loop.step([3.0], measured=[None]) == twin.step([3.0], measured=[None])


def commands(design, y, **more):
    loop = design.start(KEY, NONCE)
    return [loop.step(y, **more).tolist() for _ in range(3)]


def test_labelled_values_are_taken_by_name(design):
    values = {"distance": 2.0, "heading": 0.25, "lateral": -0.5}
    expected = commands(design, [0.25, -0.5, 2.0])
    for y in (
        pd.Series(values),
        pd.Series({"time": 7.0} | values),
        pd.Series(values, dtype="Float64"),
        pd.DataFrame([values]),
        pl.DataFrame([values]),
        pd.DataFrame([values]).to_records(index=False)[0],
        namedtuple("Reading", values)(**values),
        pd.Series([0.25, -0.5, 2.0]),
    ):
        assert commands(design, y) == expected, type(y)
    command = pd.Series({"acceleration": 1.0, "steering": -1.0})
    assert commands(design, [0, 0, 0], command=command) == commands(design, [0, 0, 0], command=[-1, 1])
    with pytest.raises(LoopmarkError, match=r"'lat'.*Did you mean 'lateral'"):
        commands(design, pd.Series({"distance": 2.0, "heading": 0.25, "lat": -0.5}))
    with pytest.warns(UserWarning, match="read by position"):
        assert commands(design, pd.Series([0.25, -0.5, 2.0], index=list("abc"))) == expected


def test_labels_count_in_models_and_simulations_too(design):
    plant = {"dt": 1, "A": np.diag([0.5, 0.6]), "B": np.eye(2), "C": np.eye(2), "outputs": ["a", "b"]}
    built = small(
        plant | {"output_offset": pd.Series({"b": 2, "a": 1})},
        noise={"process": 0, "measurement": pd.DataFrame([[4, 0], [0, 9]], ["b", "a"], ["b", "a"])},
    )
    assert built._compiled.plant.output_offset.tolist() == [1, 2]
    assert np.diag(built.residual_covariance).tolist() == pytest.approx([9, 4])
    named = loopmark.simulate(
        design, 20, controller=lambda t, y: pd.Series({"acceleration": 1, "steering": 0})
    )
    np.testing.assert_array_equal(named.u, loopmark.simulate(design, 20, controller=lambda t, y: [0, 1]).u)


def test_what_is_masked_is_missing(design, healthy):
    masked = np.ma.array([0.25, 1e3, 2.0], mask=[0, 1, 0])
    assert commands(design, masked) == commands(design, [0.25, None, 2.0])
    assert commands(design, pd.Series([0.25, pd.NA, 2.0], NAMES, "Float64")) == commands(design, masked)
    with pytest.raises(LoopmarkError, match="NaN"):
        commands(design, [0, 0, 0], command=masked[:2])
    log = healthy.columns()
    log["lateral"] = np.ma.masked_equal(np.where(np.arange(1500) % 100 == 50, -9999, log["lateral"]), -9999)
    for given, reading in ((log, {}), (np.ma.column_stack(list(log.values())), {"columns": list(log)})):
        result = loopmark.detect(design, given, **reading)
        assert not result.alarms and result.missing["lateral"] == 15


def in_a_fork(work):
    """Its result. A child that hangs is ended by its own alarm clock."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(120)
            Path("result").write_bytes(pickle.dumps(work()))
        finally:
            os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
    return pickle.loads(Path("result").read_bytes())


@pytest.mark.parametrize("shape", ["white", "auto"])
def test_a_forked_loop_has_a_watermark_of_its_own(shape):
    design = vehicle(0.005, interval=1e6, shape=shape)
    loop = design.start(KEY, NONCE)

    def go_on():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            watermarks = [(loop.step([0, 0, 0]), loop.watermark)[1] for _ in range(600)]
        return loop.nonce, np.array(watermarks), [str(each.message) for each in caught]

    go_on()
    (nonce, theirs, said), (_, ours, silence) = in_a_fork(go_on), go_on()
    assert nonce != NONCE and len(said) == 1 and nonce.hex() in said[0] and not silence
    np.testing.assert_allclose(theirs, design.watermark(KEY, nonce, 600, 600), rtol=0, atol=1e-14)
    np.testing.assert_allclose(ours, design.watermark(KEY, NONCE, 600, 600), rtol=0, atol=1e-14)
    with pytest.raises(LoopmarkError, match="repeat its watermark"):
        copy.copy(loop)


def test_logs_are_read_and_written_after_a_fork(design):
    log = loopmark.simulate(design, 12_000, attack=Attack("twin", start=9000))
    frame = pd.DataFrame(log.columns())
    frame.assign(time=pd.Timestamp("2026-03-04") + pd.to_timedelta(frame["time"], "s")).to_csv("a.csv")

    def work():
        log.save("b.csv")
        return [loopmark.detect(design, name).alarms for name in ("a.csv", "b.csv")]

    assert work() == in_a_fork(work) != [(), ()]


def slow_plant(states):
    poles = np.append(1 - 1 / np.array([300, 600, 1200, 2400, 5000]), np.linspace(0.3, 0.9, states - 5))
    plant = {"dt": 1, "A": np.diag(poles), "B": (1 - poles)[:, None], "C": np.ones((1, states))}
    return small(plant, noise={"process": 1e-8, "measurement": 1e-2}, watermark={"covariance": 0.05})


def test_slow_modes_of_a_large_plant_raise_nothing_and_campaigns_start_as_users_do():
    design = slow_plant(30)
    assert not any(
        loopmark.detect(design, loopmark.simulate(design, 20_000, seed=i)).alarms for i in range(6)
    )
    for test in ("default", "wishart"):
        attack = Attack("bias", start=40, size=0.3)
        first = loopmark.detect(design, loopmark.simulate(design, 3000, attack=attack), test=test).alarms
        delay = loopmark.evaluate(design, 1, 3000, attack=attack, test=test).delay.value
        assert delay == (first[0].start - 39 if first else 2960)


def test_residuals_from_an_unknown_start_are_a_plain_kalman_filters():
    from loopmark.runtime.monitor import Monitor

    design = slow_plant(26)
    log, channel = loopmark.simulate(design, 2000), design._compiled.channels[0]
    monitor = Monitor(design._compiled.detector("chi2"))
    monitor.feed(log.y, log.u, log.e)
    # The start is a regression: the steady filter's residual is white, plus a row times the first error.
    A, B, C, D = channel.response()
    x, row, rows, steady = np.zeros(len(A)), C[0], [], []
    for given in np.hstack([log.u, log.y]):
        rows.append(row), steady.append((C @ x + D @ given)[0])
        x, row = A @ x + B @ given, row @ A
    for t in (1200, 1999):
        past = np.vstack([rows[:t], np.eye(len(A)) / 1e7])
        weights = np.linalg.lstsq(past.T, rows[t], rcond=1e-15)[0]
        expected = (steady[t] - weights[:t] @ steady[:t]) / np.sqrt(1 + weights @ weights)
        assert monitor.block.rows[0, t] == pytest.approx(expected, abs=2e-3)


def test_each_command_is_an_array_of_its_own_and_no_reference_is_lost_or_kept(design):
    loop, y = design.start(KEY, NONCE), (0.0, 0.0, 0.0)  # the kernel declines a tuple at first
    first, ordinary = loop.step(list(y)), np.zeros(2)
    kept, nones = first.copy(), sys.getrefcount(None)
    for _ in range(5000):
        loop.step(y)[:] = 7.0
    assert abs(sys.getrefcount(None) - nones) < 1000
    assert sys.getrefcount(first) == sys.getrefcount(ordinary)
    assert (type(first), first.dtype, first.flags) == (np.ndarray, ordinary.dtype, ordinary.flags)
    np.testing.assert_array_equal(first, kept)
