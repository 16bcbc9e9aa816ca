"""Compiling a model into a design."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design import gains
from loopmark.design.compiled import CompiledDesign
from loopmark.design.cost import ClosedLoop, closed_loop
from loopmark.design.optimise import best_covariance
from loopmark.detection.life.response import under_own_controller
from loopmark.detection.residuals.channel import joint_channel, sensor_channel
from loopmark.detection.spoofed.echo import direct_echo, is_endless, loop_echo
from loopmark.errors import LoopmarkError
from loopmark.model.model import Model, Plant
from loopmark.model.modes import first_lags
from loopmark.threads import one_thread


def compile_design(model: Model) -> CompiledDesign:
    with one_thread():
        return _compile(model)


def _compile(model: Model) -> CompiledDesign:
    plant, covariance = model.plant, model.watermark_covariance
    gains.check_modes(plant)
    marked = np.eye(len(plant.inputs))[:, plant.actuators] if covariance is None else factor(covariance)
    lags = first_lags(plant.A, plant.B @ marked, plant.C)
    direct = np.array([row.any() for row in plant.D @ marked])
    reached = [i for i, lag in enumerate(lags) if lag is not None or direct[i]]
    notes = _reach_notes(plant, reached, bool(marked.size))

    K, optimal = gains.feedback_gain(model), gains.kalman_predictor(plant)
    observer = gains.observer(model, optimal)
    if model.external:
        K = gains.stand_in(model, K, observer.L)
    loop = closed_loop(model, K, observer.L)
    if model.own_controller is not None and not under_own_controller(
        plant, model.own_controller, plant.B, plant.D
    ):
        notes.append(
            "controller.A, B, C and D do not stabilise this plant, and are ignored. They give the command "
            "itself, so a proportional gain k is D = -k."
        )
    channels = [joint_channel(plant, optimal)]
    for i, name in enumerate(plant.outputs if len(plant.outputs) > 1 else ()):
        if channel := sensor_channel(plant, i):
            channels.append(channel)
        else:
            notes.append(
                f"No stable predictor follows {name} alone, so it is checked only together with the rest."
            )
    echoes = [
        direct_echo(each) if model.external else loop_echo(plant, K, observer.L, each) for each in channels
    ]
    echoes = [
        echo * bool(set(channel.sensors) & set(reached))
        for echo, channel in zip(echoes, channels, strict=True)
    ]
    if covariance is None:
        ending = [
            loop_echo(plant, K, observer.L, channel, reacting=False)
            if is_endless(echo) and not model.external
            else echo
            for echo, channel in zip(echoes, channels, strict=True)
        ]
        covariance = _optimised(
            loop, [echo[:, 0] for echo in ending if echo.shape[1] == 1 and echo.any()], ending[0]
        )
    delay = min((lag for lag in lags if lag is not None), default=0)
    for array in (K, observer.L, observer.error_covariance, observer.residual_covariance, covariance):
        array.flags.writeable = False
    return CompiledDesign(
        K=None if model.external else K,
        L=observer.L,
        error_covariance=observer.error_covariance,
        residual_covariance=observer.residual_covariance,
        watermark_covariance=covariance,
        delay=delay,
        lag=0 if direct.any() else delay + 1,
        notes=tuple(notes),
        model=model,
        feedback=K,
        closed_loop=loop,
        kalman=optimal,
        channels=tuple(channels),
        echoes=tuple(echoes),
    )


def _reach_notes(plant: Plant, reached: Sequence[int], any_watermark: bool) -> list[str]:
    if not any_watermark:
        raise LoopmarkError(
            "watermark.covariance is 0, so the watermark reaches no sensor. Make it positive."
        )
    if not reached:
        raise LoopmarkError(
            f"The watermark reaches no sensor: none of {', '.join(plant.outputs)} responds to a "
            f"watermarked input. "
            "Check plant.B and plant.C, or put the watermark on an input that they do respond to."
        )
    return [
        f"The watermark cannot reach the sensor {name}: forging it alone is never called spoofed."
        for i, name in enumerate(plant.outputs)
        if i not in reached
    ]


def _optimised(loop: ClosedLoop, echoes: Sequence[Array], joint: Array) -> Array:
    model, chosen = loop.model, loop.model.plant.actuators
    assert model.cost_increase is not None
    among, base = np.ix_(chosen, chosen), loop.base_cost()
    price = loop.price()[among]
    if not base > 0 or np.linalg.eigvalsh(price)[0] <= 0:
        raise LoopmarkError(
            "watermark.cost_increase needs a loop with some cost: noise that the controller feels, and a "
            "positive controller.R. Give watermark.covariance instead."
        )
    heard = [echo[:, chosen] for echo in echoes or joint.transpose(1, 0, 2) if echo.any()]
    covariance = np.zeros((len(model.plant.inputs),) * 2)
    covariance[among] = best_covariance(heard, price, model.cost_increase * base)
    return covariance
