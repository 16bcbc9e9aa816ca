"""The wheel works as it would be installed."""

import os
import subprocess
import zipfile
from pathlib import Path

from support.command import COMMAND
from support.paths import ROOT


def test_a_wheel_works_away_from_the_checkout_and_needs_no_writable_install(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path / "dist"), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
    Path("site/loopmark/__pycache__").write_text("")  # unwritable even for root
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    environment.pop("NUMBA_CACHE_DIR", None)

    def run(*arguments):
        return subprocess.run(
            [*COMMAND, *arguments], capture_output=True, text=True, env=environment, check=True
        )

    assert run("demo", "--runs", "4").stderr.count("Compiling") == 1
    page = Path("loopmark-demo.html").read_text()
    assert page.index("How fast each test is") < page.index("Figure 1") and page.count("<img") == 8
    assert page.index("it stays in its lane") < page.index("at one false alarm in") < page.index("<img")
    run("example", "-o", "m.toml")
    assert "Compiling" not in run("export-c", "m.toml", "-o", "c").stderr
    assert list((tmp_path / "cache" / "loopmark").rglob("*.kernel"))
