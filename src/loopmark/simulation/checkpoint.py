"""A campaign's finished runs on disk, so that it can resume.

Version 4 only adds the digest and calibration of the user's own test. Versions 1 and 2 are migrated in
place, and their runs have no `unseen_error`. Version 1 has no excursions either. A checkpoint whose header
has no `controller` ran the stand-in for any external controller, and is finished with it.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from loopmark import __version__
from loopmark.detection.baselines.thresholds.windows import Windowed
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike, open_input, write_text
from loopmark.model.model import Load
from loopmark.simulation.code_digest import code_digest, state_digest
from loopmark.simulation.estimates import Calibration, Estimate
from loopmark.simulation.own_test.trials import OwnTrials
from loopmark.simulation.trials import FALSE_IMPLAUSIBLE, SPOOFED_DELAY, Outcomes, Trials

_FORMAT = 3
_FORMAT_WITH_OWN_TEST = 4  # it adds the digest of the test, and a line for its calibration
# Keys that a model of version 1 lacked. At their defaults they stay out of the fingerprint.
_LATER_KEYS = (
    "forgery_risk",
    "max_unverified",
    "own_controller",
    "delay_states",
    "rate_limit",
    "dead_band",
    "shaping",
    "safe_limits",
    "units",
    "recovery",
    "loads",
    "wraps",
    "sensor_limits",
    "rehearsed",
)


def _words(value: Any) -> Iterator[str]:
    if is_dataclass(value):
        for field in fields(value):
            own = getattr(value, field.name)
            if field.name not in _LATER_KEYS or repr(own) != repr(field.default):
                yield from _words(own)
    elif isinstance(value, tuple) and value and isinstance(value[0], Load):
        yield repr(value).replace(", usual=None", "")  # a later key, at its default
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    else:
        yield getattr(value, "__qualname__", type(value).__qualname__) if callable(value) else repr(value)


def fingerprint(plan: Trials) -> str:
    """Stands for everything that decides a run's outcome, but not for how many runs there are."""
    scenario, test = plan.scenario, plan.detector.tests[0]
    # The header says whether the stand-in ran.
    names = [field.name for field in fields(scenario) if field.name not in ("design", "stand_in")]
    settings = [getattr(scenario, name) for name in names]
    parts = [
        scenario.design.model,
        *settings,
        plan.seed,
        plan.detector.name,
        *((test.window, test.alpha) if isinstance(test, Windowed) else ()),
        *((plan.test.threshold, plan.test.calibration_samples) if isinstance(plan, OwnTrials) else ()),
    ]
    return hashlib.sha256("\n".join(word for part in parts for word in _words(part)).encode()).hexdigest()


class Checkpoint:
    """JSON Lines: a header, then one line for each finished batch. A line cut short by a crash is ignored.

    Once `finished` has read the file, `plan` is the one that goes on with the same kind of runs, and
    `calibration` is that of the user's own test, if it has been found.
    """

    def __init__(self, path: PathLike, plan: Trials) -> None:
        self._path, self.plan = Path(path), plan
        self._header = {"loopmark_checkpoint": _FORMAT, "campaign": fingerprint(plan), "version": __version__}
        attack = plan.scenario.attack
        if attack and callable(attack.kind):
            self._header["attack"] = code_digest(attack.kind)
            self._header["attack_state"] = state_digest(attack.kind)
        self._header["controller"] = plan.scenario.controller_kind
        if plan.scenario.controller:
            self._header["controller_code"] = code_digest(plan.scenario.controller.given, thorough=True)
        self.calibration: Calibration | None = None
        if isinstance(plan, OwnTrials):
            self._header["loopmark_checkpoint"] = _FORMAT_WITH_OWN_TEST
            self._header["test_code"] = code_digest(plan.test.given, thorough=True)
        if not self._path.exists() or (self._path.is_file() and self._holds_nothing()):
            write_text(path, json.dumps(self._header))

    def _holds_nothing(self) -> bool:
        """A test that failed at once leaves only a header, and must not be refused once it is mended."""
        with open_input(self._path, "checkpoint") as file:
            start = file.read(4096)
        return not start or _parse(start).get("loopmark_checkpoint") == _FORMAT_WITH_OWN_TEST

    def finished(self) -> Iterator[tuple[int, Outcomes]]:
        with open_input(self._path, "checkpoint") as file:
            header = _parse(file.readline(4096))
            if header.get("loopmark_checkpoint") not in (1, 2, _FORMAT, _FORMAT_WITH_OWN_TEST):
                raise LoopmarkError(
                    f"{self._path} is not a checkpoint that this loopmark reads, and was left alone. Name "
                    f"another file."
                )
            if header.get("campaign") != self._header["campaign"]:
                raise LoopmarkError(
                    f"{self._path} belongs to a campaign with other settings. Restore those, or name "
                    f"another file."
                )
            codes = {"attack": "attack's function", "controller_code": "controller", "test_code": "test"}
            for key, what in codes.items():
                if header.get(key, self._header.get(key)) != self._header.get(key):
                    raise LoopmarkError(
                        f"The {what}, or a value that it uses, has changed since {self._path} was begun, so "
                        "its runs are stale. Restore it, or name another file."
                    )
            if "attack" in header and header.get("attack_state") != self._header.get("attack_state"):
                self._warn_of_attack_state("attack_state" in header)
            # A header that names no controller is from a release that always ran the stand-in.
            if self._header["controller"] == "own" and header.get("controller") != "own":
                self._keep_stand_in()
            lines = list(map(_parse, file))
        batches = [line for line in lines if "outcomes" in line]
        self.calibration = next((_calibration(**x["calibration"]) for x in lines if "calibration" in x), None)
        rows = [row for batch in batches for row in batch["outcomes"]]
        if header["loopmark_checkpoint"] == 1:  # its runs had no `unverified` or `changed` alarms
            if "attack" in self._header:
                warnings.warn(
                    f"{self._path} does not record the code of its attack. If that has been edited, its runs "
                    "are stale: name another file.",
                    stacklevel=2,
                )
            for row in rows:
                row += [0, 0, row[SPOOFED_DELAY]]
        if header["loopmark_checkpoint"] < _FORMAT:  # its model had no ranges
            for row in rows:
                row.insert(FALSE_IMPLAUSIBLE, 0)
            write_text(self._path, "\n".join(map(json.dumps, [self._header, *batches])))
        for batch in batches:
            yield batch["first"], self.plan.as_outcomes(batch["outcomes"])

    def _warn_of_attack_state(self, recorded: bool) -> None:
        """It is no error: an attack may have no state, or a generator without a seed."""
        warnings.warn(
            f"The attack does not start from the state that it had when {self._path} was begun, as when its "
            "random numbers have another seed. For runs that start alike, restore it or name another file."
            if recorded
            else f"{self._path} was begun by an earlier loopmark, which let an attack's state carry from one "
            "run into the next. If your attack has state, name another file.",
            stacklevel=3,
        )

    def _keep_stand_in(self) -> None:
        warnings.warn(
            f"{self._path} was begun by an earlier loopmark, which ran a stand-in for the model's "
            "controller. The campaign goes on with the stand-in. To run your controller, name another file.",
            stacklevel=3,
        )
        self.plan = replace(self.plan, scenario=replace(self.plan.scenario, stand_in=True))
        self._header["controller"] = "stand-in"

    def add(self, first: int, outcomes: Outcomes) -> None:
        rows = [
            [None if x != x else int(x) if x.is_integer() else x for x in row] for row in outcomes.tolist()
        ]
        self._append({"first": first, "outcomes": rows})

    def add_calibration(self, calibration: Calibration) -> None:
        self._append({"calibration": asdict(calibration)})

    def _append(self, line: dict[str, Any]) -> None:
        with self._path.open("a") as file:
            file.write("\n" + json.dumps(line, separators=(",", ":")))
            file.flush()
            os.fsync(file.fileno())


def _calibration(threshold: Any, false_alarm_interval: Any, notes: list[str], **counts: int) -> Calibration:
    return Calibration(Estimate(**threshold), Estimate(**false_alarm_interval), notes=tuple(notes), **counts)


def _parse(line: bytes) -> dict[str, Any]:
    try:
        document = json.loads(line)
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
