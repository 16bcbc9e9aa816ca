"""The default detector's campaign rate, the exported C, and larger plants."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness import best_times, duration, table, vehicle

import loopmark

_TIMER = """
#include <stdio.h>
#include <time.h>
#include "loopmark.h"
static double y[TIMED][LOOPMARK_OUTPUTS];
int main(void) {
    static loopmark_state state;
    static const uint8_t zeros[32];
    loopmark_real in[LOOPMARK_OUTPUTS], u[LOOPMARK_INPUTS];
    if (fread(y, sizeof y, 1, stdin) != 1) return 1;
    loopmark_init(&state, zeros, zeros);
    clock_t start = clock();
    for (int t = 0; t < TIMED; t++) {
        for (int i = 0; i < LOOPMARK_OUTPUTS; i++) in[i] = y[t][i];
        loopmark_step(&state, in, NULL, u);
    }
    printf("%g %zu", (double)(clock() - start) / CLOCKS_PER_SEC / TIMED, sizeof state);
}
"""
_CORTEX_M4 = "arm-none-eabi-gcc -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -c loopmark.c"


def exported_c(design: loopmark.Design) -> None:
    y, rows = loopmark.simulate(design, 500_000, key=bytes(32), nonce=bytes(12)).y, []
    for precision in ("double", "float"):
        with tempfile.TemporaryDirectory() as folder:
            loopmark.export_c(design, folder, precision=precision)
            Path(folder, "timer.c").write_text(_TIMER)
            subprocess.run(
                ["cc", "-O2", f"-DTIMED={len(y)}", "timer.c", "loopmark.c", "-lm"], cwd=folder, check=True
            )
            seconds, state = subprocess.check_output([f"{folder}/a.out"], input=y.tobytes()).split()
            try:
                subprocess.run(_CORTEX_M4.split(), cwd=folder, check=True)
                sizes = subprocess.check_output(["arm-none-eabi-size", "loopmark.o"], cwd=folder)
                code = f"{int(sizes.split()[9]):,}"
            except FileNotFoundError:
                code = "no arm-none-eabi-gcc"
        rows.append([precision, duration(float(seconds)), code, f"{int(state):,}"])
    table(["Exported C", "A step here, `cc -O2`", "Cortex-M4 code and tables, bytes", "State, bytes"], rows)


def dense_plant(states: int) -> loopmark.Design:
    random = np.random.default_rng(states)
    A = 0.9 * np.linalg.qr(random.standard_normal((states, states)))[0]
    plant = {
        "dt": 1.0,
        "A": A,
        "B": random.standard_normal((states, 2)),
        "C": random.standard_normal((3, states)),
    }
    return loopmark.build(plant, noise={"process": 1.0, "measurement": 1.0}, watermark={"covariance": 0.1})


def growth(states: int) -> list[object]:
    (designing,) = best_times(lambda: dense_plant(states).start(), repeats=2)
    design = dense_plant(states)
    log = loopmark.simulate(design, 100_000, key=bytes(32), nonce=bytes(12))
    loop, ys = design.start(bytes(32), bytes(12)), iter(log.y)
    (starting,) = best_times(lambda: loop.step(next(ys)), repeats=5)
    stepping, scanning = best_times(
        lambda: [loop.step(next(ys)) for _ in range(5000)], lambda: loopmark.detect(design, log), repeats=3
    )
    return [
        states,
        duration(designing),
        duration(stepping / 5000),
        duration(starting),
        duration(scanning / len(log.y)),
    ]


def main() -> bool:
    design = vehicle()
    (seconds,) = best_times(lambda: loopmark.evaluate(design, 64, 500_000), repeats=2)
    print(f"The default detector in a healthy campaign: {32 / seconds:.1f} million samples a second.\n")
    exported_c(design)
    table(
        ["States", "Design", "Step", "Step while the state is unknown", "Scan, a sample"],
        [growth(n) for n in (6, 12, 30, 60, 120)],
    )
    return True
