"""The posterior density of all unknowns of a study. Each experiment depends only on its own and the shared ones."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.mixture import Mixture, standard_log_density
from pcefilt.posteriors.density import Fit, Likelihood, PosteriorDensity, derivatives_of
from pcefilt.posteriors.several.experiment_threads import ExperimentThreads
from pcefilt.posteriors.several.joint_unknowns import Experiment, JointUnknowns


class SumLikelihood(Likelihood):
    """The likelihood of all experiments, as a function of the variables of one after another.

    Attributes
    ----------
    algebra_work : float
        The work of the searches' linear algebra and of weighting inner nodes. It can exceed that of the runs.
    """

    def __init__(self, experiments: Sequence[Experiment]) -> None:
        self._terms = [experiment.likelihood for experiment in experiments]
        self._variable_ends = np.cumsum([len(experiment.sources) for experiment in experiments])[:-1]
        self.readings = sum(term.readings for term in self._terms)
        self.size = max(self.readings, *(term.size for term in self._terms))
        self.lanes = min(term.lanes for term in self._terms)
        self.is_rough = any(term.is_rough for term in self._terms)
        self.algebra_work = 0.0
        self._for_fits = ExperimentThreads(self._terms)
        self._for_sensitivities = ExperimentThreads(self._terms)

    @property
    def work(self) -> float:  # type: ignore[override]
        of_runs = sum(term.work for term in self._terms)
        return of_runs + self.algebra_work if of_runs else 0.0

    def __call__(self, values: np.ndarray) -> Fit:
        fits = self._for_fits.map(operator.call, self._terms, np.split(values, self._variable_ends))
        log_likelihoods, residuals, stds = zip(*fits, strict=True)
        return Fit(np.sum(log_likelihoods, axis=0), np.concatenate(residuals), np.concatenate(stds))

    def exact_derivatives(self, values: np.ndarray, jacobians: np.ndarray) -> Derivatives:
        _, size, count = jacobians.shape
        total = Derivatives(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)))
        ends = self._variable_ends
        arguments = (self._terms, np.split(values, ends), np.split(jacobians, ends))
        for places, found in self._for_sensitivities.map(_exact_derivatives, *arguments):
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


def _exact_derivatives(term: Likelihood, values: np.ndarray, jacobians: np.ndarray) -> tuple[np.ndarray, Derivatives]:
    """Return the places of the coordinates that move one experiment's `values`, and its derivatives by those."""
    places = np.flatnonzero(jacobians.any(axis=(0, 2)))
    return places, term.exact_derivatives(values, jacobians[:, places])


class JointDensity(PosteriorDensity):
    """The posterior density of all unknowns. One of its runs goes through all experiments.

    The derivatives are taken for one experiment at a time, so more experiments need no more runs.

    Attributes
    ----------
    experiments : list of Experiment
    shared : slice
        The place of the shared coordinates in a point.
    """

    unknowns: JointUnknowns
    likelihood: SumLikelihood

    def __init__(self, unknowns: JointUnknowns, advance: Callable[[int], object] = int) -> None:
        # The base class is given the shared unknowns alone, as the prior of all is large and is made only on demand.
        super().__init__(unknowns.shared, SumLikelihood(unknowns.experiments), advance)
        del self.prior
        self.unknowns = unknowns
        self.size += unknowns.own_size
        self.experiments = unknowns.experiments
        self.shared = slice(unknowns.own_size, self.size)
        most_own = max(experiment.size for experiment in self.experiments)
        self.runs_per_gradient = most_own + unknowns.shared.prior.size + 1
        self._spare_experiment_runs = 0
        self._for_differences = ExperimentThreads([experiment.likelihood for experiment in self.experiments])

    @cached_property
    def prior(self) -> Mixture:  # type: ignore[override]
        return self.unknowns.prior

    def __call__(self, points: np.ndarray) -> np.ndarray:
        of_own = standard_log_density(points[: self.shared.start])
        return self.log_likelihoods(points) + of_own + self.unknowns.shared.prior.log_density(points[self.shared])

    def coordinates_of(self, experiment: Experiment) -> np.ndarray:
        """Return the places of an experiment's own coordinates, and then of the shared ones."""
        own = np.arange(experiment.span.start, experiment.span.stop)
        return np.append(own, np.arange(self.shared.start, self.size))

    def experiment_fit(self, experiment: Experiment, points: np.ndarray) -> Fit:
        """Return the fit of one experiment at `points` of its coordinates."""
        return experiment.fit(points[: experiment.size], self.unknowns.shared.values(points[experiment.size :]))

    def experiment_derivatives(self, experiment: Experiment, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Return the derivatives of one experiment's log-likelihood at `points` of its coordinates."""
        return derivatives_of(partial(self.experiment_fit, experiment), points, steps)

    def count_experiment_runs(self, count: int) -> None:
        """Note runs through a single experiment, each of which is a fraction of a run through all."""
        runs, self._spare_experiment_runs = divmod(self._spare_experiment_runs + count, len(self.experiments))
        self.runs += runs
        self.advance(runs)

    def _batch_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        count = points.shape[1]
        values = np.full(count, -self.unknowns.shared.log_mass_inside)
        gradients = np.zeros((count, self.size))
        precisions = np.zeros((count, self.size, self.size))
        all_places = [self.coordinates_of(experiment) for experiment in self.experiments]

        def differentiate(experiment: Experiment, places: np.ndarray) -> Derivatives:
            return self.experiment_derivatives(experiment, points[places], steps[places])

        by_experiment = self._for_differences.map(differentiate, self.experiments, all_places)
        for places, found in zip(all_places, by_experiment, strict=True):
            values += found.values
            gradients[:, places] += found.gradients
            precisions[:, places[:, None], places] += found.precisions
        self.count(np.repeat(values, self.runs_per_gradient))
        self.likelihood.algebra_work += count * float(self.size) ** 3  # A step will be solved for at each point.
        return Derivatives(values, gradients, precisions)
