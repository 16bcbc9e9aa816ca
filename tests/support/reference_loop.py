"""A simulation of the loop that owes nothing to loopmark's own."""

import numpy as np
from scipy import signal


def coloured(random, design, samples):
    """A watermark with the design's filter and covariance."""
    denominators = [np.append(1, -row) for row in design.watermark_filter]
    pulses = np.array([signal.lfilter([1], each, np.eye(1, 20_000)[0]) for each in denominators])
    drive = design.watermark_covariance / (pulses @ pulses.T)
    white = random.multivariate_normal(np.zeros(len(drive)), drive, samples)
    return np.column_stack([signal.lfilter([1], *pair) for pair in zip(denominators, white.T, strict=True)])


def reference_run(design, samples, seed, *, truth=None, gain=1.0, forge=None, x=None, noise="normal"):
    """The loop in plain NumPy. `forge` is (start, (y, twin's y) -> y)."""
    model, plant, K, L = design._compiled.plant, (truth or design)._compiled.plant, design.K, design.L
    random, n = np.random.default_rng(seed), len(plant.A)
    values, vectors = np.linalg.eigh(plant.noise)
    shape = (samples, len(values))
    draws = random.standard_normal(shape) if noise == "normal" else random.standard_t(3, shape) / np.sqrt(3)
    noises = draws @ (vectors * np.sqrt(values.clip(0))).T
    e = coloured(random, design, samples)
    x, estimate = np.zeros(n) if x is None else np.array(x, dtype=float), np.zeros(len(L))
    ys, us = np.zeros((samples, len(plant.C))), np.zeros_like(e)
    twin = None
    for t in range(samples):
        u = us[t] = e[t] - K @ estimate
        y = plant.C @ x + plant.D @ (gain * u) + noises[t, n:]
        if forge and t >= forge[0]:
            twin = twin or (x, estimate)
            twin_u = -K @ twin[1]
            twin_y = plant.C @ twin[0] + plant.D @ twin_u + noises[t, n:]
            twin = (
                plant.A @ twin[0] + plant.B @ twin_u + noises[t, :n],
                model.A @ twin[1] + model.B @ twin_u + L @ (twin_y - model.C @ twin[1] - model.D @ twin_u),
            )
            y = forge[1](y, twin_y)
        ys[t] = y
        x = plant.A @ x + plant.B @ (gain * u) + noises[t, :n]
        estimate = model.A @ estimate + model.B @ u + L @ (y - model.C @ estimate - model.D @ u)
    return ys, us, e
