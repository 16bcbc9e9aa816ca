"""The built-in controller and the watermarking of any command, for the live step and the simulator."""

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.outliers import GOOD, PATIENCE, classify
from loopmark.native.jit import inline
from loopmark.native.simd import (
    LANES,
    by_columns,
    copy,
    fill,
    gather,
    largest,
    load,
    magnitude,
    padded,
    splat,
    store,
)
from loopmark.native.struct import Floats, Ints, Struct


class Controller(Struct):
    states: int
    inputs: int
    outputs: int
    height: int  # of `dynamics`
    feedback_height: int
    output_height: int
    feedback: Floats  # -K, by columns
    prediction: Floats  # [C D]
    dynamics: Floats  # [A B L]
    input_offset: Floats
    output_offset: Floats
    low: Floats
    high: Floats
    spread: Floats
    streak: Ints
    told: int  # whether the observer knows the watermark; the stand-in for an external one does not
    reference: Floats  # the command at x̂ = 0: the operating point, the set-point's share, measured inputs
    command: Floats  # before the watermark
    override: Floats  # recovery's command
    steered: int = 0  # for this mask of inputs
    share: float = 0.0  # with this weight
    vector: Floats  # [x̂; u; r]
    work: Floats


def start_controller(design: CompiledDesign) -> Controller:
    plant = design.plant
    (n, q), m = plant.B.shape, len(plant.C)
    return Controller(
        states=n,
        inputs=q,
        outputs=m,
        height=padded(n),
        feedback_height=padded(q),
        output_height=padded(m),
        feedback=by_columns(-design.feedback),
        prediction=by_columns(np.hstack([plant.C, plant.D])),
        dynamics=by_columns(np.hstack([plant.A, plant.B, design.L])),
        input_offset=plant.input_offset,
        output_offset=plant.output_offset,
        low=plant.input_min,
        high=plant.input_max,
        spread=design.channels[0].spread(design.watermark.loud_covariance),
        streak=np.full(m, PATIENCE),  # a run may begin far from the operating point
        told=design.K is not None,
        reference=plant.input_offset,
        command=np.zeros(q),
        override=np.zeros(q),
        vector=np.zeros(n + q + m),
        work=np.zeros(padded(max(n, m))),
    )


@inline
def regulate(c: Controller) -> None:
    """command = reference - K x̂."""
    for top in range(0, c.inputs, LANES):
        store(
            c.command + top,
            gather(load(c.reference + top), c.feedback + top, c.feedback_height, c.vector, c.states),
        )


@inline
def apply(c: Controller, e: Floats, u: Floats, manual: bool) -> None:
    """Add the watermark. Limiting the command first lets half of it through a saturated actuator."""
    for j in range(c.inputs):
        limited = min(max(c.command[j], c.low[j]), c.high[j])
        if c.share and c.steered >> j & 1 and not manual:
            limited += c.share * (min(max(c.override[j], c.low[j]), c.high[j]) - limited)
        u[j] = min(max(limited + e[j], c.low[j]), c.high[j])
        c.vector[c.states + j] = (u[j] if c.told else limited) - c.input_offset[j]


@inline
def update(c: Controller, y: Floats) -> None:
    """x̂ ← A x̂ + B u + L r, with r = 0 for a sensor that is missing or absurd."""
    n, known, vector, work = c.states, c.states + c.inputs, c.vector, c.work
    for top in range(0, c.outputs, LANES):
        store(work + top, gather(splat(0.0), c.prediction + top, c.output_height, vector, known))
    for i in range(c.outputs):
        residual = y[i] - c.output_offset[i] - work[i]
        vector[known + i] = residual if classify(y[i], residual, c.spread[i], c.streak + i) == GOOD else 0.0
    sane = True
    for top in range(0, n, LANES):
        result = gather(splat(0.0), c.dynamics + top, c.height, vector, known + c.outputs)
        sane &= largest(magnitude(result)) < 1e100
        store(work + top, result)
    copy(vector, work, n)
    if not sane:  # an unstable plant, predicted blind under the user's own commands
        fill(vector, 0.0, n)
