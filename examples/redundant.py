"""Plants that their other sensors can hold, and an oracle who never used the sensor that is forged.

python examples/redundant.py
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import loopmark

ONSET, END, SAMPLES = 2000, 6000, 9000
SETTLING = 500  # samples after the alarm


@dataclass(frozen=True, eq=False)
class Plant:
    """One input. The PID acts on the first sensor, which is the one that is forged."""

    A: list
    B: list
    C: list
    process: list
    measurement: list
    watermark: float
    gains: tuple  # kp, ki and kd, a sample


PLANTS = {
    "Oven with a second, coarse thermometer": Plant(
        A=[[0.97, 0.03, 0.03], [0, 0.7, 0], [0, 0, 0.995]],  # the last state is a wandering load
        B=[[0], [0.3], [0]],
        C=[[1, 0, 0], [1, 0, 0]],
        process=[1e-5, 0, 1e-3],
        measurement=[1e-3, 4e-2],
        watermark=0.5,
        gains=(2.0, 0.06, 0.0),
    ),
    "Servo with a second, coarse encoder": Plant(
        A=[[1, 0.1], [0, 0.9]],
        B=[[0.005], [0.1]],
        C=[[1, 0], [1, 0]],
        process=[1e-6, 1e-4],
        measurement=[1e-4, 1e-2],
        watermark=0.05,
        gains=(1.0, 0.01, 5.0),
    ),
    "Two tanks, held by the upper one's level": Plant(
        A=[[0.95, 0.05], [0, 0.9]],
        B=[[0], [0.1]],
        C=[[1, 0], [0, 1]],
        process=[1e-5, 1e-3],
        measurement=[1e-4, 1e-3],
        watermark=0.3,
        gains=(2.0, 0.05, 0.0),
    ),
}


@cache
def design(plant: Plant, pid: bool, interval: float = 1e6, recovers: bool = True) -> loopmark.Design:
    gains = dict(zip(("kp", "ki", "kd"), plant.gains, strict=True))
    return loopmark.build(
        {"dt": 1, "A": plant.A, "B": plant.B, "C": plant.C},
        noise={"process": plant.process, "measurement": plant.measurement},
        controller={"external": True, "pid": {"output": "y1", **gains}}
        if pid
        else {"Q": np.diag(plant.C[0]) * 10},
        watermark={"covariance": plant.watermark},
        detector={"max_unverified": "auto", "false_alarm_interval": interval},
        recovery={} if recovers else None,
    )


class Pid:
    def __init__(self, plant: Plant) -> None:
        self.gains, self.integral, self.last = plant.gains, 0.0, 0.0

    def __call__(self, sample: int, y: np.ndarray) -> float:
        (kp, ki, kd), change = self.gains, y[0] - self.last
        self.integral, self.last = self.integral + y[0], y[0]
        return -(kp * y[0] + ki * self.integral + kd * change)


def oracle_error(plant: Plant, pid: bool) -> float:
    """The first true output's RMS, with the same controller and watermark, on the other sensors' estimate."""
    A, B, C, n = np.array(plant.A), np.array(plant.B), np.array(plant.C, dtype=float), len(plant.A)
    W, V, (kp, ki, kd) = np.diag(plant.process), np.diag(plant.measurement[1:]), plant.gains
    P = solve_discrete_are(A.T, C[1:].T, W, V)
    L = A @ P @ C[1:].T @ np.linalg.inv(C[1:] @ P @ C[1:].T + V)
    sizes = [n, n, 1, 1, n, len(V), 1]
    x, estimate, integral, last, w, z, e = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    seen = C[:1] @ estimate
    u = e - (
        kp * seen + ki * (integral + seen) + kd * (seen - last) if pid else design(plant, False).K @ estimate
    )
    moved = np.vstack(
        [
            A @ x + B @ u + w,
            A @ estimate + B @ u + L @ (C[1:] @ (x - estimate) + z),
            pid * (integral + seen),
            seen,
        ]
    )
    loop, sources = np.split(moved, [len(moved)], axis=1)
    variances = [*plant.process, *plant.measurement[1:], plant.watermark]
    return float(
        np.sqrt(C[0] @ solve_discrete_lyapunov(loop, sources * variances @ sources.T)[:n, :n] @ C[0])
    )


def attacked(plant: Plant, pid: bool, kind: str, seed: int, recovers: bool = True) -> loopmark.Simulation:
    attack = loopmark.Attack(
        kind, start=ONSET, end=END, sensors=["y1"], size=2e-3 if kind == "steer" else None
    )
    controller = Pid(plant) if pid else None
    return loopmark.simulate(
        design(plant, pid, recovers=recovers), SAMPLES, seed=seed, attack=attack, controller=controller
    )


def outcome(run: loopmark.Simulation) -> tuple[int, float, int]:
    """The samples until the sensor is out, the RMS error once settled, and the samples until it is back."""
    out = np.flatnonzero(run.distrusted[ONSET:, 0]) + ONSET
    settled = run.plant_y[out[0] + SETTLING : END, 0]
    return int(out[0]) - ONSET, float(np.sqrt(np.mean(settled**2))), int(out[-1]) + 1 - END


if __name__ == "__main__":
    for name, each in PLANTS.items():
        delay, error, back = outcome(attacked(each, True, "steer", 0))
        print(
            f"{name}: set aside after {delay} samples, then {error / oracle_error(each, True):.2f} times the "
            f"oracle's error; back {back} samples after the attack."
        )
