"""Estimates the errors of means and standard deviations, by runs of the model that no fit has used."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pcefilt.algebra.checking.power_sums import MomentEstimate, PowerSums
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.polynomials.quadrature import power_of_two
from pcefilt.algebra.representations.distribution import WeightedNodes
from pcefilt.algebra.representations.nodes import REPLICATES, Moments, Nodes, check_nodes
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.cells import Cells
from pcefilt.runtime.errors import check_count, check_positive

DEFAULT_TOLERANCE = 0.01
"""By default, a mean or a standard deviation may be off by this many standard deviations."""

NEGLIGIBLE_FAILURE = 1e-5
"""The probability up to which failed runs are counted, but cast no doubt."""

MOST_VALUES = 2**24
"""How many numbers a table of runs may hold."""

_MOST_NODES = 2**20
_LARGEST_BATCH = 4096
_MOST_PAIRED = 2**14
"""A series is compared with the model at no more than this many nodes."""

_FIRST_NODES = 64
"""A check begins with up to this many nodes."""

_NODES_FOR_TAILS = 256
"""This many nodes reach far into the tails of every germ."""

_LARGEST_ERROR = 1e6
"""This replaces an error that is infinite or undefined."""


class Runs(Protocol):
    """A model as a function of the germs, with a budget."""

    def __call__(self, nodes: Nodes, /) -> np.ndarray:
        """Return the ``(outputs, count)`` values, which are NaN where a run failed."""

    @property
    def remaining(self) -> int:
        """How many more runs the budget allows."""

    def resolution(self, moments: Moments) -> np.ndarray:
        """Return the error of each output of a run, below which no difference counts."""


class Approximation(NamedTuple):
    """The ``(rows, variables)`` moments that a `method` has found, and the series behind them if there is one."""

    method: str
    moments: Moments
    series: Series | None = None

    @classmethod
    def of(cls, method: str, series: Series) -> Approximation:
        return cls(method, series.moments(), series)


class Errors(NamedTuple):
    """The `measured` error of each output's mean or std, and the uncertainty of that measurement, both in stds."""

    measured: np.ndarray
    uncertainties: np.ndarray

    @property
    def estimates(self) -> np.ndarray:
        """The best estimate of each error.

        The largest of many measured errors is inflated by chance, so half of the uncertainty is taken off. No estimate
        is below the uncertainty, since a smaller error could not have been seen.
        """
        return np.maximum(self.measured - self.uncertainties / 2, self.uncertainties)

    @property
    def largest(self) -> float:
        """The largest of the `estimates`."""
        return float(self.estimates.max(initial=0.0))

    def are_surely_within(self, tolerance: float) -> bool:
        """Tell whether every error is within `tolerance` even with its whole uncertainty added."""
        return bool(np.all(self.measured + self.uncertainties <= tolerance))

    def beyond_chance(self, uncertainties: float) -> np.ndarray:
        """Return what is left of each error after so many times its uncertainty."""
        return np.maximum(self.measured - uncertainties * self.uncertainties, 0.0)


@np.errstate(all="ignore")
def errors_from(excess: MomentEstimate, stds: np.ndarray, resolution: np.ndarray, seen_stds: np.ndarray) -> Errors:
    """Return the errors of moments with these `stds`, if the model's mean and variance exceed them by `excess`.

    A std far beyond that seen at the nodes comes from where nothing was checked, so it does not excuse an error.
    """
    true_stds = np.sqrt(np.maximum(stds**2 + excess.values[1], 0.0))
    of_means, of_variances = excess.uncertainty
    measured = np.maximum(np.abs(excess.values[0]), np.abs(true_stds - stds))
    uncertainties = np.maximum(of_means, np.sqrt(true_stds**2 + of_variances) - true_stds)
    scale = np.clip(true_stds, seen_stds / 2, 2 * seen_stds) + 1e-300
    relative = np.maximum(np.array([measured, uncertainties]) - resolution, 0.0) / scale
    return Errors(*np.where(relative < _LARGEST_ERROR, relative, _LARGEST_ERROR))


@dataclass
class ErrorEstimator:
    """Runs a model at ever more `check_nodes`. It sums over all of them, and keeps as many values as it can.

    Attributes
    ----------
    shape : tuple of int
        The rows and the variables of a run. Its outputs are these, row by row.
    count : int
        The number of nodes so far.
    """

    runs: Runs
    families: tuple[Family, ...]
    shape: tuple[int, int]
    count: int = 0
    _weight: float = 0.0
    _squared_weight: float = 0.0
    _sums: PowerSums | None = None
    _kept: list[tuple[Nodes, np.ndarray]] = field(default_factory=list)

    @property
    def outputs(self) -> int:
        """The number of values that one run gives."""
        return self.shape[0] * self.shape[1]

    def extend(self, count: int | None = None) -> bool:
        """Go on to `count` nodes, by default twice as many, or as far as the budget allows. Return whether it did."""
        before = self.count
        target = min(count or 2 * self.count, _MOST_NODES)
        largest_batch = max(REPLICATES, power_of_two(min(_LARGEST_BATCH, MOST_VALUES // 4 // self.outputs)))
        # A Sobol sequence is balanced at the powers of two, so the count only ever doubles.
        while self.count < target and self.runs.remaining >= max(self.count, REPLICATES):
            goal = 2 * self.count or min(power_of_two(self.runs.remaining), target)
            while self.count < goal:
                nodes = check_nodes(self.families, self.count, min(goal - self.count, largest_batch))
                self._add(nodes, keep=goal * self.outputs <= MOST_VALUES or not self._kept)
        return self.count > before

    def _add(self, nodes: Nodes, keep: bool) -> None:
        values = self.runs(nodes)
        self._sums = PowerSums.of(values, nodes, self._sums)
        if keep:
            self._kept.append((nodes, values))
        self.count += len(nodes.weights)
        self._weight += nodes.weights.sum()
        self._squared_weight += nodes.weights @ nodes.weights

    def begin(self) -> bool:
        """Make the first few runs, and leave most of a small budget for fits. Return whether it allowed any."""
        return self.extend(int(np.clip(power_of_two(self.runs.remaining // 8), REPLICATES, _FIRST_NODES)))

    def reach_tails(self) -> None:
        """Make as many runs as reach far out in every germ, if they are a small part of the budget."""
        count = min(_NODES_FOR_TAILS, power_of_two(_FIRST_NODES * len(self.families)))
        if self.runs.remaining >= 8 * count:
            self.extend(count)

    @property
    def _estimate(self) -> MomentEstimate:
        assert self._sums is not None
        return self._sums.estimate

    @property
    def node_approximation(self) -> Approximation:
        """The moments over the nodes themselves."""
        return Approximation("quasi-random nodes", Moments(*np.reshape(self._estimate.moments, (2, *self.shape))))

    @property
    def effective_nodes(self) -> float:
        """Kish's effective sample size of the nodes so far."""
        return float(self._weight**2 / self._squared_weight)

    @property
    def failure_probabilities(self) -> np.ndarray:
        """The probability that a run has failed, for each output."""
        assert self._sums is not None
        shares = self._sums.weights / self._weight
        return np.where(shares < 1 - 1e-12, 1 - shares, 0.0)

    def table(self, most: int = _MOST_NODES) -> WeightedNodes:
        """Return the values at the first nodes. Their number is a power of two, at which they are balanced."""
        nodes, values = self._first(power_of_two(most))
        return WeightedNodes.at(Cells(self.families, nodes.points, nodes.weights), values.reshape(*self.shape, -1))

    def _first(self, most: int) -> tuple[Nodes, np.ndarray]:
        """Return the first kept nodes and their values: whole batches up to `most` nodes, and at least one batch."""
        counts = np.cumsum([values.shape[1] for _, values in self._kept])
        nodes, values = zip(*self._kept[: max(1, int(np.count_nonzero(counts <= most)))], strict=True)
        if len(nodes) == 1:
            return nodes[0], values[0]
        return Nodes(*map(np.hstack, zip(*nodes, strict=True))), np.hstack(values)

    @np.errstate(all="ignore")
    def errors_of(self, approximation: Approximation) -> Errors:
        """Return the errors by the nodes so far. A series serves as a control variate, so a good one needs few."""
        means, stds = map(np.ravel, approximation.moments)
        seen = self._estimate.moments
        resolution = self.runs.resolution(seen)
        excess = self._estimate._replace(values=self._estimate.values - [means, stds**2])
        plain = errors_from(excess, stds, resolution, seen.stds)
        if approximation.series is None:
            return plain
        nodes, values = self._first(_MOST_PAIRED)
        of_model = self._estimate if len(nodes.weights) == self.count else PowerSums.of(values, nodes).estimate
        fitted = approximation.series.values(nodes.points).reshape(values.shape)
        of_series = PowerSums.of(np.where(np.isnan(values), np.nan, fitted), nodes).estimate
        paired = errors_from(of_model.minus(of_series), stds, resolution, seen.stds)
        return Errors(*np.where(paired.uncertainties <= plain.uncertainties, paired, plain))

    def resolve(self, approximation: Approximation, tolerance: float) -> Errors:
        """Add nodes until it is clear for each output whether it is within the tolerance, or the budget is spent."""
        while True:
            errors = self.errors_of(approximation)
            measured, uncertainties = errors
            is_clear = (measured + uncertainties <= tolerance) | (uncertainties <= np.maximum(measured, tolerance) / 4)
            has_failed = errors.beyond_chance(2).max() > tolerance and self.count >= _LARGEST_BATCH
            if is_clear.all() or has_failed or self.cannot_converge(errors, tolerance):
                return errors
            if self.count >= 8 * _MOST_PAIRED or not self.extend():
                return errors

    def converge(self, tolerance: float, fewest: int) -> Errors:
        """Add nodes until their own moments are within the tolerance, the budget is spent, or more would not help."""
        self.extend(fewest)
        while True:
            errors = self.errors_of(self.node_approximation)
            if errors.largest <= tolerance or self.cannot_converge(errors, tolerance) or not self.extend():
                return errors

    def is_dominated_by_tail(self, tolerance: float) -> np.ndarray:
        """Return for each output whether the nodes at the edge hold too much of its variance."""
        return self._estimate.influences[1, :, -1] > 2 * tolerance * self._estimate.values[1]

    def cannot_converge(self, errors: Errors, tolerance: float) -> bool:
        """Return whether more nodes would not help, as the far tail or runs that nearly fail dominate a moment."""
        nearly_fails = (self.failure_probabilities > 0) & (errors.estimates > 4 * tolerance)
        has_cause = self.is_dominated_by_tail(tolerance) | nearly_fails
        return self.count >= _MOST_PAIRED and bool(np.any(has_cause & (errors.estimates > tolerance)))


def check_accuracy(tolerance: float, max_runs: int | None) -> None:
    """Check the two options by which a user sets the accuracy and the budget."""
    check_positive("tolerance", tolerance)
    if max_runs is not None:
        check_count("max_runs", max_runs)
