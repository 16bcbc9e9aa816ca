"""What there is to say of the levels of a loop that runs elsewhere."""

from array import array
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array, true_runs
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.challenge.audit import BREACHES, KEPT, LevelAudit
from loopmark.runtime.levels import Ladder
from loopmark.runtime.samples import Samples
from loopmark.watermark import carried

_BATCH = 1024  # samples that are compared at a time, at least
_NEAR = 256  # samples between rows that are one finding
_BROKEN = (
    "At sample {at:,} the watermark's level broke the rule for challenges: {how}. The level was altered, or "
    "the loop does not run this model."
)
_ALTERED = "The level was altered, or is not in the row of its sample."
_FINDINGS = {  # and whether nothing honest can cause it
    "columns": (f"the logged watermark is not the key's times the stated level. {_ALTERED}", True),
    "louder": (f"the commands carry a louder watermark than the stated level. {_ALTERED}", True),
    "quieter": (
        "the commands carry a quieter watermark than the stated level. The level was altered, or a limit "
        "holds the commands back.",
        False,
    ),
    "size": (f"the logged watermark does not have the size of the stated level. {_ALTERED}", False),
}


@dataclass(frozen=True)
class Finding:
    """`alarming` ones are an anomaly that the detector has not raised by itself."""

    kind: str
    start: int
    end: int
    message: str
    alarming: bool = False


def unexplained_note(count: int) -> str:
    return (
        f"Challenges that went on with no reason in the data: {count:,}. That is usual after "
        "`loop.challenge()`, during recovery, or if the loop has other detector settings."
    )


class LevelWatch:
    def __init__(self, design: CompiledDesign) -> None:
        self._design, self._ladder = design, Ladder(design.watermark)
        self._rows = array("d")  # a message's own arrays would take forty times as much
        self._next, self._keyed = -1, False
        self._width = 3 + len(design.outputs) + 2 * len(design.inputs)
        self.unexplained = 0

    def breaches(self, audit: LevelAudit) -> list[Finding]:
        """The first since the last call."""
        self.unexplained, audit.unexplained = self.unexplained + audit.unexplained, 0
        if audit.broken == KEPT:
            return []
        how, at, audit.broken = BREACHES[audit.broken], audit.broken_at, KEPT
        return [Finding(how, at, at, _BROKEN.format(at=at, how=how))]

    def add(self, samples: Samples) -> list[Finding]:
        """It looks once it has enough of them."""
        if samples.level is None:
            return []
        logged = np.full(len(samples.e), np.nan) if samples.logged is None else samples.logged
        quiet = samples.steady if samples.manual is None else samples.steady * ~samples.manual[:, None]
        index = samples.first + np.arange(len(quiet))
        rows = np.vstack([index, samples.level, logged, samples.y.T, samples.u.T, quiet.T]).T
        self._keyed, follows, self._next = samples.keyed, samples.first == self._next, index[-1] + 1
        if len(rows) >= _BATCH:
            return self.flush() + self._look(rows)
        if not follows:
            self._rows.extend([samples.first] + [np.nan] * (self._width - 1))
        self._rows.frombytes(rows.tobytes())
        return self.flush() if len(self._rows) >= _BATCH * self._width else []

    def flush(self) -> list[Finding]:
        rows, self._rows = np.array(self._rows).reshape(-1, self._width), array("d")
        return self._look(rows) if len(rows) else []

    @np.errstate(invalid="ignore", over="ignore")
    def _look(self, rows: Array) -> list[Finding]:
        plant, watermark = self._design.plant, self._design.watermark
        index, level, (m, _) = rows[:, 0], self._ladder.usable(rows[:, 1])[:, 0], plant.D.shape
        logged, y, (u, quiet) = rows[:, 2], rows[:, 3 : 3 + m], np.hsplit(rows[:, 3 + m :], 2)
        j, found = int(np.argmax(watermark.spread)), {}
        if not self._keyed:
            found["size"] = carried.against_size(
                watermark.innovations(quiet)[:, j] / watermark.drive[j, j] ** 0.5
            )
        elif not np.isnan(logged).all():
            found["columns"] = carried.against_columns(
                logged, quiet[:, j], level, watermark.spread[j], watermark.boost
            )
        if self._keyed and not np.any(found.get("columns", False)):
            direct = bool(plant.D[:, plant.actuators].any())
            found["louder"], found["quieter"] = carried.against_commands(
                y, u, quiet, level, watermark, direct
            )
        return [each for kind, wrong in found.items() for each in _findings(kind, index, wrong)]


def _findings(kind: str, index: Array, wrong: carried.Rows) -> list[Finding]:
    runs, (what, alarming) = true_runs(wrong), _FINDINGS[kind]
    groups = np.split(runs, np.flatnonzero(runs[1:, 0] - runs[:-1, 1] > _NEAR) + 1) if len(runs) else []
    parts = (index[group[0, 0] : group[-1, 1]] for group in groups)
    spans = ((int(part.min()), int(part.max())) for part in parts)
    return [Finding(kind, a, b, f"Between samples {a:,} and {b:,}, {what}", alarming) for a, b in spans]
