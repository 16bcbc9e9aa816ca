"""What a design would do with another size of watermark, and what its own does to the plant's signals."""

from dataclasses import dataclass

import numpy as np

from loopmark import progress
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.design.effect import noise_root, operating_point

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

    It is drawn about the operating point that lasting disturbances set, as the design's figures are. Left to
    drift, they would take the signals anywhere.
    """
    plant, controller, random = design.plant, design.controller(stand_in=True), np.random.default_rng(0)
    (m, q), n, count = plant.D.shape, len(plant.A), _SETTLING + _SHOWN
    own, root, (shift, entry, foretold) = (
        len(controller) - q,
        noise_root(design.model),
        design.watermark.system,
    )
    # Each of these is in terms of [x; the controller's state; e; w; z].
    x, state, e, w, z = np.split(np.eye(2 * n + own + q + m), np.cumsum([n, own, q, n]))
    direct, unfed = controller[own:, own : own + m], plant.C @ x + z
    u = np.linalg.pinv(np.eye(q) - direct @ plant.D) @ (controller[own:, :own] @ state + direct @ unfed + e)
    y = unfed + plant.D @ u
    moved = np.vstack([plant.A @ x + plant.B @ u + w, controller[:own] @ np.vstack([state, y, e])])
    lasting, shown = list(plant.persistent), np.vstack([y, u])
    settled = operating_point(moved[:, : n + own], lasting)
    moved -= (np.eye(n + own)[:, lasting] if settled is None else settled) @ moved[lasting]
    size = design.watermark.mean_power**0.5  # the steady one that has the same power, challenges included
    both, past, rows = np.zeros((n + own, 2)), np.zeros(len(shift)), []
    for _ in range(count):
        noise = np.outer(root @ random.standard_normal(root.shape[1]), [1.0, 1.0])
        fresh = size * design.watermark.root @ random.standard_normal(design.watermark.rank)
        now = np.vstack([both, np.outer(foretold @ past + fresh, [0.0, 1.0]), noise])
        both, past = moved @ now, shift @ past + entry @ fresh
        rows.append(shown @ now)
    return Preview(*np.moveaxis(np.array(rows[_SETTLING:]), 2, 0))
