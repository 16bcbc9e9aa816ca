"""Steering to the safe target: u = v - K x̂, where v moves only as fast as every limit allows.

The safe limits are drawn in by the estimate's uncertainty, and the aim stays within them. So it retreats
from a limit as the uncertainty grows, and ends half-way between two.
"""

import numpy as np

from loopmark.arrays import bit_mask
from loopmark.design.recovery.fallback import Fallback
from loopmark.design.recovery.steering import steering_tables
from loopmark.design.recovery.uncertainty import SIGMAS
from loopmark.native.jit import helper
from loopmark.native.simd import copy, dot
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.angles import short_way
from loopmark.runtime.controller import Controller


class Governor(Struct):
    """Signals are about the operating point: the outputs, and then the inputs."""

    inputs: int  # a mask of those that it steers
    feedback: Floats
    settled: Floats
    aiming: Floats
    rows: int
    signals: Ints
    ahead: Floats
    target: Floats
    turns: Floats
    limits: Floats  # low and high for each signal
    bounds: Floats  # the same, drawn in
    slight: Floats  # a move of each signal that is only round-off
    vector: Floats  # [x̂; v]
    errors: Floats
    move: Floats


def start_governor(fallback: Fallback) -> Governor:
    plant, tables, recovery = fallback.model.plant, steering_tables(fallback), fallback.model.recovery
    assert recovery
    (m, q), offsets = plant.D.shape, np.append(plant.output_offset, plant.input_offset)
    limits = (np.hstack([plant.safe, [plant.input_min, plant.input_max]]) - offsets).T
    ranges = np.nan_to_num(np.abs(limits[m:]), posinf=0.0).max(axis=1)
    return Governor(
        inputs=bit_mask(tables.inputs),
        feedback=tables.feedback,
        settled=tables.settled,
        aiming=tables.aiming,
        rows=len(tables.signals),
        signals=tables.signals,
        ahead=tables.ahead,
        target=recovery.target - plant.output_offset,
        turns=plant.turns,
        limits=limits,
        bounds=limits,
        slight=1e-6 * np.append(np.linalg.norm(fallback.channel.root, axis=1), ranges),
        vector=np.zeros(len(plant.A) + q),
        errors=np.zeros(m),
        move=np.zeros(q),
    )


@helper
def steer(
    g: Governor, c: Controller, x: Floats, y: Floats, uncertainty: Floats, command: Floats, begin: bool
) -> None:
    """Set the controller's override. `y` goes with `x`. `command` is the last one, from which it sets out."""
    n, q, m, vector = c.states, c.inputs, c.outputs, g.vector
    copy(vector, x, n)
    for j in range(q):
        if begin or not g.inputs >> j & 1:
            vector[n + j] = command[j] + dot(g.feedback + j * n, x, n)
    for i in range(m):
        low, high = g.limits[2 * i] + SIGMAS * uncertainty[i], g.limits[2 * i + 1] - SIGMAS * uncertainty[i]
        if low > high:
            low = high = (g.limits[2 * i] + g.limits[2 * i + 1]) / 2
        g.bounds[2 * i], g.bounds[2 * i + 1], g.errors[i] = low, high, 0.0
        target = g.target[i]
        if target == target:
            if g.turns[i]:
                target += short_way(target, g.turns[i], y[i] - c.output_offset[i], g.limits + 2 * i)
            g.errors[i] = min(max(target, low), high) - dot(g.settled + i * (n + q), vector, n + q)
    for j in range(q):
        g.move[j] = dot(g.aiming + j * m, g.errors, m)
    share = 1.0
    for k in range(g.rows):
        row, signal = g.ahead + k * (n + q), g.signals[k]
        slope = dot(row + n, g.move, q)
        if (
            abs(slope) > g.slight[signal]
        ):  # a limit that is passed already stops only a move that goes further
            share = min(
                share, max((g.bounds[2 * signal + (slope > 0)] - dot(row, vector, n + q)) / slope, 0.0)
            )
    for j in range(q):
        vector[n + j] += share * g.move[j]
        c.override[j] = c.input_offset[j] + vector[n + j] - dot(g.feedback + j * n, x, n)
