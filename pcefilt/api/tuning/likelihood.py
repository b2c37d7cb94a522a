"""The filter's log-likelihood of a record, as a function of the tuned numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters.problem import Memory, Method, Problem
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.results.diagnostics import log_jacobian
from pcefilt.runtime.errors import PcefiltError

Values = Mapping[str, float]

_BLOCK_ROWS = 64


class FilterPass(NamedTuple):
    """One pass of the filter: its innovations and their stds, flat, and what it knew at the end."""

    log_likelihood: float
    innovations: np.ndarray
    stds: np.ndarray
    memory: Memory

    @property
    def failed(self) -> bool:
        return not math.isfinite(self.log_likelihood)


FAILED = FilterPass(-math.inf, np.zeros(0), np.zeros(0), {})


@dataclass
class Likelihood:
    """Runs the filter for given values. A trial that diverges, or that the model refuses, has failed.

    Attributes
    ----------
    last_error : Exception or None
        Why the latest failed trial did.
    """

    problem_at: Callable[[Values], Problem]
    method: Method
    rows: Rows
    t0: float
    start_inputs: np.ndarray
    on_pass: Callable[[int], Any]
    passes: int = 0
    last_error: Exception | None = field(default=None, init=False)

    def __call__(
        self, values: Values, start: int = 0, stop: int | None = None, memory: Memory | None = None
    ) -> FilterPass:
        """The fit of the rows from `start` to `stop`, given the filter's `memory` of those before."""
        self.passes += 1
        self.on_pass(1)
        try:
            with np.errstate(all="ignore"):
                fit = self._filter(self.problem_at(values), self.rows.part(start, stop or len(self.rows.times)), memory)
        except (PcefiltError, ArithmeticError, np.linalg.LinAlgError) as error:
            self.last_error = error
            return FAILED
        return FAILED if fit.failed else fit

    def _filter(self, problem: Problem, rows: Rows, memory: Memory | None) -> FilterPass:
        run, total, misses, stds = self.method.start(problem, self.t0, self.start_inputs), 0.0, [], []
        if memory:
            run.restore(memory)
        for first in range(0, len(rows.times), _BLOCK_ROWS):  # blocks bound the memory, and let Ctrl-C through
            block = rows.part(first, first + _BLOCK_ROWS)
            out = Estimates.empty(len(block.times), len(problem.prior), run.basis.size, block.values.shape[1])
            run.process(block, out)
            total += np.sum(out.report["log_likelihood"] + log_jacobian(problem.model, block))
            measured = ~np.isnan(block.values)
            misses.append(out.innovations[measured])
            stds.append(out.innovation_stds[measured])
        return FilterPass(float(total), np.concatenate(misses), np.concatenate(stds), run.snapshot())
