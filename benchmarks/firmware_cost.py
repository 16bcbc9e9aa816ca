"""Instructions and stack of the exported C, on an emulated Cortex-M4. They are the same on any host."""

import shutil
import sys
from pathlib import Path

import numpy as np
from harness import guarded_vehicle, table, vehicle

import loopmark

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from firmware import run_on_cortex_m4

KEY, NONCE = bytes(32), bytes(12)
# The median and the most instructions of a `float` step. The aim leaves room in a 1 kHz loop.
LIMITS, AIMS = (20_000, 100_000), (10_000, 40_000)


def main() -> bool:
    if not (shutil.which("qemu-system-arm") and shutil.which("arm-none-eabi-gcc")):
        print("This needs: apt-get install qemu-system-arm gcc-arm-none-eabi libnewlib-arm-none-eabi\n")
        return False
    rows, measured = [], []
    for name, design, precision in (
        ("`float`", vehicle(), "float"),
        ("`double`", vehicle(), "double"),
        ("`float`, with a boost of 4", vehicle(watermark={"boost": 4}), "float"),
        ("`float`, with a GPS and recovery", guarded_vehicle(), "float"),
    ):
        attack = loopmark.Attack("replay", start=2000)
        y = loopmark.simulate(design, 3000, attack=attack, key=KEY, nonce=NONCE).y
        y[500:505] = np.nan
        run = run_on_cortex_m4(design, precision, KEY, NONCE, y)
        counts = (np.median(run.instructions), run.instructions.mean(), run.instructions.max())
        measured.append((counts[0], counts[2]))
        rows.append([name, *(f"{round(count, -2):,.0f}" for count in counts), f"{run.stack.max():,.0f}"])
    table(["On a Cortex-M4", "Instructions a step: median", "Mean", "Most", "Stack, bytes"], rows)
    for figure, count, limit, aim in zip(("median", "most"), measured[0], LIMITS, AIMS, strict=True):
        print(f"The {figure} of a `float` step is {count:,.0f}. The limit is {limit:,} and the aim {aim:,}.")
    print()
    return all(count <= limit for count, limit in zip(measured[0], LIMITS, strict=True))
