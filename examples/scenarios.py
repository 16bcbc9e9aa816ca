"""Three of CPSim's scenarios: a bias on the sensor of a PID loop, a safe set and a target strip.

python examples/scenarios.py [RUNS]

The parameters are those of CPSim (github.com/lion-zhang/CPSim, MIT), in src/examples/rtas/settings.py.
"""

import sys
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.signal import cont2discrete

import loopmark

PATIENCE = 140  # samples in which CPSim wants the target reached
SENSOR_NOISE = 1e-7  # the variance that it gives its sensors


@dataclass(frozen=True, eq=False)
class Scenario:
    """Each sensor reads one state. The PIDs act on `controlled`, and the first of those is attacked."""

    A: list
    B: list
    dt: float
    noise: list  # standard deviations, a sample
    controlled: list
    gains: tuple  # kp, ki, kd
    setpoint: float
    limits: tuple
    watermark: float  # ours: its standard deviation
    samples: int
    onset: int
    told: int  # the sample at which CPSim's own methods are told of the attack
    bias: float
    safe: tuple
    strip: float  # half its width, about the set-point


def _tank() -> tuple[list, list]:
    areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    lags = areas / holes * np.sqrt(2 * np.array([12.4, 12.7, 1.8, 1.4]) / 981)
    flows = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]
    return ((np.eye(4, k=2) - np.eye(4)) / lags).tolist(), (flows / areas[:, None]).tolist()


SCENARIOS = {
    "Motor": Scenario(
        A=[[-10, 1], [-0.02, -2]],
        B=[[0], [2]],
        dt=0.02,
        noise=[0.01, 0.01],
        controlled=[0],
        gains=(19, 37, 0.1),
        setpoint=4.0,
        limits=(0, 50),
        watermark=2.0,
        samples=500,
        onset=150,
        told=200,
        bias=-1.0,
        safe=([3.8, 30], [5.07, 80]),  # CPSim's lower limit is the set-point itself; this is the strip's edge
        strip=0.2,
    ),
    "Quadruple tank": Scenario(  # in centimetres, where CPSim's sensors give half a volt for each
        *_tank(),
        dt=1.0,
        noise=[0.05] * 4,
        controlled=[0, 1],
        gains=(0.5, 0.5 / 40, 0),
        setpoint=14.0,
        limits=(0, 10),
        watermark=0.3,
        samples=300,
        onset=150,
        told=160,
        bias=-4.0,
        safe=([0] * 4, [20] * 4),
        strip=0.3,
    ),
    "Aircraft pitch": Scenario(
        A=[[-0.313, 56.7, 0], [-0.0139, -0.426, 0], [0, 56.7, 0]],
        B=[[0.232], [0.0203], [0]],
        dt=0.02,
        noise=[3e-4, 2e-4, 3e-4],
        controlled=[2],
        gains=(1.13, 0.0253, 0),
        setpoint=0.2,
        limits=(-20, 20),
        watermark=0.1,
        samples=1500,
        onset=500,
        told=550,
        bias=-1.0,
        safe=([-5, -5, 0], [5, 5, 1.175]),
        strip=0.195,
    ),
}


def sensors(s: Scenario, every_state: bool) -> list[int]:
    """CPSim's closed-loop recovery measures all the other states too."""
    return s.controlled + [k for k in range(len(s.A)) if every_state and k not in s.controlled]


@cache
def design(s: Scenario, every_state: bool) -> loopmark.Design:
    read, gains = sensors(s, every_state), dict(zip(("kp", "ki", "kd"), s.gains, strict=True))
    loops = range(1, len(s.controlled) + 1)
    return loopmark.build(
        {
            "dt": s.dt,
            "continuous": True,
            "A": s.A,
            "B": s.B,
            "C": np.eye(len(s.A))[read],
            "input_min": s.limits[0],
            "input_max": s.limits[1],
            "safe_min": np.take(s.safe[0], read),
            "safe_max": np.take(s.safe[1], read),
        },
        noise={"process": np.square(s.noise), "measurement": SENSOR_NOISE},
        controller={"external": True, "pid": [{"input": f"u{k}", "output": f"y{k}", **gains} for k in loops]},
        watermark={"covariance": s.watermark**2},
        recovery={"on": ["spoofed", "unverified", "anomaly"], "target": {f"y{k}": s.setpoint for k in loops}},
    )


def run(s: Scenario, method: str, seed: int, every_state: bool = False) -> np.ndarray:
    """The true states. Virtual sensors are handed the onset and the true state before it, as in CPSim."""
    n, q, read, (kp, ki, kd) = len(s.A), len(s.controlled), sensors(s, every_state), s.gains
    A, B, *_ = cont2discrete((np.array(s.A), np.array(s.B), np.eye(n), np.zeros((n, q))), s.dt)
    random, states = np.random.default_rng(seed), np.zeros((s.samples + 1, n))
    if method == "loopmark":
        loop = design(s, every_state).start(bytes(32), seed.to_bytes(12, "little"))
    integral, last, virtual = np.zeros(q), np.zeros(q), np.zeros(n)
    for t, x in enumerate(states[:-1]):
        y = x[read] + np.sqrt(SENSOR_NOISE) * random.standard_normal(len(read))
        y[0] += s.bias * (t >= s.onset)
        virtual = x if t < s.onset else virtual
        seen = (
            loop.trusted(y)
            if method == "loopmark"
            else virtual[read]
            if method == "virtual" and t >= s.told
            else y
        )
        error = s.setpoint - seen[:q]
        integral += error * s.dt
        u = np.clip(kp * error + ki * integral - kd * (seen[:q] - last) / s.dt, *s.limits)
        u, last = loop.step(y, command=u) if method == "loopmark" else u, seen[:q]
        states[t + 1], virtual = A @ x + B @ u + s.noise * random.standard_normal(n), A @ virtual + B @ u
    return states


def score(s: Scenario, method: str, runs: int, every_state: bool = False) -> tuple[int, int, float]:
    """The runs that stay safe, those that also reach the target, and the share of the time spent in it."""
    states = np.array([run(s, method, seed, every_state) for seed in range(runs)])
    safe = ((states >= s.safe[0]) & (states <= s.safe[1]))[:, s.onset :].all(axis=(1, 2))
    inside = np.abs(states[:, s.told :, s.controlled[0]] - s.setpoint) < s.strip
    return int(safe.sum()), int((safe & inside[:, :PATIENCE].any(axis=1)).sum()), float(inside.mean())


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    for name, scenario in SCENARIOS.items():
        for way in ("none", "virtual", "loopmark"):
            safe, reached, share = score(scenario, way, count)
            print(f"{name}, {way}: {safe} of {count} safe, {reached} also on target, {share:.0%} of the time")
