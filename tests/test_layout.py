"""The layers import in one direction, as docs/development.md lists them, and the tests mirror them."""

import ast
import re

from support.paths import ROOT

SOURCE = ROOT / "src" / "loopmark"
TESTS = ROOT / "tests"


def test_imports_point_only_upward():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "development.md").read_text(), re.M)
    assert set(layers) == {path.parent.name for path in SOURCE.glob("*/__init__.py")} - {"examples"}
    for index, layer in enumerate(layers):
        for path in (SOURCE / layer).rglob("*.py"):
            imported = set(re.findall(r"(?:from|import) loopmark\.(\w+)", path.read_text()))
            assert not imported & set(layers[index + 1 :]), path


def python_files():
    """Relative to tests/, and without what npm installs."""
    paths = (path.relative_to(TESTS) for path in TESTS.rglob("*.py"))
    return [path for path in paths if "node_modules" not in path.parts]


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module or ''}.{alias.name}" for alias in node.names)


def test_no_file_imports_a_test_or_conftest():
    files = python_files()
    forbidden = {path.stem for path in files if path.name.startswith("test_")} | {"conftest"}
    for path in files:
        for name in imported_names(TESTS / path):
            assert not forbidden & set(name.split(".")), f"{path} imports {name}: move it to tests/support"


def test_every_test_folder_mirrors_a_source_folder():
    for folder in {path.parent for path in python_files() if path.name.startswith("test_")}:
        assert (SOURCE / folder / "__init__.py").exists(), f"src/loopmark has no folder {folder}"


def test_shared_helpers_are_all_in_support():
    for path in python_files():
        is_test = path.name.startswith("test_") or path.name == "conftest.py"
        assert is_test or path.parts[0] == "support", f"move {path} to tests/support"
