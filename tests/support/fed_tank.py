"""A tank with a limited valve and a measured feed, and a PI controller for it."""

import numpy as np

from support.plants import small

TANK = {
    "dt": 1,
    "A": [[0.95, 0.05], [0, 0.8]],
    "B": [[0, 0.05], [0.2, 0]],
    "C": [[1, 0]],
    "inputs": ["valve", "feed"],
    "measured_inputs": ["feed"],
    "input_offset": [50, 10],
    "output_offset": 3,
    "input_min": 47,
    "input_max": 53,
}


def tank(**tables):
    return small(TANK, noise={"process": 1e-5, "measurement": 1e-4}, watermark={"covariance": 0.25}, **tables)


def pi_controller():
    integral = 50.0

    def control(sample, y):
        nonlocal integral
        error = 3 + 2.5 * (sample // 400 % 3 - 1) - y[0]
        integral = np.clip(integral + 0.1 * error, 47, 53)
        return integral + 2 * error

    return control
