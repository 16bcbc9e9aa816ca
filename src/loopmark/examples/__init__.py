"""The paper's vehicle, and the paper's study of it."""

from pathlib import Path

VEHICLE = Path(__file__).with_name("vehicle.toml")
