"""The records of several experiments, checked together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing, read_table
from pcefilt.io.experiments import split_experiments
from pcefilt.io.measurements import Measurements, require_one_time_unit
from pcefilt.io.names import listing
from pcefilt.io.reader.dosing import as_dosing_table
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.beginning import check_shared_start
from pcefilt.modelling.each import each, for_experiments, pick
from pcefilt.modelling.experiment_priors import ExperimentPriors, own_levels, read_noises
from pcefilt.modelling.prior import Prior, check_arguments
from pcefilt.modelling.readings import scaled_readings
from pcefilt.modelling.sensor_noise import error_columns, level_name, with_unknown_levels
from pcefilt.posteriors.several.joint_target import Entry, coupled_names
from pcefilt.runtime.errors import DataError, ModelError
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.integrators import Integrator


def experiments_in(model: BaseModel, prior: Any, data: Any) -> dict[Hashable, Any] | None:
    """Return the data of each experiment, or None if they are one record."""
    check_arguments(model, prior)
    if model.doses:
        data = as_dosing_table(data, list(model.sensors))
    return split_experiments(data, list(model.sensors), model.inputs)


@dataclass(frozen=True)
class Study:
    """The record and the prior of each experiment, and the names of the variables that are `shared` by all.

    Experiments share an unknown where their `priors` have the same random variable.
    """

    records: dict[Hashable, Record]
    priors: dict[Hashable, Prior]
    shared: frozenset[str]

    @classmethod
    def read(
        cls,
        model: BaseModel,
        prior: Any,
        data: Mapping[Hashable, Any],
        noise: tuple[Any, Any],
        numerics: tuple[Discretisation, Integrator | None, float | None, str],
        timing: Timing,
    ) -> Study:
        """Read all experiments. `noise` is ``(noise_std, noise_cov)``, and `numerics` ends as `Problem.of` does."""
        noise_std, noise_cov = noise
        labels = list(data)
        if isinstance(timing.t0, dict):
            timing = timing._replace(t0=each(timing.t0))
        given = ExperimentPriors.split(model, prior, labels)
        own = own_levels(model, noise_std, labels)

        def table(label: Hashable) -> Measurements:
            columns = error_columns(model, pick(noise_std, label, "noise_std"))
            return read_table(model, given.given[label], data[label], columns, timing.of_experiment(label))

        def scaled(label: Hashable) -> np.ndarray:
            return scaled_readings(model, tables[label].times, tables[label].values, tables[label].details)[0]

        tables = for_experiments(labels, table)
        require_one_time_unit(tables)
        readings = for_experiments(labels, scaled)
        pooled = np.vstack(list(readings.values()))
        times = np.concatenate([each.times for each in tables.values()])
        is_own = np.isin(list(map(level_name, model.sensors)), list(own))

        def levels(label: Hashable) -> Any:
            stated = pick(noise_std, label, "noise_std")
            if pick(noise_cov, label, "noise_cov") is not None:
                return stated
            # A shared level stays in an experiment without that sensor, which can then run the same compiled code.
            lacking = is_own & np.isnan(readings[label]).all(axis=0)
            return with_unknown_levels(model, stated, np.where(lacking, np.nan, pooled), times)

        noises = read_noises(model, for_experiments(labels, levels), noise_cov, own)
        priors = given.read(model._working(), noises)

        def record(label: Hashable) -> Record:
            problem = Problem.of(model, priors[label], noises[label], *numerics)
            return Record.of(problem, tables[label], timing.of_experiment(label).t0)

        shared = replace(given, own=given.own | own).shared(model, priors)
        records = for_experiments(labels, record)
        if timing.t0 is None:
            check_shared_start(shared, {label: record.timeline for label, record in records.items()})
        return cls(records, priors, shared)

    @cached_property
    def entries(self) -> dict[Hashable, dict[str, Entry]]:
        """The variables of each experiment."""
        entries = {}
        for label, record in self.records.items():
            dynamics = record.problem.dynamics
            variables = self.priors[label].variables
            pairs = zip(dynamics.variables, dynamics.bounds, strict=True)
            entries[label] = {name: Entry(variables[name], bounds) for name, bounds in pairs}
        return entries

    @cached_property
    def coupling(self) -> list[str]:
        """The names of the unknowns that tie the experiments together."""
        return list(dict.fromkeys(name for names in coupled_names(self.entries).values() for name in names))

    def check_apart(self, method: str) -> None:
        """Raise an error unless the study suits a `method` that takes one record at a time, with a known noise."""
        levels = [name for record in self.records.values() for name in record.problem.noise.priors]
        if levels:
            raise DataError(
                f"{levels[0]} is unknown. {method} cannot learn it: give noise_std, or use pf.smooth with its default "
                "method, which infers the noise."
            )
        if self.coupling:
            raise ModelError(
                f"{method} takes one experiment at a time, but these share {listing(self.coupling)}. "
                "pf.smooth fits them together with its default method, and pf.assimilate_many each on its own."
            )
