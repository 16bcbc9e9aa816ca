"""What a design would do with another size of watermark, and what its own does to the plant's signals."""

from dataclasses import dataclass

import numpy as np

from loopmark import progress
from loopmark.arrays import Array, factor
from loopmark.design.compiled import CompiledDesign

_SCALES = 2.0 ** np.arange(-2, 4)  # of the watermark's RMS
_SHOWN, _SETTLING = 400, 1000  # samples


@dataclass(frozen=True, eq=False)
class Sizing:
    """Each sensor's mean samples until a forgery is caught, [scale, sensor]."""

    scales: Array
    twin: Array
    replay: Array


def sizing(design: CompiledDesign) -> Sizing:
    """The watermark keeps its shape."""
    twin, replay = [], []
    for scale in progress.through("Trying other sizes", _SCALES.tolist()):
        other = design if scale == 1 else design.resized(scale)
        twin.append(list(other.expected_delay.values()))
        replay.append(list(other.replay_delay.values()))
    return Sizing(_SCALES, np.array(twin), np.array(replay))


@dataclass(frozen=True, eq=False)
class Preview:
    """The outputs and then the inputs about the operating point, under the same noise."""

    plain: Array
    marked: Array


def preview(design: CompiledDesign) -> Preview:
    """Of the linear loop, under the controller that the model describes or else its stand-in.

    Lasting disturbances belong to the operating point, as they do in the design's figures. Left to drift,
    they would take the signals anywhere.
    """
    plant, controller, random = design.plant, design.controller(stand_in=True), np.random.default_rng(0)
    (m, q), n, count = plant.D.shape, len(plant.A), _SETTLING + _SHOWN
    own, root, (shift, entry, foretold) = len(controller) - q, factor(plant.noise), design.watermark.system
    direct = controller[own:, own : own + m]
    closing = np.linalg.pinv(np.eye(q) - direct @ plant.D)
    x, state, past, rows = np.zeros((n, 2)), np.zeros((own, 2)), np.zeros(len(shift)), []
    lasting, observes = list(plant.persistent), design.K is not None or not design.effect
    size = design.watermark.mean_power**0.5  # the steady one that has the same power, challenges included
    for _ in range(count):
        noise = (root @ random.standard_normal(root.shape[1]))[:, None]
        fresh = size * design.watermark.root @ random.standard_normal(design.watermark.rank)
        e, past = np.outer(foretold @ past + fresh, [0.0, 1.0]), shift @ past + entry @ fresh
        unfed = plant.C @ x + noise[n:]
        u = closing @ (controller[own:, :own] @ state + direct @ unfed + e)
        y = unfed + plant.D @ u
        x, state = plant.A @ x + plant.B @ u + noise[:n], controller[:own] @ np.vstack([state, y, e])
        if observes:  # what it has not yet estimated of them still moves the loop
            x[lasting], state[lasting] = x[lasting] - state[lasting], 0.0
        else:
            x[lasting] = 0.0
        rows.append(np.vstack([y, u]))
    return Preview(*np.moveaxis(np.array(rows[_SETTLING:]), 2, 0))
