"""The file that lists the loops of one `protect`."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from loopmark.errors import LoopmarkError, suggest
from loopmark.files import read_text
from loopmark.model.file import parse_toml
from loopmark.monitoring.watcher import MAX_LOOPS

_FORMAT = 1
_SHARED = (
    "server",
    "trust",
    "timestamps",
    "timeout",
    "scale",
    "model",
    "limit",
)  # keys that the top of the file may give for all


class LoopEntry(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(min_length=1)
    model: Path
    server: str
    tags: dict[str, str]
    limit: Any
    log: Path | None = None
    trust: str | None = None
    timestamps: str | None = None
    timeout: float | None = None
    session: str = ""
    scale: dict[str, Any] = {}


def read_loops(path: Path) -> list[LoopEntry]:
    """Its paths are relative to the file."""
    text = read_text(path, "list of loops", 2**24)
    try:
        document = parse_toml(text)
    except ValueError as error:
        raise LoopmarkError(
            f"{path} is not valid TOML: {error}. docs/plc.md shows a list of loops."
        ) from None
    if (version := document.pop("format", _FORMAT)) != _FORMAT:
        raise LoopmarkError(
            f"{path} has format = {version!r}. Write format = {_FORMAT}, or upgrade loopmark."
        )
    tables = document.pop("loop", None)
    if not isinstance(tables, list) or not 0 < len(tables) <= MAX_LOOPS:
        raise LoopmarkError(f"{path} must list from 1 to {MAX_LOOPS:,} loops, each headed [[loop]].")
    for key in document.keys() - _SHARED:
        raise LoopmarkError(f"{path}: unknown key {key}. {suggest(key, _SHARED)}")
    loops = [_entry(f"{path}, loop {i + 1}", document, table) for i, table in enumerate(tables)]
    for loop in loops:
        loop.model, loop.log = path.parent / loop.model, loop.log and path.parent / loop.log
        if loop.trust and not loop.trust.lower().startswith("sha256:"):
            loop.trust = str(path.parent / loop.trust)
    for key in ("name", "log"):
        values = [getattr(each, key) for each in loops]
        if twice := next((each for each in values if each is not None and values.count(each) > 1), None):
            raise LoopmarkError(f"{path}: two loops have the {key} {twice}. Give each its own.")
    return loops


def _entry(where: str, shared: dict[str, Any], table: Any) -> LoopEntry:
    try:
        return LoopEntry.model_validate(shared | table if isinstance(table, dict) else table)
    except ValidationError as error:
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        raise LoopmarkError(f"{where}: unknown key {key}. {suggest(key, LoopEntry.model_fields)}")
    if fault["type"] == "missing":
        raise LoopmarkError(f"{where}: {key} is missing. Add it.")
    raise LoopmarkError(
        f"{where}: {key or 'it'} {fault['msg'].removeprefix('Input ').removeprefix('String ')}."
    )
