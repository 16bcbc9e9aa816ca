"""Proof of life across gaps: forgers helped by samples that go missing by their watermark, and honest loops.

None of these plants, forgeries or rules is one that the toll's constants were chosen on.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from harness import table, vehicle
from scipy import signal

import loopmark
from loopmark.arrays import Array
from loopmark.runtime.monitor import Monitor

RUNS, SAMPLES, HONEST = 600, 5000, 1_000_000
Random = np.random.Generator


@cache
def designs() -> list[loopmark.Design]:
    def own(A: object, B: object, C: object, covariance: float, shape: str) -> loopmark.Design:
        return loopmark.build(
            {"dt": 1, "A": A, "B": B, "C": C},
            noise={"process": 1e-4, "measurement": 1e-2},
            controller={"external": True},
            watermark={"covariance": covariance, "shape": shape},
            detector={"max_unverified": "auto"},
        )

    return [
        own([[0.98]], [[0.04]], [[1]], 2.0, "auto"),
        own([[0.3]], [[0.7]], [[1]], 0.05, "white"),
        own([[1.7, -0.85], [1, 0]], [[0.15], [0]], [[0, 1]], 0.02, "white"),
        own([[1]], [[0.05]], [[1]], 0.5, "auto"),
        vehicle(watermark={"covariance": 0.005, "shape": "white"}),
    ]


def _forgery(random: Random) -> Array:
    t, period = np.arange(SAMPLES), random.integers(10, 1000)
    shapes = (
        t,
        np.abs(t % period - period / 2),
        t % period,
        np.cumsum(np.cumsum(random.normal(0, 0.05, SAMPLES))),
    )
    slope = random.choice([-1, 1]) * 10 ** random.uniform(-4, 0)
    return slope * shapes[random.integers(4)] + 10 ** random.uniform(-4, -1) * random.normal(size=SAMPLES)


def _past_a_level(random: Random, e: Array, y: Array) -> Array:
    return random.choice([-1, 1]) * e > random.uniform(-0.3, 2.3) * e.std()


def _after_a_lag(random: Random, e: Array, y: Array) -> Array:
    return _past_a_level(
        random, signal.lfilter(np.eye(1, 6, random.integers(6))[0], [1, -random.random()], e), y
    )


def _in_bursts(random: Random, e: Array, y: Array) -> Array:
    return _past_a_level(random, e, y) & (np.arange(SAMPLES) % 700 < random.integers(10, 300))


def _among_chance_losses(random: Random, e: Array, y: Array) -> Array:
    return _in_bursts(random, e, y) | (random.random(SAMPLES) < 0.1)


def _with_the_forger(random: Random, e: Array, y: Array) -> Array:
    return _past_a_level(random, e * np.sign(np.diff(y, append=y[-1])), y)


RULES: dict[str, Callable[[Random, Array, Array], Array]] = {
    "The watermark is past a level": _past_a_level,
    "Its recent past is": _after_a_lag,
    "The first, in bursts of 10 to 300 samples": _in_bursts,
    "Those bursts, among 10% lost by chance": _among_chance_losses,
    "The watermark disagrees with the forged reading's next move": _with_the_forger,
}
SPOILS = ("Reading lost", "Row lost", "Watermark off", "Manual")


def _forger_passes(rule: Callable[[Random, Array, Array], Array], spoil: str, random: Random) -> bool:
    design = designs()[random.integers(len(designs()))]
    e, forged = design.watermark(random.bytes(32), random.bytes(12), SAMPLES), _forgery(random)
    y, u, picked = np.tile(forged[:, None], len(design.outputs)), e.copy(), rule(random, e[:, -1], forged)
    for values in {"Reading lost": [y], "Row lost": [y, u, e]}.get(spoil, ()):
        values[picked] = np.nan
    if spoil == "Watermark off":
        u[picked] = e[picked] = 0.0
    monitor = Monitor(design._compiled.detector())
    monitor.feed(y, u, e, manual=picked if spoil == "Manual" else None)
    return any(at is not None for at in monitor.verified.values())


def _honest(design: loopmark.Design, share: float) -> tuple[float, int]:
    """The mean age of the last sensor's proof, and the `unverified` alarms."""
    run, monitor = loopmark.simulate(design, HONEST), Monitor(design._compiled.detector())
    lost = np.random.default_rng(0).random((HONEST, 1)) < share
    y, ages, alarms = np.where(lost, np.nan, run.y), [], []
    for first in range(0, HONEST, 1000):
        alarms += monitor.feed(*(each[first : first + 1000] for each in (y, run.u, run.e)))
        ages.append(monitor.sample - (monitor.verified[design.outputs[-1]] or 0))
    return float(np.mean(ages)), sum(alarm.kind == "unverified" for alarm in alarms + monitor.active())


def gaps() -> None:
    random = np.random.default_rng(2026)
    rows = [
        [name, *(sum(_forger_passes(rule, spoil, random) for _ in range(RUNS)) for spoil in SPOILS)]
        for name, rule in RULES.items()
    ]
    table(["A sample is picked when", *SPOILS], rows)
    shares = (0.0, 0.01, 0.1, 0.3)
    found = np.array([[_honest(design, share) for share in shares] for design in designs()])
    ages = np.mean(found[:, :, 0] / found[:, :1, 0], axis=0)
    rows = [[f"{share:.0%}", f"{ages[k]:.2f}", int(found[:, k, 1].sum())] for k, share in enumerate(shares)]
    table(["Readings lost by chance", "Mean age of the proof, against none lost", "False `unverified`"], rows)
