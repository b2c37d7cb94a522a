"""`propagate`: carry uncertainty through a model, without data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pcefilt.algebra.checking.error_estimator import DEFAULT_TOLERANCE
from pcefilt.forecasts.forecast import Demands
from pcefilt.forecasts.start import initial_state, started
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import stated_labels
from pcefilt.modelling.experiment_priors import ExperimentPriors, inputs_by_experiment
from pcefilt.modelling.outlook import Outlook
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.joint_result import joint_result
from pcefilt.results.result import Result, carry
from pcefilt.runtime.memory import explains_memory
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import Galerkin, Propagator
from pcefilt.solvers.stepping.integrators import Integrator


@explains_memory
def propagate(
    model: BaseModel,
    prior: Mapping[Any, Any],
    times: Any,
    *,
    t0: Any = None,
    inputs: Any = None,
    time_unit: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_runs: int | None = None,
    degree: int | None = None,
    q: float = 1.0,
    propagator: Propagator | None = None,
    integrator: Integrator | None = None,
    store_expansions: bool = True,
    progress: bool | None = None,
) -> Result:
    """Return the distribution of the states at `times`, checked against runs of the model.

    It projects the equations onto polynomials in the germs of the prior (Galerkin projection), and raises the degree
    until every mean and std is accurate. Where no such series is, or it would cost too much, it turns to quadrature and
    then to values at quasi-random nodes. ``result.check`` says which method gave the answer.

    The result is a random path that stays correlated with the prior's random variables, so ``result[x]`` is ``x`` at
    all times, and ``result.final[x].sobol(k)`` is the share of its variance that is due to ``k``. Where an `each` names
    experiments, it is a `JointResult` with a forecast for each.

    Parameters
    ----------
    model, prior, time_unit, integrator, store_expansions, progress
        As in `assimilate`.
    times : array_like or float
        In increasing order. A number is the end: the result has a row at `t0` and one there.
    t0 : number or date, optional
        When the prior holds. By default it is the time of the state that the prior continues; else 0 if `times` is a
        number; else the first of `times`. That must be 0 if an initial value is a number or a formula.
    inputs : DataFrame or mapping, optional
        For a model with inputs: a column for each, indexed by time, or a constant value for each.
    tolerance : float
        The error allowed in each mean and std at each time, in standard deviations.
    max_runs : int, optional
        The budget, in runs of the model through all the times. By default a `Model` gets as many as take about twenty
        seconds. A `BlackBox` gets the runs of an expansion of degree 2, and 48 to 256 more.
    degree, q, propagator
        As in `assimilate`; the propagator may also be an `AdaptiveBasis`. Any of them fixes the method, which is then
        checked but not improved. With a plain ``pf.Galerkin()`` or ``pf.Quadrature()`` alone, the degree still rises.

    Warns
    -----
    AccuracyWarning
        If no method reaches the `tolerance` within the budget.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> forecast = pf.propagate(pf.Model({x: -k * x}), {x: 1.0, k: pf.uniform(0, 2)}, 5)
    >>> print(f"{forecast.mean['x'][5]:.3f} ± {forecast.std['x'][5]:.3f}", forecast.check.verified)
    0.100 ± 0.200 True
    """
    check_arguments(model, prior)
    discretisation = Discretisation(degree, q, propagator)
    galerkin_only = isinstance(propagator, Galerkin)
    demands = Demands(tolerance, max_runs, discretisation.is_stated, store_expansions, progress, galerkin_only)
    outlook = Outlook(times, t0, inputs_by_experiment(model, inputs), time_unit)

    def forecast(checked: Prior, timeline: Timeline) -> Result:
        dynamics = Dynamics.of(model, checked, integrator).along(timeline)
        start = started(dynamics, initial_state(model, checked, timeline.start), timeline.start_inputs)
        return carry(dynamics, start, timeline, discretisation, demands)

    labels = stated_labels(prior, *outlook)
    if not labels:
        checked = Prior.read(model, prior)
        return forecast(checked, outlook.of_experiment(None).timeline(model, checked, lone_time_is_end=True))
    given = ExperimentPriors.split(model, prior, labels)
    priors = given.read(model._working())
    shared = given.shared(model, priors)
    timelines = outlook.timelines(model, priors, shared, lone_time_is_end=True)
    return joint_result(labels, lambda label: forecast(priors[label], timelines[label]), shared)
