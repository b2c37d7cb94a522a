"""Judges means and stds by runs of the model that no fit has used."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pcefilt.algebra.checking.nodes import REPLICATES, Moments, Nodes, PowerSums, check_nodes
from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.runtime.errors import check_count, check_positive

DEFAULT_TOLERANCE = 0.01
NEGLIGIBLE_FAILURE = 1e-5
"""The probability up to which failed runs are counted, but cast no doubt."""

MOST_VALUES = 2**24
"""How many numbers a table of runs may hold."""

_MOST_NODES = 2**20
_LARGEST_BATCH = 4096
_MOST_COMPARED = 2**14  # nodes at which a series is set against the model


class Runs(Protocol):
    """A model as a function of the germs, with a budget."""

    def __call__(self, nodes: Nodes, /) -> np.ndarray:
        """The ``(outputs, count)`` values; NaN where a run failed."""

    @property
    def room(self) -> int:
        """How many more runs the budget allows."""

    def resolution(self, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """The error of each output of a run, below which no difference counts."""


class Answer(NamedTuple):
    """The moments claimed for each output, and the ``(outputs, terms)`` series behind them if there is one."""

    means: np.ndarray
    stds: np.ndarray
    basis: Basis | None = None
    coefficients: np.ndarray | None = None
    values_at: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of_series(cls, basis: Basis, coefficients: np.ndarray) -> Answer:
        stds = np.linalg.norm(coefficients[:, 1:], axis=1)
        return cls(coefficients[:, 0], stds, basis, coefficients, lambda points: basis.sum_series(coefficients, points))


class Verdict(NamedTuple):
    """For each output, the error of its mean or its std, and how uncertain that is. Both are in standard deviations."""

    misses: np.ndarray
    uncertainties: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The misses, less what chance adds to the largest of many, and never less than could have been seen."""
        return np.maximum(self.misses - self.uncertainties / 2, self.uncertainties)

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0.0))

    def surely_within(self, tolerance: float) -> bool:
        return bool(np.all(self.misses + self.uncertainties <= tolerance))


@np.errstate(all="ignore")
def verdict_on(gap: Moments, stds: np.ndarray, resolution: np.ndarray, seen: np.ndarray) -> Verdict:
    """The verdict on moments with these `stds`, if the model's exceed them by `gap`.

    A std far beyond that `seen` at the nodes comes from where nothing was checked, so it does not excuse an error.
    """
    true = np.sqrt(np.maximum(stds**2 + gap.values[1], 0.0))
    spread = gap.uncertainty
    scale = np.clip(true, seen / 2, 2 * seen) + 1e-300
    misses = np.maximum(np.abs(gap.values[0]), np.abs(true - stds))
    uncertainties = np.maximum(spread[0], np.sqrt(true**2 + spread[1]) - true)
    relative = (np.maximum(each - resolution, 0.0) / scale for each in (misses, uncertainties))
    return Verdict(*(np.where(each < 1e6, each, 1e6) for each in relative))


@dataclass
class Referee:
    """Runs a model at ever more `check_nodes`. It sums over all of them, and keeps as many values as it can."""

    runs: Runs
    families: tuple[Family, ...]
    outputs: int
    count: int = 0
    _weight: float = 0.0
    _squared_weight: float = 0.0
    _sums: PowerSums | None = None
    _kept: list[tuple[Nodes, np.ndarray]] = field(default_factory=list)

    def extend(self, count: int | None = None) -> bool:
        """Go on to `count` nodes, by default twice as many, or as far as the budget allows. Whether any was added."""
        before, target = self.count, min(count or 2 * self.count, _MOST_NODES)
        largest = max(REPLICATES, _power_of_two(min(_LARGEST_BATCH, MOST_VALUES // 4 // self.outputs)))
        while self.count < target and self.runs.room >= max(self.count, REPLICATES):
            goal = 2 * self.count or min(_power_of_two(self.runs.room), target)
            while self.count < goal:
                nodes = check_nodes(self.families, self.count, min(goal - self.count, largest))
                values = self.runs(nodes)
                self._sums = PowerSums.of(values, nodes, self._sums)
                if goal * self.outputs <= MOST_VALUES or not self._kept:
                    self._kept.append((nodes, values))
                self.count, self._weight = self.count + values.shape[1], self._weight + nodes.weights.sum()
                self._squared_weight += nodes.weights @ nodes.weights
        return self.count > before

    def begin(self) -> bool:
        """Make the first few runs, leaving most of a small budget for fits. Whether there was room for any."""
        return self.extend(int(np.clip(_power_of_two(self.runs.room // 8), REPLICATES, 64)))

    def reach_tails(self) -> None:
        """Make as many as reach far out in every germ, if they are cheap."""
        if self.runs.room >= 8 * (count := min(256, _power_of_two(64 * len(self.families)))):
            self.extend(count)

    @property
    def moments(self) -> Moments:
        assert self._sums is not None
        return self._sums.moments

    @property
    def effective_nodes(self) -> float:
        return float(self._weight**2 / self._squared_weight)

    @property
    def failing(self) -> np.ndarray:
        """For each output, the probability of a run that fails."""
        assert self._sums is not None
        weights = self._sums.sums[0, :, :-1].sum(axis=1)
        return np.where(weights < (1 - 1e-12) * self._weight, 1 - weights / self._weight, 0.0)

    def kept(self, most: int = _MOST_NODES) -> tuple[Nodes, np.ndarray]:
        """The first nodes, and the values there."""
        sizes = np.cumsum([values.shape[1] for _, values in self._kept])
        nodes, values = zip(*self._kept[: max(1, int(np.count_nonzero(sizes <= most)))], strict=True)
        if len(nodes) == 1:
            return nodes[0], values[0]
        return Nodes(*map(np.hstack, zip(*nodes, strict=True))), np.hstack(values)

    def own_answer(self) -> Answer:
        """The moments over the nodes themselves."""
        return Answer(self.moments.values[0], np.sqrt(self.moments.values[1]))

    @np.errstate(all="ignore")
    def verdict(self, answer: Answer) -> Verdict:
        """By the nodes so far. A series serves as a control variate, so that a good one needs few of them."""
        means, variances = self.moments.values
        seen = np.sqrt(variances)
        resolution = self.runs.resolution(means, seen)
        gap = Moments(self.moments.values - [answer.means, answer.stds**2], self.moments.pulls)
        plain = verdict_on(gap, answer.stds, resolution, seen)
        if answer.values_at is None:
            return plain
        nodes, values = self.kept(_MOST_COMPARED)
        series = PowerSums.of(np.where(np.isnan(values), np.nan, answer.values_at(nodes.points)), nodes)
        model = self.moments if values.shape[1] == self.count else PowerSums.of(values, nodes).moments
        paired = verdict_on(model.minus(series.moments), answer.stds, resolution, seen)
        return Verdict(*np.where(paired.uncertainties <= plain.uncertainties, paired, plain))

    def judge(self, answer: Answer, tolerance: float) -> Verdict:
        """Add nodes until it is clear for each output whether `answer` holds, or the budget is spent."""
        while True:
            verdict = self.verdict(answer)
            misses, uncertainties = verdict
            clear = (misses + uncertainties <= tolerance) | (uncertainties <= np.maximum(misses, tolerance) / 4)
            failed = np.any(misses - 2 * uncertainties > tolerance)
            if clear.all() or (failed and self.count >= _LARGEST_BATCH) or self.is_hopeless(verdict, tolerance):
                return verdict
            if self.count >= 8 * _MOST_COMPARED or not self.extend():
                return verdict

    def settle(self, tolerance: float, least: int) -> Verdict:
        """Add nodes until their own moments hold, or the budget is spent, or only a tail is left to blame."""
        self.extend(least)
        while True:
            verdict = self.verdict(self.own_answer())
            if verdict.error <= tolerance or self.is_hopeless(verdict, tolerance) or not self.extend():
                return verdict

    def hangs_on_tail(self, tolerance: float) -> np.ndarray:
        """For each output, whether the nodes at the edge hold too much of its variance."""
        return self.moments.pulls[1, :, -1] > 2 * tolerance * self.moments.values[1]

    def is_hopeless(self, verdict: Verdict, tolerance: float) -> bool:
        """Whether more nodes would not help, as a moment hangs on the far tail or on runs that nearly fail."""
        causes = self.hangs_on_tail(tolerance) | ((self.failing > 0) & (verdict.errors > 4 * tolerance))
        return self.count >= _MOST_COMPARED and bool(np.any(causes & (verdict.errors > tolerance)))


def check_accuracy(tolerance: float, max_runs: int | None) -> None:
    check_positive("tolerance", tolerance)
    if max_runs is not None:
        check_count("max_runs", max_runs)


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
