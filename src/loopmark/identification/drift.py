"""A drift for the identified model, so that `anomaly` ends after a step of load or set-point.

A log rarely shows every way in which a load can move. So the drift is added to the innovations: whatever
lasting offset the residual takes on, from whichever cause, then dies away with one time constant.
"""

from typing import Any

import numpy as np

from loopmark.arrays import Array, impulse_response

# That time constant, in samples and in lengths of the watermark's echo. A shorter one ends `anomaly` sooner
# (`figures.py changes`), but hides a small bias, and takes 1 / (1 + ECHOES) of the echo's energy with it.
SHORTEST, ECHOES = 30.0, 5.0


def drift_table(plant: dict[str, Any], noise: dict[str, Array]) -> dict[str, Any]:
    A, B, C, S = plant["A"], plant["B"], plant["C"], noise["measurement"]
    L = np.linalg.solve(S, noise["cross"].T).T
    white = np.linalg.inv(np.linalg.cholesky(S))
    echo = white @ impulse_response(A - L @ C, B - L @ plant["D"], C, plant["D"], 8192)
    # For a first-order echo, its energy at zero frequency over its whole energy is twice its time constant.
    lengths = np.sum(echo.sum(axis=0) ** 2, axis=0) / np.maximum(2 * np.sum(echo**2, axis=(0, 1)), 1e-300)
    memory = max(SHORTEST, ECHOES * float(lengths.max()))
    return {
        "kind": "state-space",
        "A": np.eye(len(C)),
        "variance": S / memory**2,
        "enters": L,
        "enters_outputs": np.eye(len(C)),
    }
