"""Numba's compiler without the work that kernels do not need, which is most of a first use's wait.

By default each small function is optimised and turned into machine code, and then again inside each of its
callers. Here a kernel and all that it calls are optimised once, as a whole. That rests on names that Numba
does not promise to keep, so without them its own compiler is used.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import lowering, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager

_PASSES = [
    *(getattr(untyped_passes, name, None) for name in ("TranslateByteCode", "FixupArgs", "IRProcessing")),
    getattr(untyped_passes, "ReconstructSSA", None),
    *(
        getattr(typed_passes, name, None)
        for name in ("NopythonTypeInference", "PreLowerStripPhis", "IRLegalization", "NativeLowering")
    ),
    getattr(typed_passes, "NoPythonBackend", None),
]
_STEPS = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")


class _Whole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"  # so that what has been merged everywhere is dropped
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)  # Numba 0.61 has no builder
        passes.run(self._final_module, *builder)


class _Part(_Whole):
    """It is only ever linked into others, so it needs no machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._codegen: Any = _Unloaded(self.codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Unloaded:
    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


_answers: dict[Any, Any] = {}


@contextmanager
def _remembering(owner: Any, name: str) -> Iterator[None]:
    """For as long as one of ours compiles, under Numba's own lock, a question is answered only once."""
    search: Any = getattr(owner, name, None)
    own = name in vars(owner)

    def find(*arguments: Any, **named: Any) -> Any:
        if named or any(each for each in arguments if isinstance(each, dict)):
            return search(*arguments, **named)
        key = name, *(tuple(each) if isinstance(each, list | dict) else each for each in arguments)
        if key not in _answers:
            _answers[key] = search(*arguments)
        return _answers[key]

    if search is None or search.__module__ == __name__:
        yield
        return
    setattr(owner, name, find)
    try:
        yield
    finally:
        setattr(owner, name, search) if own else delattr(owner, name)


class _Lean(Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Numba would search all its templates three times for each `+` between two numbers."""
        with (
            _remembering(self.state.typingctx, "resolve_function_type"),
            _remembering(types.Function, "get_call_type"),
            _remembering(lowering, "_lit_or_omitted"),
        ):
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        state, manager = self.state, PassManager("nopython")
        kind = _Part if state.flags.no_cpython_wrapper else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.type_annotation = None
        for each in _PASSES:
            manager.add_pass(each)
        manager.finalize()
        return [manager]


PIPELINE = _Lean if all(_PASSES) and all(hasattr(JITCodeLibrary, name) for name in _STEPS) else Compiler
