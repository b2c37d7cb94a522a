"""Scrambled Sobol points. They are SciPy's, bit for bit, without the second that importing `scipy.stats` takes."""

from __future__ import annotations

import warnings
from functools import lru_cache
from importlib import resources

import numpy as np

MAX_DIMENSIONS = 21201
"""The direction numbers of Joe and Kuo (2008) go this far."""

_BITS = 30
_PLACE_VALUES = 2 ** np.arange(_BITS)[::-1]
_TABLE = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"


def sobol_points(dimensions: int, first: int, count: int, seed: int = 0) -> np.ndarray:
    """Return ``(count, dimensions)`` points of the unit cube, from point number `first` of the sequence on.

    They lie on a lattice with the spacing 2⁻³⁰, which includes zero.
    """
    if not _TABLE.is_file() or dimensions > MAX_DIMENSIONS:
        return _points_by_scipy(dimensions, first, count, seed)
    shift, directions = _scrambled_directions(dimensions, seed)
    # In the order of the Gray code, each point differs from the last by the direction of its number's lowest bit.
    numbers = np.arange(first, first + count)
    changes = directions[np.bitwise_count(numbers ^ (numbers - 1)) - 1]
    gray_code = first ^ (first >> 1)
    changes[:1] = shift ^ np.bitwise_xor.reduce(directions[(gray_code & _PLACE_VALUES[::-1]) > 0])
    return np.bitwise_xor.accumulate(changes) / 2.0**_BITS


def _points_by_scipy(dimensions: int, first: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, seed=seed)
    if first:
        engine.fast_forward(first)
    with warnings.catch_warnings(action="ignore"):  # It warns unless the count is a power of two.
        return engine.random(count)


@lru_cache(maxsize=64)
def _scrambled_directions(dimensions: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a random digital shift, and the directions after a linear matrix scramble (Matoušek 1998)."""
    rng = np.random.default_rng(seed)
    shift = rng.integers(2, size=(dimensions, _BITS), dtype=np.uint32) @ _PLACE_VALUES[::-1]
    matrices = np.tril(rng.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32))
    matrices[:, range(_BITS), range(_BITS)] = 1
    parities = np.bitwise_count(_directions(dimensions)[:, :, None] & (matrices @ _PLACE_VALUES)) % 2
    return shift, parities @ _PLACE_VALUES


@lru_cache(maxsize=1)
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Return the primitive polynomial of each dimension, and its first direction numbers."""
    with _TABLE.open("rb") as file, np.load(file) as arrays:
        return arrays["poly"], arrays["vinit"]


@lru_cache(maxsize=64)
def _directions(dimensions: int) -> np.ndarray:
    """Return the ``(bits, dimensions)`` direction numbers, by the recurrence of Bratley and Fox (1988)."""
    polynomials, initial = _table()
    directions = np.ones((_BITS, dimensions), dtype=np.int64)
    for dimension in range(1, dimensions):
        polynomial = int(polynomials[dimension])
        degree = polynomial.bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if (polynomial >> (degree - lag)) % 2]
        numbers = initial[dimension, :degree].tolist()
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for lag in lags:
                number ^= numbers[-lag] << lag
            numbers.append(number)
        directions[:, dimension] = numbers
    return directions * _PLACE_VALUES[:, None]
