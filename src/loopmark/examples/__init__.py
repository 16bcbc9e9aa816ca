"""The paper's vehicle, as a model file."""

from pathlib import Path
from typing import Any

VEHICLE = Path(__file__).with_name("vehicle.toml")
# Tables that give it a trusted GPS that is good to 0.1 m, and 0.9 m to each side of its lane.
WITH_GPS: dict[str, Any] = {
    "plant": {
        "C": [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 1, 0, 0, 0]],
        "outputs": ["heading", "lateral", "distance", "gps"],
        "safe_min": {"lateral": -0.9},
        "safe_max": {"lateral": 0.9},
    },
    "noise": {"measurement": [1e-5, 1e-5, 1e-5, 1e-2]},
    "recovery": {"trusted": ["gps"]},
}
