"""A creep that hides one of the plant's own motions, where that grows or never dies away."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.block import Block
from loopmark.model.model import Plant
from loopmark.native.jit import kernel
from loopmark.native.struct import Floats, Struct
from loopmark.simulation.attacks import Forger

_NUDGE = 0.01  # of the noise, which it adds to the motion in each sample


class Hiding(Struct):
    """The offset is the real part of shape · z, where z⁺ = pole · z + a nudge that is in phase with it."""

    pole: Floats  # each is a real and an imaginary part
    shape: Floats
    z: Floats
    sample: int = 0


def start(plant: Plant, pole: complex, sensors: Sequence[int], noise: Array) -> Hiding:
    white = plant.C / noise[:, None]
    unseen = np.vstack([pole * np.eye(len(plant.A)) - plant.A, np.delete(white, list(sensors), axis=0)])
    shape = white @ np.linalg.svd(unseen)[2][-1].conj()
    shape = _NUDGE * noise * shape / shape[np.abs(shape).argmax()]
    return Hiding(pole=[pole.real, pole.imag], shape=np.column_stack([shape.real, shape.imag]), z=[1e-3, 0.0])


@kernel
def lean(s: Hiding, _: Block, forger: Forger, t: int) -> None:
    s.sample += 1
    if s.sample < forger.start:
        return
    z = complex(s.pole[0], s.pole[1]) * complex(s.z[0], s.z[1])
    z *= 1 + 1 / abs(z)
    s.z[0], s.z[1] = z.real, z.imag
    for i in range(forger.outputs):
        forger.size[i] = s.shape[2 * i] * z.real - s.shape[2 * i + 1] * z.imag
