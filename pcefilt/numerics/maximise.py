"""Finds the local maxima of a density from many fixed starts, and tells which of them are separate modes.

The starts come in rounds, each at most as large as all before it, until the maxima that matter have been reached
several times each. A maximum *matters* if its mass, by Laplace's approximation, is not negligible. A *hit* is a start
that has ended at it. If not all starts agree, a last round comes from a scan for narrow rivals of the best maximum. The
constants are empirical.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.line_scan import rival_starts
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.trust_region import NEGLIGIBLE, Maximum, local_maxima, runs_per_step

_FIRST_STARTS = 32  # The first round has so many starts.
_FEWEST_STARTS = 12  # If runs are costly, it may have as few as this.
_LARGEST_ROUND = 256
_MOST_STARTS = 512  # This limits all rounds together.
_USUAL_STEPS = 10  # The cost of the first round is estimated with so many steps for each start.
_ROUND_SHARE = 0.2  # One round may take this share of the work, so that some is left to go on from its best point.
_WIDER = 1.6  # Half of the starts come from a prior this much wider, as a mode in its tail can hold a few percent.
_SCREENED_FROM = 5  # If a gradient takes n times as many runs as this, a start is the best of n² candidates.

# These decide when the search stops.
_UNSEEN = 0.02  # It goes on while a larger share of the starts are the only hit of a maximum that matters.
_ENOUGH_HITS = 10  # After so many hits on the maxima that matter, another with as wide a basin would have been met.
_FEWEST_HITS = 3  # So many will do once the search has taken more than the usual runs.
_IMPROVEMENT = 1.0  # A round has improved on the earlier ones if it raises the best log-mass by more than this.

# These govern basin hopping, in which starts are placed near the best maxima so far.
_RARE = 0.15  # It is used if a smaller share of the starts from the prior reach a maximum that matters.
_HOPS = 16  # A round of it has so many starts.
_HOP_ORIGINS = 4  # They are placed near so many of the highest maxima.
_HOP_PATIENCE = 3  # It pauses after so many rounds without an improvement.

# These govern the scan for rivals.
_SCAN_SHARE = 0.2  # This share of the budget is kept for it.
_SCAN_RUNS = 0.25  # Its lines take at most so many runs for each that the starts have taken.
_LINE_SHARE = 0.75  # They take at most this share of what is left, as its starts need the rest.
_RIVALS = 16  # At most so many starts come from it.

# Two maxima are separate modes if the log-density between them falls this far below the lower one.
_LEAST_VALLEY = 0.3
_LEAST_VALLEY_AMONG_RIPPLES = 1.5  # A prior that is a fitted mixture has shallow valleys of its own.
_BETWEEN = np.array([0.15, 0.35, 0.5, 0.7])  # The valley is looked for at these fractions of the way from the lower.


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
    most_starts: int | None = None,
) -> Search:
    """Search from the ``(d, S)`` `guesses` and from nodes of the prior, for as long as new maxima turn up.

    Parameters
    ----------
    usual_runs : float
        The runs that a user may expect to wait for. The first round is made smaller to stay within them, and once they
        are spent, fewer hits end the search.
    is_guided : bool
        Whether the guesses are known to be good, as when a filter has found them. If not, and only one of a few starts
        reached a maximum that matters, the search is reported as incomplete.
    fewest_starts, most_starts : int
        The limits on the number of starts, which includes the guesses. The `budget` comes before both. With
        `most_starts` there is no scan for rivals, which would add starts of its own.
    """
    has_scan = most_starts is None
    most_starts = _MOST_STARTS if most_starts is None else most_starts
    runs_before = budget.meter.runs
    starter = _Starter(density)
    runs_each = _USUAL_STEPS * runs_per_step(density) + starter.candidates
    usual_count = np.clip(usual_runs / runs_each, _FEWEST_STARTS, _FIRST_STARTS)
    count = int(min(usual_count, budget.remaining // runs_each, most_starts - guesses.shape[1]))
    tally = _Tally(density, budget.share(1 - _SCAN_SHARE) if has_scan else budget)
    tally.add(np.hstack([guesses, starter.from_prior(count)]) if count else guesses)
    has_improved = False
    while True:
        hits = _ENOUGH_HITS if budget.meter.runs < usual_runs else _FEWEST_HITS
        has_found_all = tally.is_saturated(hits) and not has_improved
        wanted = fewest_starts if has_found_all else most_starts
        count = min(tally.starts, wanted - tally.starts, tally.affordable_starts)
        if count <= 0 or tally.affordable_starts < _FIRST_STARTS // 4:
            break
        best_before = tally.best_log_mass
        if tally.should_hop:
            tally.add(starter.near(tally.maxima, min(count, _HOPS)), is_hop=True)
        else:
            tally.add(starter.from_prior(min(count, _LARGEST_ROUND)))
        has_improved = tally.best_log_mass > best_before + _IMPROVEMENT
    if has_scan and len(tally.maxima) > 1:
        has_improved |= tally.add_rivals(budget, _SCAN_RUNS * (budget.meter.runs - runs_before))
    is_unconfirmed = not is_guided and tally.starts < _MOST_STARTS // 4 and tally.hits_that_matter.sum() < 2
    is_complete = not has_improved and not is_unconfirmed
    return Search(heaviest(tally.maxima), is_complete, tally.starts, tally.maxima, tally.hits)


class _Starter:
    """Gives the points to start from. In many dimensions most are hopeless, so each is the best of some candidates."""

    def __init__(self, density: LogDensity) -> None:
        self._density = density
        self._stream = SobolStream(density.size + 1)
        self._choices = SobolStream(density.size + 1)
        self._mixture = Mixture.joined((1.0, density.prior), (1.0, density.prior.widened(_WIDER)))
        self.candidates = round((density.runs_per_gradient / _SCREENED_FROM) ** 2) or 1

    def from_prior(self, count: int) -> np.ndarray:
        """Return `count` starts that are spread over the prior and a wider copy of it."""
        return self._best([self._draw(count) for _ in range(self.candidates)])

    def near(self, maxima: list[Maximum], count: int) -> np.ndarray:
        """Return the highest maxima with some coordinates drawn afresh. This is basin hopping (Wales and Doye 1997)."""
        ranked = sorted(maxima, key=lambda each: -each.log_density)[:_HOP_ORIGINS]
        origins = centres_of(ranked)[:, np.arange(count) // 2 % len(ranked)]
        origins[:, 1::2] = ranked[0].centre[:, None]  # Every other start is near the highest.
        candidates = []
        for _ in range(math.isqrt(self.candidates)):
            # From one start to the next, an ever larger share of the coordinates is drawn afresh.
            is_fresh = self._choices.take(count)[1:] < np.linspace(0.15, 0.6, count)
            candidates.append(np.where(is_fresh, self._draw(count), origins))
        return self._best(candidates)

    def _draw(self, count: int) -> np.ndarray:
        return self._mixture.draw(count, self._stream).points

    def _best(self, candidates: list[np.ndarray]) -> np.ndarray:
        """Return for each of S starts the point of highest density among several ``(d, S)`` sets of `candidates`."""
        if len(candidates) == 1:
            return candidates[0]
        values = self._density(np.hstack(candidates)).reshape(len(candidates), -1)
        best = np.where(np.isnan(values), -np.inf, values).argmax(axis=0)
        return np.take_along_axis(np.array(candidates), best[None, None], axis=0)[0]


class _Tally:
    """The distinct `maxima` that so many `starts` have reached, and the `hits` of each."""

    def __init__(self, density: LogDensity, budget: Budget) -> None:
        self._density = density
        self._budget = budget
        self._round_work = _ROUND_SHARE * (budget.most_work - budget.meter.work)
        self.maxima: list[Maximum] = []
        self.hits: list[int] = []
        self.starts = 0
        self._fresh_hits: list[int] = []  # These leave out the hops, which say nothing of what may be unseen.
        self._runs_each = 1.0  # A start of the last round took so many runs.
        self._hops_left = 0  # So many rounds of hops may come before the next round from the prior.

    def add(self, points: np.ndarray, is_hop: bool = False) -> None:
        """Search from these points."""
        if not points.shape[1]:
            return
        runs_before = self._budget.meter.runs
        best_before = self.best_log_mass
        ends = self._ends_of(points)
        self._runs_each = max((self._budget.meter.runs - runs_before) / points.shape[1], 1.0)
        self.starts += points.shape[1]
        for end in sorted(ends, key=lambda each: -each.log_density):
            place = self._register(end)
            self.hits[place] += 1
            if not is_hop:
                self._fresh_hits[place] += 1
        if self.best_log_mass > best_before + _IMPROVEMENT:
            self._hops_left = _HOP_PATIENCE
        elif is_hop:
            self._hops_left -= 1
        else:
            self._hops_left = max(self._hops_left, 1)

    def add_rivals(self, budget: Budget, runs: float) -> bool:
        """Search from the peaks of a scan of so many `runs`, and then again around any better maximum.

        Return whether the last scan found a better one, as the `budget` has then cut the search short.
        """
        self._budget = budget
        has_improved = False
        while self.affordable_starts >= 2:
            best_before = self.best_log_mass
            affordable = _LINE_SHARE * budget.remaining
            points = rival_starts(self._density, heaviest(self.maxima)[0], min(runs, affordable))
            self.add(points[:, : min(_RIVALS, self.affordable_starts)], is_hop=True)
            has_improved = self.best_log_mass > best_before + _IMPROVEMENT
            if not has_improved:
                break
        return has_improved

    def _register(self, end: Maximum) -> int:
        """Return the index of the maximum at which a start has ended, after adding it to the list if it is new."""
        for place, maximum in enumerate(self.maxima):
            if maximum.is_near(end.centre):
                return place
        self.maxima.append(end)
        self.hits.append(0)
        self._fresh_hits.append(0)
        return len(self.maxima) - 1

    def _ends_of(self, points: np.ndarray) -> list[Maximum]:
        """Optimise from the points, within the work of one round, and return where they end.

        If that work runs out while a new point is the highest of all, that one is followed to its maximum.
        """
        budget = self._budget.next_work(self._round_work)
        ends = local_maxima(self._density, points, budget, known=self.maxima)
        if not ends or budget.remaining >= runs_per_step(self._density):
            return ends
        leader = highest(ends + self.maxima)
        if any(leader is each for each in self.maxima):
            return ends
        others = [each for each in ends if each is not leader]
        return others + local_maxima(self._density, centres_of([leader]), self._budget)

    @property
    def affordable_starts(self) -> int:
        return int(self._budget.remaining / self._runs_each)

    @property
    def best_log_mass(self) -> float:
        return max((each.log_mass for each in self.maxima), default=-math.inf)

    @property
    def hits_that_matter(self) -> np.ndarray:
        """How many starts from the prior reached each of the maxima whose mass is not negligible."""
        masses = np.array([each.log_mass for each in self.maxima])
        return np.array(self._fresh_hits, dtype=int)[masses > self.best_log_mass - NEGLIGIBLE]

    def is_saturated(self, fewest_hits: int) -> bool:
        """Return whether more starts are unlikely to find another maximum that matters.

        By the estimate of Good and Turing, the chance of a new one is the share of the starts that were an only hit.
        """
        hits = self.hits_that_matter
        return bool(hits.sum() >= fewest_hits and np.count_nonzero(hits <= 1) <= _UNSEEN * self.starts)

    @property
    def should_hop(self) -> bool:
        """Whether starts from the prior seldom reach the best maxima, and starts near those may still gain."""
        is_rare = self.hits_that_matter.sum() < _RARE * self.starts
        return bool(self.maxima) and self._density.size > 2 and is_rare and self._hops_left > 0


def heaviest(maxima: list[Maximum]) -> list[Maximum]:
    """Return the maxima whose mass is not negligible, the heaviest first."""
    ordered = sorted(maxima, key=lambda each: -each.log_mass)
    least = ordered[0].log_mass - NEGLIGIBLE if ordered else 0.0
    return [each for each in ordered if each.log_mass > least]


def distinct(maxima: list[Maximum]) -> list[Maximum]:
    """Return the maxima that matter, the heaviest first, without those that lie within a std of a heavier one."""
    kept: list[Maximum] = []
    for maximum in heaviest(maxima):
        if not any(each.is_near(maximum.centre) for each in kept):
            kept.append(maximum)
    return kept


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
    """Return for each maximum the number of the mode that it belongs to. The mode of the highest has the number 0.

    A maximum belongs to the mode of the nearest higher one, unless a valley divides the two.
    """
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
    """Return whether a valley lies between two maxima.

    The line between them may run beside a curved ridge, so points on it are first optimised at right angles to it.
    """
    line = higher.centre - lower.centre
    length = float(np.linalg.norm(line))
    points = lower.centre[:, None] + line[:, None] * _BETWEEN
    on_ridge = local_maxima(density, points, budget, steps=4, longest=length / 4, across=line / length)
    depth = _LEAST_VALLEY if len(density.prior.weights) == 1 else _LEAST_VALLEY_AMONG_RIPPLES
    return len(on_ridge) < len(_BETWEEN) or min(each.log_density for each in on_ridge) < lower.log_density - depth
