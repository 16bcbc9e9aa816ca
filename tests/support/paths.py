"""Where the checkout, the stored samples and the public data are."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
VEHICLE = STORED / "model-1-vehicle.toml"  # the example with a watermark of variance 0.0001
DATA = ROOT.parent / "shared" / "data"


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data file {name} is not beside this checkout")
    return DATA / name
