"""Mistakes in declaring an output that wraps."""

import re

import pytest
from support.turntable import WRAP, turntable

import loopmark


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"output_wrap": {"headin": 360}}, "Did you mean 'heading'?"),
        ({"output_wrap": {"heading": [360, 0]}}, "the low and the high end"),
        (WRAP | {"safe_min": {"heading": 340}, "safe_max": {"heading": 20}}, "Count through the wrap"),
        (WRAP | {"safe_min": {"heading": 340}, "safe_max": {"heading": 380}}, "move them by a whole turn"),
    ],
)
def test_errors_name_the_cause(plant, message):
    with pytest.raises(loopmark.LoopmarkError, match=re.escape(message)):
        turntable(plant)
