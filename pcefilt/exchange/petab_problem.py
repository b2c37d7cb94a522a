"""`read_petab`, and the problem that it returns."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.api.assimilation import smooth
from pcefilt.api.optimisation import log_density, optimize
from pcefilt.exchange.petab_files import read_files
from pcefilt.exchange.sbml_events import LIMITS
from pcefilt.exchange.sbml_model import PRECISE
from pcefilt.exchange.translation import Translation
from pcefilt.filters.record import Record, Timing
from pcefilt.io.experiments import join_experiments
from pcefilt.modelling.each import each
from pcefilt.modelling.symbols import by_name
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.study import Study
from pcefilt.results.best_fit import BestFit
from pcefilt.results.diagnostics import log_jacobian
from pcefilt.results.result import Result
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.solvers.discretisation import Discretisation

_SCALE = 0.1


def read_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """Read a problem in the PEtab format, version 1 or 2, from its YAML file. It needs ``pcefilt[petab]``.

    What cannot be translated is refused by name. No formula from the files is executed, and nothing is downloaded.
    """
    return PetabProblem(Path(path).expanduser())


class PetabProblem:
    """What `read_petab` returns. All values are on the linear scale.

    Attributes
    ----------
    model, prior, data, noise_std, t0
        The arguments of `smooth`, which may be changed. The data of several experiments are indexed by (experiment,
        time). Values that differ between conditions or measurements are inputs of the model.
    nominal : dict
        The value of each parameter in the table, or NaN.
    estimated : tuple of str
        Those of them that have a distribution in the `prior`.
    measurements : DataFrame
        The measurement table.
    """

    def __init__(self, path: Path) -> None:
        files = read_files(path)
        found = Translation(files)
        self._name = path.stem
        self.model = found.model
        self.prior = found.prior
        self.noise_std = found.noise_std
        self.nominal = files.nominal
        self.estimated = tuple(files.priors)
        self.measurements = files.measurements
        self.data = join_experiments(found.data) if len(found.data) > 1 else next(iter(found.data.values()))
        self.t0 = each(found.t0) if len(set(found.t0.values())) > 1 else next(iter(found.t0.values()))
        self._tables = found.data
        self._places = found.places

    def smooth(self, **options: Any) -> Result:
        """Compute the posterior by `smooth`, whose options it takes. ``result.final`` has each parameter by its id."""
        options = {"noise_std": self.noise_std, "t0": self.t0, **options}
        return smooth(self.model, self.prior, self.data, **options)

    def optimize(self, **options: Any) -> BestFit:
        """Find the best fit by `optimize`, whose options it takes. Its ``values`` have each parameter by its id."""
        options = {"noise_std": self.noise_std, "t0": self.t0, **options}
        return optimize(self.model, self.prior, self.data, **options)

    def simulate(self, values: Mapping[Any, float] | None = None) -> pd.DataFrame:
        """Return the measurements with a column ``simulation``, at the nominal values with these `values` replaced."""
        sensors = list(self.model.sensors)
        readings = {}
        none = np.zeros((0, 1))
        for label, record, runs, start in self._runs(values):
            paths = _paths(label, runs, start)
            readings[label] = runs.solver.readings(paths[1:], none, record.rows.times, record.rows.inputs)[..., 0]
        pairs = zip(self._places, self.measurements["observableId"], strict=True)
        found = np.array([readings[label][row, sensors.index(name)] for (label, row), name in pairs])
        is_log = [self.model.sensors[name].scale == "log" for name in self.measurements["observableId"]]
        return self.measurements.assign(simulation=np.exp(found, out=found, where=is_log))

    @np.errstate(all="ignore")
    def log_likelihood(self, values: Mapping[Any, float] | None = None) -> float:
        """Return the log-likelihood that PEtab defines, at the nominal values with these `values` replaced."""
        total = 0.0
        for label, record, runs, start in self._runs(values):
            term = runs(start).log_likelihood[0]
            if math.isnan(term):
                _paths(label, runs, start)
                raise DivergenceError(f"In {label!r}, an observable or its noise is undefined at these values.")
            total += term + log_jacobian(self.model, record.rows, False).sum()
        return float(total)

    def gradient(self, values: Mapping[Any, float] | None = None) -> dict[str, float]:
        """Return the gradient of `log_likelihood` by the id of each estimated parameter, on the linear scale."""
        given = self._completed(values)
        # These priors only set the scale of each parameter. Unlike those of the table, they reach beyond a bound.
        around = {name: normal(given[name], _SCALE * (abs(given[name]) or 1.0)) for name in self.estimated}
        prior = self.prior | given | {name: each for name, each in around.items() if name in self.prior}
        density = log_density(self.model, prior, self.data, noise_std=self.noise_std, t0=self.t0, integrator=PRECISE)
        gradient = density.likelihood_gradient([given[name] for name in density.names])
        if np.isnan(gradient).any():
            self.log_likelihood(values)  # If the model fails there, this says why.
        return dict.fromkeys(self.estimated, 0.0) | dict(zip(density.names, gradient.tolist(), strict=True))

    def _completed(self, values: Mapping[Any, float] | None) -> dict[str, float]:
        given = self.nominal | by_name({} if values is None else values, self.nominal, "values")
        for name, value in given.items():
            if not (isinstance(value, int | float | np.number) and math.isfinite(value)):
                raise ModelError(f"The parameter {name!r} has the value {value!r}. Pass a finite number in values.")
        return given

    def _runs(self, values: Mapping[Any, float] | None) -> Iterator[tuple[Any, Record, RunLikelihood, np.ndarray]]:
        given = self._completed(values)
        numerics = Discretisation(None, 1.0, None), PRECISE, None, "row"
        study = Study.read(
            self.model, self.prior | given, self._tables, (self.noise_std, None), numerics, Timing(self.t0)
        )
        for label, record in study.records.items():
            start = np.array([[variable.mean()] for variable in study.priors[label].variables.values()])
            yield label, record, RunLikelihood(record.problem, record.rows_from_start, np.zeros(0)), start

    def __repr__(self) -> str:
        counts = {
            "states": len(self.model.states),
            "estimated parameters": len(self.estimated),
            "experiments": len(self._tables),
            "measurements": len(self.measurements),
        }
        return f"PetabProblem {self._name!r}, with " + ", ".join(f"{what}: {count}" for what, count in counts.items())


def _paths(label: str, runs: RunLikelihood, start: np.ndarray) -> np.ndarray:
    paths = runs.paths(start)
    failed = np.isnan(paths).any(axis=(1, 2))
    if failed.any():
        time = float(runs.rows.times[failed.argmax()])
        cause = runs.solver.cause or "it stopped being finite"
        for state, feature in LIMITS.items():
            if state.name in runs.solver.dynamics.model.states:
                cause += f". Or it meets something that pcefilt does not support: {feature}"
        raise DivergenceError(
            f"The simulation of {label!r} does not reach time {time:g} at these values: {cause}.", time
        )
    return paths
