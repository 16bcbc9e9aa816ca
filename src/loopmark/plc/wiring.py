"""Which tag carries each signal of a loop, and how far its biases may go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.plc.opcua.address import Address
from loopmark.plc.opcua.nodes import parse_node
from loopmark.plc.opcua.paths import is_path
from loopmark.plc.scaling import UNSCALED, Scale

MANUAL, HEARTBEAT, ALARM, VERIFIED = EXTRAS = ("manual", "heartbeat", "alarm", "verified")
TIMESTAMPS = ("source", "server", "none")
_FASTEST = 0.01  # seconds: three requests a sample, and a timer that is good to a millisecond
_ROOMY = 3.0  # standard deviations, which a limit cuts off in three samples of 1,000


@dataclass(frozen=True)
class Wiring:
    """`limits` has the inputs that have a bias, and `stops` the values at which each may rest.

    Both are in the model's units, into which `scales` turn the values of the tags that have other units.
    """

    name: str
    address: Address
    dt: float
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    tags: Mapping[str, str]
    limits: Mapping[str, float]
    timestamps: str
    stops: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    scales: Mapping[str, Scale] = field(default_factory=dict)
    allow_write_only: bool = False
    steps: Mapping[str, float] = field(default_factory=dict)  # the most that a bias may move in a sample

    def __post_init__(self) -> None:
        if self.timestamps not in TIMESTAMPS:
            raise LoopmarkError(f"--timestamps is source, server or none, not {self.timestamps!r}.")
        if not _FASTEST <= self.dt < np.inf:
            raise LoopmarkError(
                f"A sample time of {self.dt:g} s cannot be kept over OPC UA. The least is {_FASTEST:g} s; "
                "for a faster loop, use `loopmark export-c`."
            )
        known = [*self.outputs, *self.inputs, *self.biases, *EXTRAS]
        for signal, node in self.tags.items():
            if signal not in known:
                raise LoopmarkError(f"There is no signal {signal!r} to give a tag. {suggest(signal, known)}")
            if not is_path(node):
                parse_node(node)
        if absent := [signal for signal in known[: -len(EXTRAS)] if signal not in self.tags]:
            raise LoopmarkError(f"No tag is given for {', '.join(absent)}. Add --tag {absent[0]}=NODE.")
        scalable = [*self.outputs, *self.inputs, *self.biases, *[MANUAL] * self.has(MANUAL)]
        for signal in (each for each in self.scales if each not in scalable):
            if signal in (HEARTBEAT, ALARM, VERIFIED):
                raise LoopmarkError(f"{signal} has fixed values and no units. Remove its scale.")
            raise LoopmarkError(f"There is no tag {signal!r} to scale. {suggest(signal, scalable)}")

    def scale(self, signal: str) -> Scale:
        if signal not in self.scales:
            return UNSCALED
        return self.scales[signal].of_difference() if signal in self.biases else self.scales[signal]

    def tag_limit(self, bias: str) -> float:
        """A bias's limit in its tag's own units."""
        return self.limits[bias[2:]] / abs(self.scale(bias).gain)

    def tag_step(self, bias: str) -> float:
        return self.steps.get(bias[2:], np.inf) / abs(self.scale(bias).gain)

    @property
    def biases(self) -> list[str]:
        return [f"e_{name}" for name in self.limits]

    def has(self, extra: str) -> bool:
        """Whether one of `EXTRAS` is wired. A model's own signal of that name comes first."""
        return extra in self.tags and extra not in self.outputs + self.inputs

    @property
    def written(self) -> list[str]:
        return self.biases + [extra for extra in (HEARTBEAT, ALARM, VERIFIED) if self.has(extra)]

    def cautions(self, spreads: Sequence[float], boost: float = 1.0) -> list[str]:
        """`spreads` are the watermark's standard deviations on the inputs, while it is quiet."""
        loud = " in a challenge" * (boost > 1)
        notes = [
            f"The limit of {self.limits[name]:g} on e_{name} is under {_ROOMY:g} standard deviations of its "
            f"watermark{loud}, {boost * spread:.3g}, so it will often be cut short. Raise the limit"
            + (
                f" to {1.005 * _ROOMY * boost * spread:.3g}, or lower the boost."
                if loud
                else ", or make it smaller."
            )
            for name, spread in zip(self.inputs, spreads, strict=True)
            if self.limits.get(name, np.inf) < _ROOMY * boost * spread
        ]
        notes += [
            f"{name} is scaled, so its limit of {self.limits[name[2:]]:g} lets its tag go to "
            f"±{self.tag_limit(name):g}."
            for name in self.biases
            if name in self.scales
        ]
        ids = [parse_node(tag) for tag in self.tags.values() if not is_path(tag)]
        if any(not isinstance(node.Identifier, str) for node in ids):
            notes.append(
                "Some tags are given by number. If a download renumbers them while loopmark is not running, "
                "its next start takes other tags for them. Give their paths, as in --tag level=/Tank/Level."
            )
        if not self.has(HEARTBEAT):
            notes.append(
                "There is no heartbeat, so if this computer or the network fails, the last bias stays on the "
                "plant. Add --tag heartbeat=NODE, and the PLC logic in docs/plc.md."
            )
        return notes


def positive(flag: str, given: Any, names: Sequence[str]) -> dict[str, float]:
    values = matrices.for_signals(flag, given, names, "input with a bias")
    if not (values > 0).all():
        raise LoopmarkError(f"{flag} must be above 0.")
    return dict(zip(names, values.tolist(), strict=True))


def with_tag_options(wiring: Wiring, scales: Mapping[str, Any], allow_write_only: bool) -> Wiring:
    parsed = {signal: Scale.parse(signal, given) for signal, given in scales.items()}
    return replace(wiring, scales=parsed, allow_write_only=allow_write_only)


def wire_design(
    name: str, design: CompiledDesign, address: Address, tags: Mapping[str, str], limit: Any, timestamps: str
) -> Wiring:
    plant, spread = design.plant, design.watermark.spread
    biased = [plant.inputs[j] for j in plant.actuators if spread[j] or f"e_{plant.inputs[j]}" in tags]
    stops = dict(zip(plant.inputs, zip(plant.input_min, plant.input_max, strict=True), strict=True))
    limits = positive("--limit", limit, biased)
    rates = plant.rate_limit if plant.rate_limit is not None and design.watermark.boost > 1 else ()
    steps = {signal: float(rate) * plant.dt for signal, rate in zip(plant.inputs, rates, strict=False)}
    return Wiring(
        name, address, plant.dt, plant.outputs, plant.inputs, tags, limits, timestamps, stops, steps=steps
    )


def wire_tags(
    address: Address, tags: Mapping[str, str], measured: Sequence[str], dt: float, limit: Any, timestamps: str
) -> Wiring:
    """Without a model, an input is a signal that has an e_ tag, and the other signals are outputs."""
    biased = [signal[2:] for signal in tags if signal.startswith("e_")]
    inputs = (*biased, *(name for name in measured if name not in biased))
    outputs = tuple(name for name in tags if name not in (*inputs, *EXTRAS) and not name.startswith("e_"))
    if not biased or not outputs:
        raise LoopmarkError(
            "A loop needs a measurement, a command and that command's bias, as in --tag level=NODE "
            "--tag valve=NODE --tag e_valve=NODE."
        )
    if "time" in tags:
        raise LoopmarkError("The log has a column `time` of its own. Give that signal another name.")
    kept = {signal: node for signal, node in tags.items() if signal not in (ALARM, VERIFIED)}
    return Wiring("loop", address, dt, outputs, inputs, kept, positive("--limit", limit, biased), timestamps)
