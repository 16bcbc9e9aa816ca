"""The examples in the docs and in the docstrings run, and the links lead somewhere."""

import doctest
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support.command import cli
from support.paths import ROOT
from support.ports import free_port
from support.programs import need

import loopmark
from loopmark.examples import VEHICLE
from loopmark.monitoring import telemetry
from loopmark.plc.loops_file import read_loops

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python|toml|c|json)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.filterwarnings("ignore:The publisher (cannot connect|closed with)")  # no broker is started
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page):
    names = {}
    if page.parent.name == "docs":
        shutil.copy(VEHICLE, "vehicle.toml")
    for language, code in blocks(page):
        if language == "python":
            exec(code.replace("127.0.0.1/", f"127.0.0.1:{free_port()}/"), names)
        elif language == "toml" and "[[loop]]" in code:
            Path("shown.toml").write_text(code)
            assert len(read_loops(Path("shown.toml"))) == code.count("[[loop]]")
        elif language == "toml":
            Path("shown.toml").write_text(code)
            assert cli("design", "shown.toml").status == 0
        elif language == "json":
            assert telemetry.decode(code, 3, 2).sample == 41
        elif language == "c":
            need("cc")
            subprocess.run(
                ["cc", "-Wall", "-Werror", "-Ifirmware", "-xc", "-c", "-"], input=code.encode(), check=True
            )
        for line in code.splitlines() if language == "sh" else ():
            result = cli(*shlex.split(line, comments=True)[1:])
            assert result.status == int(line.partition("# exits ")[2] or 0), result.err
    if page.name == "tutorial.md":  # it meets its own aim
        assert "known to ±9%" in Path("tank.toml").read_text() and "gives ±9%" in page.read_text()


def test_docstring_examples_run():
    shutil.copy(VEHICLE, "vehicle.toml")
    runner = doctest.DocTestRunner()
    for name in loopmark.__all__:
        design = loopmark.load(VEHICLE)
        names = {"loopmark": loopmark, "design": design, "loop": design.start()}
        public = getattr(loopmark, name)
        for part in (public, *(public.__bases__ if name == "Loop" else ())):
            for example in doctest.DocTestFinder().find(part, name, globs=names):
                runner.run(example)
    assert runner.tries >= 12 and runner.failures == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                "",
                *(re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings),
            ]
