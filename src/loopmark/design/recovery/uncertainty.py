"""How the estimate's uncertainty grows while some sensors are not used.

The excess P of its covariance over the steady one obeys P⁺ = H + A (I + P G)⁻¹ P Aᵀ. Two such steps make
one of the same form, so any length of time takes only its logarithm in steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array, symmetric
from loopmark.detection.residuals.channel import Channel

SIGMAS = 3.0  # a limit could be crossed once it is within this many standard deviations of the estimate
_DOUBLINGS = 26  # what has not happened in that many never does

Step = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Part:
    """States and outputs that no dynamics or noise tie to the rest of the plant."""

    states: tuple[int, ...]
    outputs: tuple[int, ...]


class Forecast:
    """For one part under the sensors that are `used`. `floor` is each output's steady variance."""

    def __init__(self, channel: Channel, floor: Array, part: Part, used: Sequence[int]) -> None:
        states, used = list(part.states), list(used)
        self._C, self._floor = channel.C[np.ix_(part.outputs, states)], floor[list(part.outputs)]
        C, root, gain = channel.C[np.ix_(used, states)], channel.root[used], channel.gain[states]
        # With root = upperᵀ basisᵀ, these sensors reveal the noise along the first columns of the basis.
        basis, upper = np.linalg.qr(root.T, mode="complete")
        white = np.linalg.solve(upper[: len(used)].T, C)
        shown, hidden = np.split(gain @ basis, [len(used)], axis=1)
        A = channel.A[np.ix_(states, states)] - shown @ white
        self._steps: list[Step] = [(A, white.T @ white, hidden @ hidden.T)]

    def _after(self, doublings: int, P: Array) -> Array:
        identity = np.eye(len(P))
        try:
            with np.errstate(all="ignore"):
                while len(self._steps) <= doublings:
                    A, G, H = self._steps[-1]
                    W = np.linalg.inv(identity + H @ G)
                    self._steps.append(
                        (A @ W @ A, symmetric(G + A.T @ G @ W @ A), symmetric(H + A @ W @ H @ A.T))
                    )
                A, G, H = self._steps[doublings]
                return H + A @ np.linalg.solve(identity + P @ G, P) @ A.T
        except np.linalg.LinAlgError:
            return np.full_like(P, np.inf)

    def _crosses(self, P: Array, room: Array) -> bool:
        with np.errstate(all="ignore"):
            spread = np.sqrt(self._floor + np.abs(np.sum(self._C @ P * self._C, axis=1)))
            return not (SIGMAS * spread <= room)[np.isfinite(room)].all()

    def time_left(self, P: Array, room: Array) -> float:
        """The samples until some output could be further than its `room` from its estimate."""
        if not np.isfinite(room).any():
            return math.inf
        if self._crosses(P, room):
            return 0.0
        beyond = next((k for k in range(_DOUBLINGS) if self._crosses(self._after(k, P), room)), None)
        if beyond is None:
            return math.inf
        samples = 1.0
        for k in reversed(range(beyond)):
            if not self._crosses(later := self._after(k, P), room):
                P, samples = later, samples + 2**k
        return samples
