"""The density of all unknowns of a study. Each experiment depends only on its own and the shared ones."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics.density import Derivatives
from pcefilt.posteriors.density import Fit, Likelihood, PosteriorDensity, derivatives_of
from pcefilt.posteriors.unknowns import Unknowns


class Entry(NamedTuple):
    """A variable of one experiment."""

    variable: RandomVariable
    bounds: tuple[float, float]


def coupled_names(entries: Mapping[Hashable, Mapping[str, Entry]]) -> dict[Hashable, list[str]]:
    """Return the names of each experiment's variables that are not independent of the other experiments."""
    germs = {
        label: {name: set(used_germs(each.variable)) for name, each in own.items()} for label, own in entries.items()
    }
    users = Counter(germ for own in germs.values() for germ in set().union(*own.values()))
    common = {germ for germ, count in users.items() if count > 1}
    names = {}
    for label, own in germs.items():
        reached = set(common)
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
    """

    likelihood: Likelihood
    names: Sequence[str]
    own: Unknowns
    span: slice
    picks: np.ndarray

    @property
    def size(self) -> int:
        """The number of its own coordinates."""
        return self.span.stop - self.span.start

    def values(self, points: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return its variables at `points` of its own coordinates, given the values of the `shared` variables."""
        own = self.own.values(points)
        return np.array([own[pick] if pick < len(own) else shared[pick - len(own)] for pick in self.picks])

    @np.errstate(all="ignore")
    def fit(self, points: np.ndarray, shared: np.ndarray) -> Fit:
        """Return the fit of its data. The arguments are those of `values`."""
        values = self.values(points, shared)
        fit = self.likelihood(values)
        fit.log_likelihood[np.isnan(values).any(axis=0)] = -np.inf
        return fit._replace(log_likelihood=fit.log_likelihood - self.own.log_mass_inside)


class JointUnknowns(Unknowns):
    """The variables of one experiment after another. The coordinates are the own ones of each, then the `shared`."""

    def __init__(self, entries: Mapping[Hashable, Mapping[str, Entry]], likelihoods: Sequence[Likelihood]) -> None:
        self.parts: list[Part] = []
        self.own_size = 0
        shared_entries: list[Entry] = []
        shared_places: dict[Hashable, int] = {}
        groups = zip(entries.values(), coupled_names(entries).values(), likelihoods, strict=True)
        for variables, coupled, likelihood in groups:
            own_names = [name for name in variables if name not in coupled]
            own = _unknowns_of([variables[name] for name in own_names])
            if len(own.prior.weights) > 1:  # The coordinates of an earlier posterior are not standard normal.
                own_names = []
                own = _unknowns_of([])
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
            self.parts.append(Part(likelihood, list(variables), own, span, np.array(picks)))
            self.own_size = span.stop
        self.shared = _unknowns_of(shared_entries)
        self.prior = self.shared.prior.after_standard(self.own_size)

    def of_one(self, part: Part) -> JointUnknowns:
        """Return the unknowns of a study that has only this experiment."""
        alone = copy.copy(self)
        alone.parts = [replace(part, span=slice(0, part.size))]
        alone.own_size = part.size
        alone.prior = self.shared.prior.after_standard(part.size)
        return alone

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
        super().__init__(unknowns, SumLikelihood(unknowns.parts), advance)
        self.parts = unknowns.parts
        self.shared = slice(unknowns.own_size, self.size)
        self.runs_per_gradient = max(part.size for part in self.parts) + unknowns.shared.prior.size + 1
        self._spare_part_runs = 0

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
