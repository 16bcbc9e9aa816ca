"""The source uses only the documented names of its libraries, so that an upgrade cannot break a kernel."""

import ast
import ctypes
import importlib
import inspect
import io
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from support.paths import ROOT

from loopmark.native.compiled import OPTIONS

COMPILERS = ("numba", "llvmlite")

# Each page, and the names that it describes. One that starts with a dot is an attribute of an object that
# the library hands us, and one that ends with = is a keyword.
DOCUMENTED = {
    "Numba, reference/jit-compilation": """
        numba.njit numba.cfunc .address nogil= cache= error_model= fastmath= forceinline=""",
    "Numba, reference/types": """
        numba.typeof numba.types numba.types.void numba.types.float64 numba.types.int32 numba.types.int64
        numba.types.uint8 numba.types.uint64""",
    "Numba, reference/envvars, as NUMBA_CACHE_DIR. developer/llvm_timings shows numba.config in use": """
        numba.config.CACHE_DIR""",
    "Numba, user/installing": "numba.__version__",
    "Numba, extending/high-level": """
        numba.extending.overload jit_options= numba.extending.intrinsic numba.types.CPointer
        numba.types.Integer .get_value_type .return_type""",
    "Numba, extending/low-level": """
        numba.extending.typeof_impl numba.extending.typeof_impl.register numba.extending.type_callable
        numba.extending.lower_builtin numba.extending.lower_getattr_generic numba.extending.unbox
        numba.extending.NativeValue .args""",
    "Numba, extending/interval-example": """
        numba.types.Type numba.extending.models numba.extending.register_model .builder .unbox .value
        .is_error is_error= .pyapi .object_getattr_string .decref""",
    "Numba, proposals/extension-points": """
        numba.extending.infer_getattr numba.core.typing.templates.AttributeTemplate
        numba.extending.lower_setattr_generic .cast""",
    "Numba, proposals/extension-points, as one of the standard data models that numba.extending exports": """
        numba.extending.models.PrimitiveModel""",
    "Numba, developer/event_api": "numba.core.event numba.core.event.Listener numba.core.event.register",
    "llvmlite, user-guide/ir/types": """
        llvmlite.ir llvmlite.ir.IntType llvmlite.ir.DoubleType llvmlite.ir.VoidType llvmlite.ir.VectorType
        llvmlite.ir.FunctionType .as_pointer""",
    "llvmlite, user-guide/ir/values": "llvmlite.ir.Function llvmlite.ir.Undefined .attributes .type",
    "llvmlite, user-guide/ir/modules": ".get_global",
    "llvmlite, user-guide/ir/ir-builder": """
        .module .function .asm side_effect= .call .load .store align= .gep .bitcast .inttoptr .ptrtoint .trunc
        .neg .mul .fadd .fmul flags= .fcmp_ordered .select .extract_element .insert_element
        .shuffle_vector""",
    "Python, c-api/stable, in the limited API of 3.11": """
        Py_IncRef Py_DecRef PyErr_Clear PyObject_Type PyObject_CallNoArgs PyTuple_GetItem PyList_Size
        PySequence_GetItem PyLong_AsVoidPtr PyFloat_AsDouble PyObject_GetBuffer PyBuffer_Release
        PyCFunction_NewEx""",
    "Python, library/collections, on named tuples": "._fields ._replace ._asdict ._make",
    "Python, library/os": "._exit",
}
ALLOWED = {name for names in DOCUMENTED.values() for name in names.split()}
# The other objects whose attributes the files that import a compiler use.
ORDINARY = dict, set, list, str, bytes, Path, ExitStack, io.FileIO, subprocess.Popen, np.ndarray
ORDINARY_ATTRIBUTES = {name for kind in (*ORDINARY, np.zeros(1).flags) for name in dir(kind)}
ORDINARY_ATTRIBUTES |= {*dir(np.zeros(1).ctypes), *dir(ctypes.c_int), *dir(np.random.SeedSequence)}
ORDINARY_ATTRIBUTES |= {"digest", "hexdigest", "digest_size", "offset", "co_filename"}


def imports(tree):
    """The full name of what each imported name stands for."""
    found = {}
    for node in ast.walk(tree):
        for each in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            full = f"{node.module}.{each.name}" if isinstance(node, ast.ImportFrom) else each.name
            found[each.asname or each.name] = full
    return found


def full_name(node, imported):
    if isinstance(node, ast.Attribute):
        owner = full_name(node.value, imported)
        return owner and f"{owner}.{node.attr}"
    return imported.get(node.id) if isinstance(node, ast.Name) else None


def defined(tree):
    """The functions, classes, fields and attributes that a file makes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        if isinstance(node, ast.ClassDef | ast.Module):
            lines = (each for each in node.body if isinstance(each, ast.Assign | ast.AnnAssign))
            names = (each for line in lines for each in ast.walk(line) if isinstance(each, ast.Name))
            yield from (each.id for each in names if isinstance(each.ctx, ast.Store))
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] * (ast.unparse(node.value) in ("self", "cls"))


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_in_numpys_api(name):
    owner = np
    for part in name.split(".")[1:]:
        if not inspect.ismodule(owner):
            break
        if part == "core" or part not in getattr(owner, "__all__", dir(owner)):
            return False
        if not hasattr(owner, part):
            importlib.import_module(f"{owner.__name__}.{part}")
        owner = getattr(owner, part)
    return True


def library_names(tree):
    imported = imports(tree)
    inner = {node.value for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    names = {full_name(node, imported) for node in ast.walk(tree) if node not in inner}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names.add(getattr(node.args[0], "value", None))
    return {name for name in names | set(imported.values()) if isinstance(name, str)} - {*COMPILERS}


def attributes(tree):
    """Those of objects, however they are reached, and those of modules that are private."""
    imported = imports(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and (is_private(node.attr) or not full_name(node, imported)):
            yield node.attr
        elif isinstance(node, ast.Call) and re.fullmatch("(get|set|has)attr", ast.unparse(node.func)):
            yield from (each.value for each in node.args[1:2] if isinstance(each, ast.Constant))


def compiler_keywords(tree):
    imported = imports(tree)
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if (full_name(call.func, imported) or ast.unparse(call.func)).startswith((*COMPILERS, "builder.")):
            yield from (each.arg for each in call.keywords if each.arg)
            tables = (node for each in call.keywords for node in ast.walk(each) if isinstance(node, ast.Dict))
            yield from (key.value for table in tables for key in table.keys if key)


def uses_a_compiler(tree):
    return any(name.startswith(COMPILERS) for name in imports(tree).values())


def undocumented(tree, ours, native):
    """`ours` has the names that the package defines, and `native` those of its files that use a compiler."""
    found = {f"{name}=" for name in compiler_keywords(tree)}
    for name in library_names(tree):
        library, *parts = name.split(".")
        private = library != "loopmark" and any(map(is_private, parts)) and f".{parts[-1]}" not in ALLOWED
        if library in COMPILERS or private or (library == "numpy" and not is_in_numpys_api(name)):
            found.add(name)
    strict = uses_a_compiler(tree)
    for name in attributes(tree):
        if strict and not name.endswith("__"):
            known = name in native or (name in ORDINARY_ATTRIBUTES and not is_private(name))
        else:
            known = name in ours or not is_private(name)
        found |= set() if known else {f".{name}"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and re.fullmatch(r"_?Py[A-Za-z]*_\w+", str(node.value)):
            found.add(node.value)
    return found - ALLOWED


@pytest.fixture(scope="module")
def source():
    trees = {path: ast.parse(path.read_bytes()) for path in (ROOT / "src").rglob("*.py")}
    names = {path: set(defined(tree)) for path, tree in trees.items()}
    native = (names[path] for path, tree in trees.items() if uses_a_compiler(tree))
    return trees, set().union(*names.values()), set().union(*native)


def test_the_source_uses_only_documented_names(source):
    trees, *names = source
    found = {path.name: used for path, tree in trees.items() if (used := undocumented(tree, *names))}
    assert not found, "Use a documented name, and add it to DOCUMENTED under the page that describes it."
    assert {f"{name}=" for name in OPTIONS} <= ALLOWED


@pytest.mark.parametrize(
    "code",
    [
        "from numba.core import cgutils",
        "import numba.core.codegen",
        "import numba as nb; nb.core.caching.FunctionCache",
        "import numba; numba.njit(_nrt=False)",
        "from numba.extending import overload; overload(f, jit_options={'no_cfunc_wrapper': True})",
        "import numba; numba.njit(f).overloads",
        "import numba; f.library.get_pointer_to_function",
        "from llvmlite import ir; builder.call(f, [], attrs=['cold'])",
        "f._cache_file = None",
        "getattr(f, '_cache_file')",
        "import numpy as np; np.core.multiarray",
        "import importlib; importlib.import_module('numpy._core._multiarray_umath')",
        "from scipy.linalg._flapack import dgesv",
        "import sys; sys._is_gil_enabled()",
        "call('_PyList_Extend')",
    ],
)
def test_the_check_sees_each_way_of_reaching_a_private_name(source, code):
    assert undocumented(ast.parse(code), *source[1:])


def test_the_c_functions_are_in_the_stable_abi():
    stable = pytest.importorskip("test.test_stable_abi_ctypes").SYMBOL_NAMES
    assert {name for name in ALLOWED if name.startswith("Py")} <= set(stable)
