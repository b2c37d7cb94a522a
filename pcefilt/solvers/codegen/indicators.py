"""Finds the expressions that give warning of a pulse in a model's rates, or in the condition of an event.

A narrow pulse is made by a function that flattens out, such as exp or tanh, by a denominator, or by thresholds. A step
away from the pulse its rate is zero to the last digit, but the *arguments* of those functions still change plainly. So
an integrator that resolves the arguments cannot miss the pulse. `stepping.pulses` holds each step to these rules:

- A *gap* is small where a pulse may be. Unless it changes sign, it may bend only a little against its own size, so the
  steps shrink geometrically as it nears a minimum.
- A *phase* may advance by at most 1. It is the angle of a periodic function within a gap, or counts a table's knots.
- A *wave* is the angle of any other periodic function. It makes no pulse, but a first step of many whole periods would
  see it as a constant.

A polynomial in the states has none of these.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from pcefilt.modelling.tables import Lookup, Table
from pcefilt.solvers.codegen.galerkin_plan import polynomial_degree
from pcefilt.solvers.codegen.regimes import SIGN, WAVES, discontinuities_of, parts_of, switches_of
from pcefilt.solvers.codegen.scalar_code import CopySign, KnotsReached, partial_derivative

_FLATTENING = (sp.exp, sp.erf, sp.erfc, sp.atan, sp.acot, sp.sinc, sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch)
_HIGH_POWER = 8  # up to this power, a bump is wide enough for the stages of a step to see it
_NEIGHBOURS = 3  # each threshold is paired with so many of the next, which keeps a long Piecewise cheap
_ROUNDING = 1e-12  # of a state: what so small a change does to a gap may be mere noise, which no step resolves


class Indicators(NamedTuple):
    waves: tuple[sp.Expr, ...]
    phases: tuple[sp.Expr, ...]
    gaps: tuple[sp.Expr, ...]


def indicators_of(
    expressions: Iterable[sp.Basic],
    states: frozenset[sp.Symbol],
    moving: frozenset[sp.Symbol],
    tables: Mapping[sp.Symbol, Table],
) -> Indicators:
    """Return the indicators of `expressions`. `moving` are the other symbols that change within an interval."""
    varying = states | moving
    angles = []
    knots = []
    gaps: list[sp.Expr] = []
    for expression in expressions:
        parts = parts_of([expression], varying)
        angles += _angles(parts)
        gaps += _threshold_gaps(parts, states)
        for part in parts:
            if part.free_symbols & moving or polynomial_degree(part, states) is None:
                gaps += _smooth_gaps(part, varying, states)
            if isinstance(part, Lookup) and part.free_symbols & states and _turns(tables[part.args[1]]):
                knots.append(KnotsReached(*part.args[:2]) / 1.5)  # one knot may be passed, but not two
    phases = dict.fromkeys(_angles(parts_of(gaps, varying)) + knots)
    waves = dict.fromkeys(angle for angle in angles if angle not in phases)
    return Indicators(tuple(waves), tuple(phases), tuple(dict.fromkeys(gaps)))


def is_plain(condition: sp.Basic, states: frozenset[sp.Symbol], bounded: frozenset[sp.Symbol]) -> bool:
    """Return whether a condition turns no more often than the states do, so that it needs no indicators.

    It must be made of linear inequalities that are all joined in the same way. One that weighs a `bounded` state
    against another state is not linear in the coordinates that are integrated, nor monotone in them.
    """
    if any(part.has(sp.And, sp.Or) for part in condition.args):
        return False
    for level in _thresholds(parts_of([condition], states), states):
        is_curved = level.has(*bounded) and len(level.free_symbols & states) > 1
        if is_curved or polynomial_degree(level, states) != 1:
            return False
    return True


def crossing_gaps(
    conditions: Iterable[sp.Basic], states: frozenset[sp.Symbol], moving: frozenset[sp.Symbol]
) -> tuple[sp.Expr, ...]:
    """Return a gap that keeps its sign, for each threshold of an event that a step could cross three times.

    A gap that changes sign is left to the error estimate, but an event's condition leaves no trace in that. The square
    of the gap makes the steps close in on each crossing in turn.
    """
    gaps = []
    for level in _thresholds(parts_of(conditions, states), states):
        degree = polynomial_degree(level, states | moving) or polynomial_degree(level, states)
        if degree is None or degree > 2:
            gaps.append(_clear_of_rounding(level, states) ** 2)
    return tuple(gaps)


def _turns(table: Table) -> bool:
    rises = np.diff(table.values)
    return bool(rises.min(initial=0) < 0 < rises.max(initial=0))


def _angles(parts: list[sp.Basic]) -> list[sp.Expr]:
    """Return the argument of each periodic function, in radians or in half periods."""
    radians = [part.args[0] for part in parts if part.func in (*WAVES, sp.sinc)]
    return radians + [2 * each.value for part in parts for each in discontinuities_of(part) if each.kind != SIGN]


def _smooth_gaps(part: sp.Basic, varying: frozenset[sp.Symbol], states: frozenset[sp.Symbol]) -> Iterator[sp.Expr]:
    """Yield the gaps of the outermost operation of `part`."""
    if isinstance(part, _FLATTENING):
        yield 1 + part.args[0] ** 2
    if not isinstance(part, sp.Pow | sp.log):
        return
    base = part.args[0]
    exponent = part.exp if part.is_Pow else sp.S.Zero
    if exponent.free_symbols & varying:
        yield 1 + (exponent * sp.log(base)) ** 2
    if polynomial_degree(base, varying) in (0, 1):
        return
    if not exponent.is_number or abs(exponent) > _HIGH_POWER:
        yield 1 + (exponent * (base**2 - 1) / 2) ** 2  # near its top, the power is the exponential of this bracket
    if not (exponent.is_Integer and exponent > 0) and not switches_of(base):
        yield _clear_of_rounding(base, states)


def _thresholds(parts: list[sp.Basic], states: frozenset[sp.Symbol]) -> list[sp.Expr]:
    """Return the expressions in the states at whose zeros any of the `parts` switches."""
    levels = [each.value for part in parts for each in switches_of(part) if each.kind == SIGN]
    distinct = {
        -level if level.could_extract_minus_sign() else level for level in levels if level.free_symbols & states
    }
    return sorted(distinct, key=sp.default_sort_key)


def _threshold_gaps(parts: list[sp.Basic], states: frozenset[sp.Symbol]) -> list[sp.Expr]:
    """Return a gap for each threshold, which the states may graze, and one for each two, which may make a window."""
    gaps = [_clear_of_rounding(level, states) for level in _thresholds(parts, states)]
    return gaps + [gap**2 + other**2 for i, gap in enumerate(gaps, 1) for other in gaps[i : i + _NEIGHBOURS]]


def _clear_of_rounding(level: sp.Expr, states: frozenset[sp.Symbol]) -> sp.Expr:
    """Return `level`, moved away from zero by as much as the rounding of the states can change its terms."""
    terms = sp.Add.make_args(level)
    changes = [state * partial_derivative(term, state) for term in terms for state in term.free_symbols & states]
    return level + sp.Add(*(CopySign(_ROUNDING * change, level) for change in changes))
