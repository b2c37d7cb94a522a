"""The forecasts that need no check of their uncertainty, as only the integrator can be in error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.representations.distribution import WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.forecasts.findings import Findings
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.forecast_tables import history_of_states
from pcefilt.forecasts.path_maps import ModelRuns
from pcefilt.forecasts.route_runs import LOOSEST, TIGHTEST, RouteRuns
from pcefilt.numerics.check import Check
from pcefilt.numerics.weights import effective_count
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import Quadrature
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.stepping.integrators import RK4


def unmoved(forecast: Forecast) -> Check:
    """Report the start in every row."""
    no_rows = forecast.route.start.series.take(np.zeros(0, dtype=int))
    forecast.history = history_of_states(forecast.dynamics, forecast.route, no_rows, no_rows.coordinate_moments())
    return forecast.exact("the prior", "exact, as no time passes")


def is_certain(forecast: Forecast) -> bool:
    """Return whether neither the start nor the model has anything random."""
    start = forecast.route.start
    return start.is_series and not start.coefficients[:, 1:].any() and not forecast.dynamics.model.diffusion


def one_run(forecast: Forecast) -> Check:
    """Run the model once. If the default tolerance proves too loose, run it again at a far tighter one."""
    dynamics = forecast.dynamics
    claim = forecast.exact("time stepping", "one run, as nothing is uncertain")
    one_node = Discretisation(degree=1, propagator=Quadrature())
    forecast.project(dynamics, one_node)
    check = _with_integrator_checked(forecast, claim, dynamics)
    if check.verified or dynamics.has_stated_tolerance or isinstance(dynamics.integrator, RK4):
        return check
    tight = replace(dynamics.integrator, tolerance=max(dynamics.tolerance**2, 100 * TIGHTEST))
    forecast.project(replace(dynamics, integrator=tight), one_node)
    return _with_integrator_checked(forecast, claim, dynamics, tight.tolerance)


def is_linear(forecast: Forecast) -> bool:
    """Return whether a Galerkin system holds the forecast whole, on the basis of its start."""
    start = forecast.route.start
    dynamics = forecast.dynamics
    if not dynamics.has_linear_drift or not start.is_series:
        return False
    transforms = start.series.transforms
    is_plain = np.array([each.is_identity for each in transforms])
    if start.basis.degree > 1 and (forecast.discretisation.q < 1 or not is_plain.all()):
        return False  # The basis would cut the start short.
    count = len(dynamics.model.states)
    later = dynamics.later_transforms(transforms)
    uncertain = np.flatnonzero(start.coefficients[:, 1:].any(axis=1))
    return all(transforms[place] == later[place] for place in uncertain) and bool(is_plain[count:].all())


def linear(forecast: Forecast) -> Check:
    """Project a linear model. It does not magnify the errors that the default integrator allows."""
    dynamics = forecast.dynamics
    claim = forecast.exact(forecast.project().method, "exact, as the model is linear")
    if dynamics.has_stated_tolerance or isinstance(dynamics.integrator, RK4):
        return _with_integrator_checked(forecast, claim, dynamics)
    return claim


def at_posterior_nodes(forecast: Forecast) -> Check | None:
    """Carry a posterior on at its nodes, where it stays as exact as it is. Return None unless all get through."""
    start, rows, wanted = forecast.checked_route
    dynamics = forecast.dynamics
    posterior = start.function
    if isinstance(posterior, Pushforward) and isinstance(posterior.function, ModelRuns):
        cells = posterior.cells
        tolerance = min(posterior.function.tolerance, LOOSEST)
    else:
        posterior = _as_one_table(forecast)
        cells = None if posterior is None else posterior.cells
        tolerance = min(dynamics.tolerance, LOOSEST) if dynamics.has_stated_tolerance else LOOSEST
    if posterior is None or cells is None or (forecast.demands.max_runs or np.inf) < len(cells.weights):
        return None
    function = Pushforward(posterior.table(), ModelRuns(dynamics, rows, tolerance), wanted)
    series, moments = first_order_series(function, dynamics.later_transforms(start.series.transforms))
    if np.isnan(function.row(-1).table().paths).any():
        return None
    forecast.history = history_of_states(dynamics, forecast.route, series, moments)
    forecast.history.function = function
    forecast.history.tally.model_runs = len(cells.weights) * forecast.route.intervals
    effective = effective_count(cells.weights)
    claim = Check(
        error=effective**-0.5,
        model_runs=len(cells.weights),
        effective_nodes=effective,
        method="the posterior's nodes",
        form=f"the posterior, carried on at its {effective:,.0f} effective nodes",
    )
    return _with_integrator_checked(forecast, claim, dynamics, tolerance)


def _as_one_table(forecast: Forecast) -> WeightedNodes | None:
    """Return a prior at its nodes, if all that is uncertain in it comes from one table, as for a new subject."""
    start = forecast.checked_route.start
    dynamics = forecast.dynamics
    is_free = not (forecast.discretisation.is_stated or forecast.demands.galerkin_only)
    is_prior = start.setting is not None and start.setting.is_initial
    lookups = list(dict.fromkeys(start.distribution.lookups))
    if not (is_free and is_prior) or dynamics.is_black_box or dynamics.model.diffusion or len(lookups) != 1:
        return None
    cells, places = lookups[0]
    if cells.is_sample or places != tuple(range(len(start.germs))):
        return None
    middles, _ = cells.rule
    nodes, first = np.unique(cells.node_at(middles), return_index=True)
    if len(nodes) < len(cells.weights):
        return None
    return WeightedNodes.at(cells, start.distribution.values(middles[:, first]))


def _with_integrator_checked(
    forecast: Forecast, claim: Check, dynamics: Dynamics, integrator_tolerance: float | None = None
) -> Check:
    """Return the `claim`, once a tighter integrator has confirmed the moments in the history."""
    solver = solver_of(dynamics)
    solver.tolerance = integrator_tolerance or solver.tolerance
    findings = Findings(RouteRuns(forecast.route.moving(), solver), forecast.demands.tolerance)
    return findings.of_integrator(forecast.state_moments, claim)
