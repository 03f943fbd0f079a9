"""Functions that only kernels call, compiled no further than linking them needs.

Left to itself, numba optimises every such function, with all that it calls, and makes machine code
that nobody runs. It does so again for each set of options among its callers. Here a function is
translated once, and optimised only as a part of the kernel that it ends up in.
"""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import codegen, compiler, types
from numba.core.typing.templates import AbstractTemplate, infer, infer_global, signature

# These are replaced or called below, so a numba without one must not get any further.
_RELIED_ON = (
    codegen.JITCodeLibrary._optimize_functions,
    codegen.JITCodeLibrary._optimize_final_module,
    codegen.JITCodeLibrary._finalize_final_module,
    codegen.JITCodeLibrary._finalize_dynamic_globals,
    codegen.JITCodeLibrary._ensure_finalized,
    codegen.JITCPUCodegen.set_env,
    compiler.Compiler.compile_extra,
)


class _Unfinished(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _ForLinking(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        generator = copy.copy(self.state.targetctx.codegen())
        generator.set_env = lambda name, environment: None  # it would write into the machine code
        self.state.library = _Unfinished(generator, function.__qualname__)
        return super().compile_extra(function)


def link(function: Callable[..., Any], *, forceinline: bool) -> None:
    """Let kernels call ``function``, which stays a plain function outside them."""

    @cache
    def dispatcher() -> Any:
        options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        options |= {"forceinline": forceinline, "error_model": "numpy"}
        # The kernel holds the arrays, so counting references to them here would only cost time.
        options["_nrt"] = "allocate" in function.__code__.co_names
        return numba.njit(pipeline_class=_ForLinking, **options)(function)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: tuple[Any, ...], named: dict[str, Any]) -> Any:
            return types.Dispatcher(dispatcher()).get_call_type(self.context, kinds, named)

        def get_impl_key(self, signature: Any) -> Any:
            return dispatcher().get_overload(signature.args)

    infer_global(function, types.Function(infer(Typing)))


def declare(
    function: Callable[..., Any], arity: int, typer: Callable[[tuple[Any, ...]], Any]
) -> None:
    """Give numba the type of ``function``'s result, with no look at signatures in each call."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: tuple[Any, ...], _: Any) -> Any:
            result = typer(kinds) if len(kinds) == arity else None
            return None if result is None else signature(result, *kinds)

    infer_global(function, types.Function(infer(Typing)))
