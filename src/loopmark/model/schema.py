"""The keys of a model file. Matrices pass through as they are, and are checked with their shapes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictBool, ValidationError, field_validator

from loopmark.errors import LoopmarkError, suggest

FORMAT = 1
MOST_TOLERANCE = 0.8
MOST_ALLOWANCE = 1000
MOST_BOOST = 10  # with more, the quiet watermark is too faint for tests that are made for the loud one

Number = Annotated[float, Field(allow_inf_nan=False, strict=True)]
Positive = Annotated[Number, Field(gt=0)]
Allowance = Annotated[Positive, Field(le=MOST_ALLOWANCE)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class ResponseTable(_Table):
    input: str | None = None
    output: str | None = None
    gain: Number | None = None
    time_constants: Any = None
    dead_time: Any = 0.0
    integrating: StrictBool = False
    numerator: Any = None
    denominator: Any = None
    discrete: StrictBool = False


class PlantTable(_Table):
    dt: Positive
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    file: Path | None = None
    continuous: StrictBool = False
    input_delay: Any = None
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    measured_inputs: list[str] = []
    input_offset: Any = 0.0
    output_offset: Any = 0.0
    input_min: Any = -float("inf")
    input_max: Any = float("inf")
    input_rate_limit: Any = None
    input_dead_band: Any = None
    input_resolution: Any = None
    safe_min: Any = None
    safe_max: Any = None
    output_min: Any = None
    output_max: Any = None
    output_wrap: dict[str, Any] = {}
    units: dict[str, str] = {}
    response: list[ResponseTable] | None = None

    @field_validator("response", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, Mapping) else value


class NoiseTable(_Table):
    process: Any
    measurement: Any
    cross: Any = None


class DisturbanceTable(_Table):
    kind: Literal["ar1", "constant", "drift", "sinusoid", "state-space"]
    enters: Any = None
    enters_outputs: Any = None
    input: str | None = None
    range: Any = None
    usual: Any = None
    time_constant: Any = None
    gain_uncertainty: Any = None
    variance: Any = None
    size: Annotated[Number, Field(ge=0)] = 0.0
    pole: Annotated[Number, Field(ge=-1, le=1)] | None = None
    frequency: Positive | None = None
    A: Any = None
    C: Any = None


class PidTable(_Table):
    input: str | None = None
    output: str | None = None
    kp: Number = 0.0
    ki: Number | None = None
    kd: Number | None = None
    ti: Positive | None = None
    td: Annotated[Number, Field(ge=0)] | None = None
    tf: Annotated[Number, Field(ge=0)] = 0.0


class ControllerTable(_Table):
    Q: Any = 1.0
    R: Any = 1.0
    K: Any = None
    external: StrictBool = False
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    pid: list[PidTable] = []

    @field_validator("pid", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, Mapping) else value


class ObserverTable(_Table):
    L: Any = None


class WatermarkTable(_Table):
    covariance: Any = None
    cost_increase: Positive | None = None
    travel: Allowance | None = None
    spread: Allowance | None = None
    delay: Any = None
    shape: Literal["white", "auto"] | None = None
    bandwidth: Positive | None = None
    protect: list[str] | None = None
    filter: Any = None
    boost: Annotated[Number, Field(ge=1, le=MOST_BOOST)] = 1.0

    @field_validator("protect", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


class DetectorTable(_Table):
    false_alarm_interval: Any = 1_000_000
    gain_tolerance: Annotated[Number, Field(ge=0, le=MOST_TOLERANCE)] = 0.1
    max_silence: Annotated[int, Field(ge=1, le=10**9)] = 100
    inputs_are_watermark: StrictBool = False
    forgery_risk: Annotated[Number, Field(ge=1e-15, le=0.5)] = 1e-6
    max_unverified: Any = None


class RecoveryTable(_Table):
    trusted: list[str] = []
    on: list[str] = ["spoofed", "unverified"]
    target: Any = None
    memory: Any = None
    transfer: Any = 50

    @field_validator("trusted", "on", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


class RehearsalTable(_Table):
    proof_factor: Any = None
    delay_factor: Any = None
    travel_factor: Any = None
    spread_factor: Any = None
    to_do: list[str] = []


class ModelFile(_Table):
    format: int
    plant: PlantTable
    noise: NoiseTable
    disturbance: list[DisturbanceTable] = []
    controller: ControllerTable = ControllerTable()
    observer: ObserverTable = ObserverTable()
    watermark: WatermarkTable
    detector: DetectorTable = DetectorTable()
    recovery: RecoveryTable | None = None
    rehearsal: RehearsalTable | None = None


_TABLES: dict[str, type[_Table]] = {
    "plant": PlantTable,
    "noise": NoiseTable,
    "disturbance": DisturbanceTable,
    "controller": ControllerTable,
    "controller.pid": PidTable,
    "observer": ObserverTable,
    "watermark": WatermarkTable,
    "detector": DetectorTable,
    "recovery": RecoveryTable,
    "rehearsal": RehearsalTable,
    "plant.response": ResponseTable,
}


def parse(document: Mapping[str, Any]) -> ModelFile:
    """Check the keys and the scalar values of a model."""
    version = document.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise LoopmarkError(
            f"format = {version!r} is not one that this loopmark reads. Write format = {FORMAT}, or "
            "upgrade loopmark if a newer release wrote the file."
        )
    try:
        return ModelFile.model_validate({"format": FORMAT, **document})
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the more useful news.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise LoopmarkError(_explain(faults[0])) from None


def _explain(fault: Any) -> str:
    path = fault["loc"]
    where = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    if fault["type"] == "extra_forbidden":
        table = _TABLES.get(".".join(part for part in path[:-1] if isinstance(part, str)), ModelFile)
        homes = [name for name, other in _TABLES.items() if path[-1] in other.model_fields]
        if table is ResponseTable and homes[:1] == ["plant"]:
            return f"Unknown key {where}. It belongs in [plant], above the first [[plant.response]]."
        if homes and table is not ResponseTable:
            heading = "[plant.response]" if homes[0] == "plant.response" else homes[0]
            return f"Unknown key {where}. It belongs in [{heading}]."
        hint = suggest(str(path[-1]), table.model_fields)
        return f"Unknown key {where}. {hint}"
    if fault["type"] == "missing":
        return (
            f"The table [{where}] is missing. Add it." if len(path) == 1 else f"{where} is missing. Add it."
        )
    if path == ("disturbance",):
        return "disturbance is a list of tables. Head each one with [[disturbance]], in double brackets."
    if path[:2] == ("plant", "response") and len(path) <= 3:
        return (
            "plant.response is a list of tables. Head each one with [[plant.response]], in double brackets."
        )
    if fault["type"] == "model_type":
        return f"{where} must be a table, headed [{where}]."
    if isinstance(fault["input"], str) and fault["type"] == "float_type":
        return f'{where} = "{fault["input"][:60]}": it should be a valid number, without quotes.'
    return f"{where} = {str(fault['input'])[:60]}: {fault['msg'].replace('Input', 'it', 1)}."
