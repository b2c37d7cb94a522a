"""Rows of a fixed number of doubles, on which compiled code does arithmetic as on single numbers.

For ``rows = as_rows(pointer, 8)``, the statement ``rows[i] = rows[i] - 0.5 * rows[j]`` becomes a few vector
instructions. A loop over the eight lanes would first have to test at run time whether the two rows overlap.
In plain Python, `rows` is a matrix and ``rows[i]`` a view of it, so never change a row that was read in place.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from pcefilt.runtime.compilation.decorators import compiled_as
from pcefilt.runtime.compilation.pointers import Pointer


class _Row(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Row({width})")


class _Rows(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Rows({width})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Row) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


@register_model(_Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Rows) -> None:
        super().__init__(manager, kind, ir.DoubleType().as_pointer())


def _first_value(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return values[0]


def _type_of_rows(pointer: types.Type, width: types.Type) -> Any:
    return _Rows(width.literal_value)(pointer, width) if isinstance(width, types.IntegerLiteral) else None


@compiled_as(_type_of_rows, _first_value)
def as_rows(pointer: Pointer, width: int) -> np.ndarray:
    """Return the memory at `pointer` as rows of a constant `width`."""
    return np.asarray(pointer)[: len(pointer) - len(pointer) % width].reshape(-1, width)


@compiled_as(lambda pointer, other: other(pointer, other), _first_value)
def rows_like(pointer: Pointer, other: np.ndarray) -> np.ndarray:
    """Return the memory at `pointer` as rows of the same width as the `other` rows."""
    return as_rows(pointer, other.shape[1])


def broadcast(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    """Write the instructions that put one `value` into each lane of a vector."""
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), width), None))


@type_callable(operator.getitem)
def _type_of_load(_: object) -> Callable[..., Any]:
    return lambda rows, index: _Row(rows.width) if isinstance(rows, _Rows) else None


@type_callable(operator.setitem)
def _type_of_store(_: object) -> Callable[..., Any]:
    return lambda rows, index, value: types.none if isinstance(rows, _Rows) else None


def _address(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    width = signature.args[0].width
    index = target.cast(builder, values[1], signature.args[1], types.int64)
    first = builder.gep(values[0], [builder.mul(index, index.type(width))])
    return builder.bitcast(first, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _as_row(target: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, width: int) -> ir.Value:
    if isinstance(kind, _Row):
        return value
    return broadcast(builder, target.cast(builder, value, kind, types.float64), width)


@lower_builtin(operator.getitem, _Rows, types.Integer)
def _load(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return builder.load(_address(target, builder, signature, values), align=8)


@lower_builtin(operator.setitem, _Rows, types.Integer, types.Any)
def _store(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    row = _as_row(target, builder, values[2], signature.args[2], signature.args[0].width)
    builder.store(row, _address(target, builder, signature, values), align=8)
    return target.get_dummy_value()


def _define_arithmetic(function: Callable[..., Any], instruction: str) -> None:
    """Let `function` take two rows, or a number and then a row."""

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        left = _as_row(target, builder, values[0], signature.args[0], signature.return_type.width)
        return getattr(builder, instruction)(left, values[1], flags=["contract"])

    type_callable(function)(lambda _: lambda left, right: right if isinstance(right, _Row) else None)
    lower_builtin(function, _Row, _Row)(emit)
    lower_builtin(function, types.Float, _Row)(emit)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")
