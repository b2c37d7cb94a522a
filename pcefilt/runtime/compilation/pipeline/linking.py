"""Turns LLVM's language into machine code, once for each kernel.

Numba optimises and emits each function together with all its callees, so a deep one is done again at every level.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import lookup_environment


class _Library(JITCodeLibrary):
    """Keeps the text of its functions as numba writes it, until they are linked."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self._texts: list[str] = []

    def add_ir_module(self, module: Any) -> None:
        self._texts.append(str(module))

    def _link_own_functions(self) -> None:
        for text in self._texts:
            self._final_module.link_in(llvm.parse_assembly(text))

    def _link_callees(self) -> None:
        """Link each function that is called, directly or not, exactly once."""
        callees = list(dict.fromkeys(self._linking_libraries))
        for library in callees:  # The list grows as the loop goes.
            if isinstance(library, Draft):
                callees += [inner for inner in dict.fromkeys(library._linking_libraries) if inner not in callees]
                for text in library._texts:
                    self._final_module.link_in(llvm.parse_assembly(text))
        for library in callees:  # These give only what is already asked for, so they come last.
            if not isinstance(library, Draft):
                self._final_module.link_in(library._get_module_for_linking(), preserve=True)


class Draft(_Library):
    """A function that has no machine code of its own."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # `MachineCode` does this in its place.

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        """Serve a caller that numba's own compiler made."""
        if self._shared_module is None:
            self._link_own_functions()
            self._link_callees()
        return super()._get_module_for_linking()


class MachineCode(_Library):
    """A function with all its callees, which are private to it, so that the optimiser may change or drop them."""

    unrolls = False

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def finalize(self) -> None:
        module = self._final_module
        self._link_own_functions()
        own = {symbol.name for symbol in (*module.functions, *module.global_variables) if not symbol.is_declaration}
        self._link_callees()
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        for variable in module.global_variables:
            if lookup_environment(variable.name) and variable.name not in own:
                variable.linkage = "linkonce_odr"  # It is dropped, unless the function handles Python objects.
        module.verify()
        self._optimise()
        self._finalize_final_module()
        for variable in module.global_variables:
            environment = lookup_environment(variable.name)
            if environment:
                self.codegen.set_env(variable.name, environment)

    def _optimise(self) -> None:
        """Run LLVM's usual passes. Most of our loops are short, so copies of their bodies would not repay the time."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_interleaving = False
        tuning.loop_unrolling = self.unrolls
        tuning.slp_vectorization = self.unrolls
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class UnrolledMachineCode(MachineCode):
    unrolls = True
