"""The stages that take a function from bytecode to a library."""

from __future__ import annotations

import inspect
import operator
from functools import cache
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import Any

from numba import types
from numba.core import typed_passes, untyped_passes
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass

from pcefilt.runtime.compilation.pipeline.linking import Draft, MachineCode, UnrolledMachineCode
from pcefilt.runtime.compilation.pipeline.lowering import ShortLowering, is_extreme_of_numbers, is_plain_index


class _RememberingTyper:
    """Stands in for numba's typing context, which would try all forms of ``+`` again for each sum in the source."""

    def __init__(self, typer: Any) -> None:
        self._typer = typer
        self._signatures: dict[tuple[Any, ...], Any] = {}
        self.resolve_getattr = cache(typer.resolve_getattr)
        self.resolve_setitem = cache(typer.resolve_setitem)
        self._type_of_function = cache(typer.resolve_value_type)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._typer, name)

    def resolve_value_type(self, value: Any) -> Any:
        if isinstance(value, FunctionType | BuiltinFunctionType | type):  # Numba first fails on these, which is slow.
            return self._type_of_function(value)
        return self._typer.resolve_value_type(value)

    def resolve_function_type(self, function: Any, arguments: tuple[Any, ...], keywords: Any) -> Any:
        if keywords:
            return self._typer.resolve_function_type(function, arguments, keywords)
        if isinstance(function, types.Dispatcher):  # Numba would compile it anew for each constant that it is given.
            return self._typer.resolve_function_type(function, tuple(map(types.unliteral, arguments)), keywords)
        if is_extreme_of_numbers(function, arguments):
            common = self._typer.unify_types(*map(types.unliteral, arguments))
            return common(*[common] * len(arguments))
        key = (function, *arguments)
        if key in self._signatures:
            return self._signatures[key]
        signature = self._typer.resolve_function_type(function, arguments, keywords)
        if _is_built_in(function, signature) or (function is operator.getitem and is_plain_index(*arguments)):
            self._signatures[key] = signature
        return signature


_remembering_typer = cache(_RememberingTyper)


def _is_built_in(function: Any, signature: Any) -> bool:
    """Return whether numba writes a call out in place. Other functions are compiled with the options of the caller."""
    if isinstance(function, str):
        return True
    return isinstance(function, types.Function) and function.get_impl_key(signature) is function.typing_key


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "pcefilt_lowering"
    lowering_class = ShortLowering


_STAGES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class _ShortPipeline(PassManager):
    def run(self, state: Any) -> None:
        """Run the stages without numba's log, which prints the types of all arguments for each."""
        state.typingctx = _remembering_typer(state.typingctx)
        for stage in _STAGES:
            stage().run_pass(state)


def _is_plain(code: CodeType) -> bool:
    """Return whether a function has no ``try``, ``with``, ``yield``, comprehension or inner function."""
    has_inner_code = any(isinstance(constant, CodeType) for constant in code.co_consts)
    return not (has_inner_code or code.co_exceptiontable or code.co_flags & inspect.CO_GENERATOR)


class KernelCompiler(Compiler):
    """Compiles a function, and all that it calls by name, to machine code."""

    library_class: type = MachineCode

    def define_pipelines(self) -> list[Any]:
        function = self.state.func_id
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.func_qualname)
        if _is_plain(function.code) and not self.state.flags.debuginfo:
            return [_ShortPipeline("pcefilt")]
        return super().define_pipelines()


class UnrollingCompiler(KernelCompiler):
    """Also unrolls loops, which pays only where their lengths are constants."""

    library_class = UnrolledMachineCode


class DraftCompiler(KernelCompiler):
    """Compiles a function to LLVM's language only, and leaves the machine code to each kernel that calls it."""

    library_class = Draft
