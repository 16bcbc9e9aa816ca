"""The earlier readings and commands of a run, for an attack that asks for them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.simulation.user_errors import raised

_NAMES = ("past_y", "past_u")


def asks_for(attack: Any, skipped: int = 0) -> list[str]:
    """Which of them it takes after (sample, y). An argument with a default stays the attack's own."""
    try:
        signature = inspect.signature(attack)
        needed = [name for name, each in signature.parameters.items() if each.default is each.empty]
        names = [name for name in _NAMES if name in needed]
        signature.bind(*range(2 + skipped), **dict.fromkeys(names))
    except (TypeError, ValueError):
        return []
    return names


class Past:
    """Row k of `y` has sample k's true readings, and row k of `u` its commands as they were applied."""

    def __init__(self, samples: int, outputs: int, inputs: int, feedthrough: bool) -> None:
        self._samples, self._feedthrough = samples, feedthrough
        self.y, self.u = np.zeros((0, outputs)), np.zeros((0, inputs))
        self.wanted = False

    def bound(self, attack: Any) -> Any:
        """The attack as a function of (sample, y) alone."""
        names = asks_for(attack)
        if not names:
            return attack
        self.wanted = True
        self.y, self.u = (np.zeros((self._samples, each.shape[1])) for each in (self.y, self.u))
        return lambda sample, y: self._call(attack, names, sample, y)

    def _call(self, attack: Callable[..., Any], names: list[str], sample: int, y: Array) -> Any:
        past = {"past_y": self.y[:sample], "past_u": self.u[: sample + self._feedthrough]}
        for view in past.values():
            view.flags.writeable = False
        try:
            return attack(sample, y, **{name: past[name] for name in names})
        except (Exception, SystemExit) as error:
            raise LoopmarkError(f"At sample {sample}, the attack raised {raised(error)}") from error
