"""The exported C on an emulated Cortex-M4, against the same C on this machine."""

import numpy as np
import pytest
from firmware import run_on_cortex_m4
from support.c_build import build, drive, spoil
from support.keys import KEY, NONCE
from support.plants import vehicle
from support.programs import need
from support.recovery import car

import loopmark
from loopmark import Attack

BITS = {"spoofed": 1, "anomaly": 2, "unverified": 8, "changed": 16}


@pytest.mark.parametrize(("precision", "recovers"), [("double", False), ("float", False), ("float", True)])
def test_the_firmware_gives_the_hosts_commands_and_alarms(precision, recovers):
    need("arm-none-eabi-gcc")
    need("qemu-system-arm")
    design = car() if recovers else vehicle(1e-4, interval=1e6, shape="auto")
    y = loopmark.simulate(design, 1800, attack=Attack("replay", start=1000), key=KEY, nonce=NONCE).y
    if not recovers:
        y[1600:] = [spoil(t, row) for t, row in enumerate(y[1600:])]
    build(design, precision=precision, flags=["-O1"])
    (u, _, alarms), run = drive(design, y), run_on_cortex_m4(design, precision, KEY, NONCE, y)
    # The two have different libm, and the Cortex-M4 fuses multiplications with additions.
    np.testing.assert_allclose(run.u, u, atol=np.abs(u).max() * (1e-11 if precision == "double" else 1e-4))
    onsets = {
        (kind, int(start))
        for kind, bit in BITS.items()
        for start in np.flatnonzero(np.diff(run.status & bit, prepend=0) > 0)
    }
    assert onsets == {(alarm.kind, alarm.start) for alarm in alarms} and "spoofed" in dict(onsets)
    assert bool((run.status & 32).any()) == recovers
    assert 100 < run.stack.max() < 4096 and run.instructions.min() > 1000
