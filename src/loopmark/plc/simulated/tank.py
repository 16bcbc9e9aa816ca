"""A tank under PI control, as a PLC would run it: a scan at a time, with a bias and its heartbeat logic."""

import math
import random
from collections import deque
from dataclasses import dataclass, field

SETPOINT = 50.0
_SENSOR_NOISE, _LOAD_NOISE = 0.02, 0.1  # the second is the open loop's standard deviation
_TAPE = 10_000  # scans that the forger has recorded
_PATIENCE = 3.0  # seconds without a heartbeat


@dataclass
class Tank:
    """lag · d(level)/dt = valve - level + load, in per cent."""

    lag: float
    level: float = SETPOINT
    measured: float = SETPOINT
    valve: float = SETPOINT
    bias: float = 0.0
    heartbeat: int = 0
    manual: bool = False
    alarm: int = 0
    verified: bool = False
    replaying: bool = False
    _integral: float = SETPOINT
    _last_beat: int = 0
    _quiet: float = math.inf  # seconds since the heartbeat moved. The logic sleeps until it first does
    _tape: deque[float] = field(default_factory=lambda: deque(maxlen=_TAPE))

    def scan(self, elapsed: float) -> None:
        kept = math.exp(-elapsed / self.lag)
        self.level += (1 - kept) * (self.valve - self.level) + random.gauss(
            0, _LOAD_NOISE * (1 - kept**2) ** 0.5
        )
        forged = self.replaying and self._tape
        self.measured = self._tape.popleft() if forged else self.level + random.gauss(0, _SENSOR_NOISE)
        self._tape.append(self.measured)

        self._quiet = self._quiet + elapsed if self.heartbeat == self._last_beat else 0.0
        self._last_beat = self.heartbeat
        if _PATIENCE < self._quiet < math.inf:
            self.bias, self.verified, self._quiet = 0.0, False, math.inf

        if not self.manual:
            error = SETPOINT - self.measured
            self._integral = min(max(self._integral + error * min(elapsed / self.lag, 0.5), 0.0), 100.0)
            self.valve = min(max(self._integral + error + self.bias, 0.0), 100.0)
