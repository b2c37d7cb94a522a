"""Finds the best plan on a cheap model of the outcome, checks it by fresh runs, and corrects it until the two agree."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from pcefilt.algebra.polynomials.basis import basis_size, total_degree_basis
from pcefilt.numerics.mixture import SobolStream
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.projection import can_project
from pcefilt.studies.decisions.goals import Outcome
from pcefilt.studies.decisions.local_model import Quantile
from pcefilt.studies.decisions.outcomes import Projected, Runs, Sample
from pcefilt.studies.decisions.search import SLACK, Differences, Found, Search, spreads
from pcefilt.studies.decisions.verdict import Checker, Verdict

_DEGREES = (1, 2, 3, 4, 6, 8)
_MOST_TERMS = 130
_SERIES_NODES = 2048
_RUN_NODES = 1024
_NOISY_NODES = 4096  # With fewer, a sequence of inputs follows the chance of the paths.
_PILOT_NODES = 256  # A black box takes a quarter of these and of the `_RUN_NODES`.
_SERIES_TOLERANCE = 0.05  # of the spread of the cost and of each margin
_BLACK_BOX_TOLERANCE = 0.005  # It is tighter, as that series also takes the place of the runs in the check.
_LEAST_WORK = 1e7  # A projection that takes less is not noticed beside the rest of an evaluation.
_NARROWEST_KERNEL = 0.02
_WIDEST_KERNEL = 0.35
_SCREENED = 16
_STARTS = 3
_FEW_CHOICES = 4  # With more, the first start that leads to a feasible plan is the last.
_MOST_ROUNDS = 8
_LOWEST_LEVEL = 0.02


class Planner:
    """The search for one plan.

    Attributes
    ----------
    series : Projected or None
        What the search runs on. Without it, that is the model itself at nodes.
    """

    def __init__(self, runs: Runs, most_runs: int) -> None:
        self.runs = runs
        self.series: Projected | None = None
        self._levels = runs.goals.levels
        self._checker = Checker(runs, most_runs)
        dynamics = runs.dynamics
        saving = 4 if dynamics.is_black_box else 1
        self._pilot = runs.sample(_PILOT_NODES // saving)
        self._run_nodes = (_NOISY_NODES if dynamics.model.diffusion else _RUN_NODES) // saving
        self._hessian = np.zeros((runs.choices.size, runs.choices.size))

        is_smooth = dynamics.equations is None or dynamics.equations.is_smooth
        has_series = dynamics.is_black_box or (is_smooth and can_project(dynamics))
        self._degrees = []
        if has_series and runs.start.germs and not dynamics.model.diffusion and not runs.start.distribution.lookups:
            self._degrees = [each for each in _DEGREES if basis_size(len(runs.start.germs), each) <= _MOST_TERMS]
        # Where the outcome can jump, its mean over the nodes is a fine staircase, which a difference must span.
        if runs.goals.has_jumps:
            self._differences = Differences(1e-2, are_central=True)
        elif not is_smooth:
            self._differences = Differences(1e-3, are_central=True)
        else:
            self._differences = Differences(1e-5 if dynamics.is_black_box else 1e-6)

    @property
    def method(self) -> str:
        """The name of what the search ran on."""
        if self.series is not None:
            return self.series.projection.method
        return "simulated paths" if self.runs.dynamics.model.diffusion else "runs at nodes"

    def best(self, start: np.ndarray | None) -> Verdict:
        """Return the verdict on the cheapest plan that meets the requirements, or else on the one nearest to that."""
        found = None if start is None else self._best_from([start])
        if found is None or not found.is_feasible:
            found = self._best_from(self._screened(start))
        verdicts = self._corrected(found)
        if all(each.shortfall for each in verdicts):
            safest = self._most_probable(min(verdicts, key=lambda each: each.shortfall))
            verdicts.append(safest)
            if not safest.shortfall:
                cheapest = partial(Search.cheapest, start=safest.point)
                verdicts += self._corrected(self._solved(cheapest, safest, allowances=_allowances(safest)))
        feasible = [each for each in verdicts if not each.shortfall]
        return feasible[-1] if feasible else verdicts[-1]

    def _screened(self, start: np.ndarray | None) -> list[np.ndarray]:
        """Return the most promising of some plans that are spread over the bounds, and constant in time."""
        choices = self.runs.choices
        count = len(choices.bounds)
        spread = SobolStream(count).take(_SCREENED * min(count, 4)).T
        points = list(choices.level_points(np.vstack([np.outer([0.5, 0.0, 1.0], np.ones(count)), spread])))
        self.runs.outcome(points[0], self._pilot, rescales=True)
        search = self._search(self._pilot, self._levels)
        points += [] if start is None else [start]
        ranked = sorted(map(search.at, points), key=lambda each: each.rank)
        # A plan that is near a better one would only lead to the same minimum.
        spacing = 2 * len(spread) ** (-1 / count)
        starts = []
        for place, each in enumerate(ranked):
            distances = [np.abs(each.point - better.point).max() for better in ranked[:place]]
            if min(distances, default=np.inf) > min(spacing, 0.4):
                starts.append(each.point)
        return starts[:_STARTS]

    def _best_from(self, starts: list[np.ndarray]) -> Found:
        self.runs.outcome(starts[0], self._pilot, rescales=True)
        self._adapt(starts[0])
        found = []
        for start in starts:
            self._hessian[:] = 0.0
            found.append(self._solved(partial(Search.cheapest, start=start)))
            if found[-1].is_feasible and len(start) > _FEW_CHOICES:
                break
        return min(found, key=lambda each: each.rank)

    def _corrected(self, found: Found) -> list[Verdict]:
        """Shift each constraint by the error of the search at the last plan, and search again, until that converges."""
        verdicts = []
        was_feasible = True
        for attempt in range(_MOST_ROUNDS):
            has_changed = self._adapt(found.point)
            verdict = self._check(found.point)
            verdicts.append(verdict)
            # The aim is a little inside the limit, and further inside if the plans keep missing it.
            allowances = np.maximum(_allowances(verdict), 1.5 * found.resolutions) * 2.0 ** max(attempt - 2, 0)
            is_tight = verdict.quantiles(self._levels) >= -3 * allowances
            if not has_changed and not verdict.shortfall and np.all(is_tight | ~found.is_active):
                break
            if not found.is_feasible and not was_feasible:
                break
            was_feasible = found.is_feasible
            found = self._solved(partial(Search.cheapest, start=found.point), verdict, allowances=allowances)
        return verdicts

    def _most_probable(self, best: Verdict) -> Verdict:
        """Raise the probabilities that fall short, by lowering the quantile at the level that each has reached."""
        for _ in range(_MOST_ROUNDS):
            is_short = best.probabilities < self._levels
            levels = np.minimum(np.maximum(best.probabilities, _LOWEST_LEVEL), self._levels)
            allowances = np.where(is_short, 0.0, _allowances(best))
            self._adapt(best.point)
            safest = partial(Search.safest, start=best.point, is_pushed=is_short)
            verdict = self._check(self._solved(safest, best, levels, allowances).point)
            progress = best.shortfall - verdict.shortfall
            if progress >= 0:
                best = verdict
            if progress <= 1e-3 or not best.shortfall:
                break
        return best

    def _solved(
        self,
        solve: Callable[[Search], Found],
        verdict: Verdict | None = None,
        levels: np.ndarray | None = None,
        allowances: np.ndarray | float = 0.0,
    ) -> Found:
        """Run a search whose quantiles are shifted to agree with a `verdict`."""
        levels = self._levels if levels is None else levels
        sample = self.runs.sample(_SERIES_NODES if self.series else self._run_nodes)
        search = self._search(sample, levels)
        if verdict is not None:
            search.shifts += verdict.quantiles(levels) - search.at(verdict.point).quantiles + allowances
        return solve(search)

    def _search(self, sample: Sample, levels: np.ndarray) -> Search:
        outcome_at = partial(self._outcome, sample=sample)
        shifts = np.full(len(levels), 2 * SLACK)
        # A kernel rounds the kinks that a best plan lies on. It can be narrow where few germs let the nodes lie evenly.
        width = min(_NARROWEST_KERNEL * max(len(self.runs.start.germs), 1) ** 2, _WIDEST_KERNEL)
        if self.runs.dynamics.model.diffusion:
            width = _WIDEST_KERNEL
        estimates = [Quantile(sample.nodes.weights, level, width) for level in levels]
        return Search(outcome_at, sample.nodes.weights, estimates, shifts, self._differences, self._hessian)

    def _outcome(self, point: np.ndarray, sample: Sample) -> Outcome:
        """Return the outcome by the series, or by runs where that diverges."""
        if self.series is not None:
            with suppress(DivergenceError):
                return self.series.outcome(point, sample)
        return self.runs.outcome(point, sample)

    def _check(self, point: np.ndarray) -> Verdict:
        if self.series is not None and self.runs.dynamics.is_black_box:
            return self._checker(point, self.series.outcome)
        return self._checker(point)

    def _adapt(self, point: np.ndarray) -> bool:
        """Make the search accurate at a point, by a higher degree or shorter steps. Return whether it was not."""
        runs = self.runs
        if not self._degrees:
            return runs.shorten_steps(point, runs.sample(self._run_nodes))
        work_before = runs.work
        exact = runs.outcome(point, self._pilot)
        most_work = max((runs.work - work_before) * self._run_nodes / len(exact.costs), _LEAST_WORK)
        before = self.series
        while self._degrees:
            basis = total_degree_basis(runs.start.basis.families, self._degrees[0])
            if self.series is None:
                self.series = Projected(runs, basis, np.inf if runs.dynamics.is_black_box else most_work)
            if self._holds(self.series, point, exact):
                break
            self.series = None
            del self._degrees[0]
        return self.series is not before

    def _holds(self, series: Projected, point: np.ndarray, exact: Outcome) -> bool:
        """Return whether a series agrees with the `exact` outcome at the pilot's nodes, and costs less than runs."""
        is_black_box = self.runs.dynamics.is_black_box
        if is_black_box and len(series.design.weights) > self._run_nodes:
            return False
        try:
            outcome = series.outcome(point, self._pilot)
        except DivergenceError:
            return False
        weights = self._pilot.nodes.weights
        truth = np.vstack([exact.costs, exact.worst_margins])
        differences = np.vstack([outcome.costs, outcome.worst_margins]) - truth
        shares = np.tile(weights / weights.sum(), (len(truth), 1))
        if not is_black_box:  # The search needs each margin only near its quantile.
            for row, level in enumerate(self._levels, 1):
                shares[row] = Quantile(weights, level, _WIDEST_KERNEL).shares(truth[row])
        errors = np.sqrt(np.vecdot(shares, differences**2))
        tolerance = _BLACK_BOX_TOLERANCE if is_black_box else _SERIES_TOLERANCE
        return bool(np.all(errors <= tolerance * spreads(truth, weights) + SLACK * np.abs(truth).mean(axis=1)))


def _allowances(verdict: Verdict) -> np.ndarray:
    """Return how far each quantile moves when its probability does by half a standard error, or by one node."""
    levels = verdict.levels
    widths = np.minimum(levels, 1 - levels) / 4
    slopes = (verdict.quantiles(levels + widths) - verdict.quantiles(levels - widths)) / (2 * widths)
    steps = np.minimum(np.maximum(verdict.errors / 2, 0.5 / len(verdict.weights)), widths)
    return slopes * steps + 2 * SLACK
