"""Compiling a model into a design."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design import gains
from loopmark.design.actuators import actuator_notes, within_rate_limit
from loopmark.design.budget import Budgeter
from loopmark.design.choice import Chooser
from loopmark.design.compiled import CompiledDesign
from loopmark.design.cost import closed_loop
from loopmark.design.recovery.steering import steering_tables
from loopmark.detection.evidence.echo.shape import direct_echo, ending_echo, loop_echo, shaped_echo
from loopmark.detection.evidence.life.honest_loop import under_own_controller
from loopmark.detection.evidence.life.test import USEFUL
from loopmark.detection.residuals.channel import Channel, joint_channel, sensor_channel
from loopmark.errors import LoopmarkError
from loopmark.model.model import Model, Plant
from loopmark.model.modes import first_lags
from loopmark.threads import one_thread
from loopmark.watermark.shape import Watermark
from loopmark.workers import design_each

UNSTABLE_CONTROLLER = (
    "The controller that the model describes does not stabilise this plant, and is ignored. Check "
    "its signs: a PID acts on set-point - y, but A, B, C and D act on y, so a proportional gain kp "
    "is D = -kp."
)
UNFIT = "This model is not fit to deploy, so its alarms may be false. `loopmark design` says why."
_INAUDIBLE = 1e-12  # of the residual's variance. No detector is built for so faint an echo
_LIKE_PER_CENT = 5
_IDLE_PROTECT = (
    "watermark.protect does nothing here, since the covariance and the shape leave no choice. Write "
    'shape = "auto", or give travel, spread, cost_increase or delay.'
)


def compile_design(model: Model, any_budget: bool = False) -> CompiledDesign:
    """With `any_budget`, one that is too small to be of use is not refused."""
    with one_thread():
        return _compile(model, any_budget)


def _compile(model: Model, any_budget: bool) -> CompiledDesign:
    plant, covariance = model.plant, model.watermark_covariance
    gains.check_modes(plant)
    marked = np.eye(len(plant.inputs))[:, plant.actuators] if covariance is None else factor(covariance)
    lags = first_lags(plant.A, plant.B @ marked, plant.C)
    direct = np.array([row.any() for row in plant.D @ marked])
    reached = [i for i, lag in enumerate(lags) if lag is not None or direct[i]]
    notes = _reach_notes(plant, reached, bool(marked.size))
    notes += [UNFIT] * bool(model.rehearsed and model.rehearsed.to_do)

    notes += [
        f"watermark.{key} = {share:g} allows {share:,.0%} more. For {share:g}%, write {share / 100:g}."
        for key, share in (model.shaping.budget.given.items() if model.shaping.budget else ())
        if share >= _LIKE_PER_CENT
    ]

    K, optimal = gains.feedback_gain(model), gains.kalman_predictor(plant)
    observer = gains.observer(model, optimal)
    if model.external:
        K = gains.stand_in(model, K, observer.L)
    loop = closed_loop(model, K, observer.L)
    if model.own_controller is not None and not under_own_controller(
        plant, model.own_controller, plant.B, plant.D
    ):
        notes.append(UNSTABLE_CONTROLLER)
    n, sensors = len(plant.A), range(len(plant.C) if len(plant.C) > 1 else 0)
    singles = design_each("Designing predictors", partial(sensor_channel, plant), sensors, n)
    channels = [joint_channel(plant, optimal), *filter(None, singles)]
    notes += [
        f"No stable predictor follows {plant.outputs[i]} alone, so it is checked only together with the rest."
        for i in sensors
        if not singles[i]
    ]
    follow = direct_echo if model.external else partial(loop_echo, plant, K, observer.L)
    echoes = design_each("Following the watermark", follow, channels, n)
    echoes = [
        echo * bool(set(channel.sensors) & set(reached))
        for echo, channel in zip(echoes, channels, strict=True)
    ]
    delay = min((lag for lag in lags if lag is not None), default=0)

    def design_for(watermark: Watermark) -> CompiledDesign:
        return CompiledDesign(
            K=None if model.external else K,
            L=observer.L,
            error_covariance=observer.error_covariance,
            residual_covariance=observer.residual_covariance,
            watermark=watermark,
            delay=delay,
            lag=0 if direct.any() else delay + 1,
            notes=(*notes, *actuator_notes(model, watermark)),
            model=model,
            feedback=K,
            closed_loop=loop,
            kalman=optimal,
            channels=tuple(channels),
            echoes=tuple(echoes),
        )

    designs, shaping = cache(design_for), model.shaping
    if covariance is not None and not shaping.automatic:
        notes += [_IDLE_PROTECT] * bool(shaping.protect)
        chooser = Chooser(loop, {})
    else:
        ending = [
            ending_echo(model, K, observer.L, channel, echo)
            for echo, channel in zip(echoes, channels, strict=True)
        ]
        chooser = Chooser(loop, _sensor_echoes(model, reached, channels, ending))
    if covariance is not None:
        watermark = within_rate_limit(plant, chooser.of_covariance(covariance))
    elif model.cost_increase is not None:
        watermark = chooser.of_cost(model.cost_increase)
    elif shaping.budget:
        budgeter = Budgeter(chooser)
        watermark = budgeter.within(shaping.budget)
        if not any_budget and not detects(designs(watermark), chooser.protected):
            raise budgeter.too_small(
                shaping.budget, lambda each: detects(design_for(each), chooser.protected)
            )
    else:
        assert shaping.delay is not None
        watermark = chooser.of_delay(shaping.delay, lambda each: designs(each).slowest(chooser.protected))
    shown = K, observer.L, observer.error_covariance, observer.residual_covariance
    for array in (*shown, watermark.covariance, watermark.filter):
        array.flags.writeable = False
    design = designs(watermark)
    if model.recovery:
        steering_tables(design.fallback)  # a target that no input can reach is refused now
    return design


def detects(design: CompiledDesign, sensors: Sequence[int]) -> bool:
    """Whether any of them has a useful timeout, and is caught sooner than a false alarm may come."""
    echo = shaped_echo(design.echoes[0], design.watermark) @ design.watermark.root
    if np.sum(echo**2) < _INAUDIBLE:
        return False
    delays = list(design.expected_delay.values())
    return any(
        design.life.usual_lag(i) <= USEFUL and delays[i] < design.false_alarm_interval for i in sensors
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


def _sensor_echoes(
    model: Model, reached: Sequence[int], channels: Sequence[Channel], echoes: Sequence[Array]
) -> dict[int, Array]:
    """Each sensor's own. One that is trusted or has no channel counts only by name, or if all are so."""
    plant, protect = model.plant, model.shaping.protect
    if lost := [plant.outputs[i] for i in protect if i not in reached]:
        raise LoopmarkError(
            f"watermark.protect names {', '.join(lost)}, which the watermark cannot reach. Leave that out, "
            "or put the watermark on an input that it responds to."
        )
    own = {
        channel.sensors[0]: echo[:, 0]
        for channel, echo in zip(channels, echoes, strict=True)
        if len(channel.sensors) == 1 and echo.any()
    }
    shared = {
        i: echo
        for i, echo in enumerate(echoes[0].transpose(1, 0, 2))
        if echo.any() and (i in protect or not own)
    }
    heard = dict(sorted((shared | own).items()))
    exposed = [i for i in heard if i in protect or i not in model.trusted]
    return {i: heard[i][:, plant.actuators] for i in exposed or heard}
