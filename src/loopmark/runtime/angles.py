"""Angles in a running loop: the readings are unwrapped as they come in, and targets go the short way."""

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.design.gains import setpoint_gain
from loopmark.detection.residuals.block import Block, Scores
from loopmark.model.angles import Angle, unwrap
from loopmark.model.model import Plant
from loopmark.native.jit import inline, kernel
from loopmark.native.simd import dot
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.controller import Controller


class Angles(Struct):
    scratch = ("given",)

    count: int
    sensors: Ints
    angles: list[Angle]
    given: Floats  # each one's latest reading as it came


def start_angles(plant: Plant) -> Angles:
    sensors, offset = np.flatnonzero(plant.turns), plant.output_offset
    return Angles(
        count=len(sensors),
        sensors=sensors,
        angles=[Angle(turn=plant.turns[i], last=offset[i], earlier=offset[i]) for i in sensors],
        given=np.zeros(len(sensors)),
    )


@kernel
def unwrap_block(a: Angles, block: Block, _: Scores, count: int) -> None:
    for k in range(a.count):
        for t in range(count):
            reading = block.y + t * block.outputs + a.sensors[k]
            a.given[k] = reading[0]
            reading[0] = unwrap(a.angles[k], reading[0])


@inline
def short_way(target: float, turn: float, present: float, limits: Floats) -> float:
    """What to add to a target: the whole turns that bring it nearest, of those that keep it within limits."""
    turns = np.rint((present - target) / turn)
    fewest, most = np.ceil((limits[0] - target) / turn), np.floor((limits[1] - target) / turn)
    return turn * (min(max(turns, fewest), most) if fewest <= most else turns)


class Aim(Struct):
    """The built-in controller's set-point. Outputs are about the operating point."""

    turns: Floats
    C: Floats
    gain: Floats  # a row for each output: what a unit of its set-point adds to the commands
    limits: Floats  # low and high for each output
    setpoint: Floats
    staged: Floats


def start_aim(design: CompiledDesign) -> Aim:
    plant, rest = design.plant, np.zeros(len(design.outputs))
    return Aim(
        turns=plant.turns,
        C=plant.C if plant.wraps else (),
        gain=setpoint_gain(plant, design.feedback).T if plant.wraps else (),
        limits=(plant.safe - plant.output_offset).T,
        setpoint=rest,
        staged=rest,
    )


@kernel
def aim_short(aim: Aim, c: Controller, _: Controller, __: int) -> None:
    """Correct the command at every sample, since a set-point may be given before the angle is known."""
    for i in range(c.outputs):
        if aim.turns[i]:
            present = dot(aim.C + i * c.states, c.vector, c.states)
            shift = short_way(aim.setpoint[i], aim.turns[i], present, aim.limits + 2 * i)
            for j in range(c.inputs):
                c.command[j] += aim.gain[i * c.inputs + j] * shift
