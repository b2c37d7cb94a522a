"""A distribution from values: those along a fine grid of one standard normal, or equally likely ones."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_grid, score_between
from pcefilt.runtime.errors import warn_accuracy

_MOST_REFINED = 512


@np.errstate(over="ignore", invalid="ignore")
def traced(function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores and the finite values there, on a grid that is refined at turning points and jumps."""
    scores = normal_grid(10.0, 40_960)[0]
    curve = function(scores)
    for _ in range(6):
        scores, curve = scores[np.isfinite(curve)], curve[np.isfinite(curve)]
        steps = np.diff(curve) * _resolved_steps(curve)
        moving, slopes = np.flatnonzero(steps), np.abs(steps) / np.diff(scores)
        turns = np.flatnonzero(np.diff(np.sign(steps[moving])))
        jumps = 1 + np.flatnonzero(slopes[1:-1] / 4 > np.minimum(slopes[:-2], slopes[2:]))
        cells = np.unique(np.concatenate([moving[turns], moving[turns] + 1, moving[turns + 1], jumps]))
        if not len(cells):
            break
        cells = np.sort(cells[np.argsort(np.abs(scores[cells]), kind="stable")[:_MOST_REFINED]])
        added = (scores[cells, None] + np.diff(scores)[cells, None] * np.arange(1, 16) / 16).ravel()
        places = np.repeat(cells + 1, 15)
        scores, curve = np.insert(scores, places, added), np.insert(curve, places, function(added))
    return scores[np.isfinite(curve)], curve[np.isfinite(curve)]


def _resolved_steps(curve: np.ndarray) -> np.ndarray:
    """Which steps between neighbours are well above rounding."""
    return np.abs(np.diff(curve)) > 1e-12 * np.abs(curve[1:])


def masses_between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The probability of a standard normal in each interval, with all its digits in both tails."""
    first, second = normal_cdf(-np.abs(lower)), normal_cdf(-np.abs(upper))
    return np.where(np.sign(lower) * np.sign(upper) < 0, 1 - first - second, np.abs(second - first))


def _stretches(scores: np.ndarray, curve: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The monotone parts of a function of a standard normal: ascending values, and each step's mass."""
    masses = masses_between(scores[:-1], scores[1:])
    resolved = np.flatnonzero(_resolved_steps(curve))
    turns = resolved[1:][np.diff(np.sign(np.diff(curve)[resolved])) != 0]
    for start, stop in itertools.pairwise([0, *turns, len(masses)]):
        direction = 1 if curve[stop] >= curve[start] else -1
        yield np.maximum.accumulate(curve[start : stop + 1][::direction]), masses[start:stop][::direction]


def sorted_along(scores: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending values, and the normal score of the probability up to each."""
    ordered, counts = np.unique(curve, return_counts=True)
    ordered = np.union1d(ordered, np.nextafter(ordered[1:][counts[1:] > 1], -np.inf))  # the foot of each jump
    below, above, passed, ahead = np.zeros((4, len(ordered) + 1))
    for values, masses in _stretches(scores, curve):
        start, stop = np.searchsorted(ordered, values[[0, -1]])
        below[start:stop] += np.interp(ordered[start:stop], values, np.append(0.0, np.cumsum(masses)))
        above[start:stop] += np.interp(ordered[start:stop], values, np.append(np.cumsum(masses[::-1])[::-1], 0.0))
        passed[stop] += masses.sum()
        ahead[start] += masses.sum()
    below, above = below + np.cumsum(passed), above[:-1] + np.cumsum(ahead[::-1])[-2::-1]
    edge = normal_cdf(-np.abs(scores).max())
    return ordered, score_between(below[:-1] + edge, above + edge)


def is_staircase(curve: np.ndarray) -> bool:
    """Whether it has so many flat steps that it stands for a continuous distribution, as values at nodes do."""
    flat, steps = np.diff(curve) == 0, np.unique(curve)
    return len(np.unique(curve[1:][flat])) > max(200, len(steps) / 4)


def density_along(scores: np.ndarray, curve: np.ndarray, x: np.ndarray) -> np.ndarray:
    density, resolved_mass = np.zeros(x.shape), 0.0
    for values, masses in _stretches(scores, curve):
        steps = np.flatnonzero(_resolved_steps(values))
        if len(steps):
            widths, slack = values[steps + 1] - values[steps], 1e-13 * np.abs(values[[0, -1]])
            inside = (x >= values[0] - slack[0]) & (x <= values[-1] + slack[1])
            heights = masses[steps] / widths
            smooth = np.interp(x, values[steps] + widths / 2, heights)
            own = heights[np.maximum(np.searchsorted(values[steps], x, side="right") - 1, 0)]
            density += inside * np.where(smooth > 2 * own, own, smooth)  # the gap that a jump leaves stays empty
            resolved_mass += masses[steps].sum()
    _report_atoms(resolved_mass)
    return density


def density_of(ordered: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slope of a monotone cubic through the empirical distribution of equally likely, ascending values.

    Its knots lie wide apart, to average out the scatter. More are added wherever the cubic misses by more than
    scatter explains, which is at narrow modes, gaps and edges.
    """
    from scipy.interpolate import PchipInterpolator

    values, counts = np.unique(ordered, return_counts=True)
    spread_out = counts <= max(len(ordered) / 200, 1)
    values, ranks = values[spread_out], np.cumsum(counts[spread_out]) - counts[spread_out] / 2
    _report_atoms(counts[spread_out].sum() / len(ordered))
    if len(values) < 2:
        return np.zeros(x.shape)
    scatter = np.cumsum(counts[spread_out] ** 2.0)  # the variance of a rank, which repeated values raise
    levels = normal_cdf(np.linspace(-4.0, 4.0, 41)) * ranks[-1]
    knots = np.unique(np.append(np.searchsorted(ranks, levels).clip(max=len(values) - 1), [0, len(values) - 1]))
    for _ in range(24):
        cubic = PchipInterpolator(values[knots], ranks[knots], extrapolate=False)
        misses = np.abs(cubic(values) - ranks)
        added = [
            start + np.argmax(misses[start:stop])
            for start, stop in itertools.pairwise(knots)
            if misses[start:stop].max() > 4 + 1.5 * np.sqrt(scatter[stop] - scatter[start])
        ]
        if not added:
            break
        knots = np.union1d(knots, added)
    return np.maximum(np.nan_to_num(cubic(x, 1)), 0.0) / len(ordered)


def _report_atoms(resolved_mass: float) -> None:
    if resolved_mass < 0.5:
        warn_accuracy(
            f"the density accounts for only {resolved_mass:.0%} of the probability: the rest sits on single "
            "values, as in a discrete distribution. Use .cdf, .quantile or .sample"
        )
