"""Reads what may be chosen, and sets up the run of the model under any choices."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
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
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbols import as_speed, by_name, name_of
from pcefilt.modelling.timeline import Timeline
from pcefilt.runtime.errors import DataError, ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.starts import started_values
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.beliefs import shown_time
from pcefilt.studies.decisions.bounds import Bounds, Values, read_ends
from pcefilt.studies.paths import with_study_tolerance

# The table of inputs is read once, with a marker in each chosen cell: a number that no user's table has.
_FIRST_MARKER = 1.2345678987654321
_MARKER_SPACING = 2.0**-30


class Candidate(NamedTuple):
    """The run of the model under some chosen `values`."""

    values: Values
    dynamics: Dynamics
    timeline: Timeline

    def starts(self, belief_values: np.ndarray) -> np.ndarray:
        """Return ``(variables, points)`` values of the belief, with the initial values that are chosen or follow."""
        starts = belief_values.copy()
        for place, name in enumerate(self.dynamics.model.states):
            if name in self.values:
                starts[place] = self.values[name]
        return started_values(self.dynamics, starts, self.timeline.start.time, self.timeline.start_inputs)


class Choices:
    """The choices of one decision, with all that is fixed: the belief, the times and the other inputs.

    Attributes
    ----------
    bounds : Bounds
    inputs : list of str
        The inputs that are chosen for each interval.
    prior : Prior
        The belief, with each choice in the middle of its bounds.
    times : array
        The times as numbers. The first is that of the belief.
    stated_dynamics : Dynamics
        The dynamics with the integrator that the user has stated, or the default one.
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
        pairs = self._read_names(choose, _symbols_in(outlook.inputs), names_in_goals)
        self.inputs = [name for name in pairs if name in self.model.inputs]
        scalars = {name: read_ends(name, pair, ()) for name, pair in pairs.items() if name not in self.inputs}
        self._check_within_model(scalars)
        self.prior = self.prior_with({name: float(np.mean(ends)) for name, ends in scalars.items()})

        markers = {name: _marker(place) for place, name in enumerate(scalars)}
        self._read_outlook(outlook._replace(inputs=_with_markers(outlook.inputs, markers)))
        intervals = len(self.times) - 1
        self.bounds = Bounds(scalars | {name: read_ends(name, pairs[name], (intervals,)) for name in self.inputs})
        for place, name in enumerate(self.inputs):
            self._add_rows(name, _marker(len(scalars) + place * intervals + np.arange(intervals)))
        self.stated_dynamics = Dynamics.of(model, self.prior, integrator)
        self._dynamics = with_study_tolerance(self.stated_dynamics)

    def _read_names(self, choose: Any, in_table: Collection[str], in_goals: Collection[str]) -> dict[str, Any]:
        """Return the entries of `choose` by name, after checking that each can be chosen."""
        model = self.model
        names = [*self._in_prior, *model.own_inputs, *model.triggers, *in_table]
        names += [name for name in in_goals if name not in (*model.outputs, *model.inputs, model.time)]
        pairs = by_name(choose, [name for name in names if name != PLACEHOLDER], "choose")
        if not pairs:
            raise ModelError("choose is empty. Give the bounds of what may be chosen, as in choose={gain: (0, 5)}.")
        for name in in_table:
            if name not in pairs or name in model.inputs or name in model.states:
                raise ModelError(
                    f"inputs= holds the symbol {name!r}. A symbol there must have bounds in choose=, and a name that "
                    "no input or state has."
                )
        return pairs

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
        start = self._setting.time
        if is_before(start, self.times[0]) or is_before(self.times[0], start):
            now = shown_time(self._setting.clock, start)
            raise DataError(
                f"The belief is a state at time {now}, but the first of the times is "
                f"{shown_time(self._setting.clock, self.times[0])}. To act from now on, put {now} first. To act only "
                "later, pass the final state of a forecast to that time."
            )
        if len(self.times) < 2 or not is_before(self.times[:-1], self.times[1:]).all():
            raise DataError(
                "times must be the time of the belief and then one or more later ones, none of them twice, got "
                f"{outlook.times!r:.80}."
            )

    def _add_rows(self, name: str, markers: np.ndarray) -> None:
        """Add the rows of a chosen input to the table, with one of the `markers` for each interval."""
        model = self.model
        table = self._table
        times = self.times[:-1]
        if name not in model.triggers:
            is_ahead = np.isneginf(table.times) | ~is_before(table.times, self.times[0])
            if not np.isnan(table.values[is_ahead, model.inputs.index(name)]).all():
                raise ModelError(f"{name!r} is both chosen and given in inputs=. Leave it out of one of them.")
            if model.interpolation == "linear":  # A second row at the end of each interval keeps the value level.
                times = np.repeat(self.times, 2)[1:-1]
                markers = np.repeat(markers, 2)
        clock = replace(self._setting.clock, numeric=True)
        added = InputTable.read(model, pd.DataFrame({name: markers}, times), clock)
        all_times = np.concatenate([table.times, added.times])
        order = np.argsort(all_times, kind="stable")
        self._table = InputTable(all_times[order], np.vstack([table.values, added.values])[order])

    def candidate(self, point: np.ndarray) -> Candidate:
        """Return the run at a point of the `bounds`."""
        values = self.bounds.values_at(point)
        dynamics = self._dynamics
        if not values.keys().isdisjoint(dynamics.known):
            known = {name: values.get(name, value) for name, value in dynamics.known.items()}
            dynamics = replace(dynamics, known=known)
        regimen = self._setting.regimen
        baseline = tuple((name, sp.S(values.get(name, value))) for name, value in regimen.baseline)
        setting = replace(self._setting, known=dict(dynamics.known), regimen=replace(regimen, baseline=baseline))
        timeline = self._timeline(setting, self.bounds.all_numbers(point))
        return Candidate(values, dynamics.along(timeline), timeline)

    def _timeline(self, setting: Setting, numbers: np.ndarray) -> Timeline:
        """Return the timeline with the chosen `numbers` in place of the markers."""
        model = self.model
        if model.has_events or model.interpolation == "linear" or self.prior.starts:
            table = self._table._replace(values=_filled(self._table.values, numbers))
            # A chosen dose is a new one, even if it equals the last one that the belief has had.
            may_overlap = set(self.inputs).isdisjoint(model.triggers)
            return plan_times(model, setting, self.times, table, self.prior.starts, may_overlap=may_overlap)
        # Otherwise the rows are the same for all choices, and planning them anew would take longer than the runs.
        marked = self._marked_timeline
        held = _filled(marked.start_inputs, numbers).tolist()
        start = replace(setting, inputs=dict(zip(model.inputs, held, strict=False)))
        return replace(marked, start=start, inputs=_filled(marked.inputs, numbers))

    @cached_property
    def _marked_timeline(self) -> Timeline:
        return plan_times(self.model, self._setting, self.times, self._table)

    def moved_on(self, values: Values, times: np.ndarray) -> Values:
        """Return those `values` of a plan for other `times` that are chosen here, with its inputs moved on."""
        moved = {name: value for name, value in values.items() if name in self.bounds.ends}
        intervals = np.searchsorted(times, end_of_instant(self.times[:-1])) - 1
        for name in self.inputs:
            if np.ndim(moved.get(name, 0.0)):
                moved[name] = moved[name].take(intervals, mode="clip")
        return moved


def _marker(place: Any) -> Any:
    """Return the marker of the number at a `place` in `Bounds.all_numbers`."""
    return _FIRST_MARKER + _MARKER_SPACING * place


def _filled(cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the cells with each marker replaced by its number."""
    markers = _marker(np.arange(len(numbers)))
    places = np.minimum(np.searchsorted(markers, cells), len(numbers) - 1)
    return np.where(cells == markers[places], numbers[places], cells)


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
