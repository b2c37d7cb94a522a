"""Dense linear algebra as plain loops: for small matrices they beat LAPACK calls, and they compile quickly."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation.decorators import internal
from pcefilt.runtime.compilation.pointers import Pointer, check_signals

Index = int | np.int64
"""Callers write a constant as ``np.int64(0)``, or numba would compile the function again for each value."""


@internal
def breathe(matrix: np.ndarray) -> None:
    """For each turn of a loop that goes over all of `matrix`: if that is large, let Ctrl-C in."""
    if matrix.size > 10_000:
        check_signals()


@internal
def zeros(rows: Index, columns: Index) -> np.ndarray:
    matrix = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            matrix[i, j] = 0.0
    return matrix


@internal
def paste(source: np.ndarray, target: np.ndarray, row: Index, column: Index) -> None:
    """Copy all of `source` into `target`, with its corner at (`row`, `column`)."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[row + i, column + j] = source[i, j]


@internal
def cut(source: np.ndarray, target: np.ndarray, row: Index, column: Index) -> None:
    """Fill `target` from the block of `source` with its corner at (`row`, `column`)."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[row + i, column + j]


@internal
def row_dot(matrix: np.ndarray, first: Index, second: Index, start: Index) -> float:
    """The inner product of two rows, from column `start` on."""
    total = 0.0
    for j in range(start, matrix.shape[1]):
        total += matrix[first, np.uint64(j)] * matrix[second, np.uint64(j)]
    return total


@internal
def triangularise(matrix: np.ndarray, rows: Index) -> None:
    """Rotate the columns in place until the first `rows` rows are lower triangular, with a diagonal >= 0.

    ``matrix @ matrix.T`` does not change: this is how square roots of covariances are added and conditioned.
    """
    height, width = matrix.shape
    for i in range(min(rows, width)):
        breathe(matrix)
        tail = row_dot(matrix, i, i, i + 1)
        head = matrix[i, i]
        norm = math.sqrt(head * head + tail)
        sign = 1.0 if head >= 0.0 else -1.0
        if tail > 0.0:
            matrix[i, i] = head + sign * norm  # row i now holds the Householder vector
            scale = 1.0 / (norm * (norm + abs(head)))
            for k in range(i + 1, height):
                factor = scale * row_dot(matrix, i, k, i)
                for j in range(i, width):
                    matrix[k, np.uint64(j)] -= factor * matrix[i, np.uint64(j)]
            sign = -sign
        for k in range(i + 1, height):
            matrix[k, i] *= sign
        matrix[i, i] = norm
        for j in range(i + 1, width):
            matrix[i, j] = 0.0


@internal
def _is_pivot(root: np.ndarray, i: Index) -> bool:
    return root[i, i] ** 2 > 1e-14 * row_dot(root, i, i, np.int64(0))


@internal
def solve_lower(root: np.ndarray, sides: np.ndarray) -> None:
    """``sides = root⁻¹·sides`` for a lower triangular `root`, with zeros in the directions that it lacks."""
    for i in range(len(sides)):
        breathe(sides)
        scale = 1.0 / root[i, i] if _is_pivot(root, i) else 0.0
        for j in range(sides.shape[1]):
            for k in range(i):
                sides[i, j] -= root[i, k] * sides[k, j]
            sides[i, j] *= scale


@internal
def solve_lower_transposed(root: np.ndarray, sides: np.ndarray) -> None:
    """``sides = root⁻ᵀ·sides``, likewise."""
    for i in range(len(sides) - 1, -1, -1):
        breathe(sides)
        scale = 1.0 / root[i, i] if _is_pivot(root, i) else 0.0
        for j in range(sides.shape[1]):
            for k in range(i + 1, len(sides)):
                sides[i, j] -= root[k, i] * sides[k, j]
            sides[i, j] *= scale


@internal
def grown_root(old: np.ndarray, gained: np.ndarray) -> np.ndarray:
    """Return a Cholesky factor of old·oldᵀ + `gained`, which skips the directions that have no variance.

    An integrator's error can leave the sum slightly indefinite. A small pivot would then inflate the variances after
    it, so no entry may take more than is left of the variance of its row.
    """
    size = len(gained)
    root = zeros(size, size)
    for j in range(size):
        breathe(root)
        variance = row_dot(old, j, j, np.int64(0)) + gained[j, j]
        pivot = variance - row_dot(root, j, j, np.int64(0))
        if not pivot <= 1e-14 * abs(variance):
            for i in range(j + 1, size):
                covariance = row_dot(old, i, j, np.int64(0)) + gained[i, j]
                root[i, j] = (covariance - row_dot(root, i, j, np.int64(0))) / math.sqrt(pivot)
                own = row_dot(old, i, i, np.int64(0)) + gained[i, i]
                excess = row_dot(root, i, i, np.int64(0)) - own
                if excess > 1e-12 * own:
                    root[i, j] = math.copysign(math.sqrt(max(root[i, j] ** 2 - excess, 0.0)), root[i, j])
            root[j, j] = math.sqrt(pivot)
    return root


@internal
def factorise_lu(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """LU factors of I + `matrix`, in place."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += 1.0
    for i in range(size):
        breathe(matrix)
        best = i
        for k in range(i + 1, size):
            best = k if abs(matrix[k, i]) > abs(matrix[best, i]) else best
        pivots[i] = best
        for j in range(size):
            matrix[i, j], matrix[best, j] = matrix[best, j], matrix[i, j]
        for k in range(i + 1, size):
            factor = matrix[k, i] = matrix[k, i] / matrix[i, i]
            if factor != 0.0:
                for j in range(i + 1, size):
                    matrix[k, np.uint64(j)] -= factor * matrix[i, np.uint64(j)]


@internal
def solve_lu(factors: np.ndarray, pivots: np.ndarray, vector: Pointer, stride: Index) -> None:
    """Solve in place for every `stride`-th number of `vector`, with the results of `factorise_lu`."""
    size = len(factors)
    for i in range(size):
        other = int(pivots[i]) * stride
        total, vector[other] = vector[other], vector[i * stride]
        for j in range(i):
            total -= factors[i, j] * vector[j * stride]
        vector[i * stride] = total
    for i in range(size - 1, -1, -1):
        total = vector[i * stride]
        for j in range(i + 1, size):
            total -= factors[i, np.uint64(j)] * vector[j * stride]
        vector[i * stride] = total / factors[i, i]
