"""The layers import in one direction, as docs/development.md lists them."""

import re

from support.paths import ROOT

SOURCE = ROOT / "src" / "loopmark"


def test_imports_point_only_upward():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "development.md").read_text(), re.M)
    assert set(layers) == {path.parent.name for path in SOURCE.glob("*/__init__.py")} - {"examples"}
    for index, layer in enumerate(layers):
        for path in (SOURCE / layer).rglob("*.py"):
            imported = set(re.findall(r"(?:from|import) loopmark\.(\w+)", path.read_text()))
            assert not imported & set(layers[index + 1 :]), path
