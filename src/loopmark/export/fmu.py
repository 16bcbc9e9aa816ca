"""The C library as an FMI 2.0 co-simulation unit."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path

from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.export.c import renderer
from loopmark.export.fmu_variables import Variables, model_description
from loopmark.files import PathLike, whole_file

_PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}


def write_fmu(design: CompiledDesign, path: PathLike, binary: bool) -> list[str]:
    """Returns the names in the archive."""
    if Path(path).suffix.lower() != ".fmu":
        raise LoopmarkError(f"Importers take only a file whose name ends in .fmu, which {path} does not.")
    identifier = "_".join(["lm", *re.findall(r"[A-Za-z0-9]+", Path(path).stem)])[:32].rstrip("_")
    render, variables = renderer(design, identifier, "double"), Variables(design)
    sources = {f"{identifier}.h": render("library.h.j2"), f"{identifier}.c": render("library.c.j2")}
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(repr(sources).encode()).digest()[:16])}}}"
    sources["fmu.c"] = render("fmu.c.j2", variables=variables, at=variables.places, guid=guid)
    compiled = [name for name in sources if name.endswith(".c")]
    members = {"modelDescription.xml": model_description(variables, identifier, guid, design.dt, compiled)}
    members |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    if binary:
        members |= _binary(identifier, sources | {"fmi2Functions.h": render("fmi2_types.h.j2")}, compiled)
    with whole_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return list(members)


def _binary(identifier: str, sources: dict[str, str], compiled: list[str]) -> dict[str, bytes]:
    wanted = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    compiler = next((each for each in wanted if each and shutil.which(each[0])), None)
    if not compiler or sys.platform not in _PLATFORMS:
        warnings.warn(
            "No C compiler was found, so the FMU has only its sources, for the importer to build. For a "
            "binary, install gcc or clang, or name one in CC.",
            stacklevel=4,
        )
        return {}
    system, suffix = _PLATFORMS[sys.platform]
    library = f"{identifier}.{suffix}"
    # A fused multiply-add would round otherwise on each processor.
    flags = ["-std=c99", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "-fvisibility=hidden"]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        command = [*compiler, *flags, *compiled, "-lm", "-o", library]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not Path(folder, library).exists():
            raise LoopmarkError(
                f"{compiler[0]} could not build the FMU: {done.stderr.strip()[-400:] or 'no reason'}. "
                "Name another compiler in CC, or give --no-binary for the sources alone."
            )
        bits = 64 if sys.maxsize > 2**32 else 32
        return {f"binaries/{system}{bits}/{library}": Path(folder, library).read_bytes()}
