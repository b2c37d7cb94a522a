"""Turns a module in LLVM's own language into machine code, without numba, and keeps that code on disk."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir

from pcefilt.runtime.compilation.cache import Entries
from pcefilt.runtime.interrupts import aside

_LOCK = threading.Lock()


@dataclass(frozen=True)
class MachineFunction:
    """A function that follows numba's calling convention, so that compiled code can call it by its `address`.

    Python runs its `python_form`.
    """

    address: int
    python_form: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.python_form(*arguments)


def has_library_function(name: str) -> bool:
    """Return whether machine code can call this function of the C library. A call of a missing one would crash."""
    _engine()
    return binding.address_of_symbol(name) is not None


def machine_function(name: str, write: Callable[[], ir.Module], python_form: Callable[..., Any]) -> MachineFunction:
    """Return the function `name` of the module that `write` returns. The name must be a hash of all that it does."""
    with _LOCK:
        if not _engine().get_function_address(name):
            _engine().add_object_file(binding.ObjectFileRef.from_data(_object_code(name, write)))
            _engine().finalize_object()
        return MachineFunction(_engine().get_function_address(name), python_form)


def _object_code(name: str, write: Callable[[], ir.Module]) -> bytes:
    entries = Entries(_compile)  # type: ignore[arg-type]
    key = (name, _processor())
    with contextlib.suppress(OSError):
        return entries.read((), key)
    code = aside(_compile, str(write()))
    with contextlib.suppress(OSError):
        entries.write((), key, code)
    return code


def _compile(text: str) -> bytes:
    """Select the instructions of a module. No optimiser runs before that, so the time grows with its length."""
    module = binding.parse_assembly(text, binding.create_context())
    module.triple = binding.get_process_triple()
    return _target_machine().emit_object(module)


@cache
def _processor() -> tuple[str, str]:
    """Return the name and the features of the processor to compile for, which numba's settings may change."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = ""
        with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system
            features = binding.get_host_cpu_features().flatten()
    return numba.config.CPU_NAME or binding.get_host_cpu_name(), features


def _target_machine() -> binding.TargetMachine:
    """Return a target with the options of numba's own, so that its code may be loaded at any address."""
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    name, features = _processor()
    return target.create_target_machine(name, features, opt=1, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def _engine() -> binding.ExecutionEngine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
