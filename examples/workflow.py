"""Excite, identify, protect, attack: the steps that the example plants go through.

A rig is a plant with its own controller. It has `inputs`, `outputs`, `dt`, `limits`, and the methods
`measure()`, `control(y)` and `actuate(u)`; `error` is its true tracking error. It may have `manual`.
"""

import contextlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import loopmark

MakeRig = Callable[[int], Any]
FORGED = ("spoofed", "unverified")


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


class Tripped(Exception):
    """A rig's plant has shut itself down."""


@dataclass(frozen=True)
class Outcome:
    healthy: int
    alarms: tuple[loopmark.Alarm, ...]  # before the replay
    delay: int | None  # from the start of the replay until a sensor is called forged
    tripped: bool  # before that
    tracking_error: float  # RMS, before the replay

    def on(self, *kinds: str) -> np.ndarray:
        """For each healthy sample, whether an alarm of these kinds was on."""
        flags = np.zeros(self.healthy, dtype=bool)
        for alarm in self.alarms:
            flags[alarm.start : alarm.end + 1] |= alarm.kind in kinds
        return flags

    @property
    def cause(self) -> str | None:
        return next((alarm.cause for alarm in reversed(self.alarms) if alarm.cause), None)

    def __str__(self) -> str:
        forged, anomaly = self.on(*FORGED), self.on("anomaly").mean()
        last = f", last at {np.flatnonzero(forged)[-1]:,}" if forged.any() else ""
        missed = "tripped the plant" if self.tripped else "was missed"
        replay = f"was caught in {self.delay:,}" if self.delay else missed
        return (
            f"called forged {forged.mean():.1%} of the time{last}; anomaly {anomaly:.1%}; "
            f"changed: {self.cause or 'no'}; a replay {replay}"
        )


def protect_then_attack(
    design: loopmark.Design, rig: Any, healthy: int, attacked: int, seed: int, sensor: int | None = None
) -> Outcome:
    """Run protected, and then feed the controller a recording of the run's own second quarter onwards.

    The recording stands in for one `sensor`, or for all.
    """
    # A fixed key makes the example repeatable. In a real loop, leave the key and the nonce out.
    loop = design.start(key=bytes(32), nonce=seed.to_bytes(12, "little"))
    tape, errors = [], []
    for _ in range(healthy):
        tape.append(rig.measure())
        errors.append(rig.error)
        rig.actuate(loop.step(tape[-1], command=rig.control(tape[-1]), manual=getattr(rig, "manual", False)))
    alarms, delay, tripped = loop.alarms, None, False
    try:
        for count in range(attacked):
            y = tape[(count + healthy // 4) % healthy]
            if sensor is not None:
                y = np.where(np.arange(len(y)) == sensor, y, rig.measure())
            u = loop.step(y, command=rig.control(y))
            if loop.alarm and loop.alarm.kind in FORGED:
                delay = count + 1
                break
            rig.actuate(u)
    except Tripped:
        tripped = True
    return Outcome(healthy, alarms, delay, tripped, float(np.sqrt(np.mean(np.square(errors)))))


def ride_out(
    design: loopmark.Design, rig: Any, healthy: int, attacked: int, seed: int, sensor: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Go on through such a replay, and for as long again after it, unless the plant trips.

    Returns the true error from its start, and whether each sensor was distrusted.
    """
    loop, tape, errors, flags = design.start(key=bytes(32), nonce=seed.to_bytes(12, "little")), [], [], []
    with contextlib.suppress(Tripped):
        for count in range(-healthy, 2 * attacked):
            tape.append(y := np.array(rig.measure()))
            if 0 <= count < attacked:
                forged = slice(None) if sensor is None else sensor
                y[forged] = tape[(count + healthy // 4) % healthy][forged]
            errors.append(rig.error)
            flags.append([name in loop.distrusted for name in rig.outputs])
            rig.actuate(loop.step(y, command=rig.control(loop.trusted(y))))
    return np.array(errors[healthy:]), np.array(flags[healthy:])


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
    kinds = Counter(alarm.kind for outcome in outcomes for alarm in outcome.alarms)
    print(f"Healthy: {runs} runs of {healthy} samples. Alarms: {dict(kinds) or 'none'}.")
    print(f"RMS tracking error: {plain:.3f} {unit} without the watermark, {marked:.3f} {unit} with it.")
    print(f"Replay: {len(delays)} of {runs} caught", end="")
    print(f", after {np.mean(delays):.0f} samples on average and {max(delays)} at most." if delays else ".")
