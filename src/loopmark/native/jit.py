"""The decorators that compile kernels, and their cache on disk."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from loopmark.native.cache import CheckedCache
from loopmark.native.pipeline import PIPELINE

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counting; "contract" allows fused multiply-adds.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "pipeline_class": PIPELINE,
}


@cache
def _cache_folder() -> str | None:
    # Numba notices a change only in a kernel's own file, but kernels call across files and share
    # struct layouts. So the folder is named after the source of all of them.
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "native" or b"loopmark.native" in source:
            digest.update(source)
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "loopmark"
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    for base in [*chosen, package / "__pycache__", user]:
        folder = base / f"kernels-{digest.hexdigest()[:16]}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return str(folder)
    return None


def kernel(function: F, **options: bool) -> F:
    """Compile on first use and cache on disk, if any cache folder can be written."""
    folder, before = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or before
    try:
        compiled = numba.njit(**(_OPTIONS | options))(function)
        if folder is not None:
            compiled._cache = CheckedCache(function)
        return compiled
    finally:
        numba.config.CACHE_DIR = before


def merged(function: F) -> F:
    """A kernel that Python can call, and that is merged into other kernels that call it."""
    return kernel(function, forceinline=True)


def brief(function: F) -> F:
    """A kernel too short to release the GIL for: getting it back can take another thread's whole turn."""
    return kernel(function, nogil=False)


def helper(function: F) -> F:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: F) -> F:
    """A small function that only kernels call, merged into them."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry_point(function: Any, *example: object) -> Callable[..., Any]:
    """A kernel compiled now for arguments like `example`, or of those types, and called without dispatch.

    A struct may then be passed as its `address`, which is quicker still.
    """
    kinds = (each if isinstance(each, numba.types.Type) else numba.typeof(each) for each in example)
    return function.compile(tuple(kinds))


_addresses: dict[Any, int] = {}


def kernel_address(function: Any, *example: object) -> int:
    """Where `call_kernel` finds a kernel, compiled for arguments like `example`. It must return nothing."""
    if function not in _addresses:
        entry_point(function, *example)
        compiled = function.overloads[tuple(numba.typeof(argument) for argument in example)]
        _addresses[function] = compiled.library.get_pointer_to_function(
            compiled.fndesc.llvm_cfunc_wrapper_name
        )
    return _addresses[function]


@intrinsic
def call_kernel(_: Any, address: Any, state: Any, block: Any, verdicts: Any, count: Any) -> Any:
    """Call a kernel by its address. It takes the struct at `state`, two more structs and a number."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> None:
        values = [builder.inttoptr(args[1], args[2].type), *args[2:]]
        kind = ir.FunctionType(args[2].type, [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return numba.void(numba.int64, numba.int64, block, verdicts, numba.int64), emit


def on_first_compile(notify: Callable[[], None]) -> None:
    """Call `notify` once, if a kernel turns out not to be in the cache."""
    pending = [notify]

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())
