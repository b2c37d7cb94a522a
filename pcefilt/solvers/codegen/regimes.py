"""Where a model switches with time, and a kernel that bounds this by interval arithmetic.

Every operation is smooth and monotone in each argument between its *breaks*, and each break is a change in the sign
or the whole part of some expression. These signs and whole parts make up the *regime*. As long as those inside an
operation stay, its extremes lie at the corners of the bounds of its arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, reduce
from itertools import combinations, product

import sympy as sp
from sympy.core.relational import Relational

from pcefilt.modelling.quotients import as_quotient
from pcefilt.modelling.source_code import to_code
from pcefilt.modelling.tables import Lookup
from pcefilt.solvers.codegen.kernels import Symbols, compile_function
from pcefilt.solvers.codegen.scalar_code import KnotsReached, TurnsReached

Break = tuple[str, sp.Expr]
"""``"sign"`` or ``"floor"``, and the expression that it is taken of."""

_RISING = (sp.Add, sp.Min, sp.Max)  # in all arguments at once
_MONOTONE = (
    *(sp.Add, sp.Mul, sp.exp, sp.atan, sp.sinh, sp.tanh, sp.asinh, sp.erf, sp.erfc),
    *(sp.re, sp.im, sp.conjugate, sp.Piecewise, KnotsReached, TurnsReached),
)
_POLES = {sp.sin: (), sp.cos: (), sp.tan: (sp.cos,), sp.sec: (sp.cos,), sp.cot: (sp.sin,), sp.csc: (sp.sin,)}


def jumps_of(part: sp.Basic) -> list[Break]:
    """Where the outermost operation of `part` jumps."""
    if isinstance(part, Relational):
        return [("sign", part.lhs - part.rhs)]
    if isinstance(part, sp.sign | sp.Heaviside | sp.arg):
        return [("sign", part.args[0])]
    if isinstance(part, sp.floor | sp.ceiling):
        return [("floor", part.args[0])]
    return [("floor", part.args[0] / part.args[1])] if isinstance(part, sp.Mod) else []


def _switches_of(part: sp.Basic) -> list[Break]:
    """Where it jumps or has a kink."""
    if isinstance(part, Lookup):
        return [("floor", KnotsReached(*part.args[:2]))]
    if isinstance(part, sp.Min | sp.Max):
        return [("sign", a - b) for a, b in combinations(part.args, 2)]
    return [("sign", value) for value in part.args] if isinstance(part, sp.Abs | sp.atan2) else jumps_of(part)


def _breaks_of(part: sp.Expr) -> list[Break]:
    """Where it also turns, has a pole or leaves its domain."""
    switches = _switches_of(part)
    if isinstance(part, Lookup):
        return [*switches, ("floor", TurnsReached(*part.args[:2]))]
    if switches or isinstance(part, _MONOTONE):
        return switches
    value = part.args[0 if part.is_Pow else -1]
    if type(part) in _POLES:
        return [("floor", 2 * value / sp.pi), *(("sign", zero(value)) for zero in _POLES[type(part)])]
    if isinstance(part, sp.gamma | sp.loggamma | sp.polygamma):
        order = part.args[0] + 1 if isinstance(part, sp.polygamma) else 0
        return [("floor", sp.Min(value, 0)), *([] if order % 2 else [("sign", sp.polygamma(order, value))])]
    return [("sign", value - edge) for edge in ((0,) if isinstance(part, sp.Pow | sp.log) else (-1, 0, 1))]


def known_switches(
    expressions: Sequence[sp.Basic], unknowns: frozenset[sp.Symbol], moving: frozenset[sp.Symbol]
) -> tuple[Break, ...]:
    """The jumps and kinks whose times no unknown affects. `moving` are the symbols that change within an interval."""
    found = []
    for expression in expressions:
        for part in sp.preorder_traversal(expression) if expression.free_symbols & moving else ():
            for kind, value in _switches_of(part):
                if kind == "sign":  # k·(t − 5) changes sign at 5, whatever k is
                    value = sp.factor_terms(value) if value.free_symbols & unknowns else value
                    value = sp.Mul(*(each for each in sp.Mul.make_args(value) if not each.free_symbols & unknowns))
                if value.free_symbols & moving and not value.free_symbols & unknowns:
                    found.append((kind, value))
    return tuple(dict.fromkeys(found))


@lru_cache(maxsize=256)
def regime_kernel(
    switches: tuple[Break, ...], symbols: Symbols, moving: frozenset[sp.Symbol]
) -> tuple[Callable[..., None], int]:
    """A kernel that bounds each number of the regime between the times ``x[0]`` and ``x[1]``, and their count."""
    writer = _BoundsWriter(symbols, moving)
    for switch in switches:
        writer.watch(*switch)
    return compile_function([writer.lines]), len(writer.watched)


class _BoundsWriter:
    def __init__(self, symbols: Symbols, moving: frozenset[sp.Symbol]) -> None:
        self.lines: list[str] = []
        self.watched: list[Break] = []
        self._moving, self._bounds = moving, dict[sp.Expr, tuple[str, str]]()
        point = {name: f"doubles(context.parameters)[{row}]" for row, name in enumerate(symbols.parameters)}
        self._ends = [symbols.scalars(f"x[{end}]", f"(x[{end}] - context.start)") | point for end in (0, 1)]

    def watch(self, kind: str, value: sp.Expr) -> None:
        if value.free_symbols & self._moving and (kind, value) not in self.watched:
            self.watched.append((kind, value))
            first = 2 * len(self.watched) - 2
            for place, bound in enumerate(self._bounds_of(value), first):
                self.lines.append(f"out[{place}] = np.{kind}({bound})")

    def _bounds_of(self, value: sp.Expr) -> tuple[str, str]:
        if value not in self._bounds:
            self._bounds[value] = self._extremes(list(self._corners(value)))
        return self._bounds[value]

    def _extremes(self, corners: list[str]) -> tuple[str, str]:
        name, distinct = f"bounds{len(self.lines)}", list(dict.fromkeys(corners))
        if len(distinct) == 1:
            self.lines.append(f"{name} = {distinct[0]}")
            return name, name
        self.lines += [f"{name} = {', '.join(distinct)}", f"{name}_low, {name}_high = min({name}), max({name})"]
        return f"{name}_low", f"{name}_high"

    def _corners(self, value: sp.Expr) -> Iterator[str]:
        """Code for numbers among which are the least and the greatest of `value`."""
        if value.is_Symbol or not value.free_symbols & self._moving:
            ends = self._ends if value in self._moving else self._ends[:1]
            yield from (to_code(value, end, exact=True) for end in ends)
            return
        numerator, denominator = as_quotient(value)
        if denominator != 1:
            self.watch("sign", denominator)
            yield from (f"{a} / {b}" for a, b in product(self._bounds_of(numerator), self._bounds_of(denominator)))
            return
        if isinstance(value, sp.sinc):
            yield from self._bounds_of(sp.sin(value.args[0]) / value.args[0])
            return
        if isinstance(value, sp.Mod):  # so that it wraps at the very time at which its break is seen
            dividend, divisor = value.args
            yield from self._bounds_of(dividend - divisor * sp.floor(dividend / divisor, evaluate=False))
            return
        for each in _breaks_of(value):
            self.watch(*each)
        if isinstance(value, sp.Piecewise):  # its conditions are among the switches, so they hold as at the start
            branches = [(self._bounds_of(each), to_code(when, self._ends[0])) for each, when in value.args]
            yield from (
                "".join(f"{each[end]} if {when}[1] else " for each, when in branches) + "math.nan" for end in (0, 1)
            )
            return
        bounds = [self._bounds_of(argument) for argument in value.args]
        if value.is_Mul:
            yield from reduce(lambda a, b: self._extremes([f"{x} * {y}" for x, y in product(a, b)]), bounds)
            return
        slots = [each if each.is_Number else sp.Dummy(real=True) for each in value.args]
        form = value.func(*slots)
        for corner in zip(*bounds, strict=True) if isinstance(value, _RISING) else product(*bounds):
            yield to_code(form, dict(zip(slots, corner, strict=True)), exact=True)
