"""The exported C sees through outputs that wrap."""

import pytest
from support.alarms import without_causes
from support.c_build import build, drive
from support.turntable import fold, reference, spinning, twins


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_c_agrees_with_the_twin(precision):
    design, (y, _, _, command) = twins()[0], spinning()
    build(design, precision=precision, flags=[])
    _, _, alarms = drive(design, fold(y), command=command, own=1, proofs=(proofs := []))
    assert alarms == without_causes(reference().alarms)
    assert proofs[-1][:, 0].tolist() == list(reference().verified.values())
