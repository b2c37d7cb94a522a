"""A user's data, checked once. From here they travel one way: as `Rows` into a method, and as a table into a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.errors import DataError
from pcefilt.estimation.problem import Problem
from pcefilt.io.clock import Clock
from pcefilt.io.measurements import as_measurements
from pcefilt.modelling.rows import Rows, check_start
from pcefilt.results.diagnostics import log_jacobian
from pcefilt.results.result import Result
from pcefilt.timeline.history import History
from pcefilt.timeline.state import State


def checked_rows(problem: Problem, t0: float, times: np.ndarray, values: np.ndarray, inputs: np.ndarray) -> Rows:
    problem.noise.check_stated(list(problem.model.sensors), values)
    check_start(problem.model, t0, times)
    return Rows.of(problem.model, times, values, inputs)


@dataclass(frozen=True)
class Record:
    problem: Problem
    data: pd.DataFrame  # in the user's units, and with the user's index
    clock: Clock
    rows: Rows
    t0: float

    @classmethod
    def read(cls, problem: Problem, data: Any, t0: Any, times: Any, time_unit: str | None) -> Record:
        model = problem.model
        table = as_measurements(data, list(model.sensors), model.inputs, times=times, time_unit=time_unit)
        if np.isnan(table.values).all():
            raise DataError(
                "The data hold no measurement: every value is NaN. To predict without data, use pf.propagate."
            )
        start = float(table.times[0] if t0 is None else table.clock.to_numbers(t0))
        frame = pd.DataFrame(np.hstack([table.values, table.inputs]), table.index, [*model.sensors, *model.inputs])
        return cls(
            problem, frame, table.clock, checked_rows(problem, start, table.times, table.values, table.inputs), start
        )

    def history(self, basis: Basis, store: bool) -> History:
        problem, prior = self.problem, self.problem.prior_state(self.t0)
        return History.empty(prior, basis, problem.transforms, self.rows.times, len(problem.periods), store)

    def result(self, kind: str, history: History, initial: State) -> Result:
        """Close `history`, which must not be used again."""
        problem, done = self.problem, history.so_far()
        done.report["log_likelihood"] += log_jacobian(problem.model, self.rows.values[: done.done], done.report)
        return Result(
            kind, self.data.iloc[: done.done], initial, done, problem.dynamics, problem.discretisation, self.clock
        )
