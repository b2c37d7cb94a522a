"""Where a series is cut off."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from pcefilt.algebra.polynomials.basis import MAX_TERMS, SizeError, basis_size

VISIBLE_LOSS = 0.01
"""The share of the variance that a series may lack without a warning, where it is used in place of its formula."""

DEEP = 32
"""Past this depth, an operation works on its operand's series, so that a loop takes linear time."""

HIGHEST_DEGREE = 150
"""The highest degree of a product or function. Their tables grow with its cube."""

FEW_GERMS = 12
"""Up to this many germs, the degree is lowered only where a basis would be past its limit."""

_MODEST_TERMS = 12_000
_FEW_TERMS = 2_000

T = TypeVar("T")


class Cap(NamedTuple):
    """Where products and functions are truncated: at a q-norm of `degree`."""

    degree: int
    q: float = 1.0


def at_affordable_cap(compute: Callable[[Cap], T], cap: Cap, germs: int, depth: int, most: int = MAX_TERMS + 1) -> T:
    """Call `compute` with `cap`, or with a lower degree where the series would be too large.

    The formula keeps the statistics right. So the further the operands are from exact series, which their `depth`
    tells, the fewer terms are spent. `most` is a bound on the terms of the result, if one is known.
    """
    cap = cap._replace(degree=min(cap.degree, HIGHEST_DEGREE))
    if depth == 0:
        budget = MAX_TERMS
    elif depth <= DEEP:
        budget = _MODEST_TERMS
    else:
        budget = _FEW_TERMS
    if germs > FEW_GERMS and min(basis_size(germs, *cap), most) > budget:
        while cap.degree > 1 and basis_size(germs, *cap) > min(budget, _MODEST_TERMS):
            cap = cap._replace(degree=cap.degree - 1)
    while True:
        try:
            return compute(cap)
        except SizeError:
            if cap.degree <= 1:
                raise
            cap = cap._replace(degree=cap.degree - 1 - cap.degree // 12)
