"""Runs the experiments of a PEtab problem. They are set up once, for all values of the estimated parameters."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.api.models import Model
from pcefilt.exchange.sbml_events import UNSUPPORTED_IN_RUN
from pcefilt.filters.record import Record, Timing
from pcefilt.modelling.prior import Prior
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.study import Study
from pcefilt.results.diagnostics import log_jacobian
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.integrators import Integrator


class Statement(NamedTuple):
    """All that defines the experiments, as `smooth` takes it. `tables` has the data of each."""

    model: Model
    prior: dict[str, Any]
    tables: Mapping[Hashable, Any]
    noise_std: Any
    t0: Any


class Experiment:
    """One experiment, as a function of the `free` parameters. Any other uncertain value is taken at its mean."""

    def __init__(self, label: Hashable, record: Record, prior: Prior, free: Sequence[str]) -> None:
        self._label = label
        self._rows = record.rows
        self._runs = RunLikelihood(record.problem, record.rows_from_start, np.zeros(0))
        self._log_constant = float(log_jacobian(record.problem.model, record.rows, False).sum())
        names = record.problem.dynamics.variables
        # The variables of a run are these means plus the free values, which the matrix below puts in their places.
        self._means = np.array([[0.0 if name in free else prior.variables[name].mean()] for name in names])
        self._placement = np.array([[name == other for other in free] for name in names], float)

    def _variables(self, values: np.ndarray) -> np.ndarray:
        return self._means + self._placement @ values[:, None]

    def readings(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(rows, sensors)`` readings without noise, on the scales of the sensors."""
        variables = self._variables(values)
        paths = self._paths(variables)
        parameters = variables[paths.shape[1] :]
        return self._runs.solver.readings(paths[1:], parameters, self._rows.times, self._rows.inputs)[..., 0]

    @np.errstate(all="ignore")
    def log_likelihood(self, values: np.ndarray) -> float:
        variables = self._variables(values)
        term = float(self._runs.fit_along(self._paths(variables), variables).log_likelihood[0])
        if math.isnan(term):
            raise DivergenceError(f"In {self._label!r}, an observable or its noise is undefined at these values.")
        return term + self._log_constant

    @np.errstate(all="ignore")
    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return the gradient of `log_likelihood` from the model's sensitivities. Without those it is NaN."""
        scales = np.where(values == 0, 1.0, np.abs(values))
        found = self._runs.exact_derivatives(self._variables(values), (self._placement * scales)[..., None])
        return found.gradients[0] / scales

    def _paths(self, variables: np.ndarray) -> np.ndarray:
        runs = self._runs
        runs.solver.cause = ""
        paths = runs.paths(variables)
        if not np.isnan(paths).any():
            return paths
        time = float(runs.rows.times[np.isnan(paths).any(axis=(1, 2)).argmax()])
        cause = runs.solver.cause or "it stopped being finite"
        for state, feature in UNSUPPORTED_IN_RUN.items():
            if state.name in runs.solver.dynamics.model.states:
                cause += f". It may also have met a case that pcefilt does not support: {feature}"
        raise DivergenceError(
            f"The simulation of {self._label!r} does not reach time {time:g} at these values: {cause}.", time
        )


def experiments_of(stated: Statement, free: Sequence[str], integrator: Integrator) -> dict[Hashable, Experiment]:
    """Set up each experiment. The `free` parameters get a stand-in for a prior, so that they stay variables."""
    prior = stated.prior | {name: normal(1.0, 0.1) for name in free}
    numerics = (Discretisation(), integrator, None, "row")
    study = Study.read(stated.model, prior, stated.tables, (stated.noise_std, None), numerics, Timing(stated.t0))
    return {label: Experiment(label, record, study.priors[label], free) for label, record in study.records.items()}
