"""Loops in manual, live and in a log."""

import numpy as np
import pytest
from process import Rig
from support.keys import KEY, NONCE
from support.logs import as_log
from support.plants import vehicle
from support.process_loop import CHANGES, drive, identified

import loopmark
from loopmark import LoopmarkError


def test_manual_raises_nothing_proves_nothing_and_keeps_the_watermark_in_step():
    design, rig = identified(), Rig(0)
    loop = design.start(KEY, NONCE)
    drive(loop, rig, 2000)
    for t in range(5000):  # long past the limit, with the valve moved far and the sensor taken out
        u = [70.0 if t < 2000 else 50.0]
        assert loop.peek(u, manual=True).tolist() == u
        y = [None] if 500 < t < 1000 else [1e9] if t == 1200 else rig.measure()
        assert loop.step(y, command=u, manual=True).tolist() == u and not loop.watermark.any()
        rig.actuate(u)
    assert 1700 < loop.verified["level"] < 2000 and loop.missing == {"level": 0}
    rows = drive(loop, rig, 2000)
    np.testing.assert_allclose(rows[:, 2:], design.watermark(KEY, NONCE, 2000, start=7000))
    assert not loop.alarms and loop.verified["level"] > 8500
    with pytest.raises(LoopmarkError, match="what the operator applies"):
        vehicle(0.005).start().step([0, 0, 0], manual=True)


def test_spells_in_manual_do_not_wind_the_limit_back():
    design, random = identified(), np.random.default_rng(0)
    loop = design.start(KEY, NONCE)
    for t in range(2 * int(design.max_unverified["level"]) + 400):
        loop.step([random.normal(50, 10)], command=[50.0], manual=t // 100 % 2 == 1)
    assert loop.alarm.kind == "unverified"


def test_a_log_of_a_loop_with_spells_in_manual_raises_nothing_either():
    design = identified()
    rows = drive(design.start(KEY, NONCE), Rig(0, CHANGES["Spells in manual"]), 9000)
    log = as_log(design, *np.split(rows, 3, axis=1)) | {"mode": (rows[:, 2] == 0) * 1.0}
    keyed = {name: column for name, column in log.items() if name != "e_valve"}
    for reason, result in (
        ("watermark off", loopmark.detect(design, log)),
        ("manual", loopmark.detect(design, log, mapping={"manual": "mode"})),
        ("manual", loopmark.detect(design, keyed, mapping={"manual": "mode"}, key=KEY, nonce=NONCE)),
    ):
        assert result.verdict == "inconclusive" and result.verified["level"] > 8500
        assert [(span.start, span.end, span.reason) for span in result.unproved] == [
            (3000, 3999, reason),
            (7000, 7999, reason),
        ]
