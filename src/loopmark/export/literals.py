"""Numbers, tables and names as C source."""

import math
import re
import textwrap
from types import ModuleType
from typing import Any

import numpy as np

LARGEST = {"double": 1e300, "float": 1e37}


def real(value: float, precision: str) -> str:
    value = max(min(float(value), LARGEST[precision]), -LARGEST[precision])
    value = 0.0 if abs(value) < 1 / LARGEST[precision] or math.isnan(value) else value
    return repr(value) if precision == "double" else f"{np.float32(value)!s}f"


def mask(value: int) -> str:
    return f"(mask){int(value) % 2**64:#x}u"


def _items(values: Any, precision: str) -> str:
    return ", ".join(real(value, precision) if isinstance(value, float) else str(value) for value in values)


def initialiser(values: Any, precision: str) -> str:
    """C has no empty arrays, so an empty table gets one zero."""
    text = _items(np.ravel(values).tolist() or [0], precision)
    return (
        f"{{{text}}}"
        if len(text) < 60
        else "{\n"
        + textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
        + "\n}"
    )


def string(name: str) -> str:
    """A string literal that can close no quote or comment, and holds no trigraph."""
    return (
        '"'
        + "".join(
            chr(byte) if re.fullmatch(rb"[\w .-]", bytes([byte])) else f"\\{byte:03o}"
            for byte in name.encode()
        )
        + '"'
    )


def constants(module: ModuleType, names: str, precision: str) -> str:
    """Those constants of a Python module, under the same names."""
    values = {name: getattr(module, name) for name in names.split()}
    whole = ", ".join(f"{name} = {value}" for name, value in values.items() if isinstance(value, int))
    lines = [f"enum {{ {whole} }};"] if whole else []
    for name, value in values.items():
        if isinstance(value, tuple):
            lines.append(f"static const real {name}[] = {initialiser(value, precision)};")
        elif not isinstance(value, int):
            text = real(value, precision)
            lines.append(f"#define {name} {f'({text})' if value < 0 else text}")
    return "\n".join(lines)


def name_of(module: ModuleType, names: str, value: int) -> str:
    """Which of those constants has the value."""
    return next(name for name in names.split() if getattr(module, name) == value)
