"""Pictures draw signals about the operating point, and changes about zero."""

import numpy as np
import pytest
from matplotlib import pyplot
from support.plants import small

import loopmark
from loopmark.design.preview import preview
from loopmark.report.plots import models
from loopmark.report.plots.sheet import figure

PI = {"external": True, "pid": [{"kp": 2.0, "ti": 20.0}]}
CONTROLLERS = {"own": PI, "built-in": {}, "stand-in": {"external": True}}


def tank(controller, **load):
    plant = {"dt": 1, "A": [[0.95]], "B": [[0.05]], "C": [[1]], "inputs": ["valve"], "outputs": ["level"]}
    return small(
        plant | {"input_offset": 47, "output_offset": 55},
        noise={"process": 4e-4, "measurement": 2.5e-3},
        watermark={"covariance": 1.0, "shape": "white"},
        controller=controller,
        disturbance=[{"kind": "drift", "input": "valve", "variance": 2.0, **load}],
    )


def levels(drawn):
    """The mean of each line, by its panel's title."""
    pyplot.close(drawn)
    return {ax.get_title("left"): [np.mean(line.get_ydata()) for line in ax.lines] for ax in drawn.axes}


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_drifting_load_does_not_take_a_designs_signals_from_the_operating_point(controller, monkeypatch):
    monkeypatch.setattr("loopmark.design.preview._SHOWN", 8000)  # the load swings the level by 1.8 RMS
    design = tank(CONTROLLERS[controller])._compiled
    found = levels(figure(lambda sheet: models.watermarked(sheet, design.plant, preview(design))))
    assert found["valve"] == pytest.approx([47, 47], abs=1)
    assert found["level"] == pytest.approx([55, 55], abs=0.5)
    assert found["the difference in valve"] == pytest.approx([0], abs=1)
    assert found["the difference in level"] == pytest.approx([0], abs=0.5)


@pytest.mark.parametrize("controller", ["own", "built-in"])
def test_with_a_load_the_picture_has_the_swing_that_the_figures_state(controller, monkeypatch):
    monkeypatch.setattr("loopmark.design.preview._SHOWN", 4000)
    design = tank(CONTROLLERS[controller])._compiled
    np.testing.assert_allclose(preview(design).marked.std(axis=0), design.effect.rms, rtol=0.15)


def test_a_simulation_is_drawn_about_the_operating_point():
    found = levels(loopmark.simulate(tank(PI, range=25, usual=1), 1000).plot())
    assert found["valve"] == pytest.approx([47], abs=1.5)
    assert found["level"] == pytest.approx([55, 55], abs=0.5)
