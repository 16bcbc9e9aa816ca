"""The watermark covariance that best protects the least-protected sensor at a given cost.

It maximises the least information rate over the sensors, ½ ∫ log(1 + g Σ gᴴ), where g is a sensor's echo.
"""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array, symmetric

_FLOOR = 0.02  # of the budget is spread evenly, so that no input is left without a watermark


def best_covariance(echoes: Sequence[Array], price: Array, budget: float) -> Array:
    """Maximise the least information rate, ½ ∫ log(1 + g Σ gᴴ), subject to trace(price Σ) = budget.

    `echoes` has one sensor's echo each, as [lag, input]. The rates are concave in Σ, so a local
    search on a smoothed minimum finds the optimum.
    """
    size = len(price)
    # In this basis the constraint is trace 1.
    basis = np.linalg.inv(np.linalg.cholesky(_cleaned(price))).T * np.sqrt(budget)
    shape = _best_shape([echo @ basis for echo in echoes], size) if size > 1 else np.eye(1)
    # Rounding keeps the result, and with it the keyed watermark, the same from machine to machine.
    shape = np.round(shape, 3)
    lowest = np.linalg.eigvalsh(shape)[0]
    shape += max(_FLOOR / size - lowest, 0.0) * np.eye(size)
    return symmetric(basis @ (shape / np.trace(shape)) @ basis.T)


def _cleaned(price: Array) -> Array:
    """Without the round-off between inputs that are not coupled."""
    spread = np.sqrt(np.diag(price))
    return np.where(np.abs(price) > 1e-12 * np.outer(spread, spread), price, 0.0)


def _best_shape(echoes: Sequence[Array], size: int) -> Array:
    from scipy.optimize import minimize
    from scipy.special import logsumexp

    # Slow plants keep their echo at low frequencies, so the grid is crowded there.
    edges = np.pi * np.linspace(0, 1, 257) ** 3
    weights, frequencies = np.diff(edges) / np.pi, (edges[1:] + edges[:-1]) / 2
    spectra = np.array([np.exp(-1j * np.outer(frequencies, np.arange(len(echo)))) @ echo for echo in echoes])
    floor = _FLOOR / size * np.sum(np.abs(spectra) ** 2, axis=2)

    def objective(flat: Array, sharpness: float) -> tuple[float, Array]:
        length = np.linalg.norm(flat)
        root = flat.reshape(size, size) / length
        heard = spectra @ root
        level = floor + (1 - _FLOOR) * np.sum(np.abs(heard) ** 2, axis=2)
        rates = np.log1p(level) @ weights
        value = logsumexp(-sharpness * np.log(rates)) / sharpness
        pull = np.exp(-sharpness * (np.log(rates) + value)) / rates
        slope = np.einsum(
            "sf,sfi,sfj->ij", pull[:, None] * weights / (1 + level), spectra.conj(), heard, optimize=True
        )
        gradient = -2 * (1 - _FLOOR) * slope.real
        return float(value), (gradient - root * np.sum(gradient * root)).ravel() / length

    flat = np.eye(size).ravel()
    for sharpness in (4.0, 40.0):
        options = {"maxiter": 500, "ftol": 1e-14, "gtol": 1e-9}
        flat = minimize(objective, flat, args=(sharpness,), jac=True, method="L-BFGS-B", options=options).x
    root = flat.reshape(size, size) / np.linalg.norm(flat)
    return (1 - _FLOOR) * root @ root.T + _FLOOR / size * np.eye(size)
