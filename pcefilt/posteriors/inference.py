"""Finds a posterior: search for its maxima, integrate around them, and check. Start reading here.

A Gaussian answer that is at hand serves as the first guess. It is kept if one batch of runs confirms it, or if the
budget allows nothing better.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.check import Check
from pcefilt.numerics.comparison import Comparison, compare
from pcefilt.numerics.integrate import FEWEST_NODES, Integral, integrate
from pcefilt.numerics.maximise import Search, centres_of, distinct_modes, heaviest, highest, maximise
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.trust_region import NEGLIGIBLE, Maximum, local_maxima, runs_per_step
from pcefilt.numerics.verification import TOLERANCE
from pcefilt.posteriors.cloud import LARGER_BUDGET, Cloud, check_of_cloud, check_of_runs
from pcefilt.posteriors.density import PosteriorDensity

MOST_UNKNOWNS = 60
"""Beyond this, weights degenerate even for a posterior that is nearly Gaussian."""

VISIBLE_ERROR = 0.3
"""The error of a quantile, in stds, from which a Gaussian answer is warned of."""

_RUNS = 15  # The default budget has so many runs for each effective node that is wanted,
_RUNS_PER_UNKNOWN = 8  # and so many more for each unknown.
_PARTICLE_FACTOR = 5  # Particles may take so many times that.
_MOST_WORK = 6e10  # This is about a minute,
_FEW_UNKNOWNS = 10  # which is allowed for each so many unknowns.
_SEARCH_SHARE = 0.4  # of the budget
_USUAL_SHARE = 0.1  # of the most work, beyond which there are fewer starts, and as few as a quarter of the nodes

_UNASKED_WORK = 5e9  # With a Gaussian answer at hand, nodes are tried only if the least of them take less than this.
_DOUBTFUL_WORK = 1e9  # This is spent on a record that runs may never follow.
_EASY_WORK = 2e9  # of a search that needs no first answer
_EASY_RUNS = 20_000
_MOST_EASY_UNKNOWNS = 12
_SEARCH_STEPS = 150  # that the least search takes
_BATCH = 256
_SMALL_BATCH = 64
_LONG_RECORD = 2**16  # numbers in one run
_LOST = 20.0  # A run that is so much less likely than a filter's fit does not follow the record,
_LOST_PER_READING = 0.1  # with so much more for each reading.


class FirstAnswer(NamedTuple):
    """What a Gaussian method found. `gaussian` is None if it is no more than a guess at the `centre`.

    `is_acceptable` is a last test of an answer whose `gaussian` a batch of nodes has confirmed.
    """

    centre: np.ndarray
    gaussian: Mixture | None = None
    log_evidence: float = -math.inf
    is_acceptable: Callable[[Comparison], bool] = lambda batch: True


class Outcome(NamedTuple):
    """The `check` of a posterior, and its `cloud` unless the Gaussian answer is to be kept."""

    check: Check
    cloud: Cloud | None = None


@dataclass(frozen=True)
class Demands:
    """The user's options: the effective `nodes` that are wanted, and `max_runs`, which replaces the default budget."""

    nodes: int
    max_runs: int | None = None

    @property
    def most_work(self) -> float:
        return math.inf if self.max_runs else _MOST_WORK * max(self.nodes / 2000, 1)

    def budget(self, density: PosteriorDensity) -> Budget:
        default = max(self.nodes, 1000) * (_RUNS + _RUNS_PER_UNKNOWN * density.size)
        size_factor = max((density.runs_per_gradient - 1) / _FEW_UNKNOWNS, 1.0)
        return Budget(density, self.max_runs or default, self.most_work * size_factor)

    def usual_runs(self, budget: Budget) -> float:
        """Return how many runs take the time that a user may expect to wait."""
        return budget.runs_for(_USUAL_SHARE * self.most_work)

    def integrate(
        self, density: PosteriorDensity, maxima: list[Maximum], budget: Budget, *, with_particles: bool = True
    ) -> Integral:
        """Integrate with as many nodes as are wanted, or with fewer if they are costly."""
        affordable = int(np.clip(self.usual_runs(budget) / 2, math.ceil(self.nodes / 4), self.nodes))
        particle_budget = budget
        if not self.max_runs and density.work:  # The limit on the work then still holds.
            particle_budget = replace(budget, most_runs=_PARTICLE_FACTOR * budget.most_runs)
        return integrate(density, maxima, affordable, budget, particle_budget if with_particles else None)


class Inference:
    """Finds the posterior of one `density`, whose unknowns have these `names`."""

    def __init__(self, density: PosteriorDensity, demands: Demands, names: Sequence[str] = ()) -> None:
        self.density = density
        self._demands = demands
        self._names = names
        self._budget = demands.budget(density)
        self._first: FirstAnswer | None = None
        self._comparison: Comparison | None = None

    def run(self, first: FirstAnswer | None, guesses: np.ndarray | None = None) -> Outcome:
        """Search from the `first` answer, from ``(d, S)`` further `guesses`, and from the prior. Then integrate."""
        density = self.density
        guesses = np.zeros((density.size, 0)) if guesses is None else guesses
        self._first = first
        if first is not None and guesses.size:
            first = self._first = self._best_of(first, guesses)
        self._try_first_runs(first or FirstAnswer(np.zeros(density.size)))
        if first is None:
            density.likelihood.coarsen()
        elif not self._are_nodes_affordable():
            return Outcome(self._gaussian_check())
        else:
            maxima = self._maxima_near(first)
            if maxima is None:
                return Outcome(self._lost_check())
            guesses = np.hstack([centres_of(maxima).reshape(density.size, -1), guesses])
        budget = self._budget.share(_SEARCH_SHARE)
        usual_runs = self._demands.usual_runs(budget) / 3
        return self.around(maximise(density, guesses, budget, usual_runs=usual_runs, is_guided=first is not None))

    def short_search(self) -> Search | None:
        """Search without a first answer, or return None if the problem is too large or its runs too costly for that."""
        density = self.density
        likelihood = density.likelihood
        if density.size > _MOST_EASY_UNKNOWNS or self._budget.remaining < _EASY_RUNS or likelihood.size > _LONG_RECORD:
            return None
        centre = density.prior.means[density.prior.weights.argmax(), :, None]
        density(np.repeat(centre, likelihood.lanes, axis=1))
        budget = self._budget.up_to_work(_EASY_WORK)
        if budget.remaining < _SEARCH_STEPS * runs_per_step(density):
            return None
        usual_runs = budget.remaining / 2
        budget = budget.next_runs(budget.most_runs // 2)
        return maximise(density, centre, budget, usual_runs=usual_runs, is_guided=False)

    def around(self, search: Search) -> Outcome:
        """Integrate around the maxima of a search."""
        density = self.density
        if not search.maxima:
            return Outcome(check_of_runs(density, "a Gaussian approximation, as the model fails at every node"))
        maxima = sharpened(density, search.maxima, self._budget)
        modes = distinct_modes(density, maxima, self._budget)
        comparison = self._comparison
        if comparison is not None and comparison.is_close and not modes.any():
            assert self._first is not None
            if self._first.is_acceptable(comparison):
                check = check_of_runs(density, "a Gaussian posterior")
                return Outcome(replace(check, verified=True, error=comparison.error, tolerance=TOLERANCE, modes=1))

        integral = self._demands.integrate(density, maxima, self._budget)
        if integral.effective < FEWEST_NODES and comparison is not None and comparison.error < 1:
            return Outcome(self._gaussian_check(has_several_modes=bool(modes.any())))
        if not integral.nodes.weights.any():
            return Outcome(self._gaussian_check())
        cloud = Cloud.of(integral, maxima, modes)
        return Outcome(check_of_cloud(density, search, integral, cloud, self._names), cloud)

    def _best_of(self, first: FirstAnswer, guesses: np.ndarray) -> FirstAnswer:
        """Return the first answer, unless the search from the guesses ends far higher, and follows the record."""
        budget = self._budget.next_work(_DOUBTFUL_WORK)
        maxima = local_maxima(self.density, np.column_stack([first.centre, guesses]), budget, merges=False)
        if not maxima:
            return first
        best = highest(maxima)
        if best.log_density < maxima[0].log_density + NEGLIGIBLE or not self._follows(best.log_density):
            return first
        return FirstAnswer(best.centre, None, first.log_evidence)

    def _try_first_runs(self, first: FirstAnswer) -> None:
        """Make a few runs, which show what one costs. They test the Gaussian answer, if there is one."""
        density = self.density
        remaining = self._budget.remaining
        is_long = density.likelihood.size > _LONG_RECORD
        if first.gaussian is None:
            density(np.repeat(first.centre[:, None], min(density.likelihood.lanes, remaining), axis=1))
        elif remaining >= _SMALL_BATCH:
            count = _SMALL_BATCH if is_long else min(remaining, _BATCH)
            self._comparison = compare(density, first.gaussian, count, with_prior=not is_long and remaining > _BATCH)

    def _are_nodes_affordable(self) -> bool:
        is_unasked = self._comparison is not None and not self._demands.max_runs
        budget = self._budget.up_to_work(_UNASKED_WORK if is_unasked else self._budget.most_work / 2)
        return budget.remaining >= self._demands.nodes // 2 + _SEARCH_STEPS * runs_per_step(self.density)

    def _maxima_near(self, first: FirstAnswer) -> list[Maximum] | None:
        """Return maxima that fit as well as the first answer, or None if no run from the start comes near it."""
        centre = first.centre[:, None]
        longer = self._budget.next_work(2 * _DOUBTFUL_WORK)
        maxima = local_maxima(self.density, centre, self._budget.next_work(_DOUBTFUL_WORK))
        if self._follows(max((each.log_density for each in maxima), default=-math.inf)):
            return maxima
        maxima = maximise(self.density, centre[:, :0], longer.next_runs(longer.remaining // 4)).maxima
        return maxima if maxima and self._follows(maxima[0].log_density) else None

    def _follows(self, log_density: float) -> bool:
        assert self._first is not None
        return follows(log_density, self._first.log_evidence, self.density.size, self.density.likelihood.readings)

    def _lost_check(self) -> Check:
        form = "a Gaussian approximation, as no run from the start can follow the record, as in chaos"
        return check_of_runs(self.density, form)

    def _gaussian_check(self, has_several_modes: bool = False) -> Check:
        """Return the check of a Gaussian answer that nodes cannot replace within the budget."""
        density = self.density
        comparison = self._comparison
        if comparison is None:
            form = "a Gaussian approximation, as a check would take more than the budget of runs"
            return check_of_runs(density, form)
        if not self._follows(comparison.highest):
            return self._lost_check()
        check = check_of_runs(density, "a Gaussian approximation, compared near its maximum only")
        check = replace(check, error=comparison.error)
        if has_several_modes:
            fault = "has several modes"
        elif comparison.error > VISIBLE_ERROR:
            fault = f"is not Gaussian, and an interval may be off by {comparison.error:.1f} stds or more"
        else:
            return check
        remedy = f"{LARGER_BUDGET}, such as {max(4 * density.runs, 20_000)}, to have it corrected."
        return replace(check, doubt=f"By {density.runs:,} runs of the model, the posterior {fault}. {remedy}")


def sharpened(density: PosteriorDensity, maxima: list[Maximum], budget: Budget) -> list[Maximum]:
    """Return the same maxima, once the runs are as exact as the noise at the first of them needs."""
    while density.likelihood.sharpen(density.fit(maxima[0].centre[:, None]).stds[:, 0]):
        maxima = heaviest(local_maxima(density, centres_of(maxima), budget)) or maxima
    return maxima


def follows(log_density: float, log_evidence: float, unknowns: int, readings: int) -> bool:
    """Return whether a run fits about as well as a filter that found this evidence."""
    return log_density >= log_evidence - (_LOST + 2 * unknowns + _LOST_PER_READING * readings)
