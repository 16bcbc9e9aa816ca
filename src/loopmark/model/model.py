"""A checked model: what the user said, with defaults filled in and disturbances appended."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopmark.arrays import Array

MAX_STATES = 500
MAX_SIGNALS = 64  # inputs, and outputs: a set of sensors is one 64-bit mask


@dataclass(frozen=True)
class Load:
    """A lasting disturbance that stays from `low` to `high`."""

    state: int
    low: float
    high: float
    time_constant: float  # samples: it moves no faster than a step through this lag
    gain_uncertainty: tuple[float, ...]  # the share by which each reading's weight in its estimate may be off
    usual: tuple[float, float] | None = None  # the part of its range that it keeps to in simulations


@dataclass(frozen=True, eq=False)
class Plant:
    """x⁺ = A x + B u + w, y = C x + D u + z, about an operating point.

    The first `physical_states` states are the user's, and then `delay_states` that hand late inputs along.
    The rest belong to disturbances, and `persistent` marks those that never die away.
    """

    dt: float
    A: Array
    B: Array
    C: Array
    D: Array
    process: Array
    measurement: Array
    cross: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    measured_inputs: tuple[str, ...]
    input_offset: Array
    output_offset: Array
    input_min: Array
    input_max: Array
    physical_states: int
    persistent: tuple[int, ...]
    initial_spread: Array
    delay_states: int = 0
    rate_limit: Array | None = None  # of each input, a second
    dead_band: Array | None = None  # or its resolution, if that is more
    safe_limits: Array | None = None  # of the true outputs: a row of minima and one of maxima
    units: tuple[tuple[str, str], ...] = ()  # of the signals that state one
    loads: tuple[Load, ...] = ()
    wraps: tuple[tuple[int, float, float], ...] = ()  # each output that is an angle, and its turn's two ends
    sensor_limits: Array | None = None  # rows as in `safe_limits`. A reading that reaches one is clipped

    def label(self, name: str) -> str:
        """A signal's name with its unit."""
        return f"{name} [{unit}]" if (unit := dict(self.units).get(name)) else name

    @property
    def given_states(self) -> int:
        """Those of the user's own matrices."""
        return self.physical_states - self.delay_states

    @property
    def actuators(self) -> list[int]:
        """The indices of the inputs that the controller commands."""
        return [j for j, name in enumerate(self.inputs) if name not in self.measured_inputs]

    @property
    def load_states(self) -> list[int]:
        return [load.state for load in self.loads]

    @property
    def moving(self) -> Array:
        """The matrix that drops the `persistent` states, which belong to the operating point."""
        return np.diag([float(i not in self.persistent) for i in range(len(self.A))])

    @property
    def safe(self) -> Array:
        """`safe_limits`, infinite where there are none."""
        return (
            np.outer([-np.inf, np.inf], np.ones(len(self.C)))
            if self.safe_limits is None
            else self.safe_limits
        )

    @property
    def turns(self) -> Array:
        """The size of each output's whole turn, or 0 if it is not an angle."""
        sizes = {i: high - low for i, low, high in self.wraps}
        return np.array([sizes.get(i, 0.0) for i in range(len(self.C))])

    @property
    def noise(self) -> Array:
        """The joint covariance of w and z."""
        return np.block([[self.process, self.cross], [self.cross.T, self.measurement]])


@dataclass(frozen=True)
class Budget:
    """The shares that the watermark may add to each actuator's travel, and to each output's spread."""

    travel: float | None = None
    spread: float | None = None

    @property
    def given(self) -> dict[str, float]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def at_least(self, allowance: float) -> "Budget":
        return Budget(**{key: max(value, allowance) for key, value in self.given.items()})

    def __str__(self) -> str:
        return " and ".join(f"{key} = {value:g}" for key, value in self.given.items())


@dataclass(frozen=True, eq=False)
class Shaping:
    """What the model asks of the watermark, beside its covariance or its cost."""

    automatic: bool = False
    filter: Array | None = None  # [input, lag]
    bandwidth: float | None = None  # Hz
    protect: tuple[int, ...] = ()  # sensors; none means all
    delay: float | None = None  # samples
    boost: float = 1.0  # a challenge's size, over the quiet one
    budget: Budget | None = None


WHITE = Shaping()


@dataclass(frozen=True, eq=False)
class Recovery:
    """What the loop does about a sensor that is called forged."""

    trusted: tuple[int, ...]  # sensors that cannot be forged
    on: tuple[str, ...]  # the kinds of alarm that count
    target: Array  # of each output, for when the plant cannot be held; NaN where there is none
    memory: int | None  # samples that a roll-back can cover
    transfer: int  # samples over which the command goes from one estimate to the next


@dataclass(frozen=True)
class Rehearsed:
    """What came of trying the model on a log. Each factor is what was measured, over what is predicted."""

    proof_factor: tuple[float, ...]
    delay_factor: tuple[float, ...]
    to_do: tuple[str, ...]
    travel_factor: tuple[float, ...] = ()  # of each input, with no watermark
    spread_factor: tuple[float, ...] = ()  # of each output


@dataclass(frozen=True, eq=False)
class Model:
    """A plant with the choices for its controller, observer, watermark and detector."""

    plant: Plant
    Q: Array
    R: Array
    K: Array | None
    L: Array | None
    external: bool
    watermark_covariance: Array | None
    cost_increase: float | None
    false_alarm_interval: float
    gain_tolerance: float
    max_silence: int
    inputs_are_watermark: bool
    forgery_risk: float = 1e-6
    max_unverified: int | Literal["auto"] | None = None
    own_controller: Array | None = None  # [A B; C D] of an external one, from the outputs to all inputs
    shaping: Shaping = WHITE
    recovery: Recovery | None = None
    rehearsed: Rehearsed | None = None

    def proof_factor(self, sensor: int) -> float:
        return self.rehearsed.proof_factor[sensor] if self.rehearsed else 1.0

    def delay_factor(self, sensor: int) -> float:
        return self.rehearsed.delay_factor[sensor] if self.rehearsed else 1.0

    @property
    def trusted(self) -> tuple[int, ...]:
        return self.recovery.trusted if self.recovery else ()
