"""The stream of a shaped watermark follows its specification."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from support.keys import KEY, NONCE
from support.paths import ROOT
from support.plants import LAG, small
from support.specified_stream import THREE, specified_normal


@given(st.one_of(st.integers(0, 300), st.integers(0, 2**52)))
def test_the_stream_follows_its_specification_from_any_index(start):
    covariance, rows = np.array([[4, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]), [[0.7, 0], [1.2, -0.5], [0.5, 0.1]]
    pulses = np.array([signal.lfilter([1], [1, -a, -b], np.eye(1, 300)[0]) for a, b in rows])
    normals = [
        [specified_normal(KEY, NONCE, 3 * n + k) for k in range(3)]
        for n in range(max(start - 120, 0), start + 5)
    ]
    drives = normals @ np.linalg.cholesky(covariance / (pulses @ pulses.T)).T
    wanted = [
        signal.lfilter([1], [1, -a, -b], each)[-5:] for (a, b), each in zip(rows, drives.T, strict=True)
    ]
    found = small(THREE, watermark={"covariance": covariance, "filter": rows}).watermark(KEY, NONCE, 5, start)
    np.testing.assert_allclose(found.T, wanted, atol=1e-12)


def test_the_documented_vectors():
    rows = re.findall(
        r"^\| (\d+) \| (\S+) \| (\S+) \|$", (ROOT / "docs" / "watermark-stream.md").read_text(), re.M
    )
    watermark = {"covariance": [[1, 0.5], [0.5, 4]], "filter": [[0.9, 0], [1.6, -0.7]]}
    design = small(LAG | {"B": [[1, 1]]}, watermark=watermark)
    assert len(rows) >= 4
    for index, *values in rows:
        assert design.watermark(KEY, NONCE, 1, int(index))[0] == pytest.approx(
            np.array(values, float), abs=1e-11
        )
