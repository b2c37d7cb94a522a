"""The density of all unknowns of a study. Each experiment feels only its own and the shared ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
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
    """Those of each experiment's variables that are not independent of the other experiments."""
    germs = {
        label: {name: set(used_germs(each.variable)) for name, each in own.items()} for label, own in entries.items()
    }
    users = Counter(germ for own in germs.values() for germ in set().union(*own.values()))
    common, names = {germ for germ, count in users.items() if count > 1}, {}
    for label, own in germs.items():
        reached = set(common)
        for _ in own:
            reached.update(*(each for each in own.values() if each & reached))
        names[label] = [name for name, each in own.items() if each & reached]
    return names


def _unknowns_of(entries: Sequence[Entry]) -> Unknowns:
    return Unknowns([each.variable for each in entries], [each.bounds for each in entries])


@dataclass(frozen=True, eq=False)
class Part:
    """One experiment. Its variables are the `picks` among the values of its `own` unknowns, then of the shared ones.

    Its own have standard normal coordinates, which are the `span` of all.
    """

    likelihood: Likelihood
    names: Sequence[str]
    own: Unknowns
    span: slice
    picks: np.ndarray

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    def values(self, points: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """At the `points` of its own coordinates, and the values of the `shared` variables."""
        own = self.own.values(points)
        return np.array([own[pick] if pick < len(own) else shared[pick - len(own)] for pick in self.picks])

    @np.errstate(all="ignore")
    def fit(self, points: np.ndarray, shared: np.ndarray) -> Fit:
        values = self.values(points, shared)
        fit = self.likelihood(values)
        fit.log_likelihood[np.isnan(values).any(axis=0)] = -np.inf
        return fit._replace(log_likelihood=fit.log_likelihood - self.own.log_mass_inside)


class JointUnknowns(Unknowns):
    """The variables of one experiment after another. The coordinates are the own ones of each, then the `shared`."""

    def __init__(self, entries: Mapping[Hashable, Mapping[str, Entry]], likelihoods: Sequence[Likelihood]) -> None:
        shared, self.parts, count = dict[Hashable, tuple[int, Entry]](), list[Part](), 0
        groups = zip(entries.values(), coupled_names(entries).values(), likelihoods, strict=True)
        for variables, coupled, likelihood in groups:
            names = [name for name in variables if name not in coupled]
            if len((own := _unknowns_of([variables[name] for name in names])).prior.weights) > 1:
                names, own = [], _unknowns_of([])  # from an earlier posterior, whose coordinates are not standard
            picks = {name: place for place, name in enumerate(names)}
            for name, entry in variables.items():
                if name not in picks:
                    key = name, tuple(used_germs(entry.variable)), entry.variable.coefficients.tobytes()
                    picks[name] = len(names) + shared.setdefault(key, (len(shared), entry))[0]
            span = slice(count, count := count + own.prior.means.shape[1])
            self.parts.append(Part(likelihood, list(variables), own, span, np.array([picks[n] for n in variables])))
        self.shared, self.own_size = _unknowns_of([entry for _, entry in shared.values()]), count
        self.prior = self.shared.prior.after_standard(count)
        self.log_mass_inside = self.shared.log_mass_inside + sum(part.own.log_mass_inside for part in self.parts)

    def by_experiment(self, points: np.ndarray) -> Iterator[np.ndarray]:
        shared = self.shared.values(points[self.own_size :])
        return (part.values(points[part.span], shared) for part in self.parts)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.vstack(list(self.by_experiment(points)))

    @cached_property
    def is_flat(self) -> np.ndarray:
        return np.concatenate([*(part.own.is_flat for part in self.parts), self.shared.is_flat])

    def is_unexplored(self, points: np.ndarray) -> np.ndarray:
        return self.shared.is_unexplored(points[self.own_size :])


class SumLikelihood(Likelihood):
    """Of the variables of one experiment after another."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts, self._ends = [part.likelihood for part in parts], np.cumsum([len(part.picks) for part in parts])
        self.readings, self.lanes = sum(part.readings for part in self._parts), min(part.lanes for part in self._parts)
        self.size = max(self.readings, *(part.size for part in self._parts))
        self.is_rough, self.algebra = any(part.is_rough for part in self._parts), 0.0

    @property
    def work(self) -> float:  # type: ignore[override]
        return (runs := sum(part.work for part in self._parts)) and runs + self.algebra

    def __call__(self, values: np.ndarray) -> Fit:
        fits = [part(own) for part, own in zip(self._parts, np.split(values, self._ends[:-1]), strict=True)]
        terms, misses, stds = zip(*fits, strict=True)
        return Fit(np.sum(terms, axis=0), np.concatenate(misses), np.concatenate(stds))

    def coarsen(self) -> None:
        for part in self._parts:
            part.coarsen()

    def sharpen(self, stds: np.ndarray) -> bool:
        own = np.split(stds, np.cumsum([part.readings for part in self._parts])[:-1])
        return sum(part.sharpen(each) for part, each in zip(self._parts, own, strict=True)) > 0


class JointTarget(PosteriorDensity):
    """A run goes through all experiments. The slopes are taken one by one, so more experiments need no more runs."""

    unknowns: JointUnknowns
    likelihood: SumLikelihood

    def __init__(self, unknowns: JointUnknowns, advance: Callable[[int], object]) -> None:
        super().__init__(unknowns, SumLikelihood(unknowns.parts), advance)
        self.parts, self.shared = unknowns.parts, slice(unknowns.own_size, None)
        self.runs_per_gradient += max(part.size for part in self.parts) - unknowns.own_size

    def felt_by(self, part: Part) -> np.ndarray:
        """An experiment's own coordinates, then the shared ones."""
        return np.r_[part.span, self.shared.start : self.size]

    def part_fit(self, part: Part, points: np.ndarray) -> Fit:
        """At `points` of the coordinates that it feels."""
        return part.fit(points[: part.size], self.unknowns.shared.values(points[part.size :]))

    def part_derivatives(self, part: Part, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return derivatives_of(partial(self.part_fit, part), points, steps)

    def _batch_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        count = points.shape[1]
        values, gradients = np.full(count, -self.unknowns.shared.log_mass_inside), np.zeros((count, self.size))
        precisions = np.zeros((count, self.size, self.size))
        for part in self.parts:
            felt = self.felt_by(part)
            found = self.part_derivatives(part, points[felt], steps[felt])
            values += found.values
            gradients[:, felt] += found.gradients
            precisions[:, felt[:, None], felt] += found.precisions
        self.count(np.repeat(values, self.runs_per_gradient))
        self.likelihood.algebra += count * float(self.size) ** 3  # for the step that will be solved for
        return Derivatives(values, gradients, precisions)
