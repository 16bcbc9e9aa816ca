"""The tables behind docs/results.md, or those named: python benchmarks/figures.py [paper attacks ...]

`optimised`, `evaporator`, `records` and `known_plants` read public data from the folder in LOOPMARK_DATA.

Tests on windows use their best window. Those do not overlap, so that their false-alarm rate is exact;
sliding windows would be somewhat quicker. The evaporator guided the detector's constants, so it is not an
independent test. In `optimised`, CDplayer is attacked while the detector is still locating its slow modes,
which the prediction leaves out.
"""

import sys

import numpy as np
from bounding import creeps, ramps, reactor, records
from certifying import certificates, known_plants
from challenging import budgets, challenged_car, worn
from dropping import gaps
from harness import DATA, table, vehicle
from proving import outside, proofs
from recovery import cpsim, held, lane, ridden, wolves
from scipy import signal
from shaping import lags, prices, shaped

import loopmark
from loopmark import Attack
from loopmark.detection.detector import available_tests
from loopmark.report.wording import cost, figure
from loopmark.simulation import attacks as attack_kinds
from loopmark.simulation import study
from loopmark.simulation.comparison import at_best_window
from loopmark.simulation.scenario import make_scenario

DETECTOR = {"false_alarm_interval": 10_000}
SIZES = (0.5, 0.005, 0.0001)
START, RUNS = 1000, 400


def car(size: float, **tables: object) -> loopmark.Design:
    return vehicle(watermark={"covariance": size, "shape": "white"}, detector=DETECTOR, **tables)


def mean(delay: loopmark.Estimate) -> str:
    return ("≥ " if np.isinf(delay.high) else "") + figure(delay.value)


def paper() -> None:
    windy = car(0.5)
    placed = signal.place_poles(
        windy._compiled.plant.A.T, windy._compiled.plant.C.T, np.linspace(0.88, 0.95, 6)
    ).gain_matrix.T
    rows = []
    for name, design, attack in (
        ("Healthy, with the wind model", windy, None),
        ("The same, observer poles placed at 0.88 to 0.95", car(0.5, observer={"L": placed}), None),
        ("The paper's attack", windy, study.ATTACK),
        ("Healthy, without the wind model", car(0.5, disturbance=[]), None),
    ):
        log = loopmark.simulate(design, 1_000_010, attack=attack, plant=windy)
        result = loopmark.detect(design, log, test="wishart", window=100, alpha=0.05)
        rows.append([name, f"{result.rejected / result.windows:.1%}"])
    table(["Run", "Windows rejected"], rows)


def false_alarms() -> None:
    def cell(size: float, wind: bool = True, sensor_noise: float = 1e-5, **truth: object) -> str:
        design, plant = (
            car(size) if wind else car(size, disturbance=[]),
            car(size, noise={"measurement": sensor_noise}),
        )
        result = loopmark.evaluate(design, 40, 250_000, plant=plant, **truth)
        others = result.false_unverified + result.false_changed
        anomalies = result.false_alarms - result.false_spoofed - others
        return f"{result.false_spoofed}, {result.false_unverified}, {result.false_changed} ({anomalies:,})"

    cases = {
        "As modelled": {},
        "Wind that the model lacks": {"wind": False},
        "Student-t(3) noise": {"student_t": 3},
        "Four times the sensor noise": {"sensor_noise": 4e-5},
        "B 10% low": {"gain": 0.9},
        "B 10% high": {"gain": 1.1},
        "Steering 10% low, throttle 10% high": {"gain": [0.9, 1.1]},
    }
    rows = [[name, *(cell(size, **case) for size in SIZES)] for name, case in cases.items()]
    table(["True plant", *(f"σ² = {size:g}" for size in SIZES)], rows)


def _delays(design: loopmark.Design, attack: Attack) -> list[str]:
    spoofed = loopmark.evaluate(design, RUNS, START + 10_000, attack=attack).spoofed_delay
    scenario = make_scenario(design._compiled, START + 10_000, attack, None, 1.0, None)
    found = [at_best_window(scenario, test, RUNS, 0) for test in available_tests()]
    least = min(result.delay.value for _, result in found)
    cells = [f"**{mean(r.delay)}**" if r.delay.value == least else mean(r.delay) for _, r in found]
    return [
        mean(spoofed),
        *(cell + (f" ({window})" if window else "") for cell, (window, _) in zip(cells, found, strict=True)),
    ]


def twin() -> None:
    designs = {size: car(size) for size in (0.5, 0.005, 0.002, 0.0005, 0.0001)}
    rows = [
        [f"{size:g}", cost(d.cost_increase), *_delays(d, Attack("twin", start=START))]
        for size, d in designs.items()
    ]
    table(["σ²", "Control cost", "`spoofed`", *available_tests()], rows)


def attacks() -> None:
    for size in SIZES[1:]:
        settings = {"paper": {"process": 1e-8, "measurement": 1e-8}}
        rows = [
            [kind, *_delays(car(size), Attack(kind, start=START, **settings.get(kind, {})))]
            for kind in attack_kinds.KINDS
        ]
        table([f"Attack, σ² = {size:g}", "`spoofed`", *available_tests()], rows)


def _alone(design: loopmark.Design, runs: int, reach: float = 6) -> dict[str, loopmark.Evaluation]:
    return {
        name: loopmark.evaluate(
            design, runs, START + int(reach * delay), attack=Attack("twin", start=START, sensors=[name])
        )
        for name, delay in design.expected_delay.items()
    }


def naming() -> None:
    found = {size: _alone(car(size), RUNS) for size in SIZES}
    rows = [
        [
            name,
            *(
                f"{found[size][name].named.value:.0%}, {mean(found[size][name].spoofed_delay)}"
                for size in SIZES
            ),
        ]
        for name in found[0.5]
    ]
    table(["Forged sensor", *(f"σ² = {size:g}" for size in SIZES)], rows)


def optimised() -> None:
    def make(name: str, dt: float, watermark: dict[str, float]) -> loopmark.Design:
        if name == "vehicle":
            return vehicle(watermark=watermark | {"shape": "white"}, detector=DETECTOR)
        plant = {"file": str(DATA / "models" / f"{name}.mat"), "dt": dt, "continuous": True}
        return loopmark.build(
            plant, noise={"process": 1e-4, "measurement": 1e-3}, watermark=watermark, detector=DETECTOR
        )

    rows = []
    for name, dt, increase in (
        ("vehicle", 0.05, 2),
        ("ac18", 0.01, 1),
        ("ih", 0.1, 5),
        ("lah", 0.01, 100),
        ("CDplayer", 1e-4, 1),
    ):
        best = make(name, dt, {"cost_increase": increase})
        plain = make(name, dt, {"covariance": increase / make(name, dt, {"covariance": 1.0}).cost_increase})
        found = [_alone(design, 100) for design in (plain, best)]
        ratios = [
            best.expected_delay[sensor] / result.spoofed_delay.value for sensor, result in found[1].items()
        ]
        worst = [
            mean(max((r.spoofed_delay for r in each.values()), key=lambda delay: delay.value))
            for each in found
        ]
        together = [
            mean(loopmark.evaluate(d, 100, START + 8000, attack=Attack("twin", start=START)).spoofed_delay)
            for d in (plain, best)
        ]
        rows.append(
            [
                name,
                dt,
                cost(increase),
                *worst,
                f"{min(ratios):.2f} to {max(ratios):.2f}",
                " → ".join(together),
            ]
        )
    table(
        [
            "Plant",
            "dt",
            "Cost",
            "Worst sensor, σ²·I",
            "Optimised",
            "Predicted ÷ simulated",
            "All sensors, σ²·I → optimised",
        ],
        rows,
    )


def evaporator() -> None:
    first, second = np.split(np.loadtxt(DATA / "records" / "evaporator.dat"), [3152])
    given, rows = DATA / "records" / "evaporator.toml", []
    designs = {
        "ARX, interval 10,000": loopmark.load(given, detector=DETECTOR),
        "ARX, interval 1,000,000": loopmark.load(given),
        "`identify`, interval 1,000,000": loopmark.identify(first, [1, 2, 3], [4, 5, 6]).design,
    }

    def replayed(onset: int) -> np.ndarray:
        return np.hstack([second[:, :3], np.vstack([second[:onset], first, first])[: len(second), 3:]])

    for name, design in designs.items():
        healthy, onsets = loopmark.detect(design, second), np.linspace(200, 2900, 8).astype(int)
        kinds = [alarm.kind for alarm in healthy.alarms]
        margins = [
            onset - max(v or 0 for v in loopmark.detect(design, replayed(onset)).verified.values())
            for onset in onsets
        ]
        delays = [
            min(
                alarm.start
                for alarm in loopmark.detect(design, replayed(onset)).alarms
                if alarm.kind == "spoofed"
            )
            - onset
            + 1
            for onset in onsets
        ]
        errors = np.sqrt(np.mean(loopmark.deviations(design, second).residuals[50:] ** 2, axis=0))
        rows.append(
            [
                name,
                kinds.count("spoofed"),
                kinds.count("anomaly"),
                kinds.count("changed"),
                len(second) - 1 - min(healthy.verified.values()),
                f"{min(delays)} to {max(delays)}",
                f"{min(margins)} to {max(margins)}",
                ", ".join(f"{x:.3f}" for x in errors),
            ]
        )
    table(
        [
            "Model",
            "Healthy: `spoofed`",
            "`anomaly`",
            "`changed`",
            "Oldest proof at the end",
            "Samples to catch a replay",
            "`verified` stops short of its onset by",
            "RMS prediction error",
        ],
        rows,
    )
    for name, log in (("healthy", second), ("replayed", replayed(0))):
        result = loopmark.detect(
            loopmark.load(given), log, test="wishart", window=100, alpha=0.05, calibrate=first
        )
        print(f"The calibrated Wishart test, {name}: {result.rejected} of {result.windows} windows rejected.")


if __name__ == "__main__":
    tables = {
        make.__name__: make
        for make in (
            paper,
            false_alarms,
            twin,
            attacks,
            naming,
            optimised,
            evaporator,
            proofs,
            gaps,
            outside,
            shaped,
            lags,
            prices,
            budgets,
            worn,
            challenged_car,
            held,
            lane,
            cpsim,
            wolves,
            ridden,
            ramps,
            creeps,
            records,
            reactor,
            certificates,
            known_plants,
        )
    }
    for chosen in sys.argv[1:] or tables:
        if chosen in ("optimised", "evaporator", "records", "known_plants") and not DATA.is_dir():
            print(f"Skipping {chosen}: set LOOPMARK_DATA to the folder with models/ and records/.")
        else:
            tables[chosen]()
