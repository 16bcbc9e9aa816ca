"""How the level climbs, and the cap on the time that it is up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from loopmark.detection.challenge.level import CALM, URGENT, ladder_of, start_level, take_level
from loopmark.watermark.shape import Watermark

FILTERS = ([], [0.5], [0.99], [1.6, -0.75], [1.96, -0.97], [-0.8])


def watermark(filter, boost):
    return Watermark(np.eye(1), np.array([filter]), boost)


@pytest.mark.parametrize("boost", [1.01, 4, 10])
@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_no_step_of_the_climb_is_steeper_than_the_loud_watermarks_own(filter, boost):
    pulse = lfilter([1], [1, *-np.array(filter)], np.eye(1, 5000)[0])
    alike = pulse[1:] @ pulse[:-1] / (pulse @ pulse)
    ladder = ladder_of(watermark(filter, boost))
    low, high = ladder[:-1], ladder[1:]
    assert ladder[0] == 1 and ladder[-1] == boost and (high > low).all()
    # The levels have three decimals, which can add that much to a step.
    assert (np.sqrt(low**2 + high**2 - 2 * alike * low * high) <= boost * np.sqrt(2 - 2 * alike) + 1e-3).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(CALM, URGENT), st.integers(1, 900)), min_size=1, max_size=12))
def test_no_urges_keep_the_level_up_for_more_than_a_quarter_of_the_time_and_one_store_of_credit(spells):
    shaped = watermark([1.6, -0.75], 4)
    state, ladder = start_level(shaped, 20, 150, 50), ladder_of(shaped)
    levels = np.array([take_level(state, urge) for urge, length in spells for _ in range(length)])
    assert np.abs(np.diff(np.searchsorted(ladder, levels), prepend=0)).max() <= 1
    excess = np.cumsum(np.append(0, (levels > 1) - 0.25))
    assert (excess - np.minimum.accumulate(excess)).max() <= 200 + len(ladder)


def test_lesser_urges_leave_the_reserve_to_an_urgent_one():
    state = start_level(watermark([], 4), 20, 150, 50)
    assert np.mean([take_level(state, URGENT - 1) > 1 for _ in range(20_000)]) == pytest.approx(
        0.25, abs=0.01
    )
    assert all(take_level(state, URGENT) == 4 for _ in range(150))
