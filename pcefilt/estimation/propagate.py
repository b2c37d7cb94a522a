"""`propagate`: carry uncertainty through a model, without data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.forecasting.adaptive_basis import AdaptiveBasis, AdaptiveRun
from pcefilt.integration.integrators import Adaptive, Integrator
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.rows import Rows, as_times, unmeasured_rows
from pcefilt.propagation.discretisation import Discretisation
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.propagation.points import Interval
from pcefilt.propagation.propagators import Propagator
from pcefilt.propagation.system import build_system
from pcefilt.results.result import Result
from pcefilt.timeline.driver import fill, finish
from pcefilt.timeline.estimates import Estimates
from pcefilt.timeline.history import History
from pcefilt.timeline.state import State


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


def initial_state(model: BaseModel, prior: Prior, t0: float) -> State:
    """The prior on its own germs, with a transform wherever that keeps a variable exactly in its support."""
    pairs = [
        _latent_form(variable, model.bounds.get(name, (-math.inf, math.inf)))
        for name, variable in prior.variables.items()
    ]
    latent = stack(latent for latent, _ in pairs)
    germs = tuple(used_germs(latent))
    used = latent.basis.degrees[latent.coefficients.any(axis=0)]
    basis = total_degree_basis(tuple(germ.family for germ in germs), 1)
    if used.max(initial=0) > 1:
        germs, basis = latent.germs, latent.basis
    return State(t0, prior.names, latent.coefficients_on(basis, germs), basis, tuple(each for _, each in pairs), germs)


def _latent_form(variable: RandomVariable, bounds: tuple[float, float]) -> tuple[RandomVariable, Transform]:
    _, marginal = next(marginals(stack([variable])))
    if marginal.is_constant or not marginal.latent.is_gaussian:
        return variable, IDENTITY
    (mean,), ((spread,),), (transform,) = gaussian_coordinates([variable], [bounds])
    if transform.is_identity:
        return variable, IDENTITY
    score = variable.with_coefficients(variable.coefficients * (variable.basis.degrees == 1))
    return mean + spread * score / score.std(), transform


def carry(
    dynamics: Dynamics,
    start: State,
    times: Any,
    inputs: Any,
    discretisation: Discretisation,
    clock: Clock,
    store: bool = True,
    progress: bool | None = None,
) -> Result:
    """Propagate from any state."""
    dynamics, model, times = replace(dynamics, precise=True, sensor_noise={}), dynamics.model, as_times(times, clock)
    rows, wanted = unmeasured_rows(model, start.time, times, inputs, clock)
    run_type = AdaptiveRun if isinstance(discretisation.propagator, AdaptiveBasis) else _FixedBasisRun
    run = run_type(dynamics, start, discretisation, rows, np.flatnonzero(wanted))
    history = History.empty(run.prior, run.basis, run.transforms, times, len(model.sensors), store)
    history.shared_germs = start.latent.germs if isinstance(run, _FixedBasisRun) else ()
    asked = Rows(*(array[wanted] for array in rows))

    def result_so_far() -> Result:
        index = clock.to_index(times[: history.done]).rename("time")
        data = pd.DataFrame(asked.inputs[: history.done], index, list(model.inputs))
        return Result("forecast", data, run.prior, history.so_far(), dynamics, discretisation, clock)

    result = finish(lambda: fill(history, run.process, asked, progress), result_so_far)
    if isinstance(run, AdaptiveRun):
        run.warn_if_lost()
    return result


class _FixedBasisRun:
    """Steps through all `rows` in the germs of `start` and of the process noise, and reports the `wanted` ones."""

    def __init__(
        self, dynamics: Dynamics, start: State, discretisation: Discretisation, rows: Rows, wanted: np.ndarray
    ) -> None:
        model = dynamics.model
        germs = start.latent.germs + new_germs([HERMITE] * len(model.states) * bool(model.diffusion))
        linear = dynamics.has_linear_drift and all(transform.is_identity for transform in start.transforms)
        degree = start.basis.degree if linear else discretisation.degree_for(dynamics, len(germs))
        self.basis = total_degree_basis(tuple(germ.family for germ in germs), max(degree, 1), discretisation.q)
        self.prior, self.transforms = start, dynamics.later_transforms(start.transforms)
        self.system = build_system(dynamics, discretisation.propagator, self.basis, start.transforms)
        self.expansion = start.latent.coefficients_on(self.basis, germs)
        self.rows, self.row, self.wanted = rows, 0, iter(wanted)

    def process(self, block: Rows, out: Estimates) -> None:
        times, inputs = self.rows.times, self.rows.inputs
        for place in range(len(block.times)):
            target = next(self.wanted)
            for row in range(self.row, target):
                if times[row + 1] > times[row]:
                    interval = Interval(times[row], times[row + 1], inputs[row], inputs[row + 1])
                    self.expansion = self.system.advance(self.expansion, interval, at_prior=times[row] == times[0])
            self.row, out.coefficients[place], out.tally.rows = target, self.expansion, place + 1
            out.note_effort(self.system)
