"""The sweep for a predictable watermark, where the watermark has gaps."""

import numpy as np
import pytest
from scipy import signal

from loopmark.watermark.sweep import predictable_stretches


def test_one_small_value_before_a_gap_is_no_evidence():
    z = np.zeros(256)
    z[61:65] = -2.05, -0.3, -0.31, 0.065
    assert predictable_stretches(z) == []


@pytest.mark.parametrize(("on", "off"), [(2, 70), (4, 100), (30, 100), (5, 5)])
@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_short_spells_of_a_sound_watermark_are_left_alone(on, off, gap):
    z = np.random.default_rng(on).standard_normal(200_000)
    assert predictable_stretches(np.where(np.arange(len(z)) % (on + off + 1) < on, z, gap)) == []


@pytest.mark.parametrize("fault", ["dropped", "clipped", "coloured"])
def test_a_fault_is_still_found_among_gaps(fault):
    z, part = np.random.default_rng(0).standard_normal(20_000), slice(10_000, 11_500)
    z[part] = {
        "dropped": np.where(z[part] < 0, np.nan, z[part]),
        "clipped": np.maximum(z[part], 0.1),
        "coloured": signal.lfilter([0.3], [1, -0.95], z[part]),
    }[fault]
    found = predictable_stretches(z * (np.arange(len(z)) % 130 < 30))
    assert found and all(start < part.stop and end >= part.start for start, end in found)
