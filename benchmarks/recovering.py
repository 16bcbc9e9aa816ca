"""The step's latency in a loop that recovers.

The longer a step, the more often the machine's interrupts land in one. So the target is on each step's
least time in three identical runs.
"""

import time

import numpy as np
from harness import duration, guarded_vehicle, table

import loopmark

KEY, NONCE = bytes(32), bytes(12)
PHASES = ("Healthy", "Rolling back", "Without three sensors")


def _timed(design: loopmark.Design, readings: list[np.ndarray]) -> np.ndarray:
    """Each step's time and phase."""
    loop, clock, rows = design.start(KEY, NONCE), time.perf_counter, np.zeros((len(readings), 2))
    history = loop._recovery.state.history
    for t, y in enumerate(readings):
        start = clock()
        loop.step(y)
        rows[t] = clock() - start, 1 if history.pending else 2 if history.out else 0
    return rows


def main() -> bool:
    """Each run is repeated: the least of a step's times leaves out the operating system's interrupts."""
    design, runs = guarded_vehicle(), []
    for seed in range(20):
        attack = loopmark.Attack("steer", start=20_000 + 100 * seed, sensors=design.outputs[:3])
        readings = list(loopmark.simulate(design, 25_000, seed=seed, attack=attack, key=KEY, nonce=NONCE).y)
        runs.append([_timed(design, readings) for _ in range(3)])
    times, phases = np.concatenate(runs, axis=1).transpose(2, 0, 1)
    rows, met = [], True
    for index, phase in enumerate(PHASES):
        own = times[:, phases[0] == index]
        figures = *np.percentile(own, (50, 99, 99.9)), np.percentile(own.min(axis=0), 99.9)
        rows.append([phase, *map(duration, figures)])
        met &= figures[-1] < 50e-6
    table(["With recovery", "Median", "99th", "99.9th", "99.9th, least of three (must be under 50 µs)"], rows)
    return met
