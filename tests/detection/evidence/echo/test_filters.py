"""The echo test's filters, whose two forms take one sample or a frame."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from loopmark.detection.evidence.echo.filters import FRAME, Wiring, filter_rows, start_taps
from loopmark.detection.residuals.block import STRIDE
from loopmark.native.jit import kernel
from loopmark.native.struct import Floats, Struct

ROWS, SAMPLES = 4, 900


class Signals(Struct):
    rows: Floats
    lines: Floats


@kernel
def run(taps, signals, first, count):
    lines = filter_rows(taps, signals.rows + first, count)
    for line in range(taps.lines):
        for t in range(count):
            signals.lines[line * SAMPLES + first + t] = lines[line * FRAME + t]


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 0.5, 0.95, 1.0]))
def test_every_line_is_its_convolution_however_the_samples_come(seed, singly):
    rng, wiring, expected = np.random.default_rng(seed), Wiring(), np.zeros((7, SAMPLES))
    rows = rng.normal(size=(ROWS, STRIDE))
    tables = [rng.normal(size=(length, 2)) for length in (1, 8, *rng.integers(2, 90, 2))]
    tables = [table * (rng.random(table.shape) < 0.8) for table in tables] + [np.ones((1, 1))]
    tables = [rng.normal(size=(rng.integers(1, 30), 2)).repeat(run, axis=0) for run in (2, 4)] + tables
    wiring.add_line((0, 0, tables[-1]))
    expected[0] = rows[0, :SAMPLES]
    for line in expected[1:]:
        sources = [
            (rng.integers(ROWS - 1), rng.choice([0, 1, 7, 8, 40]), tables[rng.integers(len(tables))])
            for _ in range(rng.integers(4))
        ]
        wiring.add_line(*sources)
        for first_row, age, table in sources:
            for row, weights in enumerate(table.T, start=first_row):
                line += np.convolve(rows[row], np.append(np.zeros(age), weights[::-1]))[:SAMPLES]
    taps, signals, done = start_taps(wiring, ROWS), Signals(rows=rows, lines=np.zeros_like(expected)), 0
    while done < SAMPLES:
        count = min(1 if rng.random() < singly else int(rng.integers(2, FRAME + 1)), SAMPLES - done)
        run(taps, signals, done, count)
        done += count
    np.testing.assert_allclose(signals.lines, expected, atol=1e-12)
