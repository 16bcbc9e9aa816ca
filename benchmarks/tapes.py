"""A recorded run, the forgeries that branch off it, and making both on a rig."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from harness import VEHICLE

import loopmark

Tape = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # y, u, e, and where the loop is in manual
Forger = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Forgery:
    """It branches off a healthy run at `onset`. Honest samples follow it from `end` on."""

    name: str
    onset: int
    tape: Tape
    end: int | None = None
    sensor: str | None = None


@dataclass(frozen=True)
class Case:
    plant: str
    fault: str  # empty where the runs are only there for their forgeries
    tables: dict[str, Any] | None  # of the model. Without any, `changes` apply to the example vehicle
    runs: list[tuple[Tape, list[Forgery]]]
    changes: dict[str, Any] = field(default_factory=dict)

    def design(self) -> loopmark.Design:
        return loopmark.build(**self.tables) if self.tables else loopmark.load(VEHICLE, **self.changes)


def drive(rig: Any, e: np.ndarray, forged: np.ndarray | None = None) -> Tape:
    """The controller holds its last reading through a gap. A forged plant need not be moved."""
    rows, (low, high), held = [], rig.limits, [50.0]
    for t, mark in enumerate(e.tolist()):
        y, manual = rig.measure() if forged is None else forged[t].tolist(), getattr(rig, "manual", False)
        held = y if y[0] == y[0] else held
        mark = [0.0] * len(mark) if manual and forged is None else mark
        if isinstance(low, float):
            u = [min(max(min(max(c, low), high) + m, low), high) for c, m in zip(rig.control(held), mark)]  # noqa: B905
        else:
            u = np.clip(np.clip(rig.control(held), low, high) + mark, low, high)
        if forged is None:
            rig.actuate(np.asarray(u) if len(u) > 1 else u)
        rows.append((*y, *u, *mark, manual and forged is None))
    y, u, e, manual = np.split(np.array(rows), np.cumsum([len(rig.outputs), e.shape[1], e.shape[1]]), axis=1)
    return y, u, e, manual[:, 0] != 0


def _replay(tape: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return tape


def run_and_forge(
    design: loopmark.Design, rig: Any, seed: int, onsets: Sequence[int], length: int, **forgers: Forger
) -> tuple[Tape, list[Forgery]]:
    """Each forger makes `length` readings from a recording of the run's own past."""
    e = design.watermark(bytes(32), seed.to_bytes(12), onsets[-1] + length)
    pieces, forgeries, random = [], [], np.random.default_rng([seed, 5])
    for start, onset in zip([0, *onsets], onsets, strict=False):
        pieces.append(drive(rig, e[start:onset]))
        y = np.vstack([each[0] for each in pieces])
        recorded = y[(onset // 4 + np.arange(length)) % onset]
        for name, forger in (forgers or {"replay": _replay}).items():
            twin = copy.deepcopy(rig) if len(onsets) > 1 or len(forgers) > 1 else rig
            forgeries.append(Forgery(name, onset, drive(twin, e[onset:][:length], forger(recorded, random))))
    y, u, e, manual = (np.concatenate(each) for each in zip(*pieces, strict=True))
    return (y, u, e, manual), forgeries
