"""The Python half of .ci/lowest: `pins` prints the lower bounds, and `check` runs on them."""

import gc
import io
import os
import re
import shlex
import sys
import time
import tomllib
import zipfile
from contextlib import redirect_stderr
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def pins() -> None:
    """Exact versions, so that a bound which cannot be installed fails and is not quietly raised."""
    for requirement in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        if not (found := re.fullmatch(r"([\w.\[\]-]+)>=([\d.]+)(,[^;]*)?(;.*)?", requirement)):
            sys.exit(f"pyproject.toml requires {requirement!r}, without a lower bound. Write name>=version.")
        print(f"{found[1]}=={found[2]}{found[4] or ''}")


def _command(arguments: list[str], status: int = 0) -> str:
    from typer.testing import CliRunner

    from loopmark.cli.main import app

    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    if done.exit_code != status:
        sys.exit(f"`loopmark {shlex.join(arguments)}` exited {done.exit_code}, not {status}:\n{done.output}")
    return done.output


def readme_example() -> None:
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)
    assert {language for language, _ in blocks} == {"sh", "python"}, "The README has lost its example."
    for language, code in blocks:
        if language == "python":
            exec(code, {})
            continue
        for line in code.splitlines():
            _command(shlex.split(line, comments=True)[1:], int(line.partition("# exits ")[2] or 0))


def _write_workbook(path: str, name: str, values: list[float]) -> None:
    """The least .xlsx that can be read, since no required library writes one."""
    cells = [f'<c t="inlineStr"><is><t>{name}</t></is></c>', *(f"<c><v>{x}</v></c>" for x in values)]
    rows = "".join(f"<row>{cell}</row>" for cell in cells)
    parts = {
        "_rels/.rels": "<Relationships/>",
        "xl/workbook.xml": '<workbook><sheets><sheet name="log" r:id="a"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": (
            '<Relationships><Relationship Id="a" Target="worksheets/log.xml"/></Relationships>'
        ),
        "xl/worksheets/log.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(path, "w") as book:
        for part, text in parts.items():
            book.writestr(part, text)


def other_formats() -> None:
    """The example's log needs none of PyArrow, h5py, calamine and charset-normalizer."""
    import h5py
    import numpy as np

    from loopmark.logs.write import write_log

    name, values = "температура", [1.5, 2.5, 4.25]
    write_log("log.parquet", [{name: np.array(values)}])
    with h5py.File("log.h5", "w") as file:
        file[name] = values
    _write_workbook("log.xlsx", name, values)
    Path("log.csv").write_text("\n".join(map(str, [name, *values])), encoding="cp1251")
    for path in ("log.parquet", "log.h5", "log.xlsx", "log.csv"):
        shown = _command(["inspect", path])
        assert name in shown and "4.25" in shown, shown


class _Terminal(io.StringIO):
    def isatty(self) -> bool:
        return True


def progress_line() -> None:
    """Rich draws it, and only on a terminal."""
    from loopmark.cli.waiting import line

    os.environ["TERM"] = "xterm"
    terminal, deadline = _Terminal(), time.monotonic() + 30
    with redirect_stderr(terminal), line.running():
        while "s  Working" not in terminal.getvalue() and time.monotonic() < deadline:
            time.sleep(0.1)
    assert "s  Working" in terminal.getvalue(), terminal.getvalue()


def check() -> None:
    """Most of its time is Numba's. One process on one core compiles each function only once."""
    gc.disable()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    readme_example()
    other_formats()
    progress_line()


if __name__ == "__main__":
    {"pins": pins, "check": check}[sys.argv[1]]()
