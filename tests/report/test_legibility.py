"""Nothing in a report hides a trace, and no markup shows through."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from support.command import cli
from support.plants import small

import loopmark
from loopmark.detection.alarms import Alarm
from loopmark.report.pages.page import with_code
from loopmark.report.plots import detection
from loopmark.report.plots.sheet import figure
from loopmark.runtime.scan import Detection
from loopmark.runtime.trace import Trace

MODEL = """format = 1
[plant]
dt = 1
A = [[0.5]]
B = [[1]]
C = [[1]]
[noise]
process = 1e-3
measurement = 1e-2
[watermark]
covariance = 0.1
"""


@pytest.mark.parametrize("draw", [detection.signals, detection.statistics])
@pytest.mark.parametrize("limit", [3.0, 1e6])
def test_alarm_bars_lie_above_a_trace_at_its_upper_limit(draw, limit):
    design, trace = small({"dt": 1, "A": [[0.5]], "B": [[1]], "C": [[1]]})._compiled, Trace(5)
    trace.add(0, np.tile(np.minimum(np.linspace(0, 2, 300), 1)[:, None] * limit, 5))
    kinds = ("spoofed", "unverified", "anomaly", "changed")
    alarms = tuple(Alarm(start=100, end=299, kind=kind, sensors=("y1",)) for kind in kinds)
    result = Detection(300, alarms, {}, {}, (), detection.DEFAULT)
    pyplot.close(drawn := figure(lambda sheet: draw(sheet, design, result, trace)))
    for ax in drawn.axes[1:]:
        height = (ax.transData - ax.transAxes).transform((0, limit))[1]
        bars = [each.get_paths()[0].vertices[:, 1].min() for each in ax.collections if each.zorder == 3]
        assert len(bars) == len(kinds) and 0.4 < height < min(bars) - 0.01


def test_backticks_become_code_and_names_stay_text():
    assert with_code("`spoofed` on `<b>` and a`b`") == "<code>spoofed</code> on `&lt;b&gt;` and a`b`"
    Path("m.toml").write_text(MODEL)
    cli("design", "m.toml", "--report", "design.html")
    design = loopmark.load("m.toml")
    loopmark.detect(design, loopmark.simulate(design, 500), report="scan.html")
    for page in map(Path.read_text, map(Path, ("design.html", "scan.html"))):
        assert "`" not in page and "<code>spoofed</code>" in page
