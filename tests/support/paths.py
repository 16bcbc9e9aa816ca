"""Where the checkout, the stored samples and the public data are."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
DATA = ROOT.parent / "shared" / "data"


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data file {name} is not beside this checkout")
    return DATA / name
