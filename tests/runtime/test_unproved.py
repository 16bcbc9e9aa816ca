"""A scan's unproved spans agree with its proofs, and give reasons that are true."""

from functools import cache

import numpy as np
import pytest
from scipy import signal
from support.logs import as_log
from support.plants import small

import loopmark
from loopmark.report import wording


@cache
def heater():
    return small(
        {"dt": 1, "A": [[0.9]], "B": [[0.1]], "C": [[1]]},
        noise={"process": 1e-3, "measurement": 1e-2},
        controller={"external": True},
        watermark={"covariance": 1.0, "shape": "white"},
    )


def checked(e, manual):
    random, e = np.random.default_rng(5), e * ~manual
    y = signal.lfilter([0, 1], [1, -0.9], 0.1 * e + random.normal(0, 1e-3**0.5, len(e)))
    log = as_log(heater(), *(each[:, None] for each in (y + random.normal(0, 0.1, len(e)), e, e)))
    return loopmark.detect(heater(), log | {"mode": 1.0 * manual}, mapping={"manual": "mode"})


def drawn(samples):
    return np.random.default_rng(0).standard_normal(samples)


def test_a_loop_that_is_mostly_in_manual_keeps_its_proofs():
    t = np.arange(20_000)
    result = checked(drawn(len(t)), (t > 1000) & (t % 103 > 3))
    assert result.verified["y1"] > 500 and "predictable watermark" not in {s.reason for s in result.unproved}


@pytest.mark.parametrize("start", [10_000, 11_700])
def test_the_samples_of_withdrawn_proofs_are_listed(start):
    e, listed = drawn(12_000), np.zeros(12_000, dtype=bool)
    e[start : start + 300] = np.abs(e[start : start + 300])
    result = checked(e, np.zeros(len(e), dtype=bool))
    for span in result.unproved:
        listed[span.start : span.end + 1] = True
    withdrawn = result.verified["y1"] is None
    assert listed[start + 150] and withdrawn == listed.all() == (start == 11_700)


@pytest.mark.parametrize("automatic", [0, 10])
def test_a_long_log_in_manual_is_not_called_short(automatic):
    result = checked(drawn(2000), np.arange(2000) >= automatic)
    spans = [(span.start, span.end, span.reason) for span in result.unproved]
    assert spans == [(0, 9, "too short")] * bool(automatic) + [(automatic, 1999, "manual")]
    assert "too short" not in str(wording.proofs(result))
