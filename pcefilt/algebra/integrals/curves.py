"""The distribution of a function of one standard normal, from its curve along a fine grid."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_grid, score_between
from pcefilt.runtime.errors import warn_accuracy

GRID_POINTS = 40_960
"""Linear interpolation between this many scores gives quantiles to about seven digits."""

_REFINEMENTS = 6
_SUBDIVISIONS = 16
"""Dividing a cell so often, each time into so many parts, locates a jump to 3e-11 in the score."""

_MOST_REFINED = 512
"""Only this many cells, the most probable ones, are divided at a time. That bounds the work for a ragged curve."""

_JUMP_RATIO = 4
"""A cell may hold a jump if its slope is this many times that of a neighbour."""

_MANY_LEVELS = 200
"""A curve with more flat levels than this is taken to approximate a continuous distribution."""


def base_grid() -> tuple[np.ndarray, np.ndarray]:
    """Return the normal scores at which `trace_curve` starts, and their probabilities."""
    return normal_grid(10.0, GRID_POINTS)


@np.errstate(over="ignore", invalid="ignore")
def trace_curve(
    function: Callable[[np.ndarray], np.ndarray], curve: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return normal scores and the finite values there, on a grid that is refined at turning points and jumps.

    `curve` holds the values on the `base_grid`, if those are at hand.
    """
    scores, _ = base_grid()
    scores, curve = _finite_part(scores, function(scores) if curve is None else curve)
    for _ in range(_REFINEMENTS):
        cells = _rough_cells(scores, curve)
        if not len(cells):
            break
        cells = np.sort(cells[np.argsort(np.abs(scores[cells]), kind="stable")[:_MOST_REFINED]])
        fractions = np.arange(1, _SUBDIVISIONS) / _SUBDIVISIONS
        added = (scores[cells, None] + np.diff(scores)[cells, None] * fractions).ravel()
        places = np.repeat(cells + 1, len(fractions))
        scores, curve = _finite_part(np.insert(scores, places, added), np.insert(curve, places, function(added)))
    return scores, curve


def _finite_part(scores: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.isfinite(curve)
    return scores[finite], curve[finite]


def _rough_cells(scores: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """List the cells of the grid that lie at a turning point or may hold a jump."""
    steps = np.where(_resolved_steps(curve), np.diff(curve), 0.0)
    moving = np.flatnonzero(steps)
    turns = np.flatnonzero(np.diff(np.sign(steps[moving])))
    slopes = np.abs(steps) / np.diff(scores)
    jumps = 1 + np.flatnonzero(slopes[1:-1] / _JUMP_RATIO > np.minimum(slopes[:-2], slopes[2:]))
    return np.unique(np.concatenate([moving[turns], moving[turns] + 1, moving[turns + 1], jumps]))


def _resolved_steps(curve: np.ndarray) -> np.ndarray:
    """Tell which steps between neighbours are well above rounding."""
    return np.abs(np.diff(curve)) > 1e-12 * np.abs(curve[1:])


def masses_between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the probability of a standard normal in each interval, with all its digits in both tails."""
    beyond_lower = normal_cdf(-np.abs(lower))
    beyond_upper = normal_cdf(-np.abs(upper))
    spans_zero = np.sign(lower) * np.sign(upper) < 0
    return np.where(spans_zero, 1 - beyond_lower - beyond_upper, np.abs(beyond_upper - beyond_lower))


def _monotone_parts(scores: np.ndarray, curve: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each monotone part of the curve, as its values in ascending order and the probability of each step."""
    masses = masses_between(scores[:-1], scores[1:])
    resolved = np.flatnonzero(_resolved_steps(curve))
    turns = resolved[1:][np.diff(np.sign(np.diff(curve)[resolved])) != 0]
    for start, stop in itertools.pairwise([0, *turns, len(masses)]):
        direction = 1 if curve[stop] >= curve[start] else -1
        yield np.maximum.accumulate(curve[start : stop + 1][::direction]), masses[start:stop][::direction]


def sorted_along(scores: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the curve's values in ascending order, and the normal score of the probability up to each."""
    ordered, counts = np.unique(curve, return_counts=True)
    # The distribution function jumps at a repeated value, so it also needs a point just below that.
    ordered = np.union1d(ordered, np.nextafter(ordered[1:][counts[1:] > 1], -np.inf))

    # The probabilities on the two sides are summed separately, so that both tails keep their digits.
    below, above = np.zeros((2, len(ordered)))
    starting, ending = np.zeros((2, len(ordered) + 1))
    for values, masses in _monotone_parts(scores, curve):
        start, stop = np.searchsorted(ordered, values[[0, -1]])
        below[start:stop] += np.interp(ordered[start:stop], values, np.append(0.0, np.cumsum(masses)))
        above[start:stop] += np.interp(ordered[start:stop], values, np.append(_tail_sums(masses), 0.0))
        starting[start] += masses.sum()
        ending[stop] += masses.sum()
    below += np.cumsum(ending)[:-1]
    above += _tail_sums(starting)[1:]
    off_grid = normal_cdf(-np.abs(scores).max())
    return ordered, score_between(below + off_grid, above + off_grid)


def _tail_sums(masses: np.ndarray) -> np.ndarray:
    """Sum each entry with all later ones."""
    return np.cumsum(masses[::-1])[::-1]


def is_staircase(curve: np.ndarray) -> bool:
    """Tell whether a curve has so many flat steps that it approximates a continuous distribution."""
    flat_levels = np.unique(curve[1:][np.diff(curve) == 0])
    return len(flat_levels) > max(_MANY_LEVELS, len(np.unique(curve)) / 4)


def density_along(scores: np.ndarray, curve: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Compute the density at `x` by a change of variables, summed over the monotone parts of the curve."""
    density = np.zeros(x.shape)
    continuous_mass = 0.0
    for values, masses in _monotone_parts(scores, curve):
        steps = np.flatnonzero(_resolved_steps(values))
        if not len(steps):
            continue
        widths = values[steps + 1] - values[steps]
        heights = masses[steps] / widths
        smooth = np.interp(x, values[steps] + widths / 2, heights)
        stepwise = heights[np.maximum(np.searchsorted(values[steps], x, side="right") - 1, 0)]
        inside = (x >= values[0] - 1e-13 * abs(values[0])) & (x <= values[-1] + 1e-13 * abs(values[-1]))
        # Interpolation would fill the gap that a jump leaves.
        density[inside] += np.where(smooth > 2 * stepwise, stepwise, smooth)[inside]
        continuous_mass += masses[steps].sum()
    report_atoms(continuous_mass)
    return density


def report_atoms(continuous_mass: float) -> None:
    """Warn if a density holds less than half of the probability."""
    if continuous_mass < 0.5:
        warn_accuracy(
            f"The density accounts for only {continuous_mass:.0%} of the probability. The rest sits on single "
            "values, as in a discrete distribution. Use .cdf, .quantile or .sample."
        )
