"""Identifying the controller that ran the logged loop."""

import pytest
import workflow
from process import Rig
from support.plants import small

import loopmark
from loopmark import LoopmarkError


def test_identify_finds_the_controller_through_set_point_steps():
    rig = Rig(0)
    plain = rig.control
    rig.control = lambda y: plain([y[0] - 3 * (rig.sample // 700 % 2)])
    found = loopmark.identify(workflow.excite(rig, 1.0, 5000, 0), rig.inputs, rig.outputs, dt=1)
    assert found._tables["controller"]["pid"] == [{"input": "valve", "output": "level", "kp": 1, "ti": 30}]


def test_a_controller_that_is_incomplete_or_of_the_wrong_sign_is_named():
    plant, gain = {"dt": 1, "A": [[0.9]], "B": [[1]], "C": [[1]]}, {"A": [[0]], "B": [[0]], "C": [[0]]}
    assert not small(plant, controller={"external": True, **gain, "D": [[-0.5]]}).notes
    assert "does not stabilise" in small(plant, controller={"external": True, **gain, "D": [[0.5]]}).notes[0]
    with pytest.raises(LoopmarkError, match="Give all four"):
        small(plant, controller={"external": True, **gain})
