"""Dense linear algebra as plain loops: for small matrices they beat LAPACK calls, and they compile quickly.

An index ``np.uint64(j)`` cannot count from the end, which lets the compiler put its loop into SIMD instructions.
"""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation.decorators import internal
from pcefilt.runtime.compilation.pointers import Pointer, check_signals

Index = int | np.int64
"""A whole number of Python's or NumPy's."""


@internal
def _poll_if_large(matrix: np.ndarray) -> None:
    """Let Ctrl-C in if `matrix` is large. Call this in each turn of a loop whose turns go over all of it."""
    if matrix.size > 10_000:
        check_signals()


@internal
def zeros(rows: int, columns: int) -> np.ndarray:
    matrix = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            matrix[i, j] = 0.0
    return matrix


@internal
def paste(source: np.ndarray, target: np.ndarray, row: int, column: int) -> None:
    """Copy all of `source` into `target`, with its corner at (`row`, `column`)."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[row + i, column + j] = source[i, j]


@internal
def cut(source: np.ndarray, target: np.ndarray, row: int, column: int) -> None:
    """Fill `target` from the block of `source` with its corner at (`row`, `column`)."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[row + i, column + j]


@internal
def row_dot(matrix: np.ndarray, first: int, second: int, start: int) -> float:
    """Return the inner product of two rows, from column `start` on."""
    total = 0.0
    for j in range(start, matrix.shape[1]):
        total += matrix[first, np.uint64(j)] * matrix[second, np.uint64(j)]
    return total


@internal
def triangularise(matrix: np.ndarray, rows: int) -> None:
    """Rotate the columns in place until the first `rows` rows are lower triangular, with a diagonal >= 0.

    ``matrix @ matrix.T`` does not change: this is how square roots of covariances are added and conditioned.
    """
    height, width = matrix.shape
    for i in range(min(rows, width)):
        _poll_if_large(matrix)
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
def orthonormal_rows(matrix: np.ndarray) -> np.ndarray:
    """Return the Q of ``matrix = L·Q``, for the L that `triangularise` gives. `matrix` must be wide, and is used up."""
    height, width = matrix.shape
    rows = zeros(height, width)
    for i in range(height):
        _poll_if_large(matrix)
        norm = math.sqrt(row_dot(matrix, i, i, i))
        sign = 1.0 if matrix[i, i] >= 0.0 else -1.0
        rows[i, i] = -sign if norm > 0.0 else 1.0
        scale = 1.0 / math.sqrt(norm) / math.sqrt(norm + abs(matrix[i, i])) if norm > 0.0 else 0.0
        matrix[i, i] += sign * norm
        for j in range(i, width):  # Row i now becomes the Householder vector, with the length √2.
            matrix[i, j] *= scale
        _reflect(matrix, i, matrix, i + 1)
    for i in range(height - 1, -1, -1):
        _poll_if_large(matrix)
        _reflect(matrix, i, rows, i)
    return rows


@internal
def _reflect(vectors: np.ndarray, i: int, matrix: np.ndarray, first: int) -> None:
    """Multiply the rows of `matrix`, from the `first` on, by I − vᵀ·v. v is row `i` of `vectors` from column `i` on."""
    for k in range(first, len(matrix)):
        along = 0.0
        for j in range(i, matrix.shape[1]):
            along += matrix[k, np.uint64(j)] * vectors[i, np.uint64(j)]
        for j in range(i, matrix.shape[1]):
            matrix[k, np.uint64(j)] -= along * vectors[i, np.uint64(j)]


@internal
def _is_pivot(root: np.ndarray, i: int) -> bool:
    return root[i, i] ** 2 > 1e-14 * row_dot(root, i, i, 0)


@internal
def solve_lower(root: np.ndarray, sides: np.ndarray) -> None:
    """Set ``sides = root⁻¹·sides`` for a lower triangular `root`, with zeros in the directions that it lacks."""
    for i in range(len(sides)):
        _poll_if_large(sides)
        scale = 1.0 / root[i, i] if _is_pivot(root, i) else 0.0
        for j in range(sides.shape[1]):
            for k in range(i):
                sides[i, j] -= root[i, k] * sides[k, j]
            sides[i, j] *= scale


@internal
def solve_lower_transposed(root: np.ndarray, sides: np.ndarray) -> None:
    """Set ``sides = root⁻ᵀ·sides`` for a lower triangular `root`, with zeros in the directions that it lacks."""
    for i in range(len(sides) - 1, -1, -1):
        _poll_if_large(sides)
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
        _poll_if_large(root)
        variance = row_dot(old, j, j, 0) + gained[j, j]
        pivot = variance - row_dot(root, j, j, 0)
        if not pivot <= 1e-14 * abs(variance):
            for i in range(j + 1, size):
                covariance = row_dot(old, i, j, 0) + gained[i, j]
                root[i, j] = (covariance - row_dot(root, i, j, 0)) / math.sqrt(pivot)
                own = row_dot(old, i, i, 0) + gained[i, i]
                excess = row_dot(root, i, i, 0) - own
                if excess > 1e-12 * own:
                    root[i, j] = math.copysign(math.sqrt(max(root[i, j] ** 2 - excess, 0.0)), root[i, j])
            root[j, j] = math.sqrt(pivot)
    return root


@internal
def factorise_lu(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """Replace `matrix` by the LU factors of I + `matrix`, with partial pivoting."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += 1.0
    for i in range(size):
        _poll_if_large(matrix)
        best = i
        for k in range(i + 1, size):
            if abs(matrix[k, i]) > abs(matrix[best, i]):
                best = k
        pivots[i] = best
        for j in range(size):
            swapped = matrix[i, j]
            matrix[i, j] = matrix[best, j]
            matrix[best, j] = swapped
        for k in range(i + 1, size):
            factor = matrix[k, i] / matrix[i, i]
            matrix[k, i] = factor
            if factor != 0.0:
                for j in range(i + 1, size):
                    matrix[k, np.uint64(j)] -= factor * matrix[i, np.uint64(j)]


@internal
def solve_lu(factors: np.ndarray, pivots: np.ndarray, vector: Pointer, stride: int) -> None:
    """Solve in place for every `stride`-th number of `vector`, with the results of `factorise_lu`."""
    size = len(factors)
    for i in range(size):
        other = int(pivots[i]) * stride
        total = vector[other]
        vector[other] = vector[i * stride]
        for j in range(i):
            total -= factors[i, j] * vector[j * stride]
        vector[i * stride] = total
    for i in range(size - 1, -1, -1):
        total = vector[i * stride]
        for j in range(i + 1, size):
            total -= factors[i, np.uint64(j)] * vector[j * stride]
        vector[i * stride] = total / factors[i, i]
