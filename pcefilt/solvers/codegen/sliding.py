"""The motion along a jump that both of its sides push towards, as when dry friction holds a mass (Filippov 1988, §4).

The equations alone would cross such a jump back and forth in ever shorter steps. The true motion mixes the two sides so
that the state stays on the jump, and it is as smooth as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp

from pcefilt.solvers.codegen.kernels import INTERVAL, TOLERANCE, Symbols
from pcefilt.solvers.codegen.regimes import jumps_of
from pcefilt.solvers.codegen.scalar_code import Sliding

_MOST_NESTED = 3  # jumps in one equation, as each makes it several times longer
_AT_ZERO = 1e-3  # errors are relative, so steps find a state's zero more sharply than any other jump


def with_sliding(
    drift: Sequence[sp.Expr], symbols: Symbols, slope: Callable[[sp.Expr, sp.Symbol], sp.Expr]
) -> tuple[sp.Expr, ...]:
    """`drift`, mixed wherever the state rests on one of its jumps."""
    rates, depths = dict(zip(symbols.states, drift, strict=True)), dict.fromkeys(symbols.states, 0)
    for level, sides in _surfaces(drift, symbols).items():
        above, below = ({state: rate.xreplace(side) for state, rate in rates.items()} for side in sides)
        jumping = [state for state in rates if above[state] != below[state]]
        if any(slope(level, state) != 0 for state in jumping) and all(depths[each] < _MOST_NESTED for each in jumping):
            rises = [
                sum((slope(level, state) * rate for state, rate in side.items()), slope(level, symbols.time))
                for side in (above, below)
            ]
            band = TOLERANCE * (_AT_ZERO if level.is_Symbol else 1)
            for state in jumping:
                rates[state] = Sliding(rates[state], above[state], below[state], *rises, level / INTERVAL, band)
                depths[state] += 1
    return tuple(rates.values())


def _surfaces(drift: Sequence[sp.Expr], symbols: Symbols) -> dict[sp.Expr, tuple[dict, dict]]:
    """Each expression at whose zero the drift jumps, with what the jumping parts are above and below it."""
    found: dict[sp.Expr, tuple[dict, dict]] = {}
    for part in (part for rate in drift for part in sp.preorder_traversal(rate)):
        for kind, value in jumps_of(part):
            if kind == "sign" and value.has(*symbols.states) and not value.has(sp.Piecewise):
                direction = -1 if value.could_extract_minus_sign() else 1
                for side, sign in zip(
                    found.setdefault(direction * value, ({}, {})), (direction, -direction), strict=True
                ):
                    side[part] = part.func(sign, 0) if part.is_Relational else part.func(sign)
    return found
