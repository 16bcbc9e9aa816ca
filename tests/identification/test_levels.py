"""Fitting a log whose watermark was loud at times."""

import numpy as np
import pytest
from support.boosted import boosted, columns_of, run_of

import loopmark
from loopmark import LoopmarkError


def test_the_model_has_the_quiet_watermark_and_its_boost():
    run = run_of(boosted())
    found = loopmark.identify(run, ["u1"], ["y1"], order=1)
    watermark, notes = found.design._compiled.watermark, " ".join(found.notes)
    assert watermark.boost == 4 and watermark.filter[0, 0] == pytest.approx(0.9, abs=0.03)
    assert watermark.drive[0, 0] == pytest.approx(0.02 * (1 - 0.9**2), rel=0.1)
    assert f"in {np.mean(run.level > 1):.1%} of the log" in notes
    assert "not Gaussian" not in notes and "spikes" not in notes and not found._rehearsal.alarms


@pytest.mark.parametrize(("level", "said"), [(0.0, "a number from 1 up"), (4.0, "seldom 1")])
def test_a_column_that_cannot_be_the_level_is_refused(level, said):
    log = columns_of(run_of(boosted())) | {"e_level": np.full(5000, level)}
    with pytest.raises(LoopmarkError, match=said):
        loopmark.identify(log, ["u1"], ["y1"])
