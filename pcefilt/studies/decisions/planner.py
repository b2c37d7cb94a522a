"""Finds the best plan on a cheap surrogate, checks it by fresh runs, and corrects it until the two agree."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import SobolStream
from pcefilt.studies.decisions.assessment import Assessment, Assessor
from pcefilt.studies.decisions.goals import Outcome
from pcefilt.studies.decisions.local_model import WIDEST_KERNEL, Quantile
from pcefilt.studies.decisions.runs import Runs, Sample
from pcefilt.studies.decisions.search import Differences, Iterate, Search
from pcefilt.studies.decisions.surrogate import Surrogate

_NARROWEST_KERNEL = 0.02
_SCREENED = 16  # So many plans are screened for each choice, counting at most `_FEW_CHOICES`.
_STARTS = 3
_FEW_CHOICES = 4  # With more numbers to choose, the first start that leads to a feasible plan is the last.
_MOST_ROUNDS = 8
_SHORT_MOVE = 0.02  # After a move of so many units of the search, the surrogate is as accurate as before.
_LOWEST_LEVEL = 0.02  # A probability is raised by lowering a quantile, whose level is at least this.
_LEAST_PROGRESS = 1e-3  # A round that adds less probability is the last.
_WIDE = 100  # Bounds are too wide to be the search's unit if they are so many times a choice's scale.
_MOST_SHRINKINGS = 12  # A unit shrinks by a factor of 10 at most so often.


class Precision(NamedTuple):
    """The `Search.resolution` of the search, and the `Assessor.spare_work` of each check."""

    resolution: float
    spare_work: float


FINE = Precision(resolution=3e-4, spare_work=5e7)
"""A finer search would see only the kinks of its nodes, and longer checks would be noticed."""

QUICK = Precision(resolution=5e-3, spare_work=0.0)
"""A step of a controller is only as precise as the promised error of its probabilities needs."""


class Planner:
    """The search for one plan."""

    def __init__(self, runs: Runs, most_runs: int, precision: Precision) -> None:
        self.runs = runs
        self.surrogate = Surrogate(runs)
        self._assessor = Assessor(runs, most_runs, precision.spare_work)
        self._resolution = precision.resolution
        self._levels = runs.goals.levels
        self._bounds = runs.choices.bounds

    def best(self, start: np.ndarray | None) -> Assessment:
        """Assess the cheapest plan that meets the requirements, or else the one that comes nearest to them."""
        search, found = self._best_from(self._screened(None) if start is None else [start])
        if start is not None and not found.is_feasible:
            search, found = self._best_from(self._screened(start))
        tried = self._corrected(search, found)
        if all(each.shortfall for each in tried):  # First look for any feasible plan, and then for a cheaper one.
            safest = self._most_probable(min(tried, key=lambda each: each.shortfall), search.units)
            tried.append(safest)
            if not safest.shortfall:
                search = self._search(self.surrogate.sample, self._levels, search.units)
                _align(search, safest, safest.allowances)
                tried += self._corrected(search, search.cheapest(safest.point))
        feasible = [each for each in tried if not each.shortfall]
        return feasible[-1] if feasible else tried[-1]

    def _screened(self, start: np.ndarray | None) -> list[np.ndarray]:
        """Return the most promising of some plans that are spread over the bounds, and constant in time."""
        bounds = self._bounds
        count = len(bounds.ends)
        spread = SobolStream(count).take(_SCREENED * min(count, _FEW_CHOICES)).T
        points = [bounds.at_shares(shares) for shares in (*np.outer([0.5, 0.0, 1.0], np.ones(count)), *spread)]
        if start is not None:
            points.append(start)
        widths = bounds.upper - bounds.lower
        self.runs.rescale_margins(points[0], self.surrogate.pilot)
        search = self._search(self.surrogate.pilot, self._levels, widths)
        ranked = [each.point for each in sorted(map(search.at, points), key=lambda each: each.rank)]
        # A plan that is near a better one would only lead to the same minimum.
        spacing = min(2 * len(spread) ** (-1 / count), 0.4)
        starts = []
        for place, point in enumerate(ranked):
            if all(np.max(np.abs(point - better) / widths) > spacing for better in ranked[:place]):
                starts.append(point)
        return starts[:_STARTS]

    def _best_from(self, starts: list[np.ndarray]) -> tuple[Search, Iterate]:
        """Return the best local minimum from some starts, with the search that found it."""
        self.runs.rescale_margins(starts[0], self.surrogate.pilot)
        self.surrogate.adapt(starts[0])
        results = []
        for start in starts:
            search = self._search(self.surrogate.sample, self._levels, self._units(start))
            found = search.cheapest(start)
            results.append((search, found))
            if found.is_feasible and len(start) > _FEW_CHOICES:
                break
        search, found = min(results, key=lambda result: result[1].rank)
        if np.any(_WIDE * self._bounds.sizes_at(found.point) < search.units):  # The minimum may lie on a finer scale.
            self.runs.rescale_margins(found.point, self.surrogate.pilot)
            units = self._units(found.point)
            if np.any(2 * units < search.units):
                return self._best_from([found.point])
            # The margins have new scales, so the old search no longer fits them.
            search = self._search(self.surrogate.sample, self._levels, search.units)
            found = search.at(found.point)
        return search, found

    def _units(self, point: np.ndarray) -> np.ndarray:
        """Return the length that counts as 1 for each coordinate of the search.

        That is the width of its bounds, unless those are so generous that a step across them changes the outcome by
        orders of magnitude. It is never made smaller than the choice itself.
        """
        bounds = self._bounds
        pilot = self.surrogate.pilot
        units = bounds.upper - bounds.lower
        inwards = np.where(point < (bounds.lower + bounds.upper) / 2, 0.5, -0.5)
        for choice in range(len(bounds.ends)):
            is_own = bounds.owners == choice
            size = np.abs(point[is_own]).max()
            if units[is_own].max() <= _WIDE * size:
                continue
            here = self.runs.outcome(point, pilot)
            for _ in range(_MOST_SHRINKINGS):
                there = self.runs.outcome(point + np.where(is_own, inwards * units, 0.0), pilot)
                if units[is_own].max() <= 10 * size or not _differ_vastly(here, there):
                    break
                units[is_own] /= 10
        return units

    def _corrected(self, search: Search, found: Iterate) -> list[Assessment]:
        """Shift each constraint by the error of the search at the last plan, and search again, until that converges."""
        tried: list[Assessment] = []
        was_feasible = True
        for attempt in range(_MOST_ROUNDS):
            has_moved = not tried or np.max(np.abs(found.point - tried[-1].point) / search.units) > _SHORT_MOVE
            has_changed = has_moved and self.surrogate.adapt(found.point)
            assessment = self._assess(found.point)
            tried.append(assessment)
            # The aim is a little inside the limit, and further inside if the plans keep missing it.
            allowances = np.maximum(assessment.allowances, 1.5 * found.resolutions) * 2.0 ** max(attempt - 2, 0)
            is_tight = assessment.quantiles(self._levels) >= -3 * allowances
            if not has_changed and not assessment.shortfall and np.all(is_tight | ~found.is_active):
                break
            if not found.is_feasible and not was_feasible:
                break
            was_feasible = found.is_feasible
            if has_changed:
                hessian = search.hessian
                search = self._search(self.surrogate.sample, self._levels, search.units)
                search.hessian = hessian
            _align(search, assessment, allowances)
            found = search.cheapest(found.point)
        return tried

    def _most_probable(self, best: Assessment, units: np.ndarray) -> Assessment:
        """Raise the probabilities that fall short, by lowering the quantile at the level that each has reached."""
        for _ in range(_MOST_ROUNDS):
            is_short = best.probabilities < self._levels
            levels = np.minimum(np.maximum(best.probabilities, _LOWEST_LEVEL), self._levels)
            self.surrogate.adapt(best.point)
            search = self._search(self.surrogate.sample, levels, units)
            _align(search, best, np.where(is_short, 0.0, best.allowances))
            assessment = self._assess(search.safest(best.point, is_short).point)
            progress = best.shortfall - assessment.shortfall
            if progress >= 0:
                best = assessment
            if progress <= _LEAST_PROGRESS or not best.shortfall:
                break
        return best

    def _search(self, sample: Sample, levels: np.ndarray, units: np.ndarray) -> Search:
        """Set up a search at the nodes of a `sample`, for the quantiles of the margins at these `levels`."""
        # A kernel rounds the kinks that a best plan lies on. It can be narrow where few germs let the nodes lie evenly.
        width = min(_NARROWEST_KERNEL * max(len(self.runs.start.germs), 1) ** 2, WIDEST_KERNEL)
        if self.runs.dynamics.model.diffusion:
            width = WIDEST_KERNEL
        weights = sample.nodes.weights
        estimates = [Quantile(weights, level, width) for level in levels]
        outcome_at = partial(self.surrogate.outcome, sample=sample)
        return Search(outcome_at, weights, estimates, self._bounds, units, self._differences(), self._resolution)

    def _differences(self) -> Differences:
        """Choose the finite differences. Where the outcome can jump, they must span the staircase of its mean."""
        equations = self.runs.dynamics.equations
        if self.runs.goals.has_jumps:
            return Differences(1e-2, are_central=True)
        if equations is None:
            return Differences(1e-5)
        if not equations.is_smooth:
            return Differences(1e-3, are_central=True)
        return Differences(1e-6)

    def _assess(self, point: np.ndarray) -> Assessment:
        """Assess a plan by fresh runs. For a costly black box, its confirmed series takes their place."""
        series = self.surrogate.series
        if series is not None and self.runs.dynamics.is_black_box:
            return self._assessor(point, series.outcome)
        return self._assessor(point)


def _align(search: Search, assessment: Assessment, allowances: np.ndarray) -> None:
    """Shift the quantiles of a search to those of an assessment at its point, and then by some `allowances`."""
    levels = np.array([each.level for each in search.estimates])
    search.shifts += assessment.quantiles(levels) - search.at(assessment.point).quantiles + allowances


def _differ_vastly(here: Outcome, there: Outcome) -> bool:
    """Return whether the typical cost or a typical margin changes by far more than its own size."""
    changes = np.nan_to_num(np.abs(there.costs - here.costs), nan=np.inf)
    size = np.median(np.abs(here.costs))
    if size > 0 and np.median(changes) > _WIDE**2 * size:
        return True
    # A margin is compressed by arcsinh, and has a size of about 1.
    return bool(np.any(np.median(np.abs(there.worst_margins - here.worst_margins), axis=1) > np.arcsinh(_WIDE)))
