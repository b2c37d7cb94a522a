"""The motion along a jump that both of its sides push towards, as when dry friction holds a mass (Filippov 1988, §4).

The equations alone would cross such a jump back and forth in ever shorter steps. The true motion mixes the two sides so
that the state stays on the jump, and it is as smooth as they are.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy as sp

from pcefilt.solvers.codegen.jumps import rate_of
from pcefilt.solvers.codegen.kernels import INTERVAL, TOLERANCE, Symbols
from pcefilt.solvers.codegen.regimes import SIGN, discontinuities_of, parts_of
from pcefilt.solvers.codegen.scalar_code import Sliding, partial_derivative

_MOST_NESTED = 3  # jumps in one equation, as each makes it several times longer
_AT_ZERO = 1e-3  # errors are relative, so steps find a state's zero more sharply than any other jump


def with_sliding(drift: Sequence[sp.Expr], symbols: Symbols) -> tuple[sp.Expr, ...]:
    """Return `drift`, with its two sides mixed wherever the state rests on one of its jumps."""
    rates = dict(zip(symbols.states, drift, strict=True))
    depths = dict.fromkeys(symbols.states, 0)
    for level, parts in surfaces_of(drift, frozenset(symbols.states)).items():
        if level.has(sp.Piecewise):
            continue
        above = on_side(rates, parts, 1)
        below = on_side(rates, parts, -1)
        jumping = [state for state in rates if above[state] != below[state]]
        steers = any(partial_derivative(level, state) != 0 for state in jumping)
        if not steers or any(depths[state] >= _MOST_NESTED for state in jumping):
            continue
        rises = [rate_of(level, symbols, list(side.values())) for side in (above, below)]
        band = TOLERANCE * (_AT_ZERO if level.is_Symbol else 1)
        for state in jumping:
            rates[state] = Sliding(rates[state], above[state], below[state], *rises, level / INTERVAL, band)
            depths[state] += 1
    return tuple(rates.values())


def surfaces_of(expressions: Iterable[sp.Basic], symbols: frozenset[sp.Symbol]) -> dict[sp.Expr, dict[sp.Basic, int]]:
    """Return each level in the `symbols` at whose zero an expression jumps.

    With it come the parts that jump, and the sign that it has in each.
    """
    found: dict[sp.Expr, dict[sp.Basic, int]] = {}
    for part in parts_of(expressions, symbols):
        for kind, value in discontinuities_of(part):
            if kind == SIGN and value.has(*symbols):
                direction = -1 if value.could_extract_minus_sign() else 1
                found.setdefault(direction * value, {})[part] = direction
    return found


def on_side(rates: dict[sp.Symbol, sp.Expr], parts: dict[sp.Basic, int], side: int) -> dict[sp.Symbol, sp.Expr]:
    """Return the rates where the level of these `parts` has the sign `side`."""
    values = {}
    for part, direction in parts.items():
        values[part] = part.func(side * direction, 0) if part.is_Relational else part.func(side * direction)
    return {state: rate.xreplace(values) for state, rate in rates.items()}
