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
"""Of the series of a product or function, whose tables grow with the cube of it."""

_FEW_GERMS = 12
_MODEST_TERMS, _FEW_TERMS = 12_000, 2_000

T = TypeVar("T")


class Cap(NamedTuple):
    """Where products and functions are truncated: at a q-norm of `degree`."""

    degree: int
    q: float = 1.0


def at_affordable_cap(compute: Callable[[Cap], T], cap: Cap, germs: int, depth: int, most: int = MAX_TERMS + 1) -> T:
    """``compute(cap)``, at a lower degree where the result, of `most` terms at most, would be too large.

    The formula keeps the answers right. So the further the operands are from exact (their `depth`), the less a
    large series is worth.
    """
    cap = cap._replace(degree=min(cap.degree, HIGHEST_DEGREE))
    budget = MAX_TERMS if depth == 0 else _MODEST_TERMS if depth <= DEEP else _FEW_TERMS
    if germs > _FEW_GERMS and min(basis_size(germs, *cap), most) > budget:
        while cap.degree > 1 and basis_size(germs, *cap) > min(budget, _MODEST_TERMS):
            cap = cap._replace(degree=cap.degree - 1)
    while True:
        try:
            return compute(cap)
        except SizeError:
            if cap.degree <= 1:
                raise
            cap = cap._replace(degree=cap.degree - 1 - cap.degree // 12)
