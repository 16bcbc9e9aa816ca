"""A logged watermark that is not the model's shaped one."""

import numpy as np
import pytest
from support.keys import KEY, NONCE
from support.plants import LAG, small, vehicle

import loopmark
from loopmark import LoopmarkError


def test_a_log_that_is_not_the_models_shape_or_repeats_proves_nothing(shaped):
    other = loopmark.detect(shaped, loopmark.simulate(vehicle(0.001), 3000))
    assert "does not follow the model's filter" in " ".join(other.notes) and not any(other.verified.values())
    once = loopmark.simulate(shaped, 3000).columns()
    twice = loopmark.detect(shaped, {name: np.tile(each, 2) for name, each in once.items()}, ignore_time=True)
    assert "The watermark repeats itself" in " ".join(twice.notes)


@pytest.mark.parametrize("decimals", [1, 2])
def test_a_watermark_with_too_few_digits_is_refused_and_its_key_still_serves(decimals):
    design = small(
        LAG,
        watermark={"covariance": 0.3, "filter": [1.9, -0.905]},
        noise={"process": 0.1, "measurement": 0.1},
    )
    log = loopmark.simulate(design, 8000, key=KEY, nonce=NONCE).columns()
    rounded = log | {"e_u1": log["e_u1"].round(decimals)}
    with pytest.raises(LoopmarkError, match=r"too few digits.*nearest 0\.002"):
        loopmark.detect(design, rounded)
    assert loopmark.detect(design, rounded, key=KEY, nonce=NONCE).verdict == "verified"
    assert loopmark.detect(design, log | {"e_u1": log["e_u1"].round(3)}).verdict == "verified"
