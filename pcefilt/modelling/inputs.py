"""The values of a model's inputs: as the user gives them, and between those values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io.clock import Clock
from pcefilt.io.dosing import DOSE_NUMBER
from pcefilt.io.measurements import as_measurements, no_doses_error
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.dosing_checks import check_covariates, check_no_lost_doses, check_routes
from pcefilt.modelling.symbols import name_of
from pcefilt.runtime.errors import DataError, suggestion


class InputTable(NamedTuple):
    """The ``(rows, inputs)`` values that were given, with NaN in the gaps. Rows at one time keep their order.

    A time of minus infinity means the start of the run, which may not be known yet.
    """

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def read(
        cls, model: BaseModel, inputs: Any, clock: Clock, other_columns: Collection[str] = (), *, is_new: bool = False
    ) -> InputTable:
        """Read the argument ``inputs=``: a table by time, a mapping to constants, or None.

        It may leave out inputs, and may have `other_columns` too. A run that `is_new` continues no earlier state, so
        its table must have all doses and covariates from the start.
        """
        is_constant = isinstance(inputs, Mapping) and all(np.ndim(value) == 0 for value in inputs.values())
        if is_constant:
            return cls._of_constants(model, inputs, other_columns)
        if isinstance(inputs, pd.DataFrame) and not model.inputs and DOSE_NUMBER in inputs:
            raise no_doses_error()
        if inputs is None or not model.inputs:
            return cls.blank(model, np.zeros(0))
        table = as_measurements(inputs, [], model.inputs, clock=clock, optional=model.inputs)
        if np.isnan(table.inputs).all():  # Its columns may be misnamed. Requiring them raises that error.
            as_measurements(inputs, [], model.inputs, clock=clock)
        check_routes(model, table)
        check_no_lost_doses(table, is_continued=not is_new)
        if is_new:
            check_covariates(model, table, held=())
        if not table.constant_inputs:
            return cls(table.times, table.inputs)
        at_start = [table.constant_inputs.get(name, np.nan) for name in model.inputs]
        return cls(np.append(-np.inf, table.times), np.vstack([at_start, table.inputs]))

    @classmethod
    def blank(cls, model: BaseModel, times: np.ndarray) -> InputTable:
        """Return a table with rows at these `times`, in which no input has a value."""
        return cls(times, np.full((len(times), len(model.inputs)), np.nan))

    @classmethod
    def _of_constants(cls, model: BaseModel, inputs: Mapping[Any, Any], other_columns: Collection[str]) -> InputTable:
        columns = {name_of(key): [value] for key, value in inputs.items()}
        for name in columns:
            if name not in model.inputs and name not in other_columns:
                raise DataError(f"inputs= has {name!r}, which is not an input. {suggestion(name, model.inputs)}")
        if columns.keys().isdisjoint(model.inputs):
            return cls.blank(model, np.zeros(0))
        table = as_measurements(columns, [], model.inputs, times=[0.0], optional=model.inputs)
        check_routes(model, table)
        return cls(np.array([-np.inf]), table.inputs)

    def from_start(self, time: float) -> InputTable:
        """Return the table with the `time` of the run's start in place of minus infinity."""
        return self._replace(times=np.where(np.isneginf(self.times), time, self.times))

    def carried_to(self, model: BaseModel, time: float) -> dict[str, float]:
        """Return the values that earlier rows give the inputs at `time`, for those that no row there sets."""
        row = np.searchsorted(self.times, time)
        filled = fill_gaps(model, np.insert(self.times, row, time), np.insert(self.values, row, np.nan, axis=0))
        is_carried = ~np.isnan(filled[row]) & np.isnan(self.values[self.times == time]).all(axis=0)
        return {name: float(filled[row, column]) for column, name in enumerate(model.inputs) if is_carried[column]}

    def trigger_times(self, model: BaseModel) -> np.ndarray:
        """Return the times of the rows that set off events."""
        return self.times[sets_off(model, self.values).any(axis=1) & np.isfinite(self.times)]


def sets_off(model: BaseModel, values: np.ndarray) -> np.ndarray:
    """Return a ``(rows, triggers)`` mask of where the given input `values` set off the model's `triggers`."""
    columns = [model.inputs.index(name) for name in model.triggers]
    return ~np.isnan(values[:, columns])


def fill_gaps(model: BaseModel, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fill each gap in `values` by the model's interpolation. Gaps before an input's first value stay NaN."""
    is_given = ~np.isnan(values)
    if is_given.all():
        return values
    rows = np.arange(len(times))[:, None]
    before = np.maximum.accumulate(np.where(is_given, rows, 0), axis=0)
    held = np.take_along_axis(values, before, axis=0)
    if model.interpolation == "hold":
        return held
    after = np.minimum.accumulate(np.where(is_given, rows, len(times))[::-1], axis=0)[::-1]
    after = np.where(after < len(times), after, before)
    span = times[after] - times[before]
    share = (times[:, None] - times[before]) / np.where(span > 0, span, np.inf)
    return held + share * (np.take_along_axis(values, after, axis=0) - held)


def inputs_between(model: BaseModel, times: np.ndarray, ends: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the inputs at `times` within one interval, from those at its two `ends`. They set off no event."""
    count = len(model.inputs)
    between = np.zeros((len(times), inputs.shape[1]))
    between[:, :count] = inputs[0, :count]
    if model.interpolation == "linear" and ends[-1] > ends[0]:
        shares = (times - ends[0]) / (ends[-1] - ends[0])
        between[:, :count] += np.outer(shares, inputs[-1, :count] - inputs[0, :count])
    return between
