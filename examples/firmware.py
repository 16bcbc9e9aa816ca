"""Run the exported C on an emulated Cortex-M4: python examples/firmware.py

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. The board's side is in
cortex-m4/. QEMU counts instructions and not cycles, which a real processor needs more of.
"""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import loopmark
from loopmark.examples import VEHICLE

BOARD = Path(__file__).parent / "cortex-m4"
CORTEX_M4 = ["-Os", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
# With -icount, the timer runs on instructions, at more than one tick for each.
QEMU = "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -semihosting -icount shift=6"


@dataclass(frozen=True)
class Run:
    """Each has a row for each sample."""

    status: np.ndarray
    u: np.ndarray
    instructions: np.ndarray
    stack: np.ndarray


def run_on_cortex_m4(design: loopmark.Design, precision: str, key: bytes, nonce: bytes, y: np.ndarray) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        loopmark.export_c(design, folder, prefix="lm", precision=precision)
        Path(folder, "in").write_bytes(key + nonce + np.asarray(y, "<f8").tobytes())
        link = [
            "-nostartfiles",
            "-T",
            BOARD / "board.ld",
            "-I.",
            BOARD / "main.c",
            "lm.c",
            "-lm",
            "-o",
            "elf",
        ]
        build = ["arm-none-eabi-gcc", "-std=c99", "-Wall", "-Werror", *CORTEX_M4, *link]
        subprocess.run(build, cwd=folder, check=True)
        subprocess.run([*QEMU.split(), "-kernel", "elf"], cwd=folder, check=True, timeout=300)
        known, *rows = np.fromfile(Path(folder, "out"), "<f8").reshape(len(y) + 1, -1)
    status, ticks, stack = np.array(rows).T[:3]
    return Run(status.astype(int), np.array(rows)[:, 3:], ticks * known[0] / known[1], stack)


if __name__ == "__main__":
    design, key, nonce = loopmark.load(VEHICLE), loopmark.Key().reveal(), bytes(12)
    log = loopmark.simulate(design, 3000, attack=loopmark.Attack("replay", start=2000), key=key, nonce=nonce)
    run = run_on_cortex_m4(design, "float", key, nonce, log.y)
    print(f"The sensors are replayed from sample 2000, and called spoofed at {np.argmax(run.status & 1)}.")
    print(f"A step takes {np.median(run.instructions):,.0f} instructions, {run.stack.max():.0f} B of stack.")
