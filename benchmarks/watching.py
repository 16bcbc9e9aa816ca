"""Twenty loops at 100 Hz through a Mosquitto on loopback, watched by one process."""

import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
from harness import VEHICLE, table, vehicle

import loopmark

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from support.mosquitto import Mosquitto, find_mosquitto

LOOPS, RATE, SECONDS = 20, 100, 60


def main() -> bool:
    if not find_mosquitto():
        print("The watch benchmark needs Mosquitto: apt-get install mosquitto.\n")
        return False
    design, key = vehicle(), loopmark.Key()
    loops = [design.start(key) for _ in range(LOOPS)]
    logs = [
        loopmark.simulate(design, RATE * SECONDS, seed=i, key=key, nonce=loop.nonce).y
        for i, loop in enumerate(loops)
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder))
        key.save(folder / "key")
        command = [
            "watch",
            VEHICLE,
            broker.url("cars/+"),
            "--key",
            folder / "key",
            "--state",
            folder / "state",
        ]
        watch = subprocess.Popen(
            [sys.executable, "-m", "loopmark", *command], stdout=subprocess.PIPE, text=True
        )
        stack.callback(watch.kill)
        assert json.loads(watch.stdout.readline())["event"] == "connected"
        publishers = [loopmark.Publisher(loop, broker.url(f"cars/{i}")) for i, loop in enumerate(loops)]
        process, memory, start = psutil.Process(watch.pid), [], time.monotonic()
        process.cpu_percent()
        for t in range(RATE * SECONDS):
            time.sleep(max(start + t / RATE - time.monotonic(), 0))
            for loop, y in zip(loops, logs, strict=True):
                loop.step(y[t])
            if (t + 1) % (RATE * SECONDS // 4) == 0:
                memory.append(process.memory_info().rss / 1e6)
        load = process.cpu_percent()
        for publisher in publishers:
            publisher.close()
        time.sleep(1)
        watch.send_signal(signal.SIGTERM)
        summary = json.loads(watch.communicate(timeout=30)[0].splitlines()[-1])
    sent, lost = LOOPS * RATE * SECONDS, summary["lost"] + summary["dropped"]
    table(
        ["Samples sent", "Checked", "Lost", "Load on one core", "Memory after each quarter"],
        [
            [
                f"{sent:,}",
                f"{summary['samples']:,}",
                lost,
                f"{load:.0f}%",
                ", ".join(f"{size:.0f}" for size in memory) + " MB",
            ]
        ],
    )
    return summary["samples"] == sent and not lost and memory[-1] < 1.03 * memory[0]
