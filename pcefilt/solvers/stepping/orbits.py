"""Finds the states that one period leaves as they were, in compiled code.

The caller runs a period from a guess, and `improve` makes the next guess by Anderson's acceleration (Walker and Ni
2011). For a linear model that takes about as many periods as there are states, however slow the model is. The
guesses keep any conserved total.
"""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import Index

MOST_PERIODS = 300

SEARCHING, FOUND, FAILED = range(3)
"""The outcomes of the search at a point."""

_DEPTH = 8  # the most earlier periods that are used
_SIZES, _STEP, _RESIDUAL, _FIRST_END, _ENDS = range(5)
_RESIDUALS = _ENDS + _DEPTH + 1
_DIRECTIONS = _RESIDUALS + _DEPTH + 1
_MOVES = _DIRECTIONS + _DEPTH
MEMORY_ROWS = _MOVES + _DEPTH
"""The memory of a point has this many rows, each with a number for each state."""

_TIGHTEST = 1e-10
_SMALL_STATE = 1e-4  # of the largest: a smaller state is judged as if it had this size
_ROUNDING = 1e-14
_DEPENDENT = 1e-9  # of a direction: what is left of it beside the others, if it adds nothing to them
_MOST_GROWTH = 100.0  # of a state in one guess
_ENDLESS = 1e9  # times the states after the first period: they then grow without end, until rounding hides it


@internal
def _product(first: np.ndarray, second: np.ndarray, sizes: np.ndarray) -> float:
    total = 0.0
    for i in range(len(sizes)):
        total += first[i] * second[i] / sizes[i] ** 2
    return total


@internal
def _largest(values: np.ndarray) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value))
    return largest


@internal
def _extrapolate(memory: np.ndarray, number: Index, depth: Index) -> None:
    """Put into `_STEP` the move from the last end to where a linear map through the last periods would rest."""
    sizes = memory[_SIZES]
    count = len(sizes)
    kept = 0
    for age in range(min(number, depth)):
        newer = (number - age) % (_DEPTH + 1)
        older = (number - age - 1) % (_DEPTH + 1)
        direction = memory[_DIRECTIONS + kept]
        move = memory[_MOVES + kept]
        for i in range(count):
            direction[i] = memory[_RESIDUALS + newer, i] - memory[_RESIDUALS + older, i]
            move[i] = memory[_ENDS + newer, i] - memory[_ENDS + older, i]
        whole = math.sqrt(_product(direction, direction, sizes))
        for other in range(kept):  # Gram and Schmidt's method solves the least-squares problem.
            overlap = _product(direction, memory[_DIRECTIONS + other], sizes)
            for i in range(count):
                direction[i] -= overlap * memory[_DIRECTIONS + other, i]
                move[i] -= overlap * memory[_MOVES + other, i]
        length = math.sqrt(_product(direction, direction, sizes))
        if length <= _DEPENDENT * whole + _ROUNDING:
            continue
        share = _product(memory[_RESIDUAL], direction, sizes) / length
        for i in range(count):
            direction[i] /= length
            move[i] /= length
            memory[_STEP, i] -= share * move[i]
        kept += 1


@internal
def _trusted_share(memory: np.ndarray, number: Index) -> float:
    """Return how much of `_STEP` to take. It must not turn growth round, change a state's sign, or go very far."""
    sizes = memory[_SIZES]
    step = memory[_STEP]
    residual = memory[_RESIDUAL]
    earlier = memory[_RESIDUALS + (number - 1) % (_DEPTH + 1)]
    is_growing = _product(residual, residual, sizes) > _product(earlier, earlier, sizes)
    if number > 0 and is_growing and _product(step, residual, sizes) < -_product(residual, residual, sizes):
        return 0.0
    end = memory[_ENDS + number % (_DEPTH + 1)]
    largest = _largest(end)
    share = 1.0
    for i in range(len(sizes)):
        if abs(step[i]) > _MOST_GROWTH * largest:
            share = min(share, _MOST_GROWTH * largest / abs(step[i]))
        if abs(end[i]) > _SMALL_STATE * largest and step[i] / end[i] < -1.0 - _SMALL_STATE:
            share = min(share, -0.9 * end[i] / step[i])
    return share


@internal
def improve(
    guess: np.ndarray, end: np.ndarray, is_free: np.ndarray, memory: np.ndarray, number: Index, tolerance: float
) -> int:
    """Replace one point's `guess`, given its `end` after the period with this `number`, and return the outcome.

    Only the states that are free change.
    """
    count = len(guess)
    place = number % (_DEPTH + 1)
    ends = memory[_ENDS + place]
    largest = 0.0
    free_count = 0
    for i in range(count):
        if not math.isfinite(end[i]):
            return FAILED
        ends[i] = end[i] if is_free[i] else 0.0
        memory[_RESIDUAL, i] = end[i] - guess[i] if is_free[i] else 0.0
        memory[_RESIDUALS + place, i] = memory[_RESIDUAL, i]
        memory[_STEP, i] = 0.0
        if is_free[i]:
            largest = max(largest, abs(end[i]), abs(guess[i]))
            free_count += 1
    if number == 0:
        memory[_FIRST_END, 0] = largest
    if largest > _ENDLESS * memory[_FIRST_END, 0]:
        return FAILED
    for i in range(count):
        memory[_SIZES, i] = abs(ends[i]) + _SMALL_STATE * largest + 1e-150

    _extrapolate(memory, number, min(free_count, _DEPTH))
    share = _trusted_share(memory, number)
    change = residual = 0.0
    for i in range(count):
        if is_free[i]:
            guess[i] = end[i] + share * memory[_STEP, i]
            residual = max(residual, abs(memory[_RESIDUAL, i]) / memory[_SIZES, i])
            change = max(change, abs(memory[_STEP, i]) / memory[_SIZES, i])
    # A small residual alone proves nothing where the model is slow, so the extrapolation must agree.
    has_converged = number > 1 and max(change, residual) <= max(tolerance, _TIGHTEST)
    has_vanished = largest <= _ROUNDING * memory[_FIRST_END, 0]
    return FOUND if has_converged or has_vanished or residual <= _ROUNDING else SEARCHING


@kernel
def improve_all(
    guesses: np.ndarray,
    ends: np.ndarray,
    is_free: np.ndarray,
    memory: np.ndarray,
    outcomes: np.ndarray,
    number: int,
    tolerance: float,
) -> None:
    """Call `improve` for each of the ``(points, states)`` `guesses` that is still `SEARCHING`."""
    for point in range(len(guesses)):
        if outcomes[point] == SEARCHING:
            outcomes[point] = improve(guesses[point], ends[point], is_free, memory[point], number, tolerance)
