"""Excite, identify, protect, attack: the steps that both example plants go through.

A rig is a plant with its own controller. It has `inputs`, `outputs`, `dt`, `limits`, and the methods
`measure()`, `control(y)` and `actuate(u)`; `error` is its true tracking error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import loopmark

MakeRig = Callable[[int], Any]


def excite(rig: Any, size: Any, samples: int, seed: int) -> dict[str, np.ndarray]:
    """Log the loop with white noise of standard deviation `size` added to its commands."""
    noise, rows = np.random.default_rng(seed), []
    for _ in range(samples):
        y = rig.measure()
        e = size * noise.standard_normal(len(rig.inputs))
        u = np.clip(np.clip(rig.control(y), *rig.limits) + e, *rig.limits)
        rig.actuate(u)
        rows.append([*y, *u, *e])
    names = [*rig.outputs, *rig.inputs, *(f"e_{name}" for name in rig.inputs)]
    return dict(zip(names, np.transpose(rows), strict=True))


def identify(make_rig: MakeRig, size: Any, samples: int, seed: int = 0) -> loopmark.Identification:
    rig = make_rig(seed)
    low, high = rig.limits
    return loopmark.identify(
        excite(rig, size, samples, seed), rig.inputs, rig.outputs, dt=rig.dt, input_min=low, input_max=high
    )


@dataclass(frozen=True)
class Outcome:
    false_spoofed: int
    false_anomalies: int
    delay: int | None  # from the start of the replay to `spoofed`
    tracking_error: float  # RMS, before the replay


def protect_then_attack(design: loopmark.Design, rig: Any, healthy: int, attacked: int, seed: int) -> Outcome:
    """Run protected, and then feed the controller a recording of the run's own second quarter onwards."""
    # A fixed key makes the example repeatable. In a real loop, leave the key and the nonce out.
    loop = design.start(key=bytes(32), nonce=seed.to_bytes(12, "little"))
    tape, errors, delay = [], [], None
    for sample in range(healthy + attacked):
        y = rig.measure()
        if sample < healthy:
            tape.append(y)
            errors.append(rig.error)
        else:
            y = tape[(sample - healthy + healthy // 4) % healthy]
        rig.actuate(loop.step(y, command=rig.control(y)))
        if sample >= healthy and loop.alarm and loop.alarm.kind == "spoofed":
            delay = sample - healthy + 1
            break
    early = [alarm.kind for alarm in loop.alarms if alarm.start < healthy]
    return Outcome(
        early.count("spoofed"), early.count("anomaly"), delay, float(np.sqrt(np.mean(np.square(errors))))
    )


def unprotected_error(rig: Any, samples: int) -> float:
    errors = []
    for _ in range(samples):
        y = rig.measure()
        errors.append(rig.error)
        rig.actuate(np.clip(rig.control(y), *rig.limits))
    return float(np.sqrt(np.mean(np.square(errors))))


def tell_story(make_rig: MakeRig, size: Any, excited: int, healthy: int, unit: str, runs: int) -> None:
    found = identify(make_rig, size, excited)
    print(*found.summary(), sep="\n")
    seeds = range(1, runs + 1)
    outcomes = [
        protect_then_attack(found.design, make_rig(seed), healthy, healthy // 2, seed) for seed in seeds
    ]
    delays = [outcome.delay for outcome in outcomes if outcome.delay]
    plain = np.mean([unprotected_error(make_rig(seed), healthy) for seed in seeds])
    marked = np.mean([outcome.tracking_error for outcome in outcomes])
    print(
        f"Healthy: {runs} runs of {healthy} samples, with {sum(o.false_spoofed for o in outcomes)} "
        f"spoofed alarms",
        end="",
    )
    print(f" and {sum(o.false_anomalies for o in outcomes)} anomalies.")
    print(f"RMS tracking error: {plain:.3f} {unit} without the watermark, {marked:.3f} {unit} with it.")
    print(f"Replay: {len(delays)} of {runs} caught", end="")
    print(f", after {np.mean(delays):.0f} samples on average and {max(delays)} at most." if delays else ".")
