"""LU factors of a sparse matrix, for many points side by side, in compiled code.

The pivots are the diagonal entries, in an order that is chosen once from the pattern of the matrix. So all points do
the same sums. The functions take `simd` rows, each of which holds one entry of the matrix or of a vector at all points.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.pointers import doubles, integers, shifted
from pcefilt.runtime.compilation.simd import rows_like
from pcefilt.solvers.stepping.context import Context
from pcefilt.solvers.stepping.vectors import spend


class Pattern(NamedTuple):
    """Where the entries of the factors are kept: row after row, with rows and columns in the order of the pivots.

    Attributes
    ----------
    row_starts : (size + 1,) array
        The place of the first entry of each row. Its part of L comes first, then its pivot, and then its part of U.
    pivots : (size,) array
        The place of each pivot.
    columns : (entries,) array
        The column of each entry in the matrix as it was given.
    sources : (entries,) array
        The number of each entry among those that were given, or −1 if the elimination fills it in.
    steps : (size,) array
        The step at which each column is eliminated.
    """

    row_starts: np.ndarray
    pivots: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    steps: np.ndarray


@lru_cache(maxsize=64)
def pattern_of_factors(size: int, entries: tuple[tuple[int, int], ...]) -> Pattern:
    """Return the pattern of the factors of a matrix that has these `entries`, and a diagonal."""
    sources = np.full((size, size), -1, np.int32)
    for number, entry in enumerate(entries):
        sources[entry] = number
    is_filled = (sources >= 0) | np.eye(size, dtype=bool)
    order = _eliminate(is_filled)
    rows, columns = np.nonzero(is_filled[np.ix_(order, order)])
    return Pattern(
        row_starts=np.searchsorted(rows, np.arange(size + 1)),
        pivots=np.flatnonzero(rows == columns),
        columns=order[columns],
        sources=sources[order[rows], order[columns]],
        steps=np.argsort(order),
    )


def _eliminate(is_filled: np.ndarray) -> np.ndarray:
    """Mark the entries that the elimination fills in, and return the order of its pivots.

    Each pivot is the one that could fill in the fewest entries (Markowitz 1957).
    """
    size = len(is_filled)
    is_left = np.ones(size, dtype=bool)
    row_counts = is_filled.sum(axis=1)
    column_counts = is_filled.sum(axis=0)
    order = np.empty(size, np.int64)
    for step in range(size):
        order[step] = pivot = np.where(is_left, (row_counts - 1) * (column_counts - 1), size**2).argmin()
        is_left[pivot] = False
        rows = np.flatnonzero(is_filled[:, pivot] & is_left)
        columns = np.flatnonzero(is_filled[pivot] & is_left)
        is_new = ~is_filled[np.ix_(rows, columns)]
        is_filled[np.ix_(rows, columns)] = True
        row_counts[rows] += is_new.sum(axis=1) - 1
        column_counts[columns] += is_new.sum(axis=0) - 1
    return order


@internal
def factorise(context: Context, matrix: np.ndarray, shift: float) -> None:
    """Factorise ``shift·I − matrix``, from the entries of `matrix`. The pivots are kept as their reciprocals.

    Each row is spread out by its columns, cleared with the rows above it, and then packed (Saad 2003, §10.3).
    """
    pattern = context.factors
    row_starts = integers(pattern.row_starts)
    pivots = integers(pattern.pivots)
    columns = integers(pattern.columns)
    sources = integers(pattern.sources)
    steps = integers(pattern.steps)
    factors = rows_like(doubles(pattern.blocks), matrix)
    spread = rows_like(shifted(doubles(pattern.blocks), row_starts[pattern.block_size] * context.width), matrix)
    for row in range(pattern.block_size):
        pivot = pivots[row]
        for entry in range(row_starts[row], row_starts[row + 1]):
            if sources[entry] < 0:
                spread[columns[entry]] = 0.0
            else:
                spread[columns[entry]] = -1.0 * matrix[sources[entry]]
        products = 0
        for entry in range(row_starts[row], pivot):
            above = steps[columns[entry]]
            multiplier = spread[columns[entry]] * factors[pivots[above]]
            factors[entry] = multiplier
            for other in range(pivots[above] + 1, row_starts[above + 1]):
                spread[columns[other]] = spread[columns[other]] - multiplier * factors[other]
            products += row_starts[above + 1] - pivots[above]
        factors[pivot] = 1.0 / (shift + spread[columns[pivot]])
        for entry in range(pivot + 1, row_starts[row + 1]):
            factors[entry] = spread[columns[entry]]
        spend(context, float(products * (1 + context.width // 4)))


@internal
def solve(context: Context, vector: np.ndarray) -> None:
    """Solve with the factors, in place."""
    pattern = context.factors
    row_starts = integers(pattern.row_starts)
    pivots = integers(pattern.pivots)
    columns = integers(pattern.columns)
    factors = rows_like(doubles(pattern.blocks), vector)
    for row in range(pattern.block_size):
        total = vector[columns[pivots[row]]]
        for entry in range(row_starts[row], pivots[row]):
            total = total - factors[entry] * vector[columns[entry]]
        vector[columns[pivots[row]]] = total
    for row in range(pattern.block_size - 1, -1, -1):
        total = vector[columns[pivots[row]]]
        for entry in range(row_starts[row + 1] - 1, pivots[row], -1):
            total = total - factors[entry] * vector[columns[entry]]
        vector[columns[pivots[row]]] = total * factors[pivots[row]]
