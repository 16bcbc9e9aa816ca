"""The challenge in the exported C and the FMU, against Python."""

from functools import cache

import numpy as np
import pytest
from support.c_build import SANITISE, build
from support.c_challenge import (
    CHALLENGE,
    DRIVER,
    LATE_CHALLENGE,
    MANUAL,
    OWN,
    PEEK,
    RECOVERING,
    FloatLoop,
    both,
)
from support.fmu import SECRET, Unit
from support.keys import KEY, NONCE
from support.plants import LAG, small
from support.recovery import CART, CART_NOISE

import loopmark
from loopmark.detection.challenge.level import LOUD_CAP
from loopmark.runtime.recovery.estimate import start_estimate

AUTO = {"max_unverified": "auto"}
START, END, SAMPLES = 3000, 8000, 10_000


@pytest.fixture(scope="module")
def lag():
    return small(LAG, watermark={"covariance": 0.004, "shape": "white", "boost": 4}, detector=AUTO)


@cache
def white_cart():
    """Two sensors, two actuators, the built-in controller and recovery."""
    return small(
        CART | {"B": [[0.005, 0.02], [0.1, 0.0]]},
        noise=CART_NOISE,
        watermark={"covariance": 0.03, "shape": "white", "boost": 3},
        detector=AUTO,
        recovery={},
    )


def shaped_lag():
    """One sensor, the user's controller, and limits that a loud watermark meets."""
    return small(
        LAG | {"input_min": -1.2, "input_max": 1.2},
        watermark={"covariance": 0.015, "shape": "auto", "bandwidth": 0.05, "boost": 4.5},
        controller={"external": True},
        detector=AUTO,
    )


def script(own):
    does = np.full(SAMPLES, OWN * own)
    does[[0, 1000, 2510]] |= CHALLENGE
    does[START + 1200 : END : 50] |= CHALLENGE  # these use up the reserve as well
    does[1500] |= PEEK | LATE_CHALLENGE
    does[2000] |= CHALLENGE | PEEK
    does[2500:2560] |= MANUAL
    does[START + 40 : START + 50] |= MANUAL
    return does


def replay_with_gaps(t, ys):
    y = ys[t - 2200 if START <= t < END else t].copy()
    if t % 301 < 2 or 1005 <= t < 1020 or (300 <= t < 1000 and t % 3 == 0):
        y[0] = np.nan
    return y


@pytest.mark.parametrize("make", [white_cart, shaped_lag])
def test_double_equals_python(make):
    design = make()
    build(design, DRIVER, flags=[*SANITISE, "-O0"])
    python, c = both(design, script(design.K is None), replay_with_gaps)
    exact = 2 + len(design.outputs)
    np.testing.assert_array_equal(c[:, :exact], python[:, :exact])
    np.testing.assert_allclose(c[:, exact:], python[:, exact:], rtol=1e-7, atol=1e-9)

    status, level, proofs = c[:, 0].astype(int), c[:, 1], c[-1, 2:exact]
    assert level[0] > 1 and level.max() == design._compiled.watermark.boost
    assert (status[START:END] & 1).any() and (proofs > END).all()
    assert (status & RECOVERING).any() == bool(design._compiled.model.recovery)
    spent, cap = np.cumsum(np.append(0, (level > 1) - LOUD_CAP)), design.start()._monitor.rule.level
    debt = np.max(spent - np.minimum.accumulate(spent))
    assert cap.most <= debt <= cap.most + cap.rungs  # all the credit, and then only the way down


def test_python_has_one_bound_for_a_wild_reading_as_the_c_does():
    design = white_cart()
    loop = design.start()
    for other in (start_estimate(design._compiled), loop._controller):
        np.testing.assert_array_equal(other.spread, loop._monitor.block.spread)


def close_lag(loop, samples, seed, replayed=np.inf):
    """Returns the levels, and where an alarm was on."""
    (a,), (b,) = LAG["A"][0], LAG["B"][0]
    x, ys, rows = 0.0, [], []
    for t, (w, z) in enumerate(np.random.default_rng(seed).normal(0, 0.1, (samples, 2)).tolist()):
        ys.append(x + z)
        x = a * x + b * loop.step([ys[t if t < replayed else t - replayed // 2]])[0] + w
        rows.append((loop.level, bool(loop.alarm)))
    return np.array(rows).T


def test_float_keeps_the_mean_power_and_the_delay(lag):
    single = FloatLoop(lag)
    level, alarm = close_lag(single.start(KEY, NONCE), 100_000, 0)
    assert np.mean(level**2) == pytest.approx(lag._compiled.watermark.mean_power, rel=0.05)
    assert not alarm.any()
    delays = []
    for maker in (single, lag):
        runs = [close_lag(maker.start(KEY, bytes([k] * 12)), 1600, k, replayed=1000)[1] for k in range(20)]
        assert all(alarm.any() and not alarm[:1000].any() for alarm in runs)
        delays.append(np.mean([alarm.argmax() - 1000 for alarm in runs]))
    assert delays[0] == pytest.approx(delays[1], rel=0.05)


def test_the_fmu_is_challenged_as_its_input_rises(lag):
    unit = Unit(lag)
    for timing in (2, 1, 2):  # each run ends with the input high, which a reset must forget
        unit.fmu.reset()
        unit.start(timing=timing, **SECRET)
        loop, x, levels = lag.start(KEY, NONCE), 0.0, []
        for t, (w, z) in enumerate(np.random.default_rng(0).normal(0, 0.1, (900, 2))):
            early = unit.get("u1", "e_u1", "level")
            unit.set({"y1": x + z, "challenge": t < 400 or t >= 600})
            unit.step()
            if timing == 1:  # the plant has this sample's command already
                loop.peek()
            if t in (0, 600):
                loop.challenge()
            (u,) = loop.step([x + z])
            shown = early if timing == 1 else unit.get("u1", "e_u1", "level")
            assert shown == pytest.approx([u, *loop.watermark, loop.level], abs=1e-12)
            x = 0.8 * x + 0.5 * u + w
            levels.append(loop.level)
        assert (levels[0] > 1) == (timing == 2) and levels[1] > 1 and levels[601] > 1
        assert min(levels[2:400]) == 1


def test_a_steady_design_has_the_calls_and_none_of_the_code():
    design = small(LAG)
    build(design, DRIVER, flags=["-O0"])
    python, c = both(design, script(False)[:1600], replay_with_gaps)
    np.testing.assert_allclose(c, python, atol=1e-12)
    assert (c[:, 1] == 1).all()
    assert "apply_rule" not in loopmark.export_c(design, "c")[1].read_text()
