"""Campaigns, clusters and simulations that run long: stale results, absent workers, full disks, signals."""

import json
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support.cluster import cluster
from support.command import COMMAND, cli

import loopmark
from loopmark import Attack, LoopmarkError, workers
from loopmark.simulation.code_digest import code_digest


def test_a_checkpoint_is_not_resumed_after_its_attack_was_edited(model):
    def campaign(size, runs, remark=""):
        Path("evil.py").write_text(f"{remark}\nSIZE = {size}\ndef forge(sample, y):\n    return y + SIZE\n")
        flags = ["--attack", "evil.py:forge", "--samples", 200, "--checkpoint", "c", "--json"]
        return cli("evaluate", model, "--runs", runs, *flags)

    assert campaign(1, 2).json["undetected"] == 0
    assert campaign(1, 3, "# only a comment").status == 0
    stale = campaign(0, 3)
    assert stale.status == 2 and "has changed" in stale.err
    header, *rest = Path("c").read_text().splitlines()
    old = {key: value for key, value in json.loads(header).items() if key != "attack"}
    Path("c").write_text(json.dumps(old | {"loopmark_checkpoint": 1}))
    with pytest.warns(UserWarning, match="does not record the code"):
        assert campaign(0, 1).status == 0 and rest


def test_a_functions_digest_follows_what_it_uses():
    class Shift:
        def __init__(self, size):
            self.size = size

        def __call__(self, sample, y):
            return y + self.size

    def closing_over(size):
        return lambda sample, y: y + size

    for make in (
        Shift,
        closing_over,
        lambda size: closing_over(np.full(3, size)),
        lambda size: closing_over({"a": size}),
    ):
        assert code_digest(make(1.0)) == code_digest(make(1.0)) != code_digest(make(2.0))
    assert code_digest(lambda sample, y: y + 1) != code_digest(lambda sample, y: y - 1)


@pytest.mark.filterwarnings("ignore:The Dask scheduler")
def test_a_cluster_without_workers_is_given_up(design, monkeypatch):
    monkeypatch.setattr(workers, "WORKER_PATIENCE", 0.5)
    with cluster(0) as empty, pytest.raises(LoopmarkError, match="no workers"):
        loopmark.evaluate(design, 2, 100, scheduler=empty.scheduler_address)
    with cluster(1) as shrinking, pytest.raises(LoopmarkError, match="no workers"):
        for _ in workers.on_cluster(time.sleep, [0.1] * 200, shrinking.scheduler_address):
            shrinking.scale(0)


def test_a_worker_with_another_loopmark_is_refused(design, tmp_path, monkeypatch):
    other = shutil.copytree(
        Path(loopmark.__file__).parent, tmp_path / "loopmark", ignore=shutil.ignore_patterns("__pycache__")
    )
    (other / "errors.py").write_text((other / "errors.py").read_text() + "# edited\n")
    with cluster(0) as running:
        command = [COMMAND[0], "-m", "distributed.cli.dask_worker", running.scheduler_address]
        worker = subprocess.Popen(
            [*command, "--host", "127.0.0.1", "--no-nanny", "--no-dashboard"], stderr=subprocess.DEVNULL
        )
        try:
            with pytest.raises(LoopmarkError, match="another version"):
                loopmark.evaluate(
                    design, 2, 100, attack=Attack("twin", start=50), scheduler=running.scheduler_address
                )
        finally:
            worker.kill(), worker.wait()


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
