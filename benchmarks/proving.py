"""The tables of proof of life, and of plants that others wrote. `figures.py` prints them."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from harness import table, vehicle

import loopmark
from loopmark import Attack
from loopmark.report.wording import figure

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import workflow


def proofs() -> None:
    rows = []
    for size in (0.5, 0.005, 0.0001):
        design = vehicle(watermark={"covariance": size, "shape": "white"})
        log = loopmark.simulate(design, 2_000_000, key=bytes(32), nonce=bytes(12))
        loop, ages = design.start(bytes(32), bytes(12)), []
        for t, y in enumerate(log.y):
            loop.step(y)
            if t % 101 == 0 and t > 200_000:
                ages.append([t - verified for verified in loop.verified.values()])
        cells = zip(np.mean(ages, axis=0), np.max(ages, axis=0), design.max_unverified.values(), strict=True)
        forged = loopmark.evaluate(design, 100, 5000, attack=Attack("twin", start=1000)).forged_delay
        rows.append([f"{size:g}", *(", ".join(map(figure, cell)) for cell in cells), figure(forged.value)])
    table(["σ²", *design.outputs, "A twin on all is called forged in"], rows)


def _motor_row(speed: int) -> list[str]:
    import motor

    design = workflow.identify(motor.Motor, motor.WATERMARK, motor.EXCITED).design
    return _outside_row(f"Motor at {speed} rad/s", design, motor.Motor(1, speed))


def _reactor_row(watermark: float, production: float) -> list[str]:
    import tennessee

    design = workflow.identify(tennessee.Reactor, watermark, tennessee.EXCITED).design
    name = f"Tennessee Eastman, watermark {watermark:g}%, production {production:.0%}"
    return _outside_row(name, design, tennessee.Reactor(1, production))


def _outside_row(name: str, design: loopmark.Design, rig: object) -> list[str]:
    run = workflow.protect_then_attack(design, rig, 40_000, 3000, 1)
    shares = (f"{run.on(*kinds).mean():.1%}" for kinds in (workflow.FORGED, ["anomaly"], ["changed"]))
    return [name, *shares, figure(run.delay or np.inf)]


def _trip_row(watermark: float) -> list[str]:
    import tennessee

    design = workflow.identify(tennessee.Reactor, watermark, tennessee.EXCITED).design
    runs = [
        workflow.protect_then_attack(design, tennessee.Reactor(seed, disturbance=11), 4000, 3000, seed)
        for seed in range(3, 21)
    ]
    # An alarm that was on before the replay began has not caught it.
    caught = [bool(run.delay) and not run.on(*workflow.FORGED)[-1] for run in runs]
    delays = [run.delay for run, counts in zip(runs, caught, strict=True) if counts]
    early = sum(run.on(*workflow.FORGED).any() for run in runs)
    return [
        f"{watermark:g}%",
        sum(caught[:6]),
        len(delays),
        figure(np.mean(delays)),
        early,
    ]


def outside() -> None:
    """It needs the `plants` extra."""
    with ProcessPoolExecutor() as pool:
        rows = [
            *pool.map(_motor_row, (140, 200, 260)),
            *pool.map(_reactor_row, (0.5, 0.5, 3.0, 3.0), (1.0, 0.7, 1.0, 0.7)),
        ]
        table(["Plant", "Called forged", "`anomaly`", "`changed`", "Samples to catch a replay"], rows)
        header = [
            "Watermark",
            "Caught before a trip, of the first 6",
            "Of 18",
            "Mean delay",
            "Runs with a false call",
        ]
        table(header, list(pool.map(_trip_row, (0.5, 1.0, 3.0))))
