"""The operations of a kernel's source as instructions of LLVM, on single numbers or on vectors of them.

Each takes a builder and its operands, and gives the same bits as numba's form of that operation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from llvmlite import ir

from pcefilt.runtime.compilation.exponential import emit_exp
from pcefilt.runtime.compilation.machine_code import has_library_function

DOUBLE: ir.DoubleType = ir.DoubleType()

Operation = Callable[..., ir.Value]


class UnsupportedError(Exception):
    """The source has something that only numba can compile."""


def _constant(value: float, like: ir.Value) -> ir.Constant:
    return ir.Constant(like.type, value)


def _call(name: str, builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
    function = builder.module.globals.get(name)
    if function is None:
        kind = arguments[0].type
        function = ir.Function(builder.module, ir.FunctionType(kind, [kind] * len(arguments)), name)
    return builder.call(function, arguments)


def _intrinsic(name: str, builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
    kind = arguments[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    return _call(f"llvm.{name}.{suffix}", builder, *arguments)


def _library(name: str, builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
    """Call a function of the C library, once for each lane."""
    if not has_library_function(name):
        raise UnsupportedError(name)
    result = arguments[0]
    if not isinstance(result.type, ir.VectorType):
        return _call(name, builder, *arguments)
    for lane in map(ir.IntType(32), range(result.type.count)):
        value = _call(name, builder, *(builder.extract_element(each, lane) for each in arguments))
        result = builder.insert_element(result, value, lane)
    return result


def whole_power(exponent: int, builder: ir.IRBuilder, base: ir.Value) -> ir.Value:
    """Raise to a positive whole power by repeated squaring."""
    result = _constant(1.0, base)
    while exponent:
        if exponent % 2:
            result = builder.fmul(result, base)
        base = builder.fmul(base, base)
        exponent //= 2
    return result


def compare(relation: str, builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Compare two numbers. The result is false if either is NaN."""
    return builder.fcmp_ordered(relation, left, right)


def _is_nan(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fcmp_unordered("uno", value, value)


def _extreme(relation: str, builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Return the smaller or the larger of two numbers, or NaN if either is."""
    keeps_left = builder.or_(compare(relation, builder, left, right), _is_nan(builder, left))
    return builder.select(keeps_left, left, right)


def _sign(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    unit = _intrinsic("copysign", builder, _constant(1.0, value), value)
    return builder.select(compare("!=", builder, value, _constant(0.0, value)), unit, value)


def _finite_or_zero(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    is_finite = compare("<", builder, _intrinsic("fabs", builder, value), _constant(math.inf, value))
    return builder.select(is_finite, value, _constant(0.0, value))


def _zero_if_nan(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.select(_is_nan(builder, value), _constant(0.0, value), value)


_IN_LIBRARY = (
    *("pow", "log", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

FUNCTIONS: dict[str, Operation] = {
    **{name: partial(_library, name) for name in _IN_LIBRARY},
    **{f"np.{name}": partial(_intrinsic, name) for name in ("floor", "ceil", "rint", "copysign")},
    "exp": emit_exp,
    "sqrt": partial(_intrinsic, "sqrt"),
    "abs": partial(_intrinsic, "fabs"),
    "min": partial(_extreme, "<="),
    "max": partial(_extreme, ">="),
    "np.minimum": partial(_extreme, "<="),
    "np.maximum": partial(_extreme, ">="),
    "np.sign": _sign,
    "np.float64": lambda builder, value: value,
    "finite_or_zero": _finite_or_zero,
    "zero_if_nan": _zero_if_nan,
}
"""The functions of numbers, by their names in the source."""
