"""`read_petab`, and the problem that it returns."""

from __future__ import annotations

import copy
import math
import operator
import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.api.assimilation import smooth
from pcefilt.api.optimisation import log_density, optimize
from pcefilt.exchange.petab_files import read_files
from pcefilt.exchange.petab_runs import Experiment, Statement, experiments_of
from pcefilt.exchange.petab_translation import Translation
from pcefilt.exchange.sbml_model import PRECISE
from pcefilt.io.experiments import join_experiments
from pcefilt.modelling.each import each
from pcefilt.modelling.symbols import by_name
from pcefilt.posteriors.several.study import experiments_in
from pcefilt.results.best_fit import BestFit
from pcefilt.results.result import Result
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.solvers.stepping.relaxing import Relaxing

_SCALE = 0.1  # of a value: the std of the stand-in for its prior, from which differences take their steps

# With these tolerances, the log-likelihoods of the published problems are closer than with the defaults of AMICI.
_FOR_LIKELIHOODS = Relaxing(tolerance=1e-8, stiff_tolerance=1e-6, max_steps=PRECISE.max_steps)
_FOR_DIFFERENCES = replace(PRECISE, stiff_tolerance=0.0)


class _SetUp(NamedTuple):
    """Some `experiments`, with the `objects`, the `fixed` parameters and the `data` that they were set up for."""

    experiments: dict[Hashable, Experiment]
    objects: list[object]
    fixed: dict[str, float]
    data: Any

    def suits(self, objects: list[object], fixed: dict[str, float], data: Any) -> bool:
        """Return whether nothing has changed. Models and priors are compared by identity, as `==` builds formulas."""
        has_same_objects = len(objects) == len(self.objects) and all(map(operator.is_, objects, self.objects))
        return has_same_objects and fixed == self.fixed and isinstance(data, pd.DataFrame) and data.equals(self.data)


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
        self._data_in_files = self.data.copy()
        self._labels = list(found.data)
        self._places = found.places
        self._kept: dict[Integrator, _SetUp] = {}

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
        experiments, point = self._set_up(values, self._data_in_files, PRECISE)
        readings = {label: experiment.readings(point) for label, experiment in experiments.items()}
        pairs = zip(self._places, self.measurements["observableId"], strict=True)
        found = np.array([readings[label][row, sensors.index(name)] for (label, row), name in pairs])
        is_log = [self.model.sensors[name].scale == "log" for name in self.measurements["observableId"]]
        return self.measurements.assign(simulation=np.exp(found, out=found, where=is_log))

    def log_likelihood(self, values: Mapping[Any, float] | None = None) -> float:
        """Return the log-likelihood that PEtab defines, at the nominal values with these `values` replaced."""
        experiments, point = self._set_up(values, self.data, _FOR_LIKELIHOODS)
        return sum(experiment.log_likelihood(point) for experiment in experiments.values())

    def gradient(self, values: Mapping[Any, float] | None = None) -> dict[str, float]:
        """Return the gradient of `log_likelihood` by the id of each estimated parameter, on the linear scale."""
        experiments, point = self._set_up(values, self.data, _FOR_LIKELIHOODS)
        gradient = np.sum([experiment.gradient(point) for experiment in experiments.values()], axis=0)
        if np.isfinite(gradient).all():
            return dict(zip(self.estimated, gradient.tolist(), strict=True))
        return self._gradient_by_differences(values)

    def _gradient_by_differences(self, values: Mapping[Any, float] | None) -> dict[str, float]:
        """Return the gradient where the model has no sensitivities, or where their run fails."""
        given = self._completed(values)
        # These priors only set the scale of each parameter. Unlike those of the table, they reach beyond a bound.
        around = {name: normal(given[name], _SCALE * (abs(given[name]) or 1.0)) for name in self.estimated}
        prior = self.prior | given | {name: each for name, each in around.items() if name in self.prior}
        density = log_density(
            self.model, prior, self.data, noise_std=self.noise_std, t0=self.t0, integrator=_FOR_DIFFERENCES
        )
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

    def _set_up(
        self, values: Mapping[Any, float] | None, data: Any, integrator: Integrator
    ) -> tuple[dict[Hashable, Experiment], np.ndarray]:
        """Return the experiments in the `data`, and the values of the estimated parameters.

        Those of the last call serve again, unless an attribute or the value of another parameter has changed.
        """
        fixed = self._completed(values)
        point = np.array([fixed.pop(name) for name in self.estimated], float)
        noise = self.noise_std.items() if isinstance(self.noise_std, Mapping) else [[self.noise_std]]
        objects = [self.model._working(), self.t0, self.estimated, *chain(*self.prior.items(), *noise)]
        kept = self._kept.get(integrator)
        if kept is None or not kept.suits(objects, fixed, data):
            tables = experiments_in(self.model, self.prior, data) or {self._labels[0]: data}
            stated = Statement(self.model, self.prior | fixed, tables, self.noise_std, self.t0)
            kept = _SetUp(experiments_of(stated, self.estimated, integrator), objects, fixed, copy.deepcopy(data))
            self._kept[integrator] = kept
        return kept.experiments, point

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the experiments, which hold addresses of compiled code."""
        return vars(self) | {"_kept": {}}

    def __repr__(self) -> str:
        counts = {
            "states": len(self.model.states),
            "estimated parameters": len(self.estimated),
            "experiments": len(self._labels),
            "measurements": len(self.measurements),
        }
        return f"PetabProblem {self._name!r}, with " + ", ".join(f"{what}: {count}" for what, count in counts.items())
