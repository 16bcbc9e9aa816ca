"""Long simulations: full disks, full memory and signals."""

import signal
import subprocess
import time
from pathlib import Path

import pytest
from support.command import COMMAND, cli

import loopmark
from loopmark import LoopmarkError


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_a_simulation_that_would_fill_the_disk_or_the_memory_is_refused(model, design, name):
    found = cli("simulate", model, "-o", name, "--samples", "1e15")
    assert found.status == 2 and "GB free" in found.err and list(Path().iterdir()) == [Path(model.name)]
    with pytest.raises(LoopmarkError, match="GB of memory"):
        loopmark.simulate(design, 1e15)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_being_told_to_end_leaves_no_partial_file(model, number):
    command = [*COMMAND, "simulate", model, "-o", "a.csv.gz", "--samples", "3e6"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    ) as process:
        while not any(path.stat().st_size for path in Path().glob(".a.csv*")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait() == 2 and "Interrupted" in process.stderr.read()
    assert list(Path().iterdir()) == [Path(model.name)]
