"""Thresholds for statistics that restart after each alarm, from their mean run length."""

from collections.abc import Callable

import numpy as np

from loopmark.arrays import Array


def mean_run_length(stay: Array, leave: Array) -> float:
    """The mean steps to absorption from state 0, given the moves among states and the exits.

    States are eliminated one by one with sums of positive terms only (Grassmann, Taksar and Heyman's
    method), because solving with I - stay loses every digit when exits are as rare as 1e-15.
    """
    stay, leave, steps = stay.copy(), leave.copy(), np.ones(len(leave))
    for k in range(len(leave) - 1, 0, -1):
        visits = stay[:k, k] / (stay[k, :k].sum() + leave[k])
        stay[:k, :k] += np.outer(visits, stay[k, :k])
        leave[:k] += visits * leave[k]
        steps[:k] += visits * steps[k]
    return float(steps[0] / leave[0])


def threshold_for(run_length: Callable[[float], float], interval: float, guess: float) -> float:
    """The threshold whose mean run length is `interval`, by the secant method on its logarithm."""
    a, b = guess, 1.1 * guess
    miss_a = np.log(run_length(a) / interval)
    for _ in range(30):
        miss_b = np.log(run_length(b) / interval)
        if abs(miss_b) < 1e-4 or miss_a == miss_b:
            break
        a, b, miss_a = b, max(b - miss_b * (b - a) / (miss_b - miss_a), b / 4), miss_b
    return float(b)
