"""Where a model switches with time, and a kernel that bounds this by interval arithmetic.

Every operation is smooth and monotone in each argument between its *breaks*, and each break is a change in the sign
or the whole part of some expression. These signs and whole parts make up the *regime*. As long as those inside an
operation stay, its extremes lie at the corners of the bounds of its arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, reduce
from itertools import combinations, product
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from pcefilt.modelling.quotients import as_quotient
from pcefilt.modelling.source_code import to_code
from pcefilt.modelling.tables import Lookup
from pcefilt.solvers.codegen.kernels import Symbols, compile_function
from pcefilt.solvers.codegen.scalar_code import KnotsReached, TurnsReached

SIGN = "sign"
FLOOR = "floor"

WAVES = {sp.sin: (), sp.cos: (), sp.tan: (sp.cos,), sp.sec: (sp.cos,), sp.cot: (sp.sin,), sp.csc: (sp.sin,)}
"""The periodic functions, each with those whose zeros are its poles."""

_RISING = (sp.Add, sp.Min, sp.Max)  # in all arguments at once
_MONOTONE = (
    *(sp.Add, sp.Mul, sp.exp, sp.atan, sp.sinh, sp.tanh, sp.asinh, sp.erf, sp.erfc),
    *(sp.re, sp.im, sp.conjugate, sp.Piecewise, KnotsReached, TurnsReached),
)


class Break(NamedTuple):
    """A place where the `SIGN` or the `FLOOR` of an expression changes."""

    kind: str
    value: sp.Expr


def parts_of(expressions: Iterable[sp.Basic], symbols: frozenset[sp.Symbol]) -> list[sp.Basic]:
    """Return the operations within `expressions` that depend on any of the `symbols`."""
    parts = (part for expression in expressions for part in sp.preorder_traversal(expression))
    return [part for part in dict.fromkeys(parts) if part.args and part.free_symbols & symbols]


def discontinuities_of(part: sp.Basic) -> list[Break]:
    """Return where the outermost operation of `part` jumps."""
    if isinstance(part, Relational):
        return [Break(SIGN, part.lhs - part.rhs)]
    if isinstance(part, sp.sign | sp.Heaviside | sp.arg):
        return [Break(SIGN, part.args[0])]
    if isinstance(part, sp.floor | sp.ceiling):
        return [Break(FLOOR, part.args[0])]
    if isinstance(part, sp.Mod):
        return [Break(FLOOR, part.args[0] / part.args[1])]
    return []


def changes_smoothly(value: sp.Basic, symbols: frozenset[sp.Symbol]) -> bool:
    """Return whether `value` may change with the `symbols` in any other way than by jumps."""
    if isinstance(value, Relational | sp.sign | sp.Heaviside | sp.floor | sp.ceiling):
        return False
    return value in symbols or any(changes_smoothly(argument, symbols) for argument in value.args)


def switches_of(part: sp.Basic) -> list[Break]:
    """Return where the outermost operation of `part` jumps or has a kink."""
    if isinstance(part, Lookup):
        return [Break(FLOOR, KnotsReached(*part.args[:2]))]
    if isinstance(part, sp.Min | sp.Max):
        return [Break(SIGN, a - b) for a, b in combinations(part.args, 2)]
    if isinstance(part, sp.Abs | sp.atan2):
        return [Break(SIGN, value) for value in part.args]
    return discontinuities_of(part)


def _breaks_of(part: sp.Expr) -> list[Break]:
    """Return where the outermost operation of `part` switches, turns, has a pole or leaves its domain."""
    switches = switches_of(part)
    if isinstance(part, Lookup):
        return [*switches, Break(FLOOR, TurnsReached(*part.args[:2]))]
    if switches or isinstance(part, _MONOTONE):
        return switches
    value = part.args[0 if part.is_Pow else -1]
    if type(part) in WAVES:
        return [Break(FLOOR, 2 * value / sp.pi), *(Break(SIGN, zero(value)) for zero in WAVES[type(part)])]
    if isinstance(part, sp.gamma | sp.loggamma | sp.polygamma):
        order = part.args[0] + 1 if isinstance(part, sp.polygamma) else 0
        turns = [] if order % 2 else [Break(SIGN, sp.polygamma(order, value))]
        return [Break(FLOOR, sp.Min(value, 0)), *turns]
    edges = (0,) if isinstance(part, sp.Pow | sp.log) else (-1, 0, 1)
    return [Break(SIGN, value - edge) for edge in edges]


def timed_switches(expressions: Iterable[sp.Basic], symbols: Symbols) -> tuple[Break, ...]:
    """Return the jumps and kinks whose times no state affects."""
    found = []
    for part in parts_of(expressions, symbols.moving):
        for kind, value in switches_of(part):
            if kind == SIGN and value.has(*symbols.unknowns):  # k·(t − 5) changes sign at 5, whatever k is
                factors = sp.Mul.make_args(sp.factor_terms(value))
                value = sp.Mul(*(factor for factor in factors if _is_timed(factor, symbols)))
            if _is_timed(value, symbols):
                found.append(Break(kind, value))
    return tuple(dict.fromkeys(found))


def _is_timed(value: sp.Expr, symbols: Symbols) -> bool:
    return value.has(*symbols.moving) and not value.has(*symbols.states)


@lru_cache(maxsize=256)
def regime_kernel(switches: tuple[Break, ...], symbols: Symbols) -> tuple[Callable[..., None], int]:
    """Return a kernel that bounds each number of the regime between the times ``x[0]`` and ``x[1]``, and their count.

    It reads the uncertain parameters of a single point.
    """
    writer = _BoundsWriter(symbols)
    for switch in switches:
        writer.watch(switch)
    return compile_function([writer.lines]), len(writer.watched)


class _BoundsWriter:
    def __init__(self, symbols: Symbols) -> None:
        self.lines: list[str] = []
        self.watched: list[Break] = []
        self._moving = symbols.moving
        self._bounds: dict[sp.Expr, tuple[str, str]] = {}
        point = {name: f"doubles(context.parameters)[{row}]" for row, name in enumerate(symbols.parameters)}
        self._ends = [symbols.scalars(f"x[{end}]", f"(x[{end}] - context.interval.start)") | point for end in (0, 1)]

    def watch(self, switch: Break) -> None:
        if switch.value.free_symbols & self._moving and switch not in self.watched:
            first = 2 * len(self.watched)
            self.watched.append(switch)
            for place, bound in enumerate(self._bounds_of(switch.value), first):
                self.lines.append(f"out[{place}] = np.{switch.kind}({bound})")

    def _bounds_of(self, value: sp.Expr) -> tuple[str, str]:
        if value not in self._bounds:
            self._bounds[value] = self._extremes(self._corners(value))
        return self._bounds[value]

    def _extremes(self, corners: Iterable[str]) -> tuple[str, str]:
        distinct = list(dict.fromkeys(corners))
        name = f"bounds{len(self.lines)}"
        self.lines.append(f"{name} = {', '.join(distinct)}")
        if len(distinct) == 1:
            return name, name
        self.lines.append(f"{name}_low, {name}_high = min({name}), max({name})")
        return f"{name}_low", f"{name}_high"

    def _corners(self, value: sp.Expr) -> Iterable[str]:
        """Return code for numbers among which are the least and the greatest of `value`."""
        if value.is_Symbol or not value.free_symbols & self._moving:
            ends = self._ends if value in self._moving else self._ends[:1]
            return [to_code(value, end, exact=True) for end in ends]
        numerator, denominator = as_quotient(value)
        if denominator != 1:
            self.watch(Break(SIGN, denominator))
            return [f"{a} / {b}" for a, b in product(self._bounds_of(numerator), self._bounds_of(denominator))]
        if isinstance(value, sp.sinc):
            return self._bounds_of(sp.sin(value.args[0]) / value.args[0])
        if isinstance(value, sp.Mod):  # so that it wraps at the very time at which its break is seen
            dividend, divisor = value.args
            return self._bounds_of(dividend - divisor * sp.floor(dividend / divisor, evaluate=False))
        for each in _breaks_of(value):
            self.watch(each)
        if isinstance(value, sp.Piecewise):
            return self._of_first_branch(value)
        bounds = [self._bounds_of(argument) for argument in value.args]
        if value.is_Mul:
            return reduce(lambda a, b: self._extremes(f"{x} * {y}" for x, y in product(a, b)), bounds)
        slots = [each if each.is_Number else sp.Dummy(real=True) for each in value.args]
        form = value.func(*slots)
        corners = zip(*bounds, strict=True) if isinstance(value, _RISING) else product(*bounds)
        return [to_code(form, dict(zip(slots, corner, strict=True)), exact=True) for corner in corners]

    def _of_first_branch(self, value: sp.Piecewise) -> Iterator[str]:
        """Yield the bounds of the branch that applies at the start. Its conditions are among the switches."""
        for end in (0, 1):
            code = ""
            for branch, when in value.args:
                code += f"{self._bounds_of(branch)[end]} if {to_code(when, self._ends[0])}[1] else "
            yield code + "np.nan"
