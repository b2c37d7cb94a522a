"""`propagate`: carry uncertainty through a model, without data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pcefilt.forecasting.start import initial_state
from pcefilt.integration.integrators import Adaptive, Integrator
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.rows import as_times
from pcefilt.propagation.discretisation import Discretisation
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.propagation.propagators import Propagator
from pcefilt.results.result import Result, carry


def propagate(
    model: BaseModel,
    prior: Mapping[Any, Any],
    times: Any,
    *,
    t0: float | None = None,
    inputs: Any = None,
    degree: int | None = None,
    q: float = 1.0,
    propagator: Propagator | None = None,
    integrator: Integrator | None = None,
    store_expansions: bool = True,
    progress: bool | None = None,
) -> Result:
    """The distribution of the states at `times`, as expansions in the germs of the prior.

    The result stays correlated with the prior's random variables, so ``result.final["x"].sobol(k)`` is the share
    of its variance that is due to ``k``.

    Parameters
    ----------
    model, prior, t0, degree, q, propagator, integrator, store_expansions, progress
        As in `assimilate`. For a long horizon, the propagator may also be an `AdaptiveBasis`.
    times : array_like
        In increasing order.
    inputs : DataFrame or mapping, optional
        For a model with inputs: a column for each, indexed by time, or a constant value for each.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> forecast = pf.propagate(pf.Model({x: -k * x}), {x: 1.0, k: pf.uniform(0, 2)}, [0, 1], degree=6)
    >>> print(f"{forecast.final['x'].mean():.8f} {(1 - np.exp(-2)) / 2:.8f}")
    0.43233236 0.43233236
    """
    checked, clock = Prior.read(model, prior), Clock()
    start = initial_state(model, checked, float(as_times(times, clock)[0] if t0 is None else clock.to_numbers(t0)))
    dynamics = Dynamics(model, checked.known, integrator or Adaptive())
    discretisation = Discretisation(degree, q, propagator)
    return carry(dynamics, start, times, inputs, discretisation, clock, store_expansions, progress)
