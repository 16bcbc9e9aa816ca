"""The HTML page of a scan."""

from pathlib import Path

import numpy as np
from support.pages import pictures
from support.plants import small

import loopmark
from loopmark.runtime.trace import Trace


def test_a_report_is_one_page_in_which_names_stay_text():
    name = "<script>alert(1)</script> $\\oops{$"
    design = small({"dt": 1, "A": [[0.5]], "B": [[1]], "C": [[1]], "outputs": [name]})
    loopmark.detect(
        design, loopmark.simulate(design, 900, attack=loopmark.Attack("twin", start=300)), report="r.html"
    )
    page = Path("r.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.index("SPOOFED") < page.index("Signals") < page.index("Statistics") < page.index("<h2>Alarms")
    assert len(drawn := pictures("r.html")) == 6 and name in drawn[0] and f"{name}, measured" in drawn[3]


def test_thinning_a_long_log_keeps_every_peak():
    trace, values = Trace(1), np.zeros((10**6, 1))
    values[[123_457, 876_543], 0] = 5, -3
    for first in range(0, len(values), 2048):
        trace.add(first, values[first : first + 2048])
    assert len(trace.samples) <= 3000 and (trace.high.max(), trace.low.min()) == (5, -3)
    assert 0 <= 123_457 - trace.samples[trace.high.argmax()] < trace.width
