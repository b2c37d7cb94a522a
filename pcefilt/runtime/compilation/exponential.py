"""An exponential in plain instructions. The C library's takes one number at a time, which keeps a loop out of SIMD."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pcefilt.runtime.compilation.decorators import compiled_as

_INTEGER = ir.IntType(64)
_LOG_2 = 0.6931471805599453, 2.3190468138462996e-17  # as a double, and what that lacks
_LOG_2_HEAD = math.ldexp(math.floor(math.ldexp(_LOG_2[0], 32)), -32)  # whose multiples are exact
_FURTHEST = 800.0  # past overflow and underflow
_DEGREE = 13  # of Taylor's series, whose rest is below rounding up to half of log 2
_EXPONENT_BITS = 2.0**52 + 1023  # a whole number plus this has its biased exponent in the last bits


def emit_exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Write exp(x) = 2ⁿ·exp(x − n·log 2), for a double or a vector. Two halves of n keep each factor normal."""
    real = x.type
    is_vector = isinstance(real, ir.VectorType)
    integer = ir.VectorType(_INTEGER, real.count) if is_vector else _INTEGER
    suffix = f"v{real.count}f64" if is_vector else "f64"

    def call(name: str, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(real, [real] * len(arguments))
        return builder.call(builder.module.declare_intrinsic(f"llvm.{name}.{suffix}", fnty=kind), arguments)

    near = builder.select(builder.fcmp_ordered(">", x, real(-_FURTHEST)), x, real(-_FURTHEST))
    near = builder.select(builder.fcmp_ordered("<", near, real(_FURTHEST)), near, real(_FURTHEST))
    whole = call("rint", builder.fmul(near, real(1 / _LOG_2[0])))
    rest = call("fmuladd", whole, real(-_LOG_2_HEAD), near)
    rest = call("fmuladd", whole, real(_LOG_2_HEAD - _LOG_2[0] - _LOG_2[1]), rest)
    value = real(1 / math.factorial(_DEGREE))
    for power in reversed(range(_DEGREE)):
        value = call("fmuladd", value, rest, real(1 / math.factorial(power)))
    half = call("rint", builder.fmul(whole, real(0.5)))
    for part in (half, builder.fsub(whole, half)):
        bits = builder.bitcast(builder.fadd(part, real(_EXPONENT_BITS)), integer)
        value = builder.fmul(value, builder.bitcast(builder.shl(bits, integer(52)), real))
    return builder.select(builder.fcmp_unordered("uno", x, x), x, value)


def _emit(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return emit_exp(builder, target.cast(builder, values[0], signature.args[0], types.float64))


@compiled_as(types.float64(types.float64), _emit)
def exp(x: float) -> float:
    """Within a rounding of the true value. It needs code whose sums and products keep their order."""
    return np.exp(x)
