"""Decides what a posterior needs: to confirm a Gaussian answer, to replace it by weighted nodes, or to leave it be."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.representations.nodes import weighted_quantiles
from pcefilt.numerics.check import Check
from pcefilt.numerics.mixture import Mixture, log_sum
from pcefilt.posteriors.comparison import Comparison, compare
from pcefilt.posteriors.quadrature import MOST_KEPT, WeightedNodes, effective_count, interval_error, thin
from pcefilt.posteriors.search import Peak, as_mixture, climb, distinct_modes, search, sharpened
from pcefilt.posteriors.target import Target

MOST_UNKNOWNS = 60
"""Beyond this, weights degenerate even for a posterior that is nearly Gaussian."""

_RUNS, _RUNS_PER_UNKNOWN = 15, 8  # the default budget, for each effective node that is wanted
_SPARE = 4  # times as many, for scouts
_MOST_WORK = 6e10  # about a minute
_USUAL_SHARE = 0.1  # of that, beyond which the answer makes do with fewer starts and as few as a quarter of the nodes
_UNASKED_WORK = 5e9  # the least that nodes would take must be below this, if there is a Gaussian answer at hand
_DOUBTFUL_WORK = 1e9  # for a record that the runs may never follow
_EASY_WORK, _EASY_RUNS, _MOST_EASY_UNKNOWNS = 2e9, 20_000, 12  # of a search that needs no smoother to begin with
_SEARCH_RUNS = 150  # that the least search takes, times the runs of one step
_BATCH, _SMALL_BATCH, _LONG_RECORD = 256, 64, 2**16
_LOST, _LOST_SHARE = 20.0, 0.1  # of log-likelihood, and of that per reading
_VISIBLE_ERROR = 0.3  # in stds, of a quantile
_FEWEST_NODES, _FAILING, _SMALLEST_MODE = 100, 0.01, 1e-3
_UNEXPLORED = 0.15
_REMEDY = "Pass a larger max_runs to pf.FullBayes"


class FirstAnswer(NamedTuple):
    """What a Gaussian method found. `gaussian` is None if it is no more than a guess at the `centre`.

    `stands` is a last test of an answer whose `gaussian` a batch of nodes has confirmed.
    """

    centre: np.ndarray
    gaussian: Mixture | None = None
    log_evidence: float = -math.inf
    stands: Callable[[Comparison], bool] = lambda batch: True


class Cloud(NamedTuple):
    """A posterior as ``(d, Q)`` points with weights, the mode of each, and the heaviest peak."""

    points: np.ndarray
    weights: np.ndarray
    modes: np.ndarray
    peak: np.ndarray
    log_evidence: float


class Examination:
    """Of one `target`. `run` returns the check, and the cloud unless the Gaussian answer is to stand."""

    def __init__(
        self, target: Target, first: FirstAnswer | None, wanted: int, max_runs: int | None, names: Sequence[str] = ()
    ) -> None:
        self.target, self.first, self.wanted, self._names = target, first, wanted, names
        self.comparison: Comparison | None = None
        target.most_runs = max_runs or max(wanted, 1000) * (_RUNS + _RUNS_PER_UNKNOWN * target.size)
        self._most_work = math.inf if max_runs else _MOST_WORK * max(wanted / 2000, 1)

    def run(self) -> tuple[Check, Cloud | None]:
        target, first = self.target, self.first
        if not self._is_affordable(first or FirstAnswer(np.zeros(target.size))) and first is not None:
            return self._glance(), None
        guesses = np.zeros((target.size, 0)) if first is None else self._climb_from(first)
        if guesses is None:
            return self._lost(), None
        target.most_work = self._most_work
        if first is None:
            target.likelihood.coarsen()
        return self._from_peaks(*search(target, guesses, target.room // 2, self._usual_runs / 3, first is not None))

    def run_if_easy(self, is_good: Callable[[np.ndarray], bool]) -> tuple[Check, Cloud | None] | None:
        """Without a first answer. None unless runs are cheap, and a short search ends at values that are good."""
        target, centre = self.target, self.target.prior.means[self.target.prior.weights.argmax(), :, None]
        if target.size > _MOST_EASY_UNKNOWNS or target.room < _EASY_RUNS or target.likelihood.size > _LONG_RECORD:
            return None
        target.log_density(np.repeat(centre, target.likelihood.lanes, axis=1))
        target.most_work = _EASY_WORK
        if target.room < _EASY_RUNS:
            return None
        peaks, is_sure = search(target, centre, min(target.room, target.most_runs // 2), is_guided=False)
        best = max(peaks, key=lambda peak: peak.log_density, default=None)
        if not (best and is_sure and is_good(target.unknowns.values(best.centre[:, None]))):
            return None
        target.most_work = self._most_work
        return self._from_peaks(peaks, is_sure)

    def _from_peaks(self, peaks: list[Peak], is_sure: bool) -> tuple[Check, Cloud | None]:
        target, first = self.target, self.first
        if not peaks:
            return self._check(form="a Gaussian approximation, as the model fails at every node"), None
        peaks = sharpened(target, peaks)
        owners = distinct_modes(target, peaks)
        if (
            first
            and self.comparison
            and self.comparison.is_close
            and not owners.any()
            and first.stands(self.comparison)
        ):
            return self._check(verified=True, error=self.comparison.error, modes=1, form="a Gaussian posterior"), None
        nodes = WeightedNodes(target, peaks)
        self._refine(nodes)
        if effective_count(nodes.weights) < _FEWEST_NODES and self.comparison and self.comparison.error < 1:
            return self._glance(several=bool(owners.any())), None
        if not nodes.weights.any():
            return self._glance(), None
        cloud = cloud_of(nodes, peaks, owners, MOST_KEPT * self.wanted)
        return self._check_of(nodes, cloud, is_sure), cloud

    @property
    def _usual_runs(self) -> float:
        work = self.target.likelihood.work
        return _USUAL_SHARE * self._most_work * self.target.runs / work if work else math.inf

    def _refine(self, nodes: WeightedNodes) -> None:
        is_bounded_by_work = self._most_work < math.inf and self.target.likelihood.work > 0
        affordable = int(np.clip(self._usual_runs / 2, math.ceil(self.wanted / 4), self.wanted))
        nodes.refine(affordable, _SPARE * self.target.most_runs * is_bounded_by_work)

    def _is_affordable(self, first: FirstAnswer) -> bool:
        """The first runs show what one costs."""
        target = self.target
        if first.gaussian is None:
            target.log_density(np.repeat(first.centre[:, None], min(target.likelihood.lanes, target.room), axis=1))
        elif target.room >= _SMALL_BATCH:
            wary = target.likelihood.size > _LONG_RECORD or target.room <= _BATCH
            count = _SMALL_BATCH if target.likelihood.size > _LONG_RECORD else min(target.room, _BATCH)
            self.comparison = compare(target, first.gaussian, count, with_prior=not wary)
        target.most_work = _UNASKED_WORK if self.comparison and self._most_work < math.inf else self._most_work / 2
        return target.room >= self.wanted // 2 + _SEARCH_RUNS * (target.size + 4)

    def _climb_from(self, first: FirstAnswer) -> np.ndarray | None:
        """Guesses for the search; None if no run from the start comes near the fit that the filter has."""
        target, centre = self.target, first.centre[:, None]
        target.most_work = target.likelihood.work + _DOUBTFUL_WORK
        peaks = climb(target, centre)
        if not self._follows(max((peak.log_density for peak in peaks), default=-math.inf)):
            target.most_work += _DOUBTFUL_WORK
            peaks = search(target, centre[:, :0], target.room // 4)[0]
            if not peaks or not self._follows(peaks[0].log_density):
                return None
        return np.transpose([peak.centre for peak in peaks]).reshape(target.size, -1)

    def _follows(self, log_density: float) -> bool:
        assert self.first is not None
        return follows(log_density, self.first.log_evidence, self.target.size, self.target.likelihood.readings)

    def _check(self, **found: object) -> Check:
        check = Check(
            model_runs=self.target.runs, failed_runs=self.target.failed, method="adaptive importance sampling"
        )
        return replace(check, **found)  # type: ignore[arg-type]

    def _lost(self) -> Check:
        return self._check(form="a Gaussian approximation, as no run from the start can follow the record, as in chaos")

    def _glance(self, several: bool = False) -> Check:
        """The check of a Gaussian answer that nodes cannot replace within the budget."""
        comparison = self.comparison
        if comparison is None:
            return self._check(form="a Gaussian approximation, as a check would take more than the budget of runs")
        if not self._follows(comparison.highest):
            return self._lost()
        check = self._check(error=comparison.error, form="a Gaussian approximation, compared near its peak only")
        if comparison.error <= _VISIBLE_ERROR and not several:
            return check
        fault = (
            "has several modes"
            if several
            else f"is not Gaussian, and an interval may be off by {comparison.error:.1f} stds or more"
        )
        remedy = f"{_REMEDY}, such as {max(4 * self.target.runs, 20_000)}, to have it corrected."
        return replace(check, doubt=f"By {self.target.runs:,} runs of the model, the posterior {fault}. {remedy}")

    def _check_of(self, nodes: WeightedNodes, cloud: Cloud, is_sure: bool) -> Check:
        worth, doubts = effective_count(cloud.weights), []
        modes = int(np.count_nonzero(np.bincount(cloud.modes, cloud.weights) >= _SMALLEST_MODE))
        if not nodes.is_worth(self.wanted / 4):
            doubts.append(
                f"The nodes of the posterior have not settled: {self.target.runs:,} runs are worth {worth:,.0f} equal "
                f"nodes, and the heaviest holds {cloud.weights.max():.1%}, so the intervals may be wrong. {_REMEDY}, "
                "or narrow the priors."
            )
        elif not is_sure:
            doubts.append(
                f"The search for modes had to stop before it met its best one again, so a better may be unseen. "
                f"{_REMEDY}, or narrow the priors."
            )
        if (share := cloud.weights @ self.target.unknowns.is_unexplored(cloud.points)) > _UNEXPLORED:
            doubts.append(
                f"{share:.0%} of the posterior lies in the far tail of the earlier one that is its prior, which few "
                "nodes describe. Fit all the data together."
            )
        if (share := nodes.failed_share) > _FAILING:
            failed = self.target.unknowns.values(nodes.likeliest_failure[:, None])[:, 0]
            example = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self._names, failed, strict=False))
            doubts.append(
                f"The model fails at about {share:.0%} of the values that the data allow, "
                f"{example and f'such as {example}, '}and the posterior leaves those out. "
                "Keep the prior away from them, or mend the model there."
            )
        return self._check(
            verified=not doubts,
            error=max(interval_error(cloud.points, cloud.weights), worth**-0.5),
            effective_nodes=worth,
            modes=modes,
            form=f"a posterior with {modes} mode{'s' * (modes > 1)} on {worth:,.0f} effective nodes",
            doubt=" ".join(doubts) or None,
        )


def follows(log_density: float, log_evidence: float, unknowns: int, readings: int) -> bool:
    """Whether a run fits about as well as a filter that found this evidence."""
    return log_density >= log_evidence - (_LOST + 2 * unknowns + _LOST_SHARE * readings)


def cloud_of(nodes: WeightedNodes, peaks: list[Peak], owners: np.ndarray, most: int) -> Cloud:
    nodes.balance()
    kept, weights = thin(np.where(nodes.weights > 1e-9, nodes.weights, 0.0), most)
    points, weights = nodes.points[:, kept], weights / weights.sum()
    parts = replace(as_mixture(peaks), freedom=4.0).log_parts(points)
    modes = np.argmax([log_sum(parts[owners == owner]) for owner in np.unique(owners)], axis=0)
    ranks = np.argsort(np.argsort(-np.bincount(modes, weights), kind="stable"))
    best = max(peaks, key=lambda peak: peak.log_density)
    return Cloud(points, weights, ranks[modes], best.centre, nodes.log_evidence)


def mode_table(cloud: Cloud, values: np.ndarray) -> np.ndarray:
    """A row for each mode that counts: its probability, then the medians of the ``(variables, Q)`` `values`."""
    masses = np.bincount(cloud.modes, cloud.weights)
    members = (cloud.modes == mode for mode in np.flatnonzero(masses >= _SMALLEST_MODE))
    medians = [weighted_quantiles(values[:, own], cloud.weights[own], np.array([0.5]))[0] for own in members]
    return np.column_stack([masses[: len(medians)] / masses[: len(medians)].sum(), medians])
