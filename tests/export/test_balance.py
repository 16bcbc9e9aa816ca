"""The `implausible` alarm in the exported C and the FMU."""

from pathlib import Path

import numpy as np
import pytest
import tank
from support.alarms import kinds, without_causes
from support.c_build import build, drive
from support.fmu import SECRET, Unit
from support.keys import KEY, NONCE
from support.tanks import ON, ONE, THREE, TWO, changed, comes_and_goes, identified, protected


def spoil(log, rig):
    """Readings that are lost or absurd."""
    for name, first in zip(rig.sensors, (0, 3, 300), strict=False):
        log[name][first::701], log[name][first + 1 :: 701], log[name][first + 40 :: 701] = (
            np.nan,
            np.nan,
            1e30,
        )


@pytest.mark.parametrize(("rig", "recovery"), [(ONE, None), (THREE, None), (THREE, ON)])
def test_the_c_equals_python(rig, recovery):
    design = changed(rig, recovery=recovery)
    modes = np.select([np.arange(7000) // 100 == 33, np.arange(7000) == 6500], [2, 3], 1)
    _, log = protected(
        rig, 7000, forge=comes_and_goes, load=lambda k: 5.0 * (k > 3000) + 9.0 * (k > 6000), seed=1
    )
    spoil(log, rig)
    y = np.column_stack([log[name] for name in rig.sensors])
    loop, commands, masks = (
        design.start(KEY, NONCE),
        np.nan_to_num(log["heater"] - log["e_heater"])[:, None],
        [],
    )
    for row, command, mode in zip(y, commands, modes, strict=True):
        if mode == 3:
            loop.accept()
        loop.step(row, command=command, manual=mode == 2)
        masks.append(len(loop.distrusted))
    build(design)
    assert drive(design, y, command=commands, own=modes)[2] == without_causes(loop.alarms)
    assert {"implausible", "anomaly"} <= {alarm.kind for alarm in loop.alarms} and any(masks) == bool(
        recovery
    )
    assert f"LM_MAX_ERROR {{{design.max_error['temperature']!r}" in Path("c/lm.h").read_text()


def test_single_precision_is_quiet_under_loads_and_catches_a_ramp():
    design = identified(TWO).design
    loop, log = protected(
        TWO, 8000, load=TWO.load_steps, forge=lambda k, y: tank.ramp(TWO, 0.01)(k - 5000, y)
    )
    build(design, precision="float", flags=["-O2"])
    y, commands = (
        np.column_stack([log["temperature"], log["spare"]]),
        (log["heater"] - log["e_heater"])[:, None],
    )
    (first, *_) = drive(design, y, command=commands, own=1)[2]
    assert first.kind == "implausible" and abs(first.start - loop.alarms[0].start) <= 2 and first.start > 7000


def test_the_fmu_has_the_alarm_and_accepts_the_load():
    loop, log = protected(ONE, 900, load=lambda k: 12.0 * (k > 400))
    unit, flags = Unit(loop.design, **SECRET), []
    for sample, (y, u) in enumerate(zip(log["temperature"], log["heater"] - log["e_heater"], strict=True)):
        unit.set({"temperature": y, "command_heater": u, "accept": sample == 800})
        unit.step()
        flags.append(unit.get("implausible", "alarm"))
    on = np.flatnonzero(np.all(flags, axis=1))
    assert (on[0], on[-1]) == (kinds(loop, "implausible")[0].start, 799)
