"""Attacks on the sensors, and the kernel that forges measurements for them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.native.jit import helper
from loopmark.native.simd import copy, dot
from loopmark.native.struct import Floats, Ints, Struct

KINDS = ("paper", "replay", "twin", "bias", "ramp", "scaling", "freeze", "delay", "noise", "steer", "creep")
PAPER, REPLAY, TWIN, BIAS, RAMP, SCALING, FREEZE, DELAY, NOISE, STEER, CREEP = range(len(KINDS))
NEVER = 2**62

# In standard deviations of the sensor's residual; for ramp and steer, each sample. For scaling, a factor.
_DEFAULT_SIZES = {"bias": 3.0, "ramp": 0.02, "noise": 1.0, "steer": 0.02}
# Each optional setting, and the attacks that take it.
SETTINGS = {
    "size": ("bias", "ramp", "noise", "scaling", "steer", "creep"),
    "lag": ("replay", "delay"),
    **dict.fromkeys(("alpha", "initial_state", "process", "measurement"), ("paper",)),
}


@dataclass(frozen=True, eq=False)
class Attack:
    """What an attacker does to `sensors` (default: all) from sample `start` up to, not including, `end`.

    `kind` is one of the names below, or a function `(sample, y) -> y` of the true measurements, or a
    factory of such functions: a class, or a function of no arguments. A function with an argument `past_y`
    also gets the true measurements of all earlier samples, one row each. One with `past_u` gets the commands
    as they were applied, watermark included, which only an insider could see.

        paper    y + α y + C ξ + ζ, with ξ⁺ = (A - B K) ξ + ω. Takes `alpha` (default -0.6),
                 `initial_state` (ξ₀), `process` (Σ_O) and `measurement` (Σ_S); the last three default to 0
        replay   the `lag` samples before the start (default: all of them), over and over
        twin     the outputs of a perfect copy of the loop that lacks only the watermark
        steer    the same plus size · (samples since the start), which both controllers then work against
        bias     y + size              ramp    y + size · (samples since the start)
        scaling  size · y              noise   y + size · N(0, 1)
        freeze   the value at the start        delay   the value `lag` samples ago (default 5)
        creep    y + the largest offset that raises no alarm, which grows by at most `size` in a sample. By
                 default it is on the first sensor that is not trusted, since `max_error` is for one sensor

    >>> attack = loopmark.Attack("twin", start=500, sensors=["lateral"])
    """

    kind: str | Callable[..., Any]
    _: KW_ONLY
    start: int = 0
    end: int | None = None
    sensors: Sequence[str] | None = None
    size: Any = None
    lag: int | None = None
    alpha: float | None = None
    initial_state: Any = None
    process: Any = None
    measurement: Any = None

    def __post_init__(self) -> None:
        if not callable(self.kind) and self.kind not in KINDS:
            raise LoopmarkError(f"There is no attack {self.kind!r}. {suggest(str(self.kind), KINDS)}")
        for name, least in (("start", 0), ("end", self.start + 1), ("lag", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(
                    self, name, matrices.whole_number(f"The attack's {name}", getattr(self, name), least)
                )
        for name, kinds in SETTINGS.items():
            if self.name not in kinds and getattr(self, name) is not None:
                raise LoopmarkError(f"The {self.name} attack takes no {name}. Leave it out.")
        if self.kind == "creep" and self.size is not None:
            size = matrices.numbers("The attack's size", self.size)
            if size.ndim or not size:
                raise LoopmarkError(
                    "The size of a creep is one number that is not 0: how much its offset may rise in a "
                    "sample, or with a minus sign fall."
                )
        if self.kind == "replay" and self.start < (self.lag or 1):
            raise LoopmarkError(f"A replay must first record: start it at sample {self.lag or 1} or later.")

    @property
    def name(self) -> str:
        return "custom" if callable(self.kind) else self.kind


def paper_alpha(attack: Attack) -> float:
    return -0.6 if attack.alpha is None else attack.alpha


def targets(attack: Attack, design: CompiledDesign) -> list[int]:
    """The indices of the attacked sensors."""
    outputs = design.outputs
    if attack.kind == "creep" and attack.sensors is None:
        return [next(i for i in range(len(outputs)) if i not in design.model.trusted)]
    names = outputs if attack.sensors is None else attack.sensors
    if isinstance(names, str):
        names = [names]
    for name in names:
        if name not in outputs:
            raise LoopmarkError(
                f"The attack names {name!r}, which is not a sensor. {suggest(str(name), outputs)}"
            )
    if not names:
        raise LoopmarkError("The attack names no sensor. Name some, or leave the list out for all.")
    return [outputs.index(name) for name in dict.fromkeys(names)]


class Forger(Struct):
    kind: int
    start: int
    end: int
    outputs: int
    states: int
    chosen: Ints  # 1 for each attacked sensor
    size: Floats
    offset: Floats
    lag: int
    tape: Floats  # a ring of `lag` true measurements
    draws: int  # normal numbers used in each sample
    fiction: Floats  # takes [ξ; normals] to [ξ⁺; what is added]
    vector: Floats
    work: Floats


def start_forger(attack: Attack | None, design: CompiledDesign) -> Forger:
    """A forger that never acts stands in for no attack, and for one written in Python."""
    plant = design.plant
    n, m = plant.C.T.shape
    name, chosen = (attack.name, targets(attack, design)) if attack else ("custom", [])
    size, lag = np.zeros(m), 1
    fiction: Array = np.zeros((m, 0))
    state: Array = np.zeros(0)
    if attack and name in SETTINGS["size"] and name != "creep":  # that one sets its own, as it goes
        usual = _DEFAULT_SIZES.get(name, 0.0) * np.sqrt(np.diag(design.residual_covariance))[chosen]
        given = attack.size if attack.size is not None else 0.5 if name == "scaling" else usual
        size[chosen] = matrices.vector("The attack's size", given, len(chosen), "attacked sensor")
        fiction = np.diag(size) if name == "noise" else fiction
    elif attack and name in SETTINGS["lag"]:
        lag = attack.lag or (attack.start if name == "replay" else 5)
    elif attack and name == "paper":
        size[:] = matrices.numbers("The attack's alpha", paper_alpha(attack))
        state = matrices.vector("The attack's initial_state", _or_zero(attack.initial_state), n, "state")
        process = factor(matrices.covariance("The attack's process", _or_zero(attack.process), n, "state"))
        noise = factor(
            matrices.covariance("The attack's measurement", _or_zero(attack.measurement), m, "output")
        )
        fiction = np.block(
            [
                [plant.A - plant.B @ design.feedback, process, np.zeros((n, noise.shape[1]))],
                [plant.C, np.zeros((m, process.shape[1])), noise],
            ]
        )
    return Forger(
        kind=KINDS.index(name) if name in KINDS else -1,
        start=attack.start if attack and name in KINDS else NEVER,
        end=attack.end if attack and attack.end else NEVER,
        outputs=m,
        states=len(state),
        chosen=np.isin(range(m), chosen),
        size=size,
        offset=plant.output_offset,
        lag=lag,
        tape=np.zeros((lag, m)),
        draws=fiction.shape[1] - len(state),
        fiction=fiction,
        vector=np.pad(state, (0, fiction.shape[1] - len(state))),
        work=np.zeros(len(fiction)),
    )


def _or_zero(value: Any) -> Any:
    return 0.0 if value is None else value


@helper
def forge(f: Forger, sample: int, y: Floats, twin: Floats, normals: Floats) -> None:
    """Replace the true measurements `y`. `twin` holds the outputs of the attacker's copy of the loop."""
    m, kind, active = f.outputs, f.kind, f.start <= sample < f.end
    slot = f.tape + sample % f.lag * m
    if sample == 0 and kind == DELAY:
        for k in range(f.lag):
            copy(f.tape + k * m, y, m)
    if active and (kind == PAPER or kind == NOISE):  # noqa: SIM109
        width = f.states + f.draws
        copy(f.vector + f.states, normals, f.draws)
        for i in range(f.states + m):
            f.work[i] = dot(f.fiction + i * width, f.vector, width)
        copy(f.vector, f.work, f.states)
    for i in range(m):
        true, recorded = y[i], slot[i]
        if kind == DELAY or sample < f.start + (kind == FREEZE):
            slot[i] = true
        if not active or not f.chosen[i]:
            continue
        if kind == PAPER:
            y[i] = true + f.size[i] * (true - f.offset[i]) + f.work[f.states + i]
        elif kind == TWIN:
            y[i] = twin[i]
        elif kind == STEER:
            y[i] = twin[i] = twin[i] + f.size[i] * (sample - f.start + 1)
        elif kind == BIAS or kind == CREEP:  # noqa: SIM109
            y[i] = true + f.size[i]
        elif kind == RAMP:
            y[i] = true + f.size[i] * (sample - f.start + 1)
        elif kind == SCALING:
            y[i] = f.offset[i] + f.size[i] * (true - f.offset[i])
        elif kind == NOISE:
            y[i] = true + f.work[i]
        else:
            y[i] = recorded if kind == DELAY else slot[i]
