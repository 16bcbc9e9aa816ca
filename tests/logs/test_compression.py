"""Values that a historian held, interpolated or dead-banded are never called `spoofed`."""

import numpy as np
import pytest
from support.alarms import kinds
from support.plants import small

import loopmark
from loopmark import Attack, LoopmarkError

ROWS = np.arange(6000)
# A plant and settings that had no part in choosing the thresholds.
LAG = {"dt": 1, "A": [[0.85, 0.1], [0, 0.7]], "B": [[0], [0.6]], "C": [[1, 0]], "output_offset": 20}


@pytest.fixture(scope="module")
def lag():
    return small(LAG, noise={"process": 1e-4, "measurement": 4e-4}, watermark={"covariance": 0.1})


def held(y, every):
    return y[ROWS // every * every]


def interpolated(y, every):
    return np.interp(ROWS, ROWS[::every], y[::every])


def dead_banded(y, band):
    kept = y.copy()
    for t in ROWS[1:]:
        kept[t] = y[t] if abs(y[t] - kept[t - 1]) > band else kept[t - 1]
    return kept


def swinging_door(y, band):
    corners, low, high = [0], -np.inf, np.inf
    for t in ROWS[1:]:
        if not low <= (y[t] - y[corners[-1]]) / (t - corners[-1]) <= high:
            corners.append(t - 1)
            low, high = -np.inf, np.inf
        rise, run = y[t] - y[corners[-1]], t - corners[-1]
        low, high = max(low, (rise - band) / run), min(high, (rise + band) / run)
    return np.interp(ROWS, corners, y[corners])


def stored(design, compress, size, name="y1", digits=5, **settings):
    log = loopmark.simulate(design, len(ROWS), **settings).columns()
    return log | {name: compress(log[name], size).round(digits)}


@pytest.mark.parametrize("compress", [held, interpolated])
@pytest.mark.parametrize("every", [2, 4, 15])
def test_the_real_samples_are_used(lag, compress, every):
    result = loopmark.detect(lag, stored(lag, compress, every))
    assert not result.alarms and f"y1 was {compress.__name__}" in result.notes[0]
    assert result.missing["y1"] == pytest.approx(6000 * (1 - 1 / every), abs=20)


@pytest.mark.parametrize("compress", [held, interpolated])
def test_a_forgery_is_still_caught_on_them(lag, compress):
    result = loopmark.detect(lag, stored(lag, compress, 2, attack=Attack("twin", start=3000)))
    assert 3000 < kinds(result, "spoofed")[0].start < 4000 and result.verified["y1"] < 3000


@pytest.mark.parametrize("compress", [dead_banded, swinging_door])
@pytest.mark.parametrize("band", [0.005, 0.02, 0.05, 0.1, 0.2])
@pytest.mark.parametrize("seed", [1, 2])
def test_compression_by_size_is_never_spoofed(lag, compress, band, seed):
    try:
        result = loopmark.detect(lag, stored(lag, compress, band, seed=seed))
    except LoopmarkError as error:
        assert "cannot be judged" in str(error) and "compression off" in str(error)
    else:
        assert not kinds(result, "spoofed") and (band < 0.05 or "cannot be judged" in result.notes[0])


def test_a_compressed_stretch_is_named_and_the_rest_is_checked(lag):
    log = loopmark.simulate(lag, 6000, attack=Attack("twin", start=5000)).columns()
    log["y1"][1000:3000] = dead_banded(log["y1"], 0.1)[1000:3000]
    result = loopmark.detect(lag, log)
    assert result.alarms[0].start > 5000 and "cannot be judged" in result.notes[0]
    assert any(span.start < 1100 and span.end > 2900 for span in result.unproved)


def test_a_forger_cannot_hide_behind_compression():
    design = small(
        LAG,
        noise={"process": 1e-4, "measurement": 4e-4},
        watermark={"covariance": 0.1},
        detector={"max_unverified": 500},
    )
    log = loopmark.simulate(design, 6000).columns()
    log["y1"][3000:] = dead_banded(log["y1"], 0.1)[:3000]
    assert 3000 < kinds(loopmark.detect(design, log), "unverified")[0].start <= 3500


@pytest.mark.parametrize("compress", [held, interpolated])
def test_a_watermark_that_was_compressed_cannot_be_judged(lag, compress):
    log = stored(lag, compress, 4, "e_u1")
    with pytest.raises(LoopmarkError, match=r"cannot be judged.*e_u1 was"):
        loopmark.detect(lag, log | {"u1": compress(log["u1"], 4)})


@pytest.mark.parametrize("step", [0.01, 0.0244, 0.1])
def test_a_coarse_sensor_and_a_frozen_one_are_left_as_they_are(lag, step):
    coarse = loopmark.detect(lag, stored(lag, lambda y, step: np.round(y / step) * step, step))
    frozen = loopmark.detect(
        lag, loopmark.simulate(lag, 6000, attack=Attack("freeze", start=int(3000 * step)))
    )
    assert coarse.missing == frozen.missing == {"y1": 0} and kinds(frozen, "spoofed")


def test_a_long_table_stored_on_change_is_recognised(lag):
    import pandas as pd

    frame = pd.DataFrame(stored(lag, dead_banded, 0.1)).melt("time", var_name="tag")
    with pytest.raises(LoopmarkError, match="y1 was dead-banded"):
        loopmark.detect(lag, frame[frame["value"].diff() != 0])
