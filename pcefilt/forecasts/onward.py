"""Goes on from a state to later times."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from pcefilt.forecasts.choice import complete
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.history import History
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import ModelState, State
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import as_times
from pcefilt.runtime.errors import DivergenceError, warn_accuracy


def timeline_from(
    model: BaseModel, state: State, times: Any, inputs: Any, other_columns: Collection[str] = ()
) -> Timeline:
    """Return the timeline of a forecast from `state`, for a user's `times` and `inputs`."""
    assert state.setting is not None
    clock = state.setting.clock
    given = InputTable.read(model, inputs, clock, other_columns)
    return plan_times(model, state.setting, as_times(times, clock), given)


def route_along(timeline: Timeline, start: ModelState) -> Route:
    """Return the route of a timeline that begins at `start`."""
    if start.time != timeline.start.solver_time:
        start = replace(start, time=timeline.start.solver_time, setting=timeline.start)
    return Route(start, *timeline.route())


def completed(forecast: Forecast) -> History:
    """Make a forecast that is no result of its own, and warn if it fails its check."""
    try:
        complete(forecast)
    except DivergenceError as error:
        raise located(error) from None
    if forecast.history.check.doubt:
        warn_accuracy(forecast.history.check.doubt)
    return forecast.history
