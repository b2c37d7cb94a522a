"""The hybrids of a filter and an evolution strategy (Pajonk's thesis, chapter 6).

The unknowns are split in two. The filter keeps the states and whatever has a prior; CMA-ES (Hansen's `cma`) takes the
parameters that no correlation leads to, such as a switching time, and its fitness is the filter's likelihood.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.api.tuning.likelihood import Likelihood, Memory, Values
from pcefilt.api.tuning.optimiser import NEGLIGIBLE
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.regression import latin_hypercube

_STAGES = 10
_MARGIN = 1e-6  # of a range, so that a value never lands on its end


def import_cma() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            import cma
    except ImportError as error:
        raise ModelError("A search needs the package cma. Install it with: pip install cma") from error
    return cma


@dataclass(frozen=True)
class EvolutionSearch:
    likelihood: Likelihood
    ranges: Mapping[str, tuple[float, float]]
    rng: np.random.Generator

    def serial(self, values: Values) -> dict[str, float]:
        """Evolve first, scoring every individual on the whole record."""
        return self._evolve(lambda trial: self.likelihood(trial).log_likelihood, values, scouts=64, generations=60)

    def parallel(self, values: Values) -> dict[str, float]:
        """Evolve while the filter moves through the record.

        Each new stretch of data goes to both. The individuals are scored on it and on the stretch before, starting
        from the filter's state. The best of them takes over only if it also explains the whole past better, or else
        a switch would be forgotten once it has left those stretches.
        """
        count, values = len(self.likelihood.rows.times), dict(values)
        edges = np.unique(np.linspace(0, count, _STAGES + 1).round().astype(int)).tolist()
        start, memory = 0, None
        for middle, stop in itertools.pairwise(edges):
            best = self._evolve(self._recent(start, stop, memory), values, scouts=24, generations=6)
            if best != values and self._lead(best, values, stop) > NEGLIGIBLE:
                values, start, memory = best, 0, None
            if middle > start and not (fit := self.likelihood(values, start, middle, memory)).failed:
                start, memory = middle, fit.memory
        return values

    def _recent(self, start: int, stop: int, memory: Memory | None) -> Callable[[Values], float]:
        return lambda trial: self.likelihood(trial, start, stop, memory).log_likelihood

    def _lead(self, first: Values, second: Values, stop: int) -> float:
        return self.likelihood(first, 0, stop).log_likelihood - self.likelihood(second, 0, stop).log_likelihood

    def _evolve(
        self, fitness: Callable[[Values], float], values: Values, *, scouts: int, generations: int
    ) -> dict[str, float]:
        """The fittest of `values`, a Latin hypercube of scouts, and the offspring of the best of those."""
        names, (lows, highs) = list(self.ranges), np.transpose(list(self.ranges.values()))
        size, best, record = len(names), dict(values), fitness(values)

        def cost(genes: np.ndarray) -> float:
            nonlocal best, record
            fractions = np.clip(1 - np.abs(1 - genes[:size] % 2), _MARGIN, 1 - _MARGIN)  # mirrored at the ends
            trial = {**values, **dict(zip(names, (lows + fractions * (highs - lows)).tolist(), strict=True))}
            if (score := fitness(trial)) > record + 1e-9:
                best, record = trial, score
            return -score if math.isfinite(score) else 1e100

        count = scouts * size
        for genes in latin_hypercube(size, count, self.rng, centred=False):
            cost(genes)
        centre = (np.array([best[name] for name in names]) - lows) / (highs - lows)
        strategy = self._strategy(centre, spread=count ** (-1 / size))
        for _ in range(generations * size):
            population = strategy.ask()
            costs = [cost(genes) for genes in population]
            if np.ptp(costs) < NEGLIGIBLE:
                break
            strategy.tell(population, costs)
        return best

    def _strategy(self, centre: np.ndarray, spread: float) -> Any:
        # With its own generator and NaN for a seed, cma leaves NumPy's global state alone.
        options = {"randn": lambda *shape: self.rng.standard_normal(shape), "seed": math.nan}
        options |= {"verbose": -9, "verb_log": 0, "verb_disp": 0, "signals_filename": ""}
        genes = np.resize(centre, max(2, len(centre)))  # cma does not support a single gene
        return import_cma().CMAEvolutionStrategy(genes, spread, options)
