"""Campaigns on a Dask cluster whose workers are absent, killed or of another version."""

import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest
from support.cluster import cluster
from support.command import COMMAND, cli
from support.plants import vehicle

import loopmark
from loopmark import Attack, LoopmarkError, workers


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


def test_a_dask_cluster_gives_the_same_results_though_a_worker_is_killed(model):
    from distributed import Client, LocalCluster

    design, killed = vehicle(0.005, interval=1000), threading.Event()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            victim = next(iter(client.run(os.getpid).values()))

        def kill_midway(done):
            if 0.2 < done < 0.8 and not killed.is_set():
                killed.set()
                os.kill(victim, signal.SIGKILL)

        remote = loopmark.evaluate(
            design, 160, 50_000, scheduler=cluster.scheduler_address, progress=kill_midway
        )
        assert killed.is_set() and remote == loopmark.evaluate(design, 160, 50_000)
        cli("simulate", model, "-o", "a.csv", "--samples", 1000, "--attack", "twin")
        logs = (model, "a.csv", "absent.csv", "--json")
        assert (
            cli("detect", *logs, "--scheduler", cluster.scheduler_address).json == cli("detect", *logs).json
        )
