"""The prediction-error search, against finite differences and a dense solve."""

from dataclasses import replace

import numpy as np
import pytest

from loopmark.identification import refinement
from loopmark.identification.predictor import Predictor, misfit, stack_signals

SIZE = 37


@pytest.fixture
def slopes():
    """A Jacobian, and the same as a matrix from finite differences."""
    random, count = np.random.default_rng(0), 4000
    signals = stack_signals(random.standard_normal((count, 2)), random.standard_normal((count, 2)))
    F, G, C, H, start = (0.3 * random.standard_normal(shape) for shape in ((3, 3), (3, 5), (2, 3), (2, 5), 3))
    model = Predictor(F, G, C, H, start, np.array([True, False, False, False, True]))
    whiten, weights, states = random.standard_normal((2, 2)), random.random(count), model.states(signals)
    sources, read = np.hstack([states, signals]), np.hstack([states, signals[:, model.free]])

    def errors(step):
        return (model.moved(step).residuals(signals) @ whiten.T * weights[:, None]).ravel()

    dense = np.column_stack([(errors(-step) - errors(step)) / 2e-6 for step in 1e-6 * np.eye(SIZE)])
    return refinement.Jacobian(model, sources, read, whiten, weights), dense


def test_the_slopes_are_those_of_finite_differences(slopes, monkeypatch):
    (jacobian, dense), random = slopes, np.random.default_rng(1)
    step, errors = random.standard_normal(SIZE), random.standard_normal((4000, 2))
    np.testing.assert_allclose(jacobian.times(step).ravel(), dense @ step, atol=1e-6)
    np.testing.assert_allclose(jacobian.back(errors), dense.T @ errors.ravel(), atol=1e-5)
    monkeypatch.setattr(refinement, "_CHUNK", 10_000)
    np.testing.assert_allclose(jacobian.hessian(), dense.T @ dense, atol=1e-4)


def test_a_few_directions_gain_nearly_what_a_dense_solve_does(slopes, monkeypatch):
    (jacobian, dense), random = slopes, np.random.default_rng(2)
    errors = dense @ random.standard_normal(SIZE)
    gradient = dense.T @ errors
    monkeypatch.setattr(refinement, "_CHEAP", 0)
    basis, hessian = refinement.directions(jacobian, gradient)
    np.testing.assert_allclose(hessian, basis @ dense.T @ dense @ basis.T, atol=1e-6)
    left = errors - dense @ (np.linalg.solve(hessian, basis @ gradient) @ basis)
    assert len(basis) < SIZE / 2
    assert left @ left < 0.05 * errors @ errors


@pytest.mark.parametrize("seed", range(4))
def test_the_search_ends_at_the_same_fit_with_and_without_a_hessian(seed, monkeypatch):
    random, count = np.random.default_rng(seed), 3000
    F, G, C = np.diag([0.95, 0.6, -0.4]), random.standard_normal((3, 5)), random.standard_normal((2, 3))
    G[:, 2:] = 0.0
    true = Predictor(F, G, C, np.zeros((2, 5)), np.zeros(3), np.arange(5) == 4)
    signals, valid = stack_signals(*random.standard_normal((2, count, 2))), np.ones(count, bool)
    signals[:, 2:4] += true.states(signals) @ C.T
    rough = replace(true, F=0.9 * F, G=1.3 * G)
    exact = refinement.refine(rough, signals, valid, 25)[1]
    monkeypatch.setattr(refinement, "_CHEAP", 0)
    searched = refinement.refine(rough, signals, valid, 25)[1]
    # BIC charges log(count) = 8 for one parameter.
    assert count * abs(searched - exact) < 8
    assert searched < misfit(true, signals, valid)
