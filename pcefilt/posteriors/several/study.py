"""The records of several experiments, checked together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.variable import as_variable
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
from pcefilt.modelling.random_effects import RandomEffects
from pcefilt.modelling.readings import scaled_readings
from pcefilt.modelling.sensor_noise import error_columns, level_name, with_unknown_levels
from pcefilt.modelling.starts import names_in
from pcefilt.modelling.symbols import symbol_names
from pcefilt.posteriors.several.joint_unknowns import Entry, coupled_names
from pcefilt.runtime.errors import DataError, ModelError
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.stepping.integrators import Integrator

_ANYWHERE = (-np.inf, np.inf)


def experiments_in(model: BaseModel, prior: Any, data: Any) -> dict[Hashable, Any] | None:
    """Return the data of each experiment, or None if they are one record."""
    check_arguments(model, prior)
    if model.doses:
        data = as_dosing_table(data, list(model.sensors))
    return split_experiments(data, list(model.sensors), model.inputs)


def _entries(dynamics: Dynamics, prior: Prior) -> dict[str, Entry]:
    """Return one experiment's variables. A value that is drawn from a population is replaced by its normal score."""
    entries = {}
    for name, bounds in zip(dynamics.variables, dynamics.bounds, strict=True):
        is_of_noise = name in dynamics.noise_only_parameters
        entries[name] = Entry(prior.variables[name], bounds, enters="noise" if is_of_noise else "model")
    if prior.effects is None:
        return entries

    model = dynamics.model
    in_model = {*model.parameters, *dynamics.noise_parameters, *names_in(model, dynamics.starts)}
    for effect in prior.effects.effects:
        entries[effect.name] = Entry(normal(0.0, 1.0) if effect.varies else as_variable(0.0), _ANYWHERE)
        if not effect.varies:
            in_model |= symbol_names(effect.formulas)
    for name in entries.keys() & prior.effects.symbols:
        ranges = [entries[name].bounds, prior.effects.bounds.get(name, _ANYWHERE)]
        bounds = (max(lower for lower, _ in ranges), min(upper for _, upper in ranges))
        entries[name] = Entry(
            prior.variables[name], bounds, enters="model" if name in in_model else "nothing", is_of_population=True
        )
    return entries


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
        """Read and check the `data` of all experiments, which are given by label.

        `noise` is ``(noise_std, noise_cov)``, and `numerics` holds the last four arguments of `Problem.of`.
        """
        noise_std, noise_cov = noise
        labels = list(data)
        if isinstance(timing.t0, dict):
            timing = timing._replace(t0=each(timing.t0))
        given = ExperimentPriors.split(model, prior, labels)
        own_level_names = own_levels(model, noise_std, labels)

        def table(label: Hashable) -> Measurements:
            columns = error_columns(model, pick(noise_std, label, "noise_std"))
            return read_table(model, given.given[label], data[label], columns, timing.of_experiment(label))

        def scaled(label: Hashable) -> np.ndarray:
            return scaled_readings(model, tables[label].times, tables[label].values, tables[label].details)[0]

        tables = for_experiments(labels, table)
        require_one_time_unit(tables)
        readings = for_experiments(labels, scaled)
        pooled = np.vstack(list(readings.values()))
        if np.isnan(pooled).all():
            raise DataError("The data hold no measurement: every value is NaN in every experiment.")
        times = np.concatenate([each.times for each in tables.values()])
        is_own = np.isin(list(map(level_name, model.sensors)), list(own_level_names))

        def levels(label: Hashable) -> Any:
            stated = pick(noise_std, label, "noise_std")
            if pick(noise_cov, label, "noise_cov") is not None:
                return stated
            # A shared level stays in an experiment without that sensor, which can then run the same compiled code.
            lacking = is_own & np.isnan(readings[label]).all(axis=0)
            return with_unknown_levels(model, stated, np.where(lacking, np.nan, pooled), times)

        noises = read_noises(model, for_experiments(labels, levels), noise_cov, own_level_names)
        priors = given.read(model._working(), noises, data)

        def record(label: Hashable) -> Record:
            problem = Problem.of(model, priors[label], noises[label], *numerics)
            return Record.of(problem, tables[label], timing.of_experiment(label).t0)

        shared = replace(given, own=given.own | own_level_names).shared(model, priors)
        records = for_experiments(labels, record)
        if timing.t0 is None:
            drawn = {name for prior in priors.values() if prior.effects for name in prior.effects.names}
            check_shared_start(shared | drawn, {label: record.timeline for label, record in records.items()})
        return cls(records, priors, shared)

    @cached_property
    def entries(self) -> dict[Hashable, dict[str, Entry]]:
        """The variables of each experiment."""
        return {label: _entries(record.problem.dynamics, self.priors[label]) for label, record in self.records.items()}

    @property
    def effects(self) -> list[RandomEffects | None]:
        """The random effects of each experiment."""
        return [prior.effects for prior in self.priors.values()]

    @property
    def is_population(self) -> bool:
        return any(self.effects)

    @cached_property
    def coupling(self) -> list[str]:
        """The names of the unknowns that tie the experiments together."""
        return list(dict.fromkeys(name for names in coupled_names(self.entries).values() for name in names))

    def needed_on_nodes(self, label: Hashable, coupled: list[str]) -> set[str]:
        """Return what no filter can integrate out of an experiment: its `coupled` variables and its random effects."""
        effects = self.priors[label].effects
        return {*coupled, *(effects.names if effects else ())}

    def check_apart(self, method: str) -> None:
        """Raise an error unless the study suits a `method` that takes one record at a time, with a known noise."""
        if self.is_population:
            raise ModelError(
                f"{method} takes one experiment at a time, so it cannot learn a pf.population. Use pf.smooth with its "
                "default method."
            )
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
