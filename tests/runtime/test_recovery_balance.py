"""Recovery from a sensor that the balance test finds implausible."""

import numpy as np
import pytest
import tank
from support.keys import KEY, NONCE
from support.tanks import ON, ONE, THREE, TWO, changed, identified, protected

from loopmark.report.design import describe


def test_an_identified_model_is_held_without_a_sensor_if_its_range_fits_the_safe_limits():
    plant = identified()._tables["plant"]
    for room, held in ((10, True), (2, False)):
        design = changed(plant=plant | {"safe_min": 60 - room, "safe_max": 60 + room})
        assert describe(design._compiled)["held_without"] == {"temperature": held}


@pytest.mark.parametrize(("rig", "trusted"), [(THREE, []), (TWO, ["spare"])])
def test_recovery_does_without_the_sensor_that_creeps_and_takes_it_back(rig, trusted):
    ramp, seen = tank.ramp(rig, 0.02), {}
    loop = changed(rig, recovery=ON | {"trusted": trusted}).start(KEY, NONCE)

    def look():
        seen[loop.sample] = loop.distrusted, loop.held

    log = tank.run(
        rig, 9000, 1, loop, load=rig.load_steps, forge=lambda k, y: ramp(k, y) if k < 7000 else y, until=look
    )
    assert seen[6999] == (("temperature",), True) and seen[9000] == ((), True)
    assert log["error"][6999] > 4 and abs(log["truth"][4000:6000].mean() - 60) < 0.1


def test_a_lone_sensor_that_is_set_aside_drags_the_plant_no_further():
    design = changed(recovery=ON)
    loop, log = protected(ONE, 15_000, design, forge=tank.ramp(ONE, 0.05))
    assert loop.distrusted == ("temperature",) and loop.held and log["error"][-1] > 30
    assert np.abs(log["truth"] - 60).max() < design.max_error["temperature"]
