"""How much of its bias a command carries, and what to tell the user if that is not all of it."""

from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.plc.wiring import Wiring

_FEWEST = 30  # samples
_WHOLE, _NONE = 0.8, 0.25  # shares of the bias that show in a command
_CLOSE = 0.1  # of the variance of a command's changes, left over where it is a plain multiple of the bias


@dataclass(frozen=True)
class Carriage:
    """u[k] − u[k−1] = share · e[k] + b · e[k−1] + the controller's own move, which has no drift in it.

    `margin` is three standard errors of `share`. `unexplained` is what b = −share leaves of the variance.
    """

    name: str
    share: float
    margin: float
    unexplained: float

    @classmethod
    def fit(cls, name: str, u: Array, e: Array) -> "Carriage | None":
        known = np.isfinite(np.diff(u)) & (e[1:] != 0)
        change, now, before = np.diff(u)[known], e[1:][known], e[:-1][known]
        if len(now) < _FEWEST:
            return None
        (share, b), *_ = np.linalg.lstsq(np.column_stack([now, before]), change, rcond=None)
        margin = 3 * np.std(change - share * now - b * before) / np.linalg.norm(now)
        unexplained = np.var(change - share * (now - before)) / np.var(change) if np.var(change) else 1.0
        return cls(name, float(share), float(margin), float(unexplained))

    @property
    def has_other_units(self) -> bool:
        """A limit, a slow scan or a quick controller can hide part of a bias, but not most of it evenly."""
        if self.share - self.margin > 1 / _WHOLE:
            return True
        return self.share + self.margin < _NONE and self.unexplained < _CLOSE

    def mismatch(self, wiring: Wiring) -> str:
        """The advice scales the command, which is only read, so a mistake in it cannot enlarge the bias."""
        name, bias = self.name, f"e_{self.name}"
        said = f"{name} moves by {self.share:.4g} for each 1 of {bias}, so the two are in different units."
        if wiring.scales.keys() & {name, bias}:
            return f"{said} Correct their --scale, and run excite again."
        return (
            f"{said} Run excite again with --scale {name}=A,B,C,D, where A to B is the range of its tag, "
            "and C to D is that range in the units of the bias. By this log, "
            f"--scale {name}=0,{self.share:.4g},0,1 is close. Give protect the same."
        )

    def doubt(self) -> str | None:
        if self.share + self.margin < _NONE:
            return (
                f"{self.name} does not carry its bias. Its tag must be the command as applied, after the PLC "
                f"has added e_{self.name}, and in the same units. The PLC must scan several times in each "
                "sample."
            )
        if self.share + self.margin < _WHOLE:
            return (
                f"{self.name} shows only {self.share:.0%} of its bias in the same sample. It is often at a "
                "limit, it lacks a --scale, or the PLC scans too slowly for this --dt."
            )
        return None
