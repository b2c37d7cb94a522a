"""Reads what may be chosen, and turns a point of the unit cube into a run of the model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.instants import end_of_instant, is_before
from pcefilt.modelling.outlook import Outlook
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.prior import Prior, start_parameters
from pcefilt.modelling.provenance import source_of, with_source
from pcefilt.modelling.symbols import as_speed, by_name, name_of
from pcefilt.modelling.timeline import Timeline
from pcefilt.runtime.errors import DataError, ModelError, refuse_dates
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.starts import started_values
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.paths import with_study_tolerance

# A table of inputs is read once, with a marker in each cell that is chosen. No user's table has these numbers.
_FIRST_MARKER = 1.2345678987654321
_MARKER_SPACING = 2.0**-30

Values = dict[str, Any]
"""A number for each choice, or for an input an array with one for each interval."""


class Trial(NamedTuple):
    """The run of the model under some chosen `values`."""

    values: Values
    dynamics: Dynamics
    timeline: Timeline

    def starts(self, believed: np.ndarray) -> np.ndarray:
        """Return ``(variables, points)`` values of the belief, with the initial values that are chosen or follow."""
        starts = believed.copy()
        for place, name in enumerate(self.dynamics.model.states):
            if name in self.values:
                starts[place] = self.values[name]
        return started_values(self.dynamics, starts, self.timeline.start.time, self.timeline.start_inputs)


class Choices:
    """The choices of one decision, with all that is fixed: the belief, the times and the other inputs.

    Attributes
    ----------
    prior : Prior
        The belief, with each choice in the middle of its bounds.
    times : array
        The times as numbers. The first is that of the belief.
    size : int
        How many numbers are chosen.
    """

    def __init__(
        self,
        model: BaseModel,
        belief: Mapping[Any, Any],
        choose: Any,
        outlook: Outlook,
        integrator: Integrator | None,
        names_in_goals: Collection[str],
    ) -> None:
        self._given_model = model
        self._belief = belief
        self.model = model._working()
        self._in_prior = (*self.model.states, *self.model.parameters, *start_parameters(self.model, belief))
        bounds = self._read_names(choose, _symbols_in(outlook.inputs), names_in_goals)
        self.inputs = [name for name in bounds if name in self.model.inputs]
        scalars = {name: _read_bounds(name, pair, ()) for name, pair in bounds.items() if name not in self.inputs}
        self._check_within_model(scalars)
        self.prior = self.prior_with({name: float(np.mean(ends)) for name, ends in scalars.items()})

        markers = {name: _marker(place) for place, name in enumerate(scalars)}
        self._read_outlook(outlook._replace(inputs=_with_markers(outlook.inputs, markers)))
        shape = (len(self.times) - 1,)
        self.bounds = scalars | {name: _read_bounds(name, bounds[name], shape) for name in self.inputs}
        self._lower, self._upper = np.hstack([ends.reshape(2, -1) for ends in self.bounds.values()])
        self._is_free = self._lower < self._upper
        self.size = int(self._is_free.sum())
        for place, name in enumerate(self.inputs):
            self._add_rows(name, len(scalars) + place * shape[0] + np.arange(shape[0]))
        places = np.rint((self._table.values - _FIRST_MARKER) / _MARKER_SPACING)
        self._is_marked = (places >= 0) & (places < len(self._lower))
        self._marked_places = places[self._is_marked].astype(int)
        self.stated_dynamics = Dynamics.of(model, self.prior, integrator)
        self._dynamics = with_study_tolerance(self.stated_dynamics)

    def _read_names(self, choose: Any, in_table: Collection[str], in_goals: Collection[str]) -> dict[str, Any]:
        model = self.model
        names = [*self._in_prior, *model.own_inputs, *model.triggers, *in_table]
        names += [name for name in in_goals if name not in (*model.outputs, *model.inputs, model.time)]
        bounds = by_name(choose, [name for name in names if name != PLACEHOLDER], "choose")
        if not bounds:
            raise ModelError("choose is empty. Give the bounds of what may be chosen, as in choose={gain: (0, 5)}.")
        for name in in_table:
            if name not in bounds or name in model.inputs or name in model.states:
                raise ModelError(
                    f"inputs= holds the symbol {name!r}. A symbol there must have bounds in choose=, and a name that "
                    "no input or state has."
                )
        return bounds

    def _check_within_model(self, scalars: Mapping[str, np.ndarray]) -> None:
        for name, (lower, upper) in scalars.items():
            lowest, highest = self.model.bounds.get(name, (lower, upper))
            if lower < lowest or upper > highest:
                raise ModelError(
                    f"choose lets {name!r} go from {lower:g} to {upper:g}, outside the model's bounds ({lowest:g}, "
                    f"{highest:g}). Narrow it."
                )

    def prior_with(self, values: Values) -> Prior:
        """Return the belief with the chosen parameters and initial values in place of its own."""
        chosen = {name: value for name, value in values.items() if name in self._in_prior}
        entries = {}
        for key, entry in self._belief.items():
            name = None if isinstance(key, tuple) else name_of(as_speed(key, self._in_prior))
            source = source_of(entry)
            if name not in chosen:
                entries[key] = entry
            elif source is not None:  # The time and the held inputs of a state come with its variables.
                chosen[name] = with_source(float(chosen[name]), source)
        return Prior.read(self._given_model, entries | chosen)

    def _read_outlook(self, outlook: Outlook) -> None:
        if np.ndim(outlook.times) and len(outlook.times) and not self.prior.beginning.continued:
            outlook = outlook._replace(t0=next(iter(outlook.times)))
        self._setting, self.times, self._table = outlook.read(self.model, self.prior, lone_time_is_end=True)
        if is_before(self._setting.time, self.times[0]):
            raise DataError(
                f"The belief is a state at time {self._setting.time:.15g}, but the first of the times is "
                f"{self.times[0]:.15g}. To act from now on, put {self._setting.time:.15g} first. To act only later, "
                "pass the final state of a forecast to that time."
            )
        if len(self.times) < 2 or not is_before(self.times[:-1], self.times[1:]).all():
            raise DataError(
                f"times must be the time of the belief and then later ones, none of them twice, got {self.times}."
            )

    def _add_rows(self, name: str, places: np.ndarray) -> None:
        """Add the rows of a chosen input to the table. Its value in each interval has one of the `places`."""
        model = self.model
        table = self._table
        times = self.times[:-1]
        if name not in model.triggers:
            is_ahead = np.isneginf(table.times) | ~is_before(table.times, self.times[0])
            if not np.isnan(table.values[is_ahead, model.inputs.index(name)]).all():
                raise ModelError(f"{name!r} is both chosen and given in inputs=. Leave it out of one of them.")
            if model.interpolation == "linear":  # A second row at the end of each interval keeps the value level.
                times = np.repeat(self.times, 2)[1:-1]
                places = np.repeat(places, 2)
        clock = replace(self._setting.clock, numeric=True)
        added = InputTable.read(model, pd.DataFrame({name: _marker(places)}, times), clock)
        joined = InputTable(*map(np.concatenate, zip(table, added, strict=True)))
        order = np.argsort(joined.times, kind="stable")
        self._table = InputTable(joined.times[order], joined.values[order])

    def trial(self, point: np.ndarray) -> Trial:
        """Return the run at a point of the unit cube."""
        shares = np.zeros(len(self._lower))
        shares[self._is_free] = point
        numbers = np.minimum(self._lower + shares * (self._upper - self._lower), self._upper)
        parts = np.split(numbers, np.cumsum([ends[0].size for ends in self.bounds.values()])[:-1])
        values: Values = {
            name: part if name in self.inputs else float(part[0]) for name, part in zip(self.bounds, parts, strict=True)
        }
        dynamics = self._dynamics
        if not values.keys().isdisjoint(dynamics.known):
            known = {name: values.get(name, value) for name, value in dynamics.known.items()}
            dynamics = replace(dynamics, known=known)
        regimen = self._setting.regimen
        baseline = tuple((name, sp.S(values.get(name, value))) for name, value in regimen.baseline)
        setting = replace(self._setting, known=dict(dynamics.known), regimen=replace(regimen, baseline=baseline))
        cells = self._table.values.copy()
        cells[self._is_marked] = numbers[self._marked_places]
        table = InputTable(self._table.times, cells)
        # A chosen dose is a new one, even if it equals the last one that the belief has had.
        may_overlap = set(self.inputs).isdisjoint(self.model.triggers)
        timeline = plan_times(self.model, setting, self.times, table, self.prior.starts, may_overlap=may_overlap)
        return Trial(values, dynamics.along(timeline), timeline)

    def point_of(self, values: Any, times: np.ndarray | None = None) -> np.ndarray:
        """Return the point that is nearest to some `values`. Inputs from a plan for other `times` are moved on."""
        values = by_name(values, self.bounds, "start")
        numbers = []
        for name, ends in self.bounds.items():
            value = values.get(name, ends.mean(axis=0))
            if times is not None and name in values and name in self.inputs and np.ndim(value):
                intervals = np.searchsorted(times, end_of_instant(self.times[:-1])) - 1
                value = value[np.clip(intervals, 0, len(value) - 1)]
            numbers.append(np.ravel(_as_numbers(f"The start of {name!r}", value, ends.shape[1:])))
        offsets = np.concatenate(numbers) - self._lower
        return np.clip(offsets[self._is_free] / (self._upper - self._lower)[self._is_free], 0.0, 1.0)

    def level_points(self, shares: np.ndarray) -> np.ndarray:
        """Return the points at which no input changes in time, from ``(points, choices)`` shares of the bounds."""
        return np.repeat(shares, [ends[0].size for ends in self.bounds.values()], axis=1)[:, self._is_free]


def _marker(place: Any) -> Any:
    return _FIRST_MARKER + _MARKER_SPACING * place


def _symbols_in(inputs: Any) -> list[str]:
    """Return the names of the symbols in the cells of a table or a mapping of inputs."""
    names = []
    if isinstance(inputs, Mapping | pd.DataFrame):
        for _, column in inputs.items():
            for cell in np.ravel(column):
                if isinstance(cell, sp.Symbol):
                    names.append(cell.name)
                elif getattr(cell, "free_symbols", None):
                    raise ModelError(f"inputs= holds the formula {cell}. A cell takes a number or one chosen symbol.")
    return list(dict.fromkeys(names))


def _with_markers(inputs: Any, markers: Mapping[str, float]) -> Any:
    def marked(cell: Any) -> Any:
        if np.ndim(cell):
            return [marked(each) for each in cell]
        return markers[cell.name] if isinstance(cell, sp.Symbol) else cell

    if not _symbols_in(inputs):
        return inputs
    if isinstance(inputs, pd.DataFrame):
        return inputs.map(marked)
    return {key: marked(column) for key, column in inputs.items()}


def _read_bounds(name: str, pair: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the lower and the upper bounds in one array. An input may be fixed in some of its intervals."""
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise ModelError(f"choose needs a pair (lower, upper) for {name!r}, got {pair!r:.80}.") from None
    lower = _as_numbers(f"The lower bound of {name!r}", lower, shape)
    upper = _as_numbers(f"The upper bound of {name!r}", upper, shape)
    if np.any(lower > upper) or np.all(lower == upper):
        raise ModelError(
            f"The bounds of {name!r} are empty, {pair!r:.80}. The lower one must be below the upper one. To fix its "
            "value, put it into the belief or into inputs=."
        )
    return np.array([lower, upper])


def _as_numbers(what: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    refuse_dates(what, value)
    each = f", or one for each of the {shape[0]} intervals" if shape else ""
    error = ModelError(f"{what} must be a finite number{each}, got {value!r:.80}.")
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        raise error from None
    if not np.isfinite(numbers).all():
        raise error
    return numbers
