"""The simulator's generator of normal noise."""

import numpy as np
from scipy import stats
from support.statistics import RISK, assert_binomial

from loopmark.simulation import normals


def draw(seed, count, streams=1):
    stream = normals.start_normals(
        [np.random.SeedSequence(seed, spawn_key=(i, 0)) for i in range(streams)], count
    )
    normals.refill(stream, count)
    return stream.values[: count * streams].reshape(count, streams)


def test_the_generator_has_normal_tails():
    stream, limits = normals.start_normals([np.random.SeedSequence(0)], 2**20), np.array([1, 2, 3, 4, 4.5, 5])
    above, below = np.zeros(6, dtype=int), np.zeros(6, dtype=int)
    for _ in range(128):
        normals.refill(stream, 2**20)
        far = stream.values[np.abs(stream.values) > 1]
        above, below = (
            above + (far[:, None] > limits).sum(axis=0),
            below + (far[:, None] < -limits).sum(axis=0),
        )
    for limit, count in zip([*limits, *limits], [*above, *below], strict=True):
        assert_binomial(count, 2**27, stats.norm.sf(limit))
    assert stats.kstest(draw(1, 2**20).ravel(), "norm").pvalue > RISK


def test_its_streams_are_white_and_independent():
    values = draw(0, 2**18, streams=8)
    for series in (values, (values**2 - 1) / np.sqrt(2)):
        spectra = np.fft.rfft(series, axis=0)
        products = [
            np.fft.irfft(spectra[:, i].conj() * spectra[:, j])[i == j :]
            for i in range(8)
            for j in range(i, 8)
        ]
        assert np.abs(np.concatenate(products)).max() / np.sqrt(len(values)) < stats.norm.isf(
            RISK / 4 / 36 / len(values)
        )


def test_its_polynomials_match_the_true_functions():
    stream = normals.start_normals([np.random.SeedSequence(3)], 256)
    words = (stream.counters.ravel() + np.array([[0], [1]]) * stream.steps).view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    normals.refill(stream, 256)
    uniform = (words >> np.uint64(12)) * 2.0**-52
    pairs = stream.values[:128] + 1j * stream.values[128:256]
    expected = np.sqrt(-2 * np.log(uniform[0] + 2.0**-53)) * np.exp(0.5j * np.pi * (uniform[1] - 0.5))
    np.testing.assert_allclose(pairs**4, expected**4, rtol=1e-12)  # the same but for quarter turns
