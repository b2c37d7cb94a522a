"""The density of all unknowns of a study. Each experiment depends only on its own and the shared ones."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Literal, NamedTuple, cast

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.random_effects import RandomEffects
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.posteriors.density import Fit, Likelihood, PosteriorDensity, derivatives_of
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.unknowns import Unknowns

_PRIOR_POINTS = 2**13


class Entry(NamedTuple):
    """A variable of one experiment.

    Attributes
    ----------
    enters : {"model", "noise", "nothing"}
        What it changes while the values that are drawn from a population stay as they are.
    is_of_population : bool
        Whether it is a parameter of a population. It then counts as shared, even if there is only one subject.
    """

    variable: RandomVariable
    bounds: tuple[float, float]
    enters: Literal["model", "noise", "nothing"] = "model"
    is_of_population: bool = False


def coupled_names(entries: Mapping[Hashable, Mapping[str, Entry]]) -> dict[Hashable, list[str]]:
    """Return the names of each experiment's variables that are not independent of the other experiments."""
    germs = {
        label: {name: set(used_germs(each.variable)) for name, each in own.items()} for label, own in entries.items()
    }
    users = Counter(germ for own in germs.values() for germ in set().union(*own.values()))
    common = {germ for germ, count in users.items() if count > 1}
    names = {}
    for label, own in germs.items():
        reached = set().union(*(own[name] for name, entry in entries[label].items() if entry.is_of_population))
        reached |= set().union(*own.values()) & common
        for _ in own:  # A variable may be tied to the others through a chain of its neighbours.
            reached.update(*(each for each in own.values() if each & reached))
        names[label] = [name for name, each in own.items() if each & reached]
    return names


def _unknowns_of(entries: Sequence[Entry]) -> Unknowns:
    return Unknowns([each.variable for each in entries], [each.bounds for each in entries])


@dataclass(frozen=True, eq=False)
class Part:
    """One experiment, with the `likelihood` of the variables that have these `names`.

    Attributes
    ----------
    own : Unknowns
        The variables that no other experiment depends on. Their coordinates are standard normal.
    span : slice
        The place of those coordinates among all of the study's.
    picks : array of int
        The place of each variable in a list of the own ones, followed by the shared ones.
    effects : RandomEffects or None
        The variables that it draws from a population. Among the `entries` they are standard normal scores.
    """

    likelihood: Likelihood
    names: Sequence[str]
    entries: Sequence[Entry]
    own: Unknowns
    span: slice
    picks: np.ndarray
    effects: RandomEffects | None

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return self.span.stop - self.span.start

    @cached_property
    def shared_places(self) -> dict[int, int]:
        """The place among the shared variables of each of its variables that is one of them, by its row."""
        own_count = len(self.own.is_plain)
        return {row: int(pick) - own_count for row, pick in enumerate(self.picks) if pick >= own_count}

    @cached_property
    def effect_rows(self) -> list[int]:
        return [self.names.index(name) for name in self.effects.names] if self.effects else []

    def values(self, points: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return its variables at `points` of its own coordinates, given the values of the `shared` variables."""
        own = self.own.values(points)
        values = np.array([own[pick] if pick < len(own) else shared[pick - len(own)] for pick in self.picks])
        if self.effects:
            named = dict(zip(self.names, values, strict=True))
            values[self.effect_rows] = self.effects.values(named, values[self.effect_rows])
        return values

    @np.errstate(all="ignore")
    def fit(self, points: np.ndarray, shared: np.ndarray, paths: np.ndarray | None = None) -> Fit:
        """Return the fit of its data. The arguments are those of `values`, and the states if they are at hand."""
        values = self.values(points, shared)
        fit = (
            self.likelihood(values) if paths is None else cast(RunLikelihood, self.likelihood).fit_along(paths, values)
        )
        fit.log_likelihood[np.isnan(values).any(axis=0)] = -np.inf
        return fit._replace(log_likelihood=fit.log_likelihood - self.own.log_mass_inside)


class JointUnknowns(Unknowns):
    """The variables of one experiment after another. The coordinates are the own ones of each, then the `shared`."""

    def __init__(
        self,
        entries: Mapping[Hashable, Mapping[str, Entry]],
        likelihoods: Sequence[Likelihood],
        effects: Sequence[RandomEffects | None] = (),
    ) -> None:
        self.parts: list[Part] = []
        self.own_size = 0
        shared_entries: list[Entry] = []
        shared_places: dict[Hashable, int] = {}
        groups = zip_longest(entries.values(), coupled_names(entries).values(), likelihoods, effects)
        for variables, coupled, likelihood, drawn in groups:
            own_names = [name for name in variables if name not in coupled]
            own = _unknowns_of([variables[name] for name in own_names])
            if len(own.prior.weights) > 1:  # The coordinates of an earlier posterior are not standard normal.
                own_names = list(drawn.names) if drawn else []
                own = _unknowns_of([variables[name] for name in own_names])
            picks = []
            for name, entry in variables.items():
                if name in own_names:
                    picks.append(own_names.index(name))
                    continue
                identity = (name, tuple(used_germs(entry.variable)), entry.variable.coefficients.tobytes())
                if identity not in shared_places:
                    shared_places[identity] = len(shared_entries)
                    shared_entries.append(entry)
                picks.append(len(own_names) + shared_places[identity])
            span = slice(self.own_size, self.own_size + own.prior.size)
            self.parts.append(
                Part(likelihood, list(variables), list(variables.values()), own, span, np.array(picks), drawn)
            )
            self.own_size = span.stop
        if any(effects) and not shared_entries:  # An idle coordinate spares a known population a way of its own.
            shared_entries.append(Entry(normal(0.0, 1.0), (-np.inf, np.inf)))
        self.shared = _unknowns_of(shared_entries)
        self.shared.log_mass_inside += self._log_mass_of_correlations()

    @cached_property
    def prior(self) -> Mixture:  # type: ignore[override]
        """The prior of all coordinates. Its size grows with their square, so a large study does without it."""
        return self.shared.prior.after_standard(self.own_size)

    def _log_mass_of_correlations(self) -> float:
        """Return how much of the prior makes a correlation matrix. With three effects or more, not all of it does."""
        part = self.parts[0]
        if not part.effects or len(part.effects.names) < 3:
            return 0.0
        prior = self.shared.prior
        shared = self.shared.values(prior.draw(_PRIOR_POINTS, SobolStream(prior.size + 1)).points)
        shared = shared[:, ~np.isnan(shared).any(axis=0)]
        parameters = {part.names[row]: shared[place] for row, place in part.shared_places.items()}
        roots = part.effects.law(parameters, shared.shape[1]).roots
        return math.log(max(np.isfinite(roots).all(axis=(0, 1)).mean(), 1 / _PRIOR_POINTS))

    def of_some(self, parts: Sequence[Part]) -> JointUnknowns:
        """Return the unknowns of a study that has only these experiments."""
        some = copy.copy(self)
        some.parts = []
        some.own_size = 0
        for part in parts:
            some.parts.append(replace(part, span=slice(some.own_size, some.own_size + part.size)))
            some.own_size += part.size
        vars(some).pop("prior", None)
        return some

    def by_experiment(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the ``(variables, Q)`` values of each experiment at ``(d, Q)`` points."""
        shared = self.shared.values(points[self.own_size :])
        return (part.values(points[part.span], shared) for part in self.parts)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.vstack(list(self.by_experiment(points)))

    @property
    def log_mass_inside(self) -> float:  # type: ignore[override]
        return self.shared.log_mass_inside + sum(part.own.log_mass_inside for part in self.parts)

    @property
    def is_flat(self) -> np.ndarray:
        return np.concatenate([*(part.own.is_flat for part in self.parts), self.shared.is_flat])

    def is_unexplored(self, points: np.ndarray) -> np.ndarray:
        return self.shared.is_unexplored(points[self.own_size :])


class SumLikelihood(Likelihood):
    """The likelihood of all experiments, as a function of the variables of one after another.

    Attributes
    ----------
    algebra : float
        The work of the linear algebra of searches, which with many experiments is more than that of the runs.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self._terms = [part.likelihood for part in parts]
        self._variable_ends = np.cumsum([len(part.picks) for part in parts])[:-1]
        self.readings = sum(term.readings for term in self._terms)
        self.size = max(self.readings, *(term.size for term in self._terms))
        self.lanes = min(term.lanes for term in self._terms)
        self.is_rough = any(term.is_rough for term in self._terms)
        self.algebra = 0.0

    @property
    def work(self) -> float:  # type: ignore[override]
        of_runs = sum(term.work for term in self._terms)
        return of_runs + self.algebra if of_runs else 0.0

    def __call__(self, values: np.ndarray) -> Fit:
        fits = [term(own) for term, own in zip(self._terms, np.split(values, self._variable_ends), strict=True)]
        log_likelihoods, residuals, stds = zip(*fits, strict=True)
        return Fit(np.sum(log_likelihoods, axis=0), np.concatenate(residuals), np.concatenate(stds))

    def exact_derivatives(self, values: np.ndarray, jacobians: np.ndarray) -> Derivatives:
        _, size, count = jacobians.shape
        total = Derivatives(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)))
        ends = self._variable_ends
        for term, own, jacobian in zip(self._terms, np.split(values, ends), np.split(jacobians, ends), strict=True):
            places = np.flatnonzero(jacobian.any(axis=(0, 2)))
            found = term.exact_derivatives(own, jacobian[:, places])
            total.values[:] += found.values
            total.gradients[:, places] += found.gradients
            total.precisions[:, places[:, None], places] += found.precisions
        return total

    def coarsen(self) -> None:
        for term in self._terms:
            term.coarsen()

    def sharpen(self, stds: np.ndarray) -> bool:
        by_experiment = np.split(stds, np.cumsum([term.readings for term in self._terms])[:-1])
        have_changed = [term.sharpen(own) for term, own in zip(self._terms, by_experiment, strict=True)]
        return any(have_changed)


class JointTarget(PosteriorDensity):
    """The posterior density of all unknowns. A run goes through all experiments.

    The derivatives are taken for one experiment at a time, so more experiments need no more runs.
    """

    unknowns: JointUnknowns
    likelihood: SumLikelihood

    def __init__(self, unknowns: JointUnknowns, advance: Callable[[int], object]) -> None:
        super().__init__(unknowns.shared, SumLikelihood(unknowns.parts), advance)
        del self.prior  # It is that of all the unknowns, which is made when it is needed.
        self.unknowns = unknowns
        self.size += unknowns.own_size
        self.parts = unknowns.parts
        self.shared = slice(unknowns.own_size, self.size)
        self.runs_per_gradient = max(part.size for part in self.parts) + unknowns.shared.prior.size + 1
        self._spare_part_runs = 0

    @cached_property
    def prior(self) -> Mixture:  # type: ignore[override]
        return self.unknowns.prior

    def __call__(self, points: np.ndarray) -> np.ndarray:
        own = points[: self.shared.start]
        of_own = -0.5 * (np.sum(own**2, axis=0) + len(own) * math.log(2 * math.pi))
        return self.log_likelihoods(points) + of_own + self.unknowns.shared.prior.log_density(points[self.shared])

    def coordinates_of(self, part: Part) -> np.ndarray:
        """Return the places of an experiment's own coordinates, and then of the shared ones."""
        return np.r_[part.span, self.shared]

    def part_fit(self, part: Part, points: np.ndarray) -> Fit:
        """Return the fit of one experiment at `points` of its coordinates."""
        return part.fit(points[: part.size], self.unknowns.shared.values(points[part.size :]))

    def part_derivatives(self, part: Part, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Return the derivatives of one experiment's log-likelihood at `points` of its coordinates."""
        return derivatives_of(partial(self.part_fit, part), points, steps)

    def count_part_runs(self, count: int) -> None:
        """Note runs through a single experiment, each of which is a fraction of a run through all."""
        runs, self._spare_part_runs = divmod(self._spare_part_runs + count, len(self.parts))
        self.runs += runs
        self.advance(runs)

    def _batch_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        count = points.shape[1]
        values = np.full(count, -self.unknowns.shared.log_mass_inside)
        gradients = np.zeros((count, self.size))
        precisions = np.zeros((count, self.size, self.size))
        for part in self.parts:
            places = self.coordinates_of(part)
            found = self.part_derivatives(part, points[places], steps[places])
            values += found.values
            gradients[:, places] += found.gradients
            precisions[:, places[:, None], places] += found.precisions
        self.count(np.repeat(values, self.runs_per_gradient))
        self.likelihood.algebra += count * float(self.size) ** 3  # A step will be solved for at each point.
        return Derivatives(values, gradients, precisions)
