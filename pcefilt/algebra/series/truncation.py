"""The degree at which a series is cut off, and how it is lowered where the basis would be too large."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from pcefilt.algebra.polynomials.basis import MAX_TERMS, SizeError, basis_size

VISIBLE_LOSS = 0.01
"""The share of the variance that a series may lack without a warning, where it is used in place of its formula."""

DEEP_CHAIN = 32
"""Past this depth, an operation works on its operand's series, so that a loop takes linear time."""

HIGHEST_DEGREE = 150
"""The highest degree of a product or function. Their tables grow with its cube."""

FEW_GERMS = 12
"""Up to this many germs, the degree is lowered only where a basis would be past its limit."""

_MODEST_TERMS = 12_000
_FEW_TERMS = 2_000
"""In many germs, a function of a formula gets `_MODEST_TERMS`, and one of a `DEEP_CHAIN` this many."""

T = TypeVar("T")


class Truncation(NamedTuple):
    """The terms that products and functions keep: those whose multi-index has a q-norm of at most `degree`."""

    degree: int
    q: float = 1.0


def at_affordable_degree(
    compute: Callable[[Truncation], T], truncation: Truncation, germs: int, depth: int, most: int = MAX_TERMS + 1
) -> T:
    """Call `compute` with `truncation`, or with a lower degree where a series in so many `germs` would be too large.

    A lower degree does not change the statistics, which come from the formula. So the longer the formulas of the
    operands are, by their `depth`, the fewer terms are spent. `most` is a bound on the terms of the result, if one is
    known.
    """
    truncation = truncation._replace(degree=min(truncation.degree, HIGHEST_DEGREE))
    if depth == 0:
        budget = MAX_TERMS
    elif depth <= DEEP_CHAIN:
        budget = _MODEST_TERMS
    else:
        budget = _FEW_TERMS
    if germs > FEW_GERMS and min(basis_size(germs, *truncation), most) > budget:
        while truncation.degree > 1 and basis_size(germs, *truncation) > min(budget, _MODEST_TERMS):
            truncation = truncation._replace(degree=truncation.degree - 1)
    while True:
        try:
            return compute(truncation)
        except SizeError:
            if truncation.degree <= 1:
                raise
            truncation = truncation._replace(degree=truncation.degree - 1 - truncation.degree // 12)
