"""The likelihood of a log with holes, against one joint normal law and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import loopmark
from loopmark.identification.predictor import stack_signals
from loopmark.identification.sparse import SparsePredictor

COUNT = 40


def holed(seed, size):
    """Two states, two inputs and three outputs, of which half the readings are there."""
    random = np.random.default_rng(seed)
    F, G, C, start = (0.3 * random.standard_normal(shape) for shape in ((2, 2), (2, 6), (3, 2), 2))
    free, seen = np.array([True, False, False, False, False, True]), random.random((COUNT, 3)) < 0.5
    H, root = 0.1 * random.standard_normal((3, 6)) * free, np.eye(3) + np.tril(0.3 * random.random((3, 3)))
    signals = stack_signals(random.standard_normal((COUNT, 2)), size * random.standard_normal((COUNT, 3)))
    return SparsePredictor(F, G, C, H, start, free, root, seen), signals


@pytest.mark.parametrize("seed", range(5))
def test_the_loss_is_minus_the_log_density_of_the_readings_that_are_there(seed):
    model, signals = holed(seed, 0.5)

    def outputs(noise):
        x, rows = model.start, []
        for row, fresh in zip(signals.copy(), noise.reshape(COUNT, 3), strict=True):
            row[2:5] = model.C @ x + model.H @ row + model.root @ fresh
            x = model.F @ x + model.G @ row
            rows.append(row[2:5])
        return np.array(rows)[model.seen]

    mean = outputs(np.zeros(3 * COUNT))
    effects = np.array([outputs(each) - mean for each in np.eye(3 * COUNT)])
    density = multivariate_normal(mean, effects.T @ effects).logpdf(signals[:, 2:5][model.seen])
    assert model.loss(signals, model.seen)[0] == pytest.approx(-density - len(mean) * np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("seed", range(5))
def test_its_slopes_are_those_of_finite_differences(seed):
    model, signals = holed(seed, 4.0)  # with outliers
    used = model.seen & (np.arange(COUNT) % 7 != 3)[:, None]
    _, of_step, of_root = model.loss(signals, used)

    def slopes(changed, size):
        ends = [
            [changed(sign * step).loss(signals, used)[0] for sign in (-1, 1)] for step in 1e-6 * np.eye(size)
        ]
        return np.diff(ends).ravel() / 2e-6

    np.testing.assert_allclose(of_step, slopes(model.moved, len(of_step)), rtol=1e-5, atol=1e-5)
    expected = slopes(lambda step: replace(model, root=model.root + step.reshape(3, 3)), 9)
    np.testing.assert_allclose(of_root.ravel(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_sensor_among_several_gets_the_right_order_and_response(seed):
    random, count, poles = np.random.default_rng(seed), 4000, np.array([0.95, 0.5])
    B, C, u = (
        random.standard_normal((2, 3)),
        random.standard_normal((3, 2)),
        random.standard_normal((count, 3)),
    )
    drive = u @ B.T + 0.1 * random.standard_normal((count, 2))
    x = np.column_stack(
        [lfilter([0, 1], [1, -pole], each) for pole, each in zip(poles, drive.T, strict=True)]
    )
    y = x @ C.T + 0.1 * random.standard_normal((count, 3))
    y[np.arange(count) % 5 > 0, 0] = np.nan
    names = ["u1", "u2", "u3", "y1", "y2", "y3"]
    found = loopmark.identify(dict(zip(names, [*u.T, *y.T], strict=True)), names[:3], names[3:], drift=False)
    assert found.order == 2
    plant = found.design._compiled.plant
    for lag in range(10):
        # Five standard errors of a regression on the slow sensor's readings, whose noise is under 0.3.
        fitted = plant.C @ np.linalg.matrix_power(plant.A, lag) @ plant.B
        np.testing.assert_allclose(fitted, C * poles**lag @ B, atol=5 * 0.3 / np.sqrt(count / 5))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fit_that_will_be_slow_says_so_first():
    names = [f"y{k}" for k in range(21)]
    log = dict(zip(["u", *names], np.random.default_rng(0).standard_normal((22, 1000)), strict=True))
    log["y7"][1::2] = np.nan
    with pytest.raises(UserWarning, match=r"y7 is missing.*21 outputs.*leave out"):
        loopmark.identify(log, ["u"], names)
