"""Calls and arrays by address, each as Python does it and as machine code does.

The integrators and filters reach a model's kernels through addresses, so they are compiled once for all models.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from llvmlite import ir
from numba import types

from pcefilt.runtime.compilation.decorators import JIT_ENABLED, compiled_as
from pcefilt.runtime.compilation.machine_code import MachineFunction
from pcefilt.runtime.compilation.numba_internals import emit_call, emit_python_call, emit_signal_check, machine_address

DOUBLES: types.Type = types.CPointer(types.float64)
INTEGERS: types.Type = types.CPointer(types.int64)


class Pointer(np.ndarray):
    """A bare pointer in machine code. In Python it is the rest of its array, so that bounds are checked."""

    @property
    def _as_parameter_(self) -> object:
        """What `numba.carray` reads."""
        return self.ctypes.data_as(ctypes.POINTER(np.ctypeslib.as_ctypes_type(self.dtype)))


_ARRAYS: WeakValueDictionary[int, Pointer] = WeakValueDictionary()
_FUNCTIONS: WeakValueDictionary[int, Callable[..., Any]] = WeakValueDictionary()
_NULL = np.empty(0).view(Pointer)


def pointer_to(array: np.ndarray) -> Pointer:
    """Return a pointer to a contiguous array. While it is kept, `doubles` and `integers` find it by its address."""
    return _ARRAYS.setdefault(array.ctypes.data, array.reshape(-1).view(Pointer))


def address_of(function: Callable[..., Any], signature: Any) -> int:
    """Compile `function` for `signature` and return the address that `caller(signature)` can call."""
    if isinstance(function, MachineFunction):
        address = function.address
    else:
        address = machine_address(function, signature) if JIT_ENABLED else id(function)
    _FUNCTIONS[address] = function
    return address


def caller(signature: Any) -> Callable[[int, tuple[Any, ...]], Any]:
    """Return a ``call(address, arguments)`` for functions of `signature`. Exceptions pass through it."""

    def emit(target: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        arguments = [builder.extract_value(values[1], place) for place in range(len(signature.args))]
        return emit_call(target, builder, signature, values[0], arguments)

    @compiled_as(signature.return_type(types.int64, types.Tuple(signature.args)), emit)
    def call(address: int, arguments: tuple[Any, ...]) -> Any:
        return _FUNCTIONS[address](*arguments)

    return call


@compiled_as(types.none(types.int64), lambda target, builder, _, values: emit_python_call(target, builder, values[0]))
def call_python(address: int) -> None:
    """Call the Python function whose `id` is `address`, without arguments. Its exceptions pass through."""
    ctypes.cast(int(address), ctypes.py_object).value()


@compiled_as(types.none(), lambda target, builder, *_: emit_signal_check(target, builder))
def check_signals() -> None:
    """Let Ctrl-C in, where a loop is long because the problem is large. Unlike a poll, it does not count as effort."""


def _emit_cast(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return builder.inttoptr(values[0], target.get_value_type(signature.return_type))


@compiled_as(DOUBLES(types.int64), _emit_cast)
def doubles(address: int) -> Pointer:
    return _ARRAYS[address] if address else _NULL


@compiled_as(INTEGERS(types.int64), _emit_cast)
def integers(address: int) -> Pointer:
    return doubles(address)


@compiled_as(
    lambda pointer, _: pointer(pointer, types.int64),
    lambda target, builder, _, values: builder.gep(values[0], [values[1]]),
)
def shifted(pointer: Pointer, count: int | np.int64) -> Pointer:
    """Return the pointer `count` elements further on."""
    return pointer[count:].view(Pointer)


def stack_slot(builder: ir.IRBuilder, kind: ir.Type) -> ir.AllocaInstr:
    """Allocate one value, once, at the start of the function that `builder` is writing."""
    with builder.goto_entry_block():
        return builder.alloca(kind)


def _emit_stack(target: Any, builder: ir.IRBuilder, signature: Any, _: list[ir.Value]) -> ir.Value:
    kind = ir.ArrayType(ir.DoubleType(), signature.args[0].literal_value)
    slot = stack_slot(builder, kind)
    slot.align = 64
    builder.store(kind(None), slot)
    return builder.bitcast(slot, ir.DoubleType().as_pointer())


@compiled_as(lambda count: DOUBLES(count) if isinstance(count, types.IntegerLiteral) else None, _emit_stack)
def stack_doubles(count: int) -> Pointer:
    """Return a constant number of doubles on the stack, which the optimiser can keep in registers."""
    return np.zeros(count).view(Pointer)
