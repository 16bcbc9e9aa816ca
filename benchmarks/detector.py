"""False alarms and delays of the default detector, over all our plants, faults and forgers.

python benchmarks/detector.py --save before.json
python benchmarks/detector.py --against before.json --set evidence.life.bets.TRANSIENT_ENERGY=1e30

The first use records the runs, which takes five processor-minutes and 1 GB in .venv/recordings.
"""

import argparse
import importlib
import json
import os
import pkgutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import table
from recordings import families, recorded
from tapes import Case, Forgery, Tape
from worn_loops import MENDED_AT

import loopmark.detection
from loopmark import Alarm
from loopmark.native import beside
from loopmark.report.wording import figure
from loopmark.runtime.monitor import Monitor

FORGED = ("spoofed", "unverified")
_CHANGES = ("Dead", "-50%", "fading", "Time", "Backlash", "Stiction", "Rate", "resonance")
_PIECE = 256  # samples of a forgery at a time, so that it can stop once it is caught
Figures = dict[tuple[str, str, str, str], list[float]]  # by plant, fault, forgery and figure, for each run


def _play(monitor: Monitor, tape: Tape, start: int, stop: int | None) -> list[Alarm]:
    y, u, e, manual = (each[start:stop] for each in tape)
    return monitor.feed(y, u, e, manual=manual)


def _healthy(alarms: list[Alarm], samples: int, fault: str) -> dict[str, float]:
    """Less is better in every figure."""
    found = {}
    for name, kinds in (("forged", FORGED), ("anomaly", ["anomaly"]), ("changed", ["changed"])):
        on, own = np.zeros(samples, dtype=bool), [each for each in alarms if each.kind in kinds]
        for alarm in own:
            on[alarm.start : alarm.end + 1] = True
        on[: MENDED_AT * ("mended" in fault and name == "changed")] = False
        found |= {f"{name} alarms": float(len(own)), f"{name} %": 100 * float(on.mean())}
    if any(word in fault for word in _CHANGES) and "mended" not in fault:
        found["not changed %"] = 100 - found.pop("changed %")
    return found


def _forged(monitor: Monitor, forgery: Forgery) -> dict[str, float]:
    """A forgery that is missed counts as its length. One that meets a false alarm counts as nothing."""
    before, alarms, length = {each.kind for each in monitor.active()}, [], len(forgery.tape[0])
    for first in range(0, length, _PIECE):
        alarms += _play(monitor, forgery.tape, first, first + _PIECE)
        if not forgery.end and any(each.kind == "spoofed" for each in alarms + monitor.active()):
            break
    alarms, length = alarms + monitor.active(), forgery.end or length
    found = {}
    for name, kinds in (("forged", FORGED), ("spoofed", ["spoofed"]), ("any", [*FORGED, "anomaly"])):
        starts = [each.start + 1 - forgery.onset for each in alarms if each.kind in kinds]
        found[f"delay to {name}"] = np.nan if before & set(kinds) else min([length, *starts])
    spoofed = [each for each in alarms if each.kind == "spoofed"]
    if forgery.end:
        last = max([each.end - forgery.onset - forgery.end for each in spoofed], default=0)
        found |= {"spoofed after its end": max(last, 0), "spoofed alarms": len(spoofed)}
    if forgery.sensor:
        found["misnamed %"] = 100.0 * (not spoofed or spoofed[0].sensors != (forgery.sensor,))
    return found


def judge(case: Case, monitor: Monitor, fresh: Callable[[], None], figures: Figures) -> None:
    for tape, forgeries in case.runs:
        fresh()
        alarms = []
        for onset in sorted({each.onset for each in forgeries}):
            alarms += _play(monitor, tape, monitor.sample, onset)
            rewind = monitor.bookmark()
            for forgery in (each for each in forgeries if each.onset == onset):
                for name, value in _forged(monitor, forgery).items():
                    figures[case.plant, case.fault or "None", forgery.name, name].append(value)
                rewind()
        alarms += _play(monitor, tape, monitor.sample, None) + monitor.active()
        if case.fault:
            for name, value in _healthy(alarms, len(tape[0]), case.fault).items():
                figures[case.plant, case.fault, "", name].append(value)


def measure(seeds: range, family: str) -> Figures:
    figures: Figures = defaultdict(list)
    model = None
    for case in recorded(family, seeds):
        if model is not (case.tables or case.changes):
            model, monitor = case.tables or case.changes, Monitor(case.design()._compiled.detector())
            fresh = monitor.bookmark()
        judge(case, monitor, fresh, figures)
    return dict(figures)


def pooled(figures: Figures) -> Figures:
    """The four PI loops as one plant."""
    found: Figures = defaultdict(list)
    for (plant, *rest), values in figures.items():
        found["PI loops" if "loop" in plant and plant != "random loops" else plant, *rest] += values
    return found


def compare(figures: Figures, earlier: Figures, least: float = 0.05) -> list[list[str]]:
    """The figures that have moved by that share, and by three standard errors of the runs' differences."""
    rows = []
    for key, values in figures.items():
        pairs = np.array([earlier[key], values])
        before, after = pairs[:, np.isfinite(pairs).all(axis=0)]
        if len(after) > 1 and abs(change := (after - before).mean()) > least * before.mean():
            errors = change / max((after - before).std(ddof=1) / np.sqrt(len(after)), 1e-12)
            if abs(errors) > 3:
                moved = f"{before.mean():.3g} → {after.mean():.3g}"
                rows.append([*key, moved, "worse" if change > 0 else "better"])
    return rows


def show(figures: Figures) -> None:
    for forged in (False, True):
        keys = [key for key in figures if bool(key[2]) == forged]
        names = list(dict.fromkeys(key[3] for key in keys))
        rows = [
            [*row[: 2 + forged], *(_mean(figures.get((*row, name))) for name in names)]
            for row in dict.fromkeys(key[:3] for key in keys)
        ]
        table(["Plant", "Fault", *["Forgery"] * forged, *names], rows)


def _mean(values: list[float] | None) -> str:
    return figure(float(np.nanmean(values))) if values and np.isfinite(values).any() else ""


def override(settings: list[str]) -> None:
    """Give constants of `loopmark.detection` other values, before any kernel is compiled."""
    modules = pkgutil.walk_packages(loopmark.detection.__path__, "loopmark.detection.")
    loaded = [importlib.import_module(each.name) for each in modules]
    for setting in settings:
        beside.begin = lambda *_: None  # its second process would compile the usual values
        place, value = setting.split("=")
        module, name = place.rsplit(".", 1)
        old = getattr(importlib.import_module(f"loopmark.detection.{module}"), name)
        for each in loaded:
            if vars(each).get(name) is old:
                setattr(each, name, type(old)(json.loads(value)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=", ".join(families()))
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--seed", type=int, default=201, help="the rules were chosen on seeds under 200")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path, help="print only what differs from these saved figures")
    parser.add_argument("--set", action="append", default=[], metavar="MODULE.NAME=VALUE")
    options = parser.parse_args()
    if options.set and "LOOPMARK_TRIAL" not in os.environ:  # its kernels must stay out of the usual cache
        with tempfile.TemporaryDirectory() as folder:
            settings = os.environ | {"LOOPMARK_TRIAL": "1", "NUMBA_CACHE_DIR": folder}
            sys.exit(os.spawnve(os.P_WAIT, sys.executable, [sys.executable, *sys.argv], settings))
    work, figures = partial(measure, range(options.seed, options.seed + options.runs)), {}
    with ProcessPoolExecutor(initializer=override, initargs=(options.set,)) as pool:
        for found in pool.map(work, options.families or families()):
            figures |= found
    if options.save:
        options.save.write_text(json.dumps(list(figures.items())))
    if options.against:
        saved: Any = {tuple(key): values for key, values in json.loads(options.against.read_text())}
        table(["Plant", "Fault", "Forgery", "Figure", "Mean", ""], compare(pooled(figures), pooled(saved)))
    else:
        show(pooled(figures))


if __name__ == "__main__":
    main()
