"""The tables of proof of life, and of plants that change. `figures.py` prints them."""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import table, vehicle

import loopmark
from loopmark import Attack
from loopmark.report.wording import figure

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import process
import workflow
from process import Process, Rig

SEEDS = range(101, 121)
LOOPS = {
    "The example's loop": Process(),
    "A quicker loop": Process(gain=0.8, lag=10, dead_time=3, noise=0.05, proportional=1.2, reset=10),
    "A slower loop": Process(gain=2.0, lag=50, dead_time=8, watermark=1.2, proportional=0.9, reset=50),
}


def _identified(loop: Process, shaped: bool = False) -> loopmark.Design:
    found = workflow.identify(partial(Rig, process=loop), loop.watermark, process.EXCITED)
    if not shaped:
        return found.design
    return loopmark.build(**found._tables | {"watermark": {"covariance": loop.watermark**2, "shape": "auto"}})


def _change_row(loop: Process, shaped: bool, name: str) -> list[str]:
    design, changed = _identified(loop, shaped), process.changes(loop)[name]
    settled = replace(changed, manual=False, load_step=0.0)
    fresh = _identified(
        replace(settled, gain=loop.gain / 2, fading=np.inf) if "fading" in name else settled, shaped
    )
    runs = [workflow.protect_then_attack(design, Rig(s, changed), process.HEALTHY, 20_000, s) for s in SEEDS]
    rivals = [workflow.protect_then_attack(fresh, Rig(s, changed), process.HEALTHY, 20_000, s) for s in SEEDS]
    forged = np.array([run.on(*workflow.FORGED) for run in runs])
    causes = [run.cause for run in runs if run.cause]
    gains = [int(cause.split("at ")[1].split("%")[0]) for cause in causes]
    delays = sorted({int(c.split()[0]) * (1 if "late" in c else -1) if c[0].isdigit() else 0 for c in causes})
    return [
        name,
        f"{forged.mean():.1%}, {forged.mean(axis=1).max():.1%}",
        str(forged[:, 15_000:].any(axis=1).sum()),
        f"{np.mean([run.on('anomaly').mean() for run in runs]):.1%}",
        f"{len(causes)}: {min(gains)} to {max(gains)}%; {', '.join(map(str, delays))}" if causes else "0",
        ", ".join(figure(np.mean([run.delay or np.inf for run in each])) for each in (runs, rivals)),
    ]


def changes() -> None:
    header = ["Called forged: mean, most", "Runs with that after 15,000", "`anomaly`"]
    header += ["Runs `changed`: gain; delay", "Replay: learned, fresh model"]
    with ProcessPoolExecutor() as pool:
        cases = [(title, loop, False) for title, loop in LOOPS.items()]
        for title, loop, shaped in (("The slower loop, shaped", LOOPS["A slower loop"], True), *cases):
            table([title, *header], list(pool.map(partial(_change_row, loop, shaped), process.changes(loop))))


def _forgeries(random: np.random.Generator, tape: np.ndarray) -> dict[str, np.ndarray]:
    noise, recorded = 0.1 * random.standard_normal(3000), tape[1000:4000]
    return {
        **{f"Noise of {size} times the usual size": 50 + size * noise for size in (3, 10, 100)},
        "A replay with bursts of 30 times the noise": recorded + 30 * noise * (np.arange(3000) % 100 < 20),
        "A replay with half its readings dropped": np.where(random.random(3000) < 0.5, np.nan, recorded),
        "A replay that saturates the valve": recorded - 60,
        "A frozen reading": np.full(3000, tape[-1]),
    }


def forgeries() -> None:
    design, found = _identified(Process()), {}
    for seed in SEEDS:
        for name in _forgeries(np.random.default_rng(seed), np.zeros(5000)):
            rig, loop, tape = Rig(seed), design.start(bytes(32), seed.to_bytes(12, "little")), []
            for _ in range(5000):
                tape += rig.measure()
                rig.actuate(loop.step(tape[-1:], command=rig.control(tape[-1:])))
            held = tape[-1]
            for y in _forgeries(np.random.default_rng(seed), np.array(tape))[name]:
                held = held if np.isnan(y) else y
                rig.actuate(loop.step([y], command=rig.control([held])))
            first = next(alarm for alarm in loop.alarms if alarm.kind in workflow.FORGED)
            found.setdefault(name, []).append(
                (first.start - 4999, first.kind == "spoofed", loop.verified["level"])
            )
    rows = [
        [name, f"{delays.mean():.0f}, {delays.max()}", spoofed.sum(), (verified >= 5000).sum()]
        for name, (delays, spoofed, verified) in ((name, np.transpose(runs)) for name, runs in found.items())
    ]
    table(["Forgery", "Called forged in: mean, most", "`spoofed` first", "`verified` past the onset"], rows)
    print(f"`design` states a limit of {design.max_unverified['level']:,.0f} samples.\n")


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
