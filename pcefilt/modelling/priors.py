"""Reads one prior as those of several experiments, which have the same random variable wherever they share one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.distributions.libraries import is_distribution, joint_reader
from pcefilt.algebra.variable import as_variable
from pcefilt.io.experiments import find_label, split_experiments
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import Each, is_each, labels_in, naming, pick
from pcefilt.modelling.prior import Prior, start_parameters
from pcefilt.modelling.sensor_noise import SensorNoise, level_name
from pcefilt.modelling.symbols import as_speed, name_of, single_keys
from pcefilt.runtime.errors import ModelError, suggestion


@dataclass(frozen=True)
class Priors:
    """The prior of each experiment as a user would write it, and the names that are its `own`."""

    given: dict[Hashable, dict[Any, Any]]
    own: frozenset[str]

    @classmethod
    def split(cls, model: BaseModel, prior: Any, labels: Sequence[Hashable]) -> Priors:
        if not hasattr(prior, "items"):
            raise ModelError(f"The prior must be a mapping keyed by symbol or name, got {prior!r}.")
        general, specific = _by_scope(model := model._working(), prior, labels)
        named = [part for value in general.values() if is_each(value) for part in (value.values or {}).values()]
        convert = joint_reader([*general.values(), *named])

        def converted(key: Any, value: Any) -> Any:
            if isinstance(value, Each) and value.values:
                return Each(values={label: converted(key, part) for label, part in value.values.items()})
            try:
                return convert(value) if is_distribution(value) else value
            except ModelError as error:
                raise ModelError(f"The prior of {str(key)!r} cannot be used: {error}") from None

        general, given = {key: converted(key, value) for key, value in general.items()}, {}
        for label in labels:
            # A name that both have stays twice, so that the later of them can be told as in any merged prior.
            given[label] = {
                sp.Symbol(key) if isinstance(key, str) and key in specific[label] else key: pick(
                    value, label, f"The prior of {str(key)!r}"
                )
                for key, value in general.items()
            } | {name: converted(name, value) for name, value in specific[label].items()}
        last = {_name(model, part): value for key, value in general.items() for part in single_keys([key])}
        own = {name for name, value in last.items() if is_each(value)}.union(*specific.values())
        return cls(given, frozenset(own))

    def read(self, model: BaseModel, noises: Mapping[Hashable, SensorNoise] | None = None) -> dict[Hashable, Prior]:
        """A parameter that any experiment leaves uncertain is a variable in all, so that they run the same code."""
        needed = {
            label: {*start_parameters(model, given), *(noises[label].parameters(model) if noises else ())}
            for label, given in self.given.items()
        }
        elsewhere, priors = set().union(*needed.values()) - {*model.states, *model.parameters}, {}
        for label, given in self.given.items():
            spare = elsewhere - needed[label]
            kept = {key: given[key] for key in given if isinstance(key, tuple) or _name(model, key) not in spare}
            with naming(label):
                priors[label] = Prior.read(model, kept, noises[label] if noises else None)
        uncertain = set().union(*(prior.variables for prior in priors.values()))
        return {label: _with_constants(model, prior, uncertain) for label, prior in priors.items()}

    def shared(self, model: BaseModel, priors: Mapping[Hashable, Prior]) -> frozenset[str]:
        """The names that mean the same in all experiments which have them. That of a state stands for its start."""
        formulas = {start.name for prior in priors.values() for start in prior.starts}
        return frozenset().union(*({*prior.variables, *prior.known} for prior in priors.values())) - self.own - formulas


def _name(model: BaseModel, key: Any) -> str:
    return name_of(as_speed(key, model.states))


def _by_scope(
    model: BaseModel, prior: Any, labels: Sequence[Hashable]
) -> tuple[dict[Any, Any], dict[Hashable, dict[str, Any]]]:
    """The entries for all experiments, and those with keys such as ``"gain[cold]"``."""
    names = {*model.states, *model.parameters, *model._noise_priors, *map(level_name, model.sensors)}
    names |= {_name(model, key) for key in single_keys(prior) if not (isinstance(key, str) and "[" in key)}
    general, specific = {}, {label: dict[str, Any]() for label in labels}
    for key, value in prior.items():
        fitted = getattr(value, "_origin", ("",))[0]
        stems = (name for name in (*names, fitted) if isinstance(key, str) and key.startswith(f"{name}["))
        if key in names or not (stem := max(stems, key=len, default="")) or not key.endswith("]"):
            general[key] = value
        elif (label := find_label(written := key[len(stem) + 1 : -1], labels)) is not None:
            specific[label][stem] = value
        elif not fitted:  # else it is left over from a fit to other experiments
            raise ModelError(
                f"The prior has {key!r}, but there is no experiment {written!r}. "
                f"{suggestion(written, map(str, labels))}"
            )
    return general, specific


def _with_constants(model: BaseModel, prior: Prior, uncertain: set[str]) -> Prior:
    def is_inside(name: str) -> bool:
        lower, upper = model.bounds.get(name, (-np.inf, np.inf))
        return lower < prior.known[name] < upper

    moved = [name for name in model.parameters if name in uncertain and name in prior.known and is_inside(name)]
    variables = prior.variables | {name: as_variable(prior.known[name]) for name in moved}
    order = dict.fromkeys(name for name in (*model.states, *model.parameters, *variables) if name in variables)
    known = {name: value for name, value in prior.known.items() if name not in moved}
    return replace(prior, known=known, variables={name: variables[name] for name in order})


def read_noises(
    model: BaseModel, levels: Mapping[Hashable, Any], covariance: Any, own: frozenset[str]
) -> dict[Hashable, SensorNoise]:
    """From the `levels` of each experiment. One that is unknown is the same in all, unless its name is in `own`."""
    noises, common = {}, dict[str, Any]()
    for label, noise_std in levels.items():
        with naming(label):
            noise = SensorNoise.read(model, noise_std, pick(covariance, label, "noise_cov"))
        shared = {name: common.setdefault(name, prior) for name, prior in noise.priors.items() if name not in own}
        noises[label] = replace(noise, priors=noise.priors | shared)
    return noises


def own_levels(model: BaseModel, noise_std: Any, labels: Sequence[Hashable]) -> frozenset[str]:
    """The names of the noise levels that `noise_std` gives each experiment."""
    if isinstance(noise_std, dict):
        keys = [key for key in noise_std if str(key) not in model.sensors]
        if keys and find_label(keys[0], labels) is not None:
            raise ModelError(f"noise_std is by sensor, but {keys[0]!r} is an experiment. Write pf.each({{...}}).")
        return frozenset(level_name(name_of(key)) for key, level in noise_std.items() if is_each(level))
    levels = noise_std if isinstance(noise_std, list | tuple) else [noise_std] * len(model.sensors)
    return frozenset(level_name(name) for name, level in zip(model.sensors, levels, strict=False) if is_each(level))


def inputs_by_experiment(model: BaseModel, inputs: Any) -> Any:
    """`inputs` as an `each`, if they are tables by experiment."""
    is_constants = isinstance(inputs, dict) and any(str(key) in model.inputs for key in inputs)
    tables = None if is_constants else split_experiments(inputs, (), model.inputs)
    return inputs if tables is None else Each(values=tables)


def stated_labels(prior: Any, *options: Any) -> list[Hashable]:
    """The experiments of a call without data: those that its arguments name."""
    parts = [part for each in (prior, *options) for part in (each.values() if isinstance(each, dict) else [each])]
    return labels_in(parts)
