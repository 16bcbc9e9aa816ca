"""Fifty loops at 1 Hz and one at 20 Hz in the simulated PLC, protected by one process, with encryption."""

import os
import sys
import tempfile
import time
from pathlib import Path

import psutil
from harness import table

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from support.simulated_plc import Plc, nodes, tank_model
from support.watch_process import Watch

SAMPLE_TIMES, SECONDS, SCAN = [1.0] * 50 + [0.05], 120, 0.011
EXTRAS = ("heartbeat", "manual", "alarm", "verified")
FAULTS = ("lost", "late", "unwritten", "unusable")


def main() -> bool:
    lags = [part for dt in SAMPLE_TIMES for part in ("--lag", 10 * dt)]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_STATE_HOME"] = folder
        with Plc("--secure", "--scan", SCAN, *lags) as plc:
            text = f'format = 1\nserver = "{plc.url}"\ntrust = "{plc.listening["trust"]}"\nlimit = 5\n'
            for tank, dt in enumerate(SAMPLE_TIMES, start=1):
                model = tank_model(Path(folder, f"{dt}.toml"), dt, 10 * dt, SCAN)
                text += f'[[loop]]\nname = "{tank}"\nmodel = "{model.name}"\n[loop.tags]\n'
                text += "".join(f'{name} = "{node}"\n' for name, node in nodes(*EXTRAS, tank=tank).items())
            Path(folder, "loops.toml").write_text(text)
            with Watch("--loops", Path(folder, "loops.toml"), command="protect") as guard:
                guard.wait_for("connected")
                process = psutil.Process(guard.process.pid)
                process.cpu_percent()
                time.sleep(SECONDS)
                load, memory, status = (
                    process.cpu_percent(),
                    process.memory_info().rss / 1e6,
                    plc.tell("status"),
                )
                guard.stop()
            left_on = sum(map(bool, plc.tell("status")["bias"]))
    totals = guard.events[-1]
    missed = sum(totals[fault] for fault in FAULTS)
    forged = totals["spoofed"] + totals["unverified"]
    table(
        [
            "Samples",
            "Missed",
            "Called forged",
            "Loops verified",
            "Biases left on",
            "Load on one core",
            "Memory",
        ],
        [
            [
                f"{totals['samples']:,}",
                missed,
                forged,
                sum(status["verified"]),
                left_on,
                f"{load:.0f}%",
                f"{memory:.0f} MB",
            ]
        ],
    )
    for event in (each for each in guard.events if each["event"] in FAULTS):
        print(event)
    expected = sum((SECONDS - 1) / dt for dt in SAMPLE_TIMES)
    return not (missed or forged or left_on) and totals["samples"] >= expected
