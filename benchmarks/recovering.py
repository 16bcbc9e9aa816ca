"""The step's latency in a loop that recovers."""

import time

import numpy as np
from harness import duration, guarded_vehicle, table

import loopmark

KEY, NONCE = bytes(32), bytes(12)
PHASES = ("Healthy", "Rolling back", "Without three sensors")


def main() -> bool:
    design, clock = guarded_vehicle(), time.perf_counter
    attack = loopmark.Attack("steer", start=20_000, sensors=design.outputs[:3])
    times: dict[str, list[float]] = {phase: [] for phase in PHASES}
    for seed in range(40):
        loop = design.start(KEY, NONCE)
        history = loop._recovery.state.history
        for y in list(loopmark.simulate(design, 23_000, seed=seed, attack=attack, key=KEY, nonce=NONCE).y):
            start = clock()
            loop.step(y)
            taken = clock() - start
            times[PHASES[1 if history.pending else 2 if history.out else 0]].append(taken)
    figures = {phase: np.percentile(each, (50, 99, 99.9)) for phase, each in times.items()}
    table(
        ["With recovery", "Steps", "Median", "99th percentile", "99.9th (must be under 50 µs)"],
        [[phase, f"{len(times[phase]):,}", *map(duration, each)] for phase, each in figures.items()],
    )
    return all(each[-1] < 50e-6 for each in figures.values())
