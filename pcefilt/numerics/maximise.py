"""Finds the local maxima of a density from many fixed starts, and tells which of them are separate modes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.trust_region import NEGLIGIBLE, Maximum, local_maxima, runs_per_step

_FEWEST_STARTS = 12
_FIRST_STARTS = 32
_MOST_STARTS = 512
_USUAL_STEPS = 10  # from one start
_WIDER = 1.6  # than the prior, for half of the starts. A mode in its tail can still hold a few percent.
_UNSEEN = 0.02  # Go on while a larger share of the starts end at a maximum that matters, and that no other reached.
_ENOUGH_HITS = 10  # After so many on those maxima, another with as wide a basin would have been met.
_LEAST_VALLEY = 0.3  # of log-density between two modes
_LEAST_VALLEY_AMONG_RIPPLES = 1.5  # The same under a prior that is a fitted mixture.
_BETWEEN = np.array([0.15, 0.35, 0.5, 0.7])  # where to look for a valley, as shares of the way


class Search(NamedTuple):
    """What a search from so many `starts` found.

    Attributes
    ----------
    maxima : list of Maximum
        The maxima whose mass matters, the heaviest first.
    is_complete : bool
        Whether the search had stopped finding better ones.
    reached : list of Maximum
    hits : list of int
        All distinct maxima, and how many starts ended at each. At the other starts the model failed.
    """

    maxima: list[Maximum]
    is_complete: bool
    starts: int
    reached: list[Maximum]
    hits: list[int]


def maximise(
    density: LogDensity,
    guesses: np.ndarray,
    budget: Budget,
    *,
    usual_runs: float = math.inf,
    is_guided: bool = True,
    fewest_starts: int = 0,
    most_starts: int = _MOST_STARTS,
) -> Search:
    """Search from the ``(d, S)`` `guesses` and from nodes of the prior, for as long as new maxima turn up.

    The first round has fewer starts if they would take more than the `usual_runs`. Unless the guesses are good enough
    to say that it `is_guided`, a search is incomplete if only one of a few starts reached the best maximum.
    """
    stream = SobolStream(density.size + 1)
    seeds = Mixture.joined((1.0, density.prior), (1.0, density.prior.widened(_WIDER)))
    runs_each = _USUAL_STEPS * runs_per_step(density)
    usual_count = np.clip(usual_runs / runs_each, _FEWEST_STARTS, _FIRST_STARTS)
    count = int(min(usual_count, budget.remaining // runs_each, most_starts - guesses.shape[1]))
    points = np.hstack([guesses, seeds.draw(count, stream).points]) if count else guesses
    tally = _Tally()
    has_improved = False
    while points.shape[1]:
        runs_before = budget.meter.runs
        best_before = tally.best_log_mass if tally.starts else math.inf
        tally.add(local_maxima(density, points, budget, known=tally.maxima), points.shape[1])
        has_improved = tally.best_log_mass > best_before + 1
        wanted = fewest_starts if tally.is_saturated and not has_improved else most_starts
        affordable = budget.remaining * points.shape[1] // max(budget.meter.runs - runs_before, 1)
        if tally.starts >= wanted or affordable < _FIRST_STARTS // 4:
            break
        points = seeds.draw(int(min(tally.starts, wanted - tally.starts, affordable)), stream).points
    is_luck = not is_guided and tally.starts < _MOST_STARTS // 4 and tally.hits_that_matter.sum() < 2
    return Search(heaviest(tally.maxima), not has_improved and not is_luck, tally.starts, tally.maxima, tally.hits)


class _Tally:
    """The distinct `maxima` that so many `starts` have reached, and how many reached each."""

    def __init__(self) -> None:
        self.maxima: list[Maximum] = []
        self.starts = 0
        self.hits: list[int] = []

    def add(self, ends: list[Maximum], starts: int) -> None:
        self.starts += starts
        for end in sorted(ends, key=lambda each: -each.log_density):
            holders = [place for place, each in enumerate(self.maxima) if each.holds(end.centre)]
            if holders:
                self.hits[holders[0]] += 1
            else:
                self.maxima.append(end)
                self.hits.append(1)

    @property
    def best_log_mass(self) -> float:
        return max((each.log_mass for each in self.maxima), default=-math.inf)

    @property
    def hits_that_matter(self) -> np.ndarray:
        masses = np.array([each.log_mass for each in self.maxima])
        return np.array(self.hits, dtype=int)[masses > self.best_log_mass - NEGLIGIBLE]

    @property
    def is_saturated(self) -> bool:
        """Whether another start is unlikely to find a new maximum that matters, by Good and Turing's estimate."""
        hits = self.hits_that_matter
        return bool(hits.sum() >= _ENOUGH_HITS and np.count_nonzero(hits == 1) <= _UNSEEN * self.starts)


def heaviest(maxima: list[Maximum]) -> list[Maximum]:
    """Return the maxima whose mass is not negligible, the heaviest first."""
    ordered = sorted(maxima, key=lambda each: -each.log_mass)
    return [each for each in ordered if each.log_mass > ordered[0].log_mass - NEGLIGIBLE]


def highest(maxima: list[Maximum]) -> Maximum:
    """Return the maximum with the greatest density."""
    return max(maxima, key=lambda each: each.log_density)


def centres_of(maxima: list[Maximum]) -> np.ndarray:
    """Return the ``(d, S)`` points of some maxima."""
    return np.transpose([each.centre for each in maxima])


def laplace_mixture(maxima: list[Maximum], power: float = 1.0) -> Mixture:
    """Return Laplace's approximation at each maximum, with their masses raised to a `power`."""
    masses = np.array([each.log_mass for each in maxima])
    curvatures, axes = np.linalg.eigh([each.precision for each in maxima])
    covariances = axes / np.clip(curvatures, 1e-12 * curvatures[:, -1:], None)[:, None] @ axes.mT
    weights = np.exp(np.maximum(power * (masses - masses.max()), -100))
    return Mixture.of(weights, centres_of(maxima).T.copy(), covariances)


def distinct_modes(density: LogDensity, maxima: list[Maximum], budget: Budget) -> np.ndarray:
    """Return the number of each maximum's mode. It is that of the nearest higher one, unless a valley divides them."""
    modes = np.zeros(len(maxima), dtype=int)
    order = np.argsort([-each.log_density for each in maxima], kind="stable")
    for rank, place in enumerate(order[1:], 1):
        distances = [np.linalg.norm(maxima[other].centre - maxima[place].centre) for other in order[:rank]]
        nearest = order[np.argmin(distances)]
        is_affordable = budget.remaining > 100 * runs_per_step(density)
        if is_affordable and _is_divided(density, maxima[place], maxima[nearest], budget):
            modes[place] = modes.max() + 1
        else:
            modes[place] = modes[nearest]
    return modes


def _is_divided(density: LogDensity, lower: Maximum, higher: Maximum, budget: Budget) -> bool:
    """Look for a valley. The line between them may lie beside a curved ridge, so its points move across it."""
    line = higher.centre - lower.centre
    length = float(np.linalg.norm(line))
    points = lower.centre[:, None] + line[:, None] * _BETWEEN
    passes = local_maxima(density, points, budget, steps=4, longest=length / 4, across=line / length)
    depth = _LEAST_VALLEY if len(density.prior.weights) == 1 else _LEAST_VALLEY_AMONG_RIPPLES
    return len(passes) < len(_BETWEEN) or min(each.log_density for each in passes) < lower.log_density - depth
