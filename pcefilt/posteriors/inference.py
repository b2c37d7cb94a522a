"""Finds a posterior: search for its maxima, integrate around them, and check. Start reading here.

The answer of a Gaussian method, if there is one, serves as the first guess. It is kept if one batch of runs confirms
it, or if the budget allows nothing better. Work is counted in units of about a nanosecond, so 1e9 is about a second.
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
"""With more unknowns than this, importance weights degenerate even for a posterior that is nearly Gaussian."""

VISIBLE_ERROR = 0.3
"""A Gaussian answer gets a warning if a quantile is off by more than this, in stds."""

# These set the default budget.
_RUNS = 15  # It has so many runs for each effective node that is wanted.
_RUNS_PER_UNKNOWN = 8  # Each unknown adds so many to that number.
_PARTICLE_FACTOR = 5  # Once particles are needed, it has so many times as many runs.
_MOST_WORK = 6e10  # Its work is limited to about a minute.
_UNKNOWNS_PER_MINUTE = 10  # With more unknowns than this, that limit grows in proportion.
_SEARCH_SHARE = 0.4  # The search for maxima may take this share of the budget.
_USUAL_SHARE = 0.1  # A usual call takes this share of the work. Beyond it, fewer starts and nodes will do.

# These limit what is spent on improving a Gaussian answer.
_UNASKED_WORK = 5e9  # Without `max_runs`, nodes are tried only if the fewest that are of use take less than this.
_DOUBTFUL_WORK = 1e9  # A search may take this while it is unknown whether any run can follow the record.
_SEARCH_STEPS = 150  # A search is only begun if the budget allows so many steps.
_BATCH = 256  # So many nodes test a Gaussian answer.
_SMALL_BATCH = 64  # So many test it on a long record, and with fewer there is no test.
_LONG_RECORD = 2**16  # A record is long if one run holds more numbers than this.

# A short search does without a Gaussian answer, whose smoother is slow to compile. It is for small problems only.
_SHORT_SEARCH_WORK = 2e9
_SHORT_SEARCH_RUNS = 20_000  # The budget must have at least so many runs, so that enough are left if it fails.
_SHORT_SEARCH_UNKNOWNS = 12

# A run has lost the record if its log-density is this far below the evidence that a filter found.
_LOST = 20.0
_LOST_PER_READING = 0.1  # The margin grows by this for each reading, as the filter's evidence is only approximate.


class FirstAnswer(NamedTuple):
    """What a Gaussian method has found, in the coordinates of the density.

    Attributes
    ----------
    centre : (d,) array
    gaussian : Mixture or None
        Its posterior, or None if the `centre` is no more than a guess.
    log_evidence : float
        Its evidence, which good runs of the model should come near. It is -inf if it is unknown.
    is_acceptable : callable
        A last test before the `gaussian` is returned as the answer. It gets the batch of nodes that has confirmed it.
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
        """The limit on the work for a problem with few unknowns. There is none if the user has set `max_runs`."""
        return math.inf if self.max_runs else _MOST_WORK * max(self.nodes / 2000, 1)

    def most_work_for(self, density: PosteriorDensity) -> float:
        """Return the limit on the work for this density, which grows with its unknowns."""
        return self.most_work * max((density.runs_per_gradient - 1) / _UNKNOWNS_PER_MINUTE, 1.0)

    def budget(self, density: PosteriorDensity) -> Budget:
        """Return the whole budget for the posterior of this density."""
        default = max(self.nodes, 1000) * (_RUNS + _RUNS_PER_UNKNOWN * density.size)
        return Budget(density, self.max_runs or default, self.most_work_for(density))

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
        """Search from the `first` answer, from ``(d, S)`` further `guesses` and from the prior, and then integrate."""
        density = self.density
        if guesses is None:
            guesses = np.zeros((density.size, 0))
        if first is not None and guesses.size:
            first = self._best_of(first, guesses)
        self._first = first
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
        if density.size > _SHORT_SEARCH_UNKNOWNS or likelihood.size > _LONG_RECORD:
            return None
        if self._budget.remaining < _SHORT_SEARCH_RUNS:
            return None
        centre = density.prior.centre
        density(np.repeat(centre, likelihood.lanes, axis=1))  # These runs show what one costs.
        budget = self._budget.up_to_work(_SHORT_SEARCH_WORK)
        if budget.remaining < _SEARCH_STEPS * runs_per_step(density):
            return None
        usual_runs = budget.remaining / 2
        budget = budget.next_runs(budget.most_runs // 2)
        return maximise(density, centre, budget, usual_runs=usual_runs, is_guided=False)

    def around(self, search: Search) -> Outcome:
        """Integrate around the maxima of a search, unless the Gaussian answer is confirmed or is the better one."""
        density = self.density
        if not search.maxima:
            return Outcome(check_of_runs(density, "a Gaussian approximation, as the model fails at every node"))
        maxima = sharpened(density, search.maxima, self._budget)
        modes = distinct_modes(density, maxima, self._budget)
        has_several_modes = bool(modes.any())
        comparison = self._comparison
        if comparison is not None and comparison.is_close and not has_several_modes:
            assert self._first is not None
            if self._first.is_acceptable(comparison):
                check = check_of_runs(density, "a Gaussian posterior")
                return Outcome(replace(check, verified=True, error=comparison.error, tolerance=TOLERANCE, modes=1))

        integral = self._demands.integrate(density, maxima, self._budget)
        is_gaussian_fair = comparison is not None and comparison.error < 1
        if integral.effective < FEWEST_NODES and is_gaussian_fair:
            return Outcome(self._gaussian_check(has_several_modes))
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
        is_far_higher = all(best.log_density >= each.log_density + NEGLIGIBLE for each in maxima if each.start == 0)
        if not is_far_higher or not self._follows(first, best.log_density):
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
        """Return whether the budget allows the shortest search and half of the wanted nodes."""
        is_unasked = self._comparison is not None and not self._demands.max_runs
        budget = self._budget.up_to_work(_UNASKED_WORK if is_unasked else self._budget.most_work / 2)
        return budget.remaining >= self._demands.nodes // 2 + _SEARCH_STEPS * runs_per_step(self.density)

    def _maxima_near(self, first: FirstAnswer) -> list[Maximum] | None:
        """Return maxima that fit as well as the first answer, or None if no run of the model comes near its fit."""
        centre = first.centre[:, None]
        for_both = self._budget.next_work(2 * _DOUBTFUL_WORK)
        maxima = local_maxima(self.density, centre, self._budget.next_work(_DOUBTFUL_WORK))
        if self._follows(first, max((each.log_density for each in maxima), default=-math.inf)):
            return maxima
        no_guesses = centre[:, :0]
        maxima = maximise(self.density, no_guesses, for_both.next_runs(for_both.remaining // 4)).maxima
        return maxima if maxima and self._follows(first, maxima[0].log_density) else None

    def _follows(self, first: FirstAnswer, log_density: float) -> bool:
        """Return whether a run with this log-density follows the record as well as the first answer does."""
        return follows(log_density, first.log_evidence, self.density.size, self.density.likelihood.readings)

    def _lost_check(self) -> Check:
        form = "a Gaussian approximation, as no single run of the model can follow the record (as happens in chaos)"
        return check_of_runs(self.density, form)

    def _gaussian_check(self, has_several_modes: bool = False) -> Check:
        """Return the check of a Gaussian answer that nodes cannot replace within the budget."""
        density = self.density
        comparison = self._comparison
        if comparison is None:
            form = "a Gaussian approximation, as a check would take more than the budget of runs"
            return check_of_runs(density, form)
        assert self._first is not None
        if not self._follows(self._first, comparison.highest):
            return self._lost_check()
        check = check_of_runs(
            density, "a Gaussian approximation, which was compared with the model only near its maximum"
        )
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
    """Tighten the tolerance of the runs to suit the noise at the first maximum, and return the maxima found again."""
    while density.likelihood.sharpen(density.fit(maxima[0].centre[:, None]).stds[:, 0]):
        maxima = heaviest(local_maxima(density, centres_of(maxima), budget)) or maxima
    return maxima


def follows(log_density: float, log_evidence: float, unknowns: int, readings: int) -> bool:
    """Return whether a run with this `log_density` fits about as well as a filter that found this `log_evidence`.

    A filter is corrected at every reading. In a chaotic model it follows a record that no single run can.
    """
    return log_density >= log_evidence - (_LOST + 2 * unknowns + _LOST_PER_READING * readings)
