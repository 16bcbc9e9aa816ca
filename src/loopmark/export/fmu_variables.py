"""An FMU's variables, and the modelDescription.xml that lists them (FMI 2.0, section 2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree as xml

from loopmark import __version__
from loopmark.design.compiled import CompiledDesign

_KINDS = ("spoofed", "unverified", "anomaly", "changed")
# The default experiment. PyFMI ignores its stepSize and takes 500 steps, so each is then one sample.
_SHOWN_SAMPLES = 500


@dataclass(frozen=True)
class Variable:
    """Its value reference is its place among those of its type. An output has no `start`."""

    name: str
    type: str
    causality: str
    reference: int
    start: Any
    description: str


class Variables:
    """`places` has the first reference of each group, by which the C finds it."""

    def __init__(self, design: CompiledDesign) -> None:
        self.all: list[Variable] = []
        self.places: dict[str, int] = {}
        plant, built_in = design.plant, design.K is not None
        y, u = plant.outputs, plant.inputs
        self._taken = {*y, *u}
        self._group("y", "Real", "input", y, plant.output_offset, "The measurement. NaN is a missing one")
        self.places["u"] = len(y)
        for j, name in enumerate(u):
            if j in plant.actuators:
                self._add(name, "Real", "output", None, "The command to apply, watermark included")
            else:
                self._add(name, "Real", "input", plant.input_offset[j], "A measured input")
        commanded = [u[j] for j in plant.actuators]
        offsets = plant.input_offset[plant.actuators]
        self._each("command", "Real", commanded, offsets, "Your controller's output, without a watermark")
        self._each("setpoint", "Real", y * built_in, plant.output_offset, "The built-in controller's target")
        self._each("e", "Real", commanded, None, "The watermark in the latest sample")
        self._each("verified", "Real", y, None, "The latest sample from which it is proved live, or -1")
        self._one("alarm", "Boolean", "output", None, "An alarm of any kind is on")
        for kind in _KINDS:
            self._one(kind, "Boolean", "output", None, f"The alarm `{kind}` is on")
        self._one(
            "manual", "Boolean", "input", False, "Pass command_ on with no watermark, and check nothing"
        )
        self._one("accept", "Boolean", "input", False, "As it rises, take the response and loads as normal")
        if built_in:
            self._one(
                "own_controller", "Boolean", "parameter", False, "Use command_, and not the built-in one"
            )
        if design.model.recovery:
            self._each(
                "trusted", "Real", y, None, "The latest measurement, or an estimate if it is distrusted"
            )
            self._each("distrusted", "Boolean", y, None, "The loop is doing without this sensor")
            self._one("held", "Boolean", "output", None, "The sensors in use can hold the plant")
        # These come last, so that the value references before them are those of earlier releases.
        self._one("implausible", "Boolean", "output", None, "The alarm `implausible` is on")
        self._one("unchecked", "Real", "output", None, "The samples left unchecked because steps missed some")
        self._one(
            "timing", "Integer", "parameter", 0, "Commands are for: 1 a step's end, 2 its start, 0 auto"
        )
        self._one(
            "key_file", "String", "parameter", "", "A file from `loopmark keygen`. Default: a random key"
        )
        self._one("key", "String", "parameter", "", "Or the key itself, as 64 hex digits. It reads as empty")
        self._one("nonce", "String", "parameter", "", "24 hex digits, never used before. Default: random")
        self._one("run_nonce", "String", "local", None, "The nonce in use")
        self._one("level", "Real", "output", None, "The size of the watermark in e_, from 1 up to the boost")
        self._one("challenge", "Boolean", "input", False, "As it rises, ask every sensor for a fresh proof")

    def count(self, kind: str) -> int:
        return sum(each.type == kind for each in self.all)

    def starts(self, kind: str) -> list[float]:
        return [float(each.start or 0) for each in self.all if each.type == kind]

    def given(self, kind: str) -> list[int]:
        """1 for each variable that the importer may set."""
        return [int(each.start is not None) for each in self.all if each.type == kind]

    def _add(self, name: str, kind: str, causality: str, start: Any, description: str) -> None:
        self.all.append(Variable(name, kind, causality, self.count(kind), start, description))

    def _group(
        self, key: str, kind: str, causality: str, names: Sequence[str], starts: Any, text: str
    ) -> None:
        self.places[key] = self.count(kind)
        for index, name in enumerate(names):
            self._add(name, kind, causality, None if starts is None else starts[index], text)

    def _free(self, name: str) -> str:
        """The model's own names stay as they are, and ours give way."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _each(self, key: str, kind: str, signals: Sequence[str], starts: Any, text: str) -> None:
        names = [self._free(f"{key}_{name}") for name in signals]
        self._group(key, kind, "output" if starts is None else "input", names, starts, text)

    def _one(self, key: str, kind: str, causality: str, start: Any, text: str) -> None:
        self._group(key, kind, causality, [self._free(key)], [start], text)


def model_description(variables: Variables, identifier: str, guid: str, dt: float, files: list[str]) -> bytes:
    root = xml.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"Dynamic watermarking, with a sample every {dt:g} s",
        generationTool=f"loopmark {__version__}",
        variableNamingConvention="flat",
    )
    # A saved state would hold the run's key, and going back to it would repeat the watermark.
    unit = xml.SubElement(
        root,
        "CoSimulation",
        modelIdentifier=identifier,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="false",
    )
    sources = xml.SubElement(unit, "SourceFiles")
    for name in files:
        xml.SubElement(sources, "File", name=name)
    xml.SubElement(
        root, "DefaultExperiment", startTime="0", stopTime=repr(_SHOWN_SAMPLES * dt), stepSize=repr(dt)
    )
    listed = xml.SubElement(root, "ModelVariables")
    for each in variables.all:
        held = "continuous" if (each.type, each.causality) == ("Real", "input") else "discrete"
        entry = xml.SubElement(
            listed,
            "ScalarVariable",
            name=each.name,
            valueReference=str(each.reference),
            description=each.description,
            causality=each.causality,
            variability="fixed" if each.causality == "parameter" else held,
        )
        start = repr(float(each.start)) if each.type == "Real" and each.start is not None else each.start
        xml.SubElement(entry, each.type, {} if start is None else {"start": str(start).lower()})
    structure = xml.SubElement(root, "ModelStructure")
    outputs = [str(i + 1) for i, each in enumerate(variables.all) if each.causality == "output"]
    # Outputs move only in a step, so an importer finds no algebraic loop through them.
    for heading, needs in (("Outputs", {"dependencies": ""}), ("InitialUnknowns", {})):
        part = xml.SubElement(structure, heading)
        for index in outputs:
            xml.SubElement(part, "Unknown", {"index": index, **needs})
    xml.indent(root)
    return bytes(xml.tostring(root, "UTF-8", xml_declaration=True))
