"""The C mirrors the Python: a template for each file of kernels, with the same names in the same order."""

import ast
import re
from importlib import import_module

import pytest
from support.paths import ROOT

from loopmark.export.structs import fields_of
from loopmark.export.tables import ADAPTED, SECTIONS

SOURCE = ROOT / "src" / "loopmark"
TEMPLATES = SOURCE / "export" / "templates"
# Forms that exist only for the speed of SIMD vectors and of whole blocks.
ONLY_FOR_SPEED = {
    "lifted_step",
    "commit_lifted",
    "observe_eight",
    "sum_runs",
    "whole_frame",
    "combine",
    "inner",
}
# What only a monitor needs: it reads the watermark from a log, resumes a saved run and words a cause.
ONLY_IN_A_MONITOR = {"innovation", "level_at", "resume_forgery", "resume_balance", "note_blame"}
# It also follows and checks the levels of a loop that runs elsewhere.
ONLY_IN_A_MONITOR |= {"take_level", "skip_samples", "lose_levels", "audit_level", "misstep"}
SHARED = {"add_scaled"}  # the C has it in native/simd, since other files use it too


def kernels(name):
    """The compiled functions of a Python file that the C must have, under their names there."""
    tree = ast.parse((SOURCE / f"{name}.py").read_text(encoding="utf-8"))
    names = [
        node.name.lstrip("_")
        for node in tree.body
        if isinstance(node, ast.FunctionDef)
        and {ast.unparse(each) for each in node.decorator_list} & {"kernel", "inline", "helper", "merged"}
    ]
    return [each for each in names if each not in ONLY_FOR_SPEED | ONLY_IN_A_MONITOR | SHARED]


def template(name):
    return (TEMPLATES / f"{name}.c.j2").read_text(encoding="utf-8")


FILES = [
    name
    for path in sorted((SOURCE / "detection").rglob("*.py"))
    if "baselines" not in path.parts and kernels(name := path.relative_to(SOURCE).with_suffix("").as_posix())
]


@pytest.mark.parametrize("name", FILES)
def test_every_kernel_has_its_twin_in_the_same_order(name):
    assert name in SECTIONS
    defined = re.findall(r"^(?:static|INLINE) [\w *]*?(\w+)\([^;]*?\)\s*\{", template(name), re.M)
    assert [each for each in dict.fromkeys(defined) if each in kernels(name)] == kernels(name)


@pytest.mark.parametrize("name", FILES)
def test_fixed_fields_are_pythons_in_the_same_order(name):
    module = import_module(f"loopmark.{name.replace('/', '.')}")
    for struct, body in re.findall(r'call fixed\("(\w+)"\) %\}(.*?)\{% endcall', template(name), re.S):
        if hasattr(module, struct):
            fields = fields_of(re.sub(r"\{%.*?%\}", "", body))  # with those that only some designs have
            ours, theirs = [each.name for each in fields], list(getattr(module, struct)._fields)
            assert [each for each in ours if each in theirs] == [each for each in theirs if each in ours]
            assert struct in ADAPTED or set(ours) <= set(theirs)


def test_every_template_in_a_folder_is_a_section_with_a_python_file():
    found = {path.relative_to(TEMPLATES).as_posix() for path in TEMPLATES.glob("*/**/*.j2")}
    assert found == {f"{name}.c.j2" for name in SECTIONS}
    assert all((SOURCE / f"{name}.py").exists() for name in SECTIONS)
