"""Logs of a first-order lag to identify, and the pulse response of a fit."""

import numpy as np


def record(samples=6000, dead_time=0, direct=0.0, feedback=0.0, excitation=None, seed=0):
    """y = 20 + 0.5 z⁻¹ / (1 - 0.8 z⁻¹) (u - 5) + coloured noise, under proportional feedback."""
    random = np.random.default_rng(seed)
    e = 0.5 * random.standard_normal(samples) if excitation is None else excitation
    u, y, x, noise = np.zeros(samples), np.zeros(samples), 0.0, 0.0
    for t in range(samples):
        noise = 0.9 * noise + 0.1 * random.standard_normal()
        u[t] = (e[t] - feedback * (x + noise)) / (1 + feedback * direct)
        y[t] = x + noise + direct * u[t]
        x = 0.8 * x + 0.5 * (u[t - dead_time] if t >= dead_time else 0.0)
    return {"time": 0.5 * np.arange(samples), "u": u + 5, "y": y + 20, "e_u": e}


def pulse_response(found, length):
    plant = found.design._compiled.plant
    return np.array(
        [
            plant.D[0, 0],
            *((plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B)[0, 0] for k in range(length - 1)),
        ]
    )
