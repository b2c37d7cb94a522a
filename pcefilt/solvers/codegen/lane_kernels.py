"""Compiles the source of a pointwise kernel straight to vector instructions, for a given number of points.

That source is plain arithmetic in one loop over the points, so it needs neither numba's type inference nor an
optimiser. Without them it compiles many times faster, and in a time that is in proportion to its length. A kernel with
a rare operation, such as a look-up in a table, is left to numba, which gives the same bits.
"""

from __future__ import annotations

import ast
import copy
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from llvmlite import ir

from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.compilation.cache import digest
from pcefilt.runtime.compilation.machine_code import machine_function
from pcefilt.runtime.compilation.simd import broadcast
from pcefilt.solvers.codegen.instructions import DOUBLE, FUNCTIONS, Operation, UnsupportedError, compare, whole_power
from pcefilt.solvers.codegen.kernels import Kernel, Symbols, pointwise_kernel
from pcefilt.solvers.stepping.context import Context

WIDTHS: tuple[int, ...] = (1, 8, 16, 32)
"""The numbers of points that have code of their own. All other numbers share code that reads it from the context."""

_LANES = 4  # of one instruction
_BOOLEAN = ir.IntType(1)
_INTEGER = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_DOUBLES = DOUBLE.as_pointer()
_STATUS = ir.IntType(32)

# Numba passes the places for a result and for an exception first, and then (context, elapsed, x, out).
_SIGNATURE = ir.FunctionType(_STATUS, [_BYTES, _BYTES, _BYTES, DOUBLE, _DOUBLES, _DOUBLES])
_LAYOUT: np.dtype = Context.array(0).dtype

_ARITHMETIC: dict[type, Operation] = {
    ast.Add: ir.IRBuilder.fadd,
    ast.Sub: ir.IRBuilder.fsub,
    ast.Mult: ir.IRBuilder.fmul,
    ast.Div: ir.IRBuilder.fdiv,
    ast.Pow: FUNCTIONS["pow"],
}
_LOGIC: dict[type, Operation] = {
    ast.BitAnd: ir.IRBuilder.and_,
    ast.BitOr: ir.IRBuilder.or_,
    ast.BitXor: ir.IRBuilder.xor,
}
_RELATIONS: dict[type, str] = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_CONSTANTS = {"inf": math.inf, "nan": math.nan, "pi": math.pi}


def lane_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols, width: int, *, are_rates: bool = False) -> Kernel:
    """Return the `pointwise_kernel` of some `expressions`, compiled for `width` points."""
    kernel = pointwise_kernel(expressions, symbols, are_rates=are_rates)
    if not JIT_ENABLED:
        return kernel
    return _compiled(kernel, _LANES if width >= _LANES else 1, width if width in WIDTHS else None)


@lru_cache(maxsize=256)
def _compiled(kernel: Kernel, lanes: int, width: int | None) -> Kernel:
    name = f"model_{digest(kernel.bodies, lanes, width, _LAYOUT)}"
    try:
        function = machine_function(name, partial(_module, name, kernel.bodies, lanes, width), kernel.function)
    except (UnsupportedError, RecursionError):
        return kernel
    compiled = copy.copy(kernel)
    compiled.function = function
    return compiled


def _module(name: str, bodies: Sequence[list[str]], lanes: int, width: int | None) -> ir.Module:
    """Return a module with a function of this `name`, which calls a function for each of the `bodies`."""
    module = ir.Module()
    whole = ir.Function(module, _SIGNATURE, name)
    builder = ir.IRBuilder(whole.append_basic_block())
    for number, lines in enumerate(bodies):
        part = ir.Function(module, _SIGNATURE, f"{name}_{number}")
        _FunctionWriter(part, lanes, width).write(ast.parse("\n".join(lines)).body)
        builder.call(part, whole.args)
    builder.ret(_STATUS(0))
    return module


class _Value(NamedTuple):
    """The result of an instruction. If it `varies` from point to point, it is computed within the loop."""

    result: ir.Value
    varies: bool = False


class _FunctionWriter:
    """Writes one function, whose loop takes `lanes` points at a time. What all points share comes before the loop.

    A variable is computed where it is first used, which keeps few of them in registers at a time.
    """

    def __init__(self, function: ir.Function, lanes: int, width: int | None) -> None:
        *_, self._context, elapsed, x, out = function.args
        out.add_attribute("noalias")
        function.attributes.add("nounwind")
        self._lanes = lanes
        self._definitions: dict[str, ast.expr] = {}
        self._variables = {"elapsed": _Value(elapsed), "x": _Value(x), "out": _Value(out)}
        self._before = ir.IRBuilder(function.append_basic_block())
        self._width = self._field(["width"]) if width is None else _INTEGER(width)
        self._is_loop = width != lanes
        self._inside = self._before
        self._point = _INTEGER(0)  # the first of those in the lanes
        if self._is_loop:
            self._inside = ir.IRBuilder(function.append_basic_block())
            self._point = self._inside.phi(_INTEGER)

    def write(self, statements: list[ast.stmt]) -> None:
        self._write_statements(statements)
        if self._is_loop:
            self._close_loop()
        self._inside.ret(_STATUS(0))

    def _close_loop(self) -> None:
        """Go on to the next points. If the width is no multiple of the lanes, the last turn repeats some points."""
        inside = self._inside
        last = self._before.sub(self._width, _INTEGER(self._lanes))
        self._before.branch(inside.block)
        following = inside.add(self._point, _INTEGER(self._lanes))
        following = inside.select(inside.icmp_signed("<", following, last), following, last)
        self._point.add_incoming(_INTEGER(0), self._before.block)
        self._point.add_incoming(following, inside.block)
        end = inside.append_basic_block()
        inside.cbranch(inside.icmp_signed("<", self._point, last), inside.block, end)
        inside.position_at_end(end)

    def _write_statements(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.Assign(targets=[ast.Name(name)], value=value):
                    self._definitions[name] = value
                case ast.Assign(targets=[ast.Subscript(array, index)], value=value):
                    result = self._in_lanes(self._number(value))
                    self._inside.store(result, self._row_address(array, index), align=8)
                case ast.For(target=ast.Name("q"), body=body):
                    self._write_statements(body)
                case ast.Pass():
                    pass
                case _:
                    raise UnsupportedError(statement)

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Name(name):
                if name not in self._variables:
                    self._variables[name] = self._value(self._definitions[name])
                return self._variables[name]
            case ast.BinOp():
                return self._chain(node)
            case ast.Constant(bool(truth)):
                return _Value(_BOOLEAN(truth))
            case ast.Constant(int(number) | float(number)):
                return _Value(DOUBLE(float(number)))
            case ast.Attribute(ast.Name("np"), name):
                return _Value(DOUBLE(_CONSTANTS[name]))
            case ast.Attribute():
                return _Value(self._field(ast.unparse(node).split(".")[1:]))
            case ast.Subscript(array, ast.Constant(int(place))):
                return _Value(self._before.load(self._before.gep(self._value(array).result, [_INTEGER(place)])))
            case ast.Subscript(array, index):
                return _Value(self._inside.load(self._row_address(array, index), align=8), varies=True)
            case ast.UnaryOp(ast.USub(), operand):
                return self._apply(ir.IRBuilder.fneg, self._number(operand))
            case ast.Compare(left, [relation], [right]):
                operation = partial(compare, _RELATIONS[type(relation)])
                return self._apply(operation, self._number(left), self._number(right))
            case ast.IfExp(test, if_true, if_false):
                return self._apply(ir.IRBuilder.select, self._value(test), *map(self._number, [if_true, if_false]))
            case ast.Call(ast.Name("doubles"), [address]):
                return _Value(self._before.inttoptr(self._value(address).result, _DOUBLES))
            case ast.Call(function, arguments) if ast.unparse(function) in FUNCTIONS:
                return self._apply(FUNCTIONS[ast.unparse(function)], *map(self._number, arguments))
        raise UnsupportedError(node)

    def _chain(self, node: ast.expr) -> _Value:
        """Compute ``a + b + c …``, or a chain of other operators. A long one is nested too deeply for recursion."""
        links = []
        while isinstance(node, ast.BinOp):
            links.append(node)
            node = node.left
        total = self._value(node)
        for link in reversed(links):
            kind = type(link.op)
            if kind is ast.Pow and isinstance(link.right, ast.Constant) and isinstance(link.right.value, int):
                total = self._apply(partial(whole_power, link.right.value), self._as_number(total))
            elif kind in _ARITHMETIC:
                total = self._apply(_ARITHMETIC[kind], self._as_number(total), self._number(link.right))
            elif kind in _LOGIC:
                total = self._apply(_LOGIC[kind], total, self._value(link.right))
            else:
                raise UnsupportedError(link)
        return total

    def _number(self, node: ast.expr) -> _Value:
        return self._as_number(self._value(node))

    def _as_number(self, value: _Value) -> _Value:
        """Convert a condition to 1 or 0, and leave a number as it is."""
        if getattr(value.result.type, "element", value.result.type) != _BOOLEAN:
            return value
        return self._apply(ir.IRBuilder.select, value, _Value(DOUBLE(1.0)), _Value(DOUBLE(0.0)))

    def _apply(self, operation: Operation, *operands: _Value) -> _Value:
        if any(operand.varies for operand in operands):
            return _Value(operation(self._inside, *map(self._in_lanes, operands)), varies=True)
        return _Value(operation(self._before, *(operand.result for operand in operands)))

    def _in_lanes(self, value: _Value) -> ir.Value:
        if value.varies or self._lanes == 1:
            return value.result
        return broadcast(self._inside, value.result, self._lanes)

    def _row_address(self, array: ast.expr, index: ast.expr) -> ir.Value:
        """Return the address of ``array[row * M + q]``, where M is the width and q the point."""
        inside = self._inside
        match index:
            case ast.BinOp(ast.BinOp(ast.Constant(int(row)), ast.Mult(), ast.Name("M")), ast.Add(), ast.Name("q")):
                at_point = inside.gep(self._value(array).result, [self._point])
                address = inside.gep(at_point, [inside.mul(self._width, _INTEGER(row))])
                kind = DOUBLE if self._lanes == 1 else ir.VectorType(DOUBLE, self._lanes)
                return inside.bitcast(address, kind.as_pointer())
        raise UnsupportedError(index)

    def _field(self, names: list[str]) -> ir.Value:
        """Load a number from the context. The `names` lead to it through the records that hold it."""
        layout = _LAYOUT
        offset = 0
        for name in names:
            offset += dict(layout.fields or {})[name][1]
            layout = layout[name]
        address = self._before.gep(self._context, [_INTEGER(offset)])
        kind = {np.float64: DOUBLE, np.int64: _INTEGER}[layout.type]
        return self._before.load(self._before.bitcast(address, kind.as_pointer()))
