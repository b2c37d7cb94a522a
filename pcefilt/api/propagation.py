"""`propagate`: carry uncertainty through a model, without data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pcefilt.algebra.checking.referee import DEFAULT_TOLERANCE
from pcefilt.forecasts.forecast import Demands
from pcefilt.forecasts.start import initial_state, started
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import pick
from pcefilt.modelling.instants import warn_of_earlier_events
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.modelling.priors import Priors, inputs_by_experiment, stated_labels
from pcefilt.modelling.rows import as_times, unmeasured_rows
from pcefilt.results.joint_result import joint_result
from pcefilt.results.result import Result, carry
from pcefilt.runtime.memory import explains_memory
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import Propagator
from pcefilt.solvers.stepping.integrators import Integrator


@explains_memory
def propagate(
    model: BaseModel,
    prior: Mapping[Any, Any],
    times: Any,
    *,
    t0: float | None = None,
    inputs: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_runs: int | None = None,
    degree: int | None = None,
    q: float = 1.0,
    propagator: Propagator | None = None,
    integrator: Integrator | None = None,
    store_expansions: bool = True,
    progress: bool | None = None,
) -> Result:
    """The distribution of the states at `times`, checked against runs of the model.

    It raises the degree of a series in the germs of the prior, and then turns to values at quasi-random nodes, until
    every mean and std holds. ``result.check`` says what was found, and a warning if that is not enough. The result
    stays correlated with the prior's random variables, so ``result.final["x"].sobol(k)`` is the share of its variance
    that is due to ``k``. Where an `each` names experiments, it is a `JointResult` with a forecast for each.

    Parameters
    ----------
    model, prior, integrator, store_expansions, progress
        As in `assimilate`.
    times : array_like or float
        In increasing order. A number is the end: the result has a row at `t0` and one there.
    t0 : float, optional
        When the prior holds. By default at the first of `times`, or at 0 if that is a number.
    inputs : DataFrame or mapping, optional
        For a model with inputs: a column for each, indexed by time, or a constant value for each.
    tolerance : float
        The error allowed in each mean and std at each time, in standard deviations.
    max_runs : int, optional
        The budget, in runs of the model through all the times. By default some twenty seconds' worth of a `Model`; and
        for a `BlackBox` those of degree 2, and 48 to 256 more.
    degree, q, propagator
        As in `assimilate`; the propagator may also be an `AdaptiveBasis`. Any of them fixes the method, which is then
        checked but not improved. A plain ``pf.Galerkin()`` or ``pf.Quadrature()`` alone fixes nothing.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> forecast = pf.propagate(pf.Model({x: -k * x}), {x: 1.0, k: pf.uniform(0, 2)}, 5)
    >>> print(f"{forecast.mean['x'][5]:.3f} ± {forecast.std['x'][5]:.3f}", forecast.check.verified)
    0.100 ± 0.200 True
    """
    check_arguments(model, prior)
    discretisation, inputs = Discretisation(degree, q, propagator), inputs_by_experiment(model, inputs)
    demands = Demands(tolerance, max_runs, discretisation.is_stated, store_expansions, progress)

    def forecast(checked: Prior, label: Hashable | None) -> Result:
        own = pick(times, label, "times"), pick(t0, label, "t0"), pick(inputs, label, "inputs")
        return _forecast(model, checked, *own, integrator, discretisation, demands)

    if not (labels := stated_labels(prior, times, t0, inputs)):
        return forecast(Prior.read(model, prior), None)
    given = Priors.split(model, prior, labels)
    priors = given.read(model)
    return joint_result(labels, lambda label: forecast(priors[label], label), given.shared(model, priors))


def _forecast(
    model: BaseModel,
    checked: Prior,
    times: Any,
    t0: Any,
    inputs: Any,
    integrator: Integrator | None,
    discretisation: Discretisation,
    demands: Demands,
) -> Result:
    clock = Clock()
    numbers, is_end = as_times(times, clock), np.ndim(times) == 0
    first = float(clock.to_numbers(t0)) if t0 is not None else min(0.0, numbers[0]) if is_end else numbers[0]
    if is_end and numbers[0] > first:
        numbers = np.append(first, numbers)
    if t0 is None and not is_end:
        warn_of_earlier_events(model, checked.known, first, checked.past, inputs)
    dynamics = Dynamics.of(model, checked, integrator)
    start = initial_state(model, checked, float(first))
    if checked.starts:
        start = started(dynamics, start, unmeasured_rows(model, first, numbers, inputs, clock)[0].inputs[0])
    return carry(dynamics, start, numbers, inputs, discretisation, clock, demands)
