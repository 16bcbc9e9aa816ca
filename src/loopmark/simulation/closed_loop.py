"""The state of a simulated loop: the true plant, its controller, and the attacker between them."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.block import CAPACITY
from loopmark.model.model import Plant
from loopmark.native.simd import by_columns, padded
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.controller import Controller, start_controller
from loopmark.simulation.attacks import Attack, Forger, start_forger
from loopmark.simulation.normals import Normals, start_normals
from loopmark.watermark.shape import Shaper, start_shaper


class ControlledPlant(Struct):
    """A plant under a controller."""

    controller: Controller
    x: Floats
    u: Floats
    next: Floats  # [x⁺; y]


class SimulatedLoop(Struct):
    states: int
    inputs: int
    outputs: int
    draws: int  # normal numbers that make one sample's noise
    height: int
    dynamics: Floats  # takes [x; u; normals] to [x⁺; y], by columns
    bias: Floats  # what the operating point adds to that
    real: ControlledPlant
    twin: ControlledPlant
    forger: Forger
    sample: int = 0
    stopped: int = 0
    bound: Floats  # of the true outputs, about the operating point
    diverged_at: int = -1
    truth: Floats  # this block's true measurements
    outputs_alone: Floats  # and the same without the sensors' noise
    guard: int = 0  # the kernel that checks each sample, if the loop recovers or challenges
    guard_state: int = 0
    recovers: int = 0
    level: float = 1.0  # of the coming sample's watermark
    creep: int = 0  # the kernel of the forger who watches the detector, if that is the attack
    creep_state: int = 0
    loads: int
    load_states: Ints
    load_ranges: Floats  # low and high, which the simulated loads never leave
    load_aims: Floats  # to which those ends close in
    watermark_root: Floats
    rank: int
    shaper: Shaper
    noise: Normals  # this block's, one row a sample
    attack_noise: Normals
    watermark_noise: Normals
    scheduled: int = 0  # whether `schedule` has this block's references
    schedule: Floats
    nothing: Floats


def dynamics(plant: Plant, gain: Array) -> Array:
    return np.hstack([np.block([[plant.A, plant.B * gain], [plant.C, plant.D * gain]]), factor(plant.noise)])


def start_simulated_loop(
    design: CompiledDesign,
    plant: Plant,
    gain: Array,
    x: Array,
    bound: Array,
    attack: Attack | None,
    seeds: Sequence[np.random.SeedSequence],
) -> SimulatedLoop:
    (n, q), m = plant.B.shape, len(plant.C)
    matrix, forger, root = dynamics(plant, gain), start_forger(attack, design), design.watermark.root
    bias = np.append(np.zeros(n), plant.output_offset) - matrix[:, n : n + q] @ plant.input_offset
    real, twin = (
        ControlledPlant(controller=start_controller(design), x=x, u=np.zeros(q), next=np.zeros(padded(n + m)))
        for _ in range(2)
    )
    usual = np.reshape([load.usual or (load.low, load.high) for load in plant.loads], (-1, 2))
    return SimulatedLoop(
        states=n,
        inputs=q,
        outputs=m,
        draws=matrix.shape[1] - n - q,
        height=padded(n + m),
        dynamics=by_columns(matrix),
        bias=np.pad(bias, (0, padded(n + m) - n - m)),
        real=real,
        twin=twin,
        forger=forger,
        bound=bound,
        loads=len(plant.loads),
        load_states=plant.load_states,
        load_ranges=usual,
        load_aims=usual,
        truth=np.zeros((CAPACITY, m)),
        outputs_alone=np.zeros((CAPACITY, m)),
        watermark_root=root,
        rank=root.shape[1],
        shaper=start_shaper(design.watermark),
        noise=start_normals([seeds[0]], CAPACITY * (matrix.shape[1] - n - q)),
        attack_noise=start_normals([seeds[1]], CAPACITY * forger.draws),
        watermark_noise=start_normals([seeds[2]], CAPACITY * root.shape[1]),
        schedule=np.zeros((CAPACITY, q)),
        nothing=np.zeros(q),
    )
