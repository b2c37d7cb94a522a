"""Chooses the cheapest method that gives a forecast which passes its check. Start reading here.

A forecast that is certain, linear, or from a posterior at nodes is made by `exact.py`. Any other is compared with runs
of the model, in `without_noise.py` or `with_noise.py`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from pcefilt.algebra.representations.nodes import REPLICATES
from pcefilt.forecasts import exact
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.with_noise import forecast_with_noise
from pcefilt.forecasts.without_noise import forecast_without_noise
from pcefilt.numerics.check import Check, percent
from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.progress import progress_bar
from pcefilt.solvers.projection import check_can_project
from pcefilt.solvers.solver import solver_of


@runtime_checkable
class ForecastMethod(Protocol):
    """A propagator that makes and checks a whole forecast in its own way."""

    def forecast(self, forecast: Forecast) -> Check:
        """Set and fill ``forecast.history``, and return its check."""


def complete(forecast: Forecast) -> None:
    """Fill the history of a forecast, and give it its check."""
    demands = forecast.demands
    if demands.galerkin_only:
        check_can_project(forecast.dynamics)
    check = _answer(forecast)
    if not demands.store and forecast.history.stores_expansions:
        forecast.history = forecast.history.with_last_row_only(keep_quantiles=not demands.as_stated)
    forecast.history.as_stated = demands.as_stated
    forecast.history.check = check


def _answer(forecast: Forecast) -> Check:
    """Fill the history by the first method that applies, and return its check."""
    propagator = forecast.discretisation.propagator
    if isinstance(propagator, ForecastMethod):
        return propagator.forecast(forecast)
    if not len(forecast.checked_route.wanted):
        return exact.unmoved(forecast)
    if exact.is_certain(forecast):
        return exact.one_run(forecast)
    if exact.is_linear(forecast):
        return exact.linear(forecast)
    return exact.at_posterior_nodes(forecast) or _checked_by_runs(forecast)


def _checked_by_runs(forecast: Forecast) -> Check:
    """Make a forecast that is compared with runs of the model, and count those runs in its history."""
    dynamics = forecast.dynamics
    demands = forecast.demands
    first = None
    divergence = None
    # These cases start from a series of the stated or default degree. In the others, the first runs guide the choice.
    if forecast.discretisation.is_stated or dynamics.is_black_box or dynamics.model.diffusion:
        try:
            first = forecast.project()
        except DivergenceError as error:
            if demands.as_stated or demands.galerkin_only or dynamics.is_black_box:
                raise
            divergence = error

    solver = solver_of(dynamics, getattr(forecast.discretisation.propagator, "executor", None))
    method = forecast_with_noise if dynamics.model.diffusion else forecast_without_noise
    with progress_bar(None, demands.progress, "run") as show_progress:
        check = method(forecast, solver, show_progress, first)
    if check is None:
        if divergence is not None:
            raise divergence
        first = first or forecast.project()
        doubt = f"The forecast was not checked, as that takes {REPLICATES} more runs. Raise max_runs."
        check = Check(method=first.method, doubt=doubt)

    if forecast.history.function is None and forecast.route.start.distribution.lookups:
        forecast.history.start_from_projection()
        check = _with_parameters_checked(forecast, check)
    tally = forecast.history.tally
    if forecast.history.function is not None or tally.model_runs:  # A Galerkin system alone takes no runs.
        tally.model_runs += solver.steps
    if not demands.as_stated:
        tally.forced_steps |= solver.forced_steps
    return check


def _with_parameters_checked(forecast: Forecast, check: Check) -> Check:
    """Fail the check if a series that replaces values at nodes has lost the mean or the std of a parameter.

    The runs of the model compare only the states, which may hardly depend on that parameter.
    """
    start = forecast.route.start
    history = forecast.history
    tolerance = forecast.demands.tolerance
    means, stds = start.moments
    differences = np.fmax(np.abs(history.means[-1] - means), np.abs(history.stds[-1] - stds))
    errors = differences / np.where(stds > 0, stds, np.inf)
    errors[: len(forecast.dynamics.model.states)] = 0.0
    worst = errors.argmax()
    if check.error is None or not errors[worst] > tolerance:
        return check
    doubt = (
        f"The forecast misses the tolerance of {percent(tolerance)}: it is a series, which holds the mean or std of "
        f"the parameter {start.names[worst]!r} only to {percent(errors[worst])} of its std. Leave out degree= and the "
        "propagator, or raise max_runs, so that the forecast goes on from the nodes of its start."
    )
    return replace(
        check,
        verified=False,
        error=max(check.error, float(errors[worst])),
        exceeded_from=float(history.times[0]),
        doubt=f"{check.doubt} {doubt}" if check.doubt else doubt,
    )
