"""Sorts the variables of several experiments into own and shared ones, and gives them coordinates."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Literal, NamedTuple, cast

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.expansion import used_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.random_effects import Law, RandomEffects
from pcefilt.numerics.mixture import Mixture
from pcefilt.posteriors.density import Fit, Likelihood
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.unknowns import Unknowns

_PRIOR_POINTS = 2**13  # So many points measure the share of a prior that makes a valid correlation matrix.


class Entry(NamedTuple):
    """A variable of one experiment.

    Attributes
    ----------
    enters : {"model", "noise", "nothing"}
        What it changes if the values that are drawn from a population stay as they are. A population's typical value
        and spread usually change nothing then.
    is_of_population : bool
        Whether it is a parameter of a population. It then counts as shared, even if there is only one subject.
    """

    variable: RandomVariable
    bounds: tuple[float, float]
    enters: Literal["model", "noise", "nothing"] = "model"
    is_of_population: bool = False


def coupled_names(entries: Mapping[Hashable, Mapping[str, Entry]]) -> dict[Hashable, list[str]]:
    """Return the names of each experiment's variables that are not independent of the other experiments."""
    germs = {}
    users: Counter[Germ] = Counter()
    for label, variables in entries.items():
        germs[label] = {name: set(used_germs(entry.variable)) for name, entry in variables.items()}
        users.update(set().union(*germs[label].values()))

    names = {}
    for label, by_name in germs.items():
        tied: set[Germ] = set()
        for name, used in by_name.items():
            if entries[label][name].is_of_population or any(users[germ] > 1 for germ in used):
                tied |= used
        for _ in by_name:  # A variable may be tied to the others through a chain of its neighbours.
            tied.update(*(used for used in by_name.values() if used & tied))
        names[label] = [name for name, used in by_name.items() if used & tied]
    return names


def _unknowns_of(entries: Sequence[Entry]) -> Unknowns:
    return Unknowns([each.variable for each in entries], [each.bounds for each in entries])


@dataclass(frozen=True, eq=False)
class Experiment:
    """One experiment of a joint density, with the `likelihood` of the variables that have these `names`.

    The *row* of a variable is its place among those names.

    Attributes
    ----------
    entries : sequence of Entry
        The prior of each variable.
    own : Unknowns
        The variables that no other experiment depends on. Their coordinates are standard normal.
    span : slice
        The place of those coordinates among all of the study's.
    sources : array of int
        For each row, its index in a list of the own variables that is followed by the shared ones.
    effects : RandomEffects or None
        The variables that it draws from a population. Among the `entries` they are standard normal scores.
    """

    likelihood: Likelihood
    names: Sequence[str]
    entries: Sequence[Entry]
    own: Unknowns
    span: slice
    sources: np.ndarray
    effects: RandomEffects | None

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return self.span.stop - self.span.start

    @cached_property
    def shared_places(self) -> dict[int, int]:
        """The index among the study's shared variables, for each row that holds a shared variable."""
        own_count = self.own.variable_count
        return {row: int(source) - own_count for row, source in enumerate(self.sources) if source >= own_count}

    @cached_property
    def effect_rows(self) -> list[int]:
        """The rows of the variables that it draws from a population."""
        return [self.names.index(name) for name in self.effects.names] if self.effects else []

    def population_law(self, shared: np.ndarray) -> Law:
        """Return the law of its random effects, given the ``(variables, Q)`` values of the `shared` variables."""
        assert self.effects is not None
        parameters = {self.names[row]: shared[place] for row, place in self.shared_places.items()}
        return self.effects.law(parameters, shared.shape[1])

    def values(self, points: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return its variables at `points` of its own coordinates, given the values of the `shared` variables."""
        own = self.own.values(points)
        values = np.concatenate([own, shared])[self.sources] if len(own) else shared[self.sources]
        if self.effects:
            named = dict(zip(self.names, values, strict=True))
            values[self.effect_rows] = self.effects.values(named, values[self.effect_rows])
        return values

    @np.errstate(all="ignore")
    def fit(self, points: np.ndarray, shared: np.ndarray, paths: np.ndarray | None = None) -> Fit:
        """Return the fit of its data, for the arguments of `values`. Given their `paths`, the model is not run."""
        values = self.values(points, shared)
        if paths is None:
            fit = self.likelihood(values)
        else:
            fit = cast(RunLikelihood, self.likelihood).fit_along(paths, values)
        fit.log_likelihood[np.isnan(values).any(axis=0)] = -np.inf
        return fit._replace(log_likelihood=fit.log_likelihood - self.own.log_mass_inside)


class JointUnknowns(Unknowns):
    """The variables of all experiments. The coordinates are the own ones of each in turn, and then the shared ones.

    Attributes
    ----------
    experiments : list of Experiment
    own_size : int
        The number of own coordinates of all experiments together.
    shared : Unknowns
    """

    def __init__(
        self,
        entries: Mapping[Hashable, Mapping[str, Entry]],
        likelihoods: Sequence[Likelihood],
        effects: Sequence[RandomEffects | None] = (),
    ) -> None:
        self.experiments: list[Experiment] = []
        self.own_size = 0
        shared_entries: list[Entry] = []
        shared_places: dict[Hashable, int] = {}
        groups = zip_longest(entries.values(), coupled_names(entries).values(), likelihoods, effects)
        for variables, coupled, likelihood, drawn in groups:
            own_names = [name for name in variables if name not in coupled]
            own = _unknowns_of([variables[name] for name in own_names])
            if len(own.prior.weights) > 1:
                # Own coordinates must be standard normal, and those of an earlier posterior are not. So all but the
                # random effects are treated as shared.
                own_names = list(drawn.names) if drawn else []
                own = _unknowns_of([variables[name] for name in own_names])
            sources = []
            for name, entry in variables.items():
                if name in own_names:
                    sources.append(own_names.index(name))
                    continue
                # Experiments share a variable if it has the same name and is the same random variable in each.
                identity = (name, tuple(used_germs(entry.variable)), entry.variable.coefficients.tobytes())
                if identity not in shared_places:
                    shared_places[identity] = len(shared_entries)
                    shared_entries.append(entry)
                sources.append(len(own_names) + shared_places[identity])
            span = slice(self.own_size, self.own_size + own.prior.size)
            priors = list(variables.values())
            experiment = Experiment(likelihood, list(variables), priors, own, span, np.array(sources), drawn)
            self.experiments.append(experiment)
            self.own_size = span.stop
        if any(effects) and not shared_entries:
            # A known population shares nothing. A coordinate without effect lets it take the same path as any other.
            shared_entries.append(Entry(normal(0.0, 1.0), (-np.inf, np.inf)))
        self.shared = _unknowns_of(shared_entries)
        self.shared.log_mass_inside += self._log_mass_of_correlations()

    @cached_property
    def prior(self) -> Mixture:  # type: ignore[override]
        """The prior of all coordinates. Its size grows with their square, so a large study does without it."""
        return self.shared.prior.after_standard(self.own_size)

    def _log_mass_of_correlations(self) -> float:
        """Return the log-probability that the prior gives a valid correlation matrix. With two effects that is sure."""
        experiment = self.experiments[0]
        if not experiment.effects or len(experiment.effects.names) < 3:
            return 0.0
        shared = self.shared.values(self.shared.prior.nodes(_PRIOR_POINTS))
        shared = shared[:, ~np.isnan(shared).any(axis=0)]
        roots = experiment.population_law(shared).roots
        return math.log(max(np.isfinite(roots).all(axis=(0, 1)).mean(), 1 / _PRIOR_POINTS))

    def of_some(self, experiments: Sequence[Experiment]) -> JointUnknowns:
        """Return the unknowns of a study that has only these experiments."""
        some = copy.copy(self)
        some.experiments = []
        some.own_size = 0
        for experiment in experiments:
            some.experiments.append(replace(experiment, span=slice(some.own_size, some.own_size + experiment.size)))
            some.own_size += experiment.size
        vars(some).pop("prior", None)  # The copy must not keep the cached prior of the whole study.
        return some

    def by_experiment(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the ``(variables, Q)`` values of each experiment at ``(d, Q)`` points."""
        shared = self.shared.values(points[self.own_size :])
        return (experiment.values(points[experiment.span], shared) for experiment in self.experiments)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.vstack(list(self.by_experiment(points)))

    @property
    def log_mass_inside(self) -> float:  # type: ignore[override]
        return self.shared.log_mass_inside + sum(experiment.own.log_mass_inside for experiment in self.experiments)

    @property
    def is_flat(self) -> np.ndarray:
        return np.concatenate([*(experiment.own.is_flat for experiment in self.experiments), self.shared.is_flat])

    def is_unexplored(self, points: np.ndarray) -> np.ndarray:
        return self.shared.is_unexplored(points[self.own_size :])
