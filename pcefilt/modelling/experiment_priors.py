"""Splits a prior, the noise and the inputs into those of several experiments.

An unknown that experiments share is the same random variable in all their priors.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.libraries import is_distribution, joint_reader
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable, as_variable, stack
from pcefilt.io.experiments import find_label, split_experiments
from pcefilt.io.reader.dosing import as_dosing_table
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.each import Each, for_experiments, is_each, naming, pick
from pcefilt.modelling.entries import read_entries
from pcefilt.modelling.population import SCALES, Population, has_population, with_named_unknowns, without_populations
from pcefilt.modelling.prior import Prior, start_parameters
from pcefilt.modelling.provenance import source_of
from pcefilt.modelling.random_effects import Law, RandomEffects, read_covariates
from pcefilt.modelling.sensor_noise import SensorNoise, level_name
from pcefilt.modelling.symbols import as_speed, name_of, single_keys
from pcefilt.runtime.errors import ModelError, suggestion

_DRAWS = 1024
_MOST_UNDEFINED = 0.75  # It exceeds a half, as a spread whose prior is centred on zero is negative half of the time.


@dataclass(frozen=True)
class ExperimentPriors:
    """The priors of several experiments, before they are checked.

    Attributes
    ----------
    given : dict
        The prior of each experiment, as a user would write it for that experiment alone.
    own : frozenset of str
        The names of which each experiment has its own value.
    """

    given: dict[Hashable, dict[Any, Any]]
    own: frozenset[str]

    @classmethod
    def split(cls, model: BaseModel, prior: Any, labels: Sequence[Hashable]) -> ExperimentPriors:
        """Resolve each `each`, and each key such as ``"gain[cold]"``, for the experiments with these `labels`."""
        if not hasattr(prior, "items"):
            raise ModelError(f"The prior must be a mapping keyed by symbol or name, got {prior!r}.")
        model = model._working()
        general, specific = _sort_entries(model, with_named_unknowns(prior), labels)
        # A distribution is converted once, before it is handed out, so that the experiments share its germs.
        inside_each = [part for value in general.values() if is_each(value) for part in (value.values or {}).values()]
        convert = joint_reader([*general.values(), *inside_each])
        general = {key: _converted(key, value, convert) for key, value in general.items()}
        given = {label: _prior_of(label, general, specific[label], convert) for label in labels}

        # A name is each experiment's own if its last entry is an `each` or a population, or if one has a key for it.
        latest = {_name(model, part): value for key, value in general.items() for part in single_keys([key])}
        marked = {name for name, value in latest.items() if isinstance(value, Each | Population)}
        return cls(given, frozenset(marked.union(*specific.values())))

    def read(
        self,
        model: BaseModel,
        noises: Mapping[Hashable, SensorNoise] | None = None,
        tables: Mapping[Hashable, Any] | None = None,
    ) -> dict[Hashable, Prior]:
        """Check the prior of each experiment.

        A parameter that any experiment leaves uncertain is a variable in all, so that they run the same code. Given
        the `tables` that hold their covariates, the subjects of a population get its parameters and their `effects`.
        """
        noises = noises or {}
        effects: dict[Hashable, RandomEffects] = {}
        approximations: dict[str, RandomVariable] = {}
        if tables is not None and any(map(has_population, self.given.values())):
            effects = for_experiments(self.given, lambda label: _effects_of(model, self.given[label], tables[label]))
            approximations = _normal_approximations(effects, self.given)

        # The formulas of one experiment's starts, noise or population may have parameters that another must not get.
        added = {label: set(start_parameters(model, given)) for label, given in self.given.items()}
        for label, noise in noises.items():
            added[label].update(noise.parameters(model))
        for label, own in effects.items():
            added[label].update(own.symbols)
        added_anywhere = set().union(*added.values()) - {*model.states, *model.parameters}

        priors = {}
        for label, given in self.given.items():
            unused = added_anywhere - added[label]
            used = {key: given[key] for key in given if isinstance(key, tuple) or _name(model, key) not in unused}
            if effects:
                used = without_populations(used) | {name: approximations[name] for name in effects[label].names}
            with naming(label):
                priors[label] = Prior.read(model, used, noises.get(label), effects.get(label))
        uncertain = set().union(*(prior.variables for prior in priors.values()))
        return {label: _with_constant_variables(model, prior, uncertain) for label, prior in priors.items()}

    def shared(self, model: BaseModel, priors: Mapping[Hashable, Prior]) -> frozenset[str]:
        """Return the names whose value all experiments share. For a state, that is its initial value."""
        names = {name for prior in priors.values() for name in (*prior.variables, *prior.known)}
        formulas = {start.name for prior in priors.values() for start in prior.starts}
        return frozenset(names - self.own - formulas)


def _name(model: BaseModel, key: Any) -> str:
    """Return the name that a key of a prior has in the model."""
    return name_of(as_speed(key, model.states))


def _effects_of(model: BaseModel, given: Mapping[Any, Any], table: Any) -> RandomEffects:
    """Return the random effects of one subject. A symbol that its prior lacks is a covariate in its `table`."""
    effects = RandomEffects.of(model, given)
    stated = {_name(model, key) for key in single_keys(given)}
    return effects.given(read_covariates(table, [name for name in effects.symbols if name not in stated]))


def _normal_approximations(
    effects: Mapping[Hashable, RandomEffects], priors: Mapping[Hashable, Mapping[Any, Any]]
) -> dict[str, RandomVariable]:
    """Approximate the prior of a subject's value of each parameter by a normal distribution on its scale.

    It has the median and the 95% width of draws for all subjects. The exact distribution is slow to work with, and
    only the first guess and the result's `prior` use this one.
    """
    rng = np.random.default_rng(0)
    drawn: dict[tuple[Any, ...], np.ndarray] = {}
    samples: dict[tuple[str, Transform], list[np.ndarray]] = {}
    for label, own in effects.items():
        stated = {name_of(key): value for key, value in priors[label].items() if not isinstance(key, tuple)}
        # Subjects whose parameters have the very same priors share their draws.
        kind = (own.symbols, *(id(stated.get(name)) for name in own.symbols))
        names = [name for name in own.symbols if name not in own.constants]
        if kind not in drawn:
            with naming(label):
                entries, _ = read_entries(without_populations(priors[label]), names, check_names=False)
                drawn[kind] = _drawn_parameters({name: entries[name].value for name in names}, rng)
        law = own.law(dict(zip(names, drawn[kind], strict=True)), _DRAWS)
        _check_defined(label, own, law)
        for name, link, row in zip(own.names, own.links, law.at(rng.standard_normal(law.means.shape)), strict=True):
            samples.setdefault((name, link), []).append(row)
    approximations = {}
    for (name, link), rows in samples.items():
        # The central 95% of a normal distribution span 3.92 stds.
        lowest, median, highest = np.nanquantile(rows, [0.025, 0.5, 0.975])
        approximations[name] = transformed(normal(median, (highest - lowest) / 3.92 or 1.0), [link])
    return approximations


def _drawn_parameters(parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
    """Return ``(parameters, draws)`` values from the joint prior of a population's parameters."""
    for name, value in parameters.items():
        if not isinstance(value, RandomVariable):
            raise ModelError(f"The prior of {name!r} is a formula. Write that formula into the pf.population itself.")
    return stack(parameters.values()).sample(_DRAWS, rng=rng).T if parameters else np.zeros((0, _DRAWS))


def _check_defined(label: Hashable, effects: RandomEffects, law: Law) -> None:
    """Refuse a subject whose typical value or spread is out of range in most of the prior."""
    for effect, means in zip(effects.effects, law.means, strict=True):
        if np.isnan(means).mean() > _MOST_UNDEFINED:
            covariates = "".join(f", with {name} = {value:g}" for name, value in effects.constants.items())
            link = SCALES[effect.scale]
            raise ModelError(
                f"In the experiment {label!r}{covariates}, the population of {effect.name!r} is undefined in "
                f"{np.isnan(means).mean():.0%} of the prior. With scale={effect.scale!r} its typical value "
                f"{sp.sstr(effect.typical, full_prec=False)} must lie between {link.lower:g} and {link.upper:g}, and "
                "its spread must not be negative. Check the covariates, and the priors of its symbols."
            )


def _sort_entries(
    model: BaseModel, prior: Any, labels: Sequence[Hashable]
) -> tuple[dict[Any, Any], dict[Hashable, dict[str, Any]]]:
    """Return the entries for all experiments, and by experiment those with keys such as ``"gain[cold]"``."""
    names = {*model.states, *model.parameters, *model._noise_priors, *map(level_name, model.sensors)}
    names |= {_name(model, key) for key in single_keys(prior) if not (isinstance(key, str) and "[" in key)}
    general = {}
    specific: dict[Hashable, dict[str, Any]] = {label: {} for label in labels}
    for key, value in prior.items():
        source = source_of(value)
        fitted_name = "" if source is None else source.name
        name = "" if key in names else _name_before_label(key, [*names, fitted_name])
        if not name:
            general[key] = value
            continue
        written = key[len(name) + 1 : -1]
        label = find_label(written, labels)
        if label is not None:
            specific[label][name] = value
        elif not fitted_name:  # a fitted value may be left over from other experiments
            raise ModelError(
                f"The prior has {key!r}, but there is no experiment {written!r}. "
                f"{suggestion(written, map(str, labels))}"
            )
    return general, specific


def _name_before_label(key: Any, names: Collection[str]) -> str:
    """Return the longest of the `names` for which `key` reads ``name[label]``, or "" if there is none."""
    if not isinstance(key, str) or not key.endswith("]"):
        return ""
    return max((name for name in names if key.startswith(f"{name}[")), key=len, default="")


def _converted(key: Any, value: Any, convert: Callable[[Any], RandomVariable]) -> Any:
    """Return an entry of a prior with each distribution of another library as a random variable."""
    if isinstance(value, Each) and has_population(value.values or {None: value.value}):
        raise ModelError(
            f"The prior of {str(key)!r} has a pf.population within pf.each. Leave out pf.each, as every subject has "
            "its own value anyway. For groups of subjects, put a covariate into the typical value."
        )
    if isinstance(value, Each) and value.values:
        return Each(values={label: _converted(key, part, convert) for label, part in value.values.items()})
    if not is_distribution(value):
        return value
    try:
        return convert(value)
    except ModelError as error:
        raise ModelError(f"The prior of {str(key)!r} cannot be used: {error}") from None


def _prior_of(
    label: Hashable, general: dict[Any, Any], specific: dict[str, Any], convert: Callable[[Any], RandomVariable]
) -> dict[Any, Any]:
    """Return one experiment's prior: the entries for all, followed by its own."""
    prior = {}
    for key, value in general.items():
        # A name that both have is kept twice, once as a symbol, so that the rules of any merged prior decide.
        is_repeated = isinstance(key, str) and key in specific
        prior[sp.Symbol(key) if is_repeated else key] = pick(value, label, f"The prior of {str(key)!r}")
    for name, value in specific.items():
        prior[name] = _converted(name, value, convert)
    return prior


def _with_constant_variables(model: BaseModel, prior: Prior, uncertain: set[str]) -> Prior:
    """Turn each known parameter that is `uncertain` in another experiment into a constant random variable."""
    known = dict(prior.known)
    variables = dict(prior.variables)
    for name in model.parameters:
        link = model.link(name)
        # A value on a bound stays known, as no random variable can lie there.
        if name in uncertain and name in known and link.lower < known[name] < link.upper:
            variables[name] = as_variable(known.pop(name))
    order = (*model.states, *model.parameters, *variables)
    return replace(prior, known=known, variables={name: variables[name] for name in order if name in variables})


def read_noises(
    model: BaseModel, levels: Mapping[Hashable, Any], covariance: Any, own: frozenset[str]
) -> dict[Hashable, SensorNoise]:
    """Read the noise of each experiment from its `levels`. An unknown level is shared, unless its name is in `own`."""
    noises = {}
    shared: dict[str, RandomVariable] = {}
    for label, noise_std in levels.items():
        with naming(label):
            noise = SensorNoise.read(model, noise_std, pick(covariance, label, "noise_cov"))
        priors = dict(noise.priors)
        for name in priors.keys() - own:
            priors[name] = shared.setdefault(name, priors[name])
        noises[label] = replace(noise, priors=priors)
    return noises


def own_levels(model: BaseModel, noise_std: Any, labels: Sequence[Hashable]) -> frozenset[str]:
    """Return the names of the noise levels that `noise_std` marks with `each`."""
    if isinstance(noise_std, dict):
        for key in noise_std:
            if str(key) not in model.sensors and find_label(key, labels) is not None:
                raise ModelError(
                    f"The keys of noise_std are sensors, but {key!r} is an experiment. Write pf.each({{...}})."
                )
        levels = noise_std
    elif isinstance(noise_std, list | tuple):
        levels = dict(zip(model.sensors, noise_std, strict=False))
    else:
        levels = dict.fromkeys(model.sensors, noise_std)
    return frozenset(level_name(name_of(key)) for key, level in levels.items() if is_each(level))


def inputs_by_experiment(model: BaseModel, inputs: Any) -> Any:
    """Return `inputs` as an `each` if they are tables by experiment, and otherwise unchanged."""
    if isinstance(inputs, dict) and any(str(key) in model.inputs for key in inputs):
        return inputs
    if model.doses:
        inputs = as_dosing_table(inputs, ())
    tables = split_experiments(inputs, (), model.inputs)
    return inputs if tables is None else Each(values=tables)
