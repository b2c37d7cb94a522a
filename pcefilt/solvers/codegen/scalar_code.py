"""The functions that generated kernels call on single numbers, and the SymPy functions that the solvers add."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import sympy as sp

from pcefilt.modelling.array_code import numpy_functions
from pcefilt.modelling.operations import ELEMENTARY_FUNCTIONS
from pcefilt.modelling.source_code import TemplateFunction
from pcefilt.modelling.tables import DEGREE
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.decorators import AS_WRITTEN
from pcefilt.runtime.compilation.exponential import exp
from pcefilt.runtime.compilation.pointers import Pointer, shifted

_BERNOULLI = np.array([float(sp.bernoulli(2 * k)) for k in range(1, 8)])  # B₂, B₄, …, B₁₄
_SERIES_START = 15.0  # from here on, those terms give the digamma function to a rounding error
_LOWEST_POLYGAMMA_ARGUMENT = -1e6  # the recurrence takes one step for each unit below the start of the series


class FiniteOrZero(TemplateFunction):
    """The argument, or zero where it is not finite. This is for slopes, such as that of sqrt(Max(x, 0)) below zero."""

    template = "finite_or_zero({})"


class ZeroIfNaN(TemplateFunction):
    """The argument, or zero where it is NaN. Unlike `FiniteOrZero`, it keeps an infinite value."""

    template = "zero_if_nan({})"

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        change = self.args[0].diff(symbol)
        return change if change == 0 else ZeroIfNaN(change)


class CrossingShift(TemplateFunction):
    """The change of the time at which a level crosses zero. It has the arguments of `_crossing_shift`."""

    template = "crossing_shift({}, {}, {}, {}, {}, {})"


class InputSlope(TemplateFunction):
    """``InputSlope(place)`` is the rate of an input that is interpolated."""

    template = "doubles(context.interval.input_slopes)[int({})]"


class CopySign(TemplateFunction):
    """The size of the first argument, with the sign of the second."""

    template = "np.copysign({}, {})"


class Smaller(TemplateFunction):
    """The smaller of two values. `sp.Min` tries to order its arguments whenever they change, which takes seconds."""

    template = "np.minimum({}, {})"

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        own, other = self.args if argindex == 1 else reversed(self.args)
        return _Step(other - own)


class _Step(TemplateFunction):
    """Heaviside's function, which SymPy does not try to simplify."""

    template = "(0.5 + 0.5 * np.sign({}))"


class Sliding(TemplateFunction):
    """A rate that may rest on a jump. It has the arguments of `_sliding`."""

    template = "sliding({}, {}, {}, {}, {}, {}, {})"


class KnotsReached(TemplateFunction):
    """``KnotsReached(x, table)`` counts the table's knots at or below x."""

    template = "np.float64(count_reached({}, {}))"


class TurnsReached(TemplateFunction):
    """``TurnsReached(x, table)`` counts the table's turning points at or below x."""

    template = "np.float64(count_reached({}, turning_points({})))"


class Unwrapped(sp.Function):
    """``Unwrapped(angle, period)`` is the angle on the branch of the first quadrature node."""


def partial_derivative(value: sp.Expr, state: sp.Symbol) -> sp.Expr:
    """Differentiate a real expression away from its jumps."""
    value = value.replace(sp.Mod, lambda dividend, divisor: dividend - divisor * sp.floor(dividend / divisor))
    value = value.replace(sp.Abs, lambda argument: argument * sp.sign(argument))
    value = value.replace(sp.re, lambda argument: argument)
    value = value.replace(sp.conjugate, lambda argument: argument)
    steps = value.atoms(sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.im, sp.arg)
    constants = {step: sp.Dummy(real=True) for step in steps}
    derivative = value.xreplace(constants).diff(state)
    return derivative.xreplace({constant: step for step, constant in constants.items()})


def namespace(compiled: bool) -> dict[str, object]:
    """The functions that the source of an expression calls, for numba or for plain Python. Tables are packed."""
    helpers = {
        "exp": exp,
        "polygamma": _polygamma,
        "look_up": _look_up,
        "count_reached": _count_reached,
        "turning_points": _turning_points,
        "finite_or_zero": _finite_or_zero,
        "zero_if_nan": _zero_if_nan,
        "crossing_shift": _crossing_shift,
        "sliding": _sliding,
    }
    if not compiled:
        return numpy_functions() | helpers
    elementary = {name: getattr(math, name) for name in ELEMENTARY_FUNCTIONS if name != "loggamma"}
    return elementary | {"np": np, "sqrt": math.sqrt, "atan2": math.atan2, "loggamma": math.lgamma} | helpers


@internal
def _finite_or_zero(value: float) -> float:
    # Numba's isfinite tests value − value, which the compiler may fold to zero where sums can be reordered.
    return value if abs(value) < math.inf else 0.0


@internal
def _zero_if_nan(value: float) -> float:
    return 0.0 if math.isnan(value) else value


@internal
def _crossing_shift(level: float, rounding: float, rate: float, slack: float, change: float, otherwise: float) -> float:
    """Return how much later a `level` with this `rate` crosses zero, for a small `change` of it.

    It must be at zero, but for its `rounding` and for its motion in a time of `slack`. If not, return `otherwise`.
    """
    if rate != 0.0 and abs(level) <= rounding + slack * abs(rate):
        return -change / rate
    return otherwise


@internal
def _sliding(
    rate: float, above: float, below: float, rise_above: float, rise_below: float, offset: float, tolerance: float
) -> float:
    """Mix the rates `above` and `below` a jump so that the state stays on it (Filippov 1988, §4).

    The rises are the rates of the distance from the jump on each side, and the mix closes what is left of that distance
    at the speed `offset`. If the state is far from the jump, or one side leads away from it, the plain `rate` holds.
    """
    gap = rise_below - rise_above
    both_lead_back = rise_above < 0.0 < rise_below
    is_close = abs(offset) <= tolerance * gap
    if not (both_lead_back and is_close):
        return rate
    if above == rise_above and below == rise_below:  # a state that rests at zero must not gather rounding errors
        return -offset
    return below + (above - below) * (rise_below + offset) / gap


@internal
def _polygamma(order: float, x: float) -> float:
    """Raise x by the recurrence (DLMF 5.15.5), and then sum the asymptotic series (DLMF 5.15.9)."""
    if not x > _LOWEST_POLYGAMMA_ARGUMENT:
        return math.nan
    total = 0.0
    while x < _SERIES_START + order:
        total += x ** -(order + 1.0)
        x += 1.0
    if order == 0:
        total -= math.log(x)
    else:
        total += x**-order / order
    total += 0.5 * x ** -(order + 1.0)
    term = 0.5 * (order + 1.0) * x ** -(order + 2.0)
    for k in range(1, len(_BERNOULLI) + 1):
        total += _BERNOULLI[k - 1] * term
        term *= (2 * k + order) * (2 * k + order + 1.0) / ((2 * k + 1) * (2 * k + 2) * x * x)
    return (-1.0) ** (order + 1.0) * math.gamma(order + 1.0) * total


@internal
def _count_reached(x: float, points: Pointer) -> int:
    """Count by bisection the sorted points at or below x. ``points[0]`` is their number, and they follow it."""
    at_least = 0
    at_most = int(points[0])
    while at_least < at_most:
        middle = (at_least + at_most) // 2
        if points[1 + middle] <= x:
            at_least = middle + 1
        else:
            at_most = middle
    return at_least


@internal
def _turning_points(table: Pointer) -> Pointer:
    """The part of `Table.packed` after the knots and their coefficients."""
    knot_count = int(table[0])
    return shifted(table, 1 + knot_count + knot_count * (DEGREE + 1))


@partial(internal, fastmath=AS_WRITTEN)
def _look_up(x: float, table: Pointer, order: float) -> float:
    """Compute `Table.at` from `Table.packed`, by Horner's rule."""
    if math.isnan(x):
        return x
    knot_count = int(table[0])
    knots = shifted(table, 1)
    coefficients = shifted(knots, knot_count)
    piece = _count_reached(x, table) - 1
    if piece < 0:
        return coefficients[0] if order == 0 else 0.0
    offset = min(x, knots[knot_count - 1]) - knots[piece]
    total = 0.0
    for power in range(DEGREE, int(order) - 1, -1):
        coefficient = coefficients[piece * (DEGREE + 1) + power]
        for derivative in range(int(order)):
            coefficient *= power - derivative
        total = total * offset + coefficient
    return total
