"""The keyed stream, against its specification."""

import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.keys import KEY, NONCE
from support.paths import ROOT
from support.plants import small
from support.specified_stream import THREE, chacha_block, specified_normal
from support.statistics import RISK

from loopmark import LoopmarkError


def test_the_reference_cipher_matches_rfc_8439():
    assert (
        chacha_block(KEY, 1, bytes.fromhex("000000090000004a00000000"))
        .hex()
        .startswith("10f1e7e4d13b5915500fdd1fa32071c4")
    )


@given(st.one_of(st.integers(0, 100), st.integers(2**35 // 3 - 8, 2**35 // 3), st.integers(0, 2**52)))
def test_the_stream_follows_its_specification_from_any_index(start):
    covariance = np.array([[4, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
    normals = [[specified_normal(KEY, NONCE, 3 * n + k) for k in range(3)] for n in range(start, start + 9)]
    found = small(THREE, watermark={"covariance": covariance}).watermark(KEY, NONCE, 9, start)
    np.testing.assert_allclose(found, normals @ np.linalg.cholesky(covariance).T, atol=1e-13)


def test_the_documented_vectors():
    page = (ROOT / "docs" / "watermark-stream.md").read_text()
    rows = re.findall(r"^\| (\d+) \| (-?\d\.\d+) \|$", page, re.M)
    assert len(rows) >= 6 and chacha_block(KEY, 0, NONCE)[:32].hex() in page
    for index, value in rows:
        assert small(watermark={"covariance": 1}).watermark(KEY, NONCE, 1, int(index))[0, 0] == pytest.approx(
            float(value), abs=1e-14
        )


def test_the_stream_is_standard_normal():
    values = small(watermark={"covariance": 1}).watermark(KEY, NONCE, 200_000).ravel()
    assert stats.kstest(values, "norm").pvalue > RISK
    assert abs(values[1:] @ values[:-1]) < 4 * math.sqrt(len(values))


def test_the_live_loop_uses_that_stream_across_refills():
    design = small(THREE, watermark={"covariance": [1, 0, 2]})
    loop = design.start(KEY, NONCE.hex())
    commands = [loop.step([0.0], command=[0, 0, 0]) for _ in range(1200)]
    np.testing.assert_array_equal(commands, design.watermark(KEY, NONCE, 1200))


def test_a_restart_never_repeats_the_watermark():
    design = small()
    assert len({design.start(key).step([0.0])[0] for key in (None, None, KEY, KEY)}) == 4
    with pytest.raises(LoopmarkError, match="would repeat"):
        pickle.dumps(design.start())
