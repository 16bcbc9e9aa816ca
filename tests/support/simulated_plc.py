"""The simulated PLC in a process of its own, and a model of its tank."""

import math
import time
from pathlib import Path

from support.watch_process import Watch


class Plc(Watch):
    def __init__(self, *arguments, port=0):
        super().__init__("--port", port, *arguments, command="plc")
        self.listening = self.wait_for("listening")
        self.url = self.listening["server"]
        self.port = int(self.url.rpartition(":")[2])

    def tell(self, word):
        self.send(f"{word}\n")
        return self.wait_for(word)

    def until(self, holds, seconds=60):
        """The first status that `holds`."""
        deadline = time.monotonic() + seconds
        while not holds(status := self.tell("status")):
            assert time.monotonic() < deadline, status
            time.sleep(0.02)
        return status


def nodes(*extras, tank=1):
    names = {"level": "Level", "valve": "Valve", "e_valve": "Bias"} | {each: each.title() for each in extras}
    return {signal: f"ns=2;s=Tank{tank}.{tag}" for signal, tag in names.items()}


def tag_flags(tags):
    return [part for signal, node in tags.items() for part in ("--tag", f"{signal}={node}")]


def tank_model(path, dt=0.1, lag=1.0, scan=0.023):
    """From the tank's equation. A bias acts half a scan late, and a reading is half a scan old."""
    kept = math.exp(-dt / lag)
    Path(path).write_text(
        f"""format = 1
[plant]
dt = {dt}
A = [[{-1 / lag}]]
B = [[{1 / lag}]]
C = [[1]]
continuous = true
input_delay = "{scan} s"
inputs = ["valve"]
outputs = ["level"]
input_offset = 50
output_offset = 50
[noise]
process = {0.015 * (1 - kept**2)}
measurement = 6e-4
[controller]
external = true
[watermark]
covariance = 1
[detector]
gain_tolerance = 0.2
max_unverified = "auto"
"""
    )
    return path
