"""The paper's vehicle, as a model file."""

from pathlib import Path

VEHICLE = Path(__file__).with_name("vehicle.toml")
