"""A posterior under process noise whose filter is too costly for thousands of nodes.

The smoother runs at a few dozen nodes around the maximum. Its log-likelihood and its means are smooth in the unknowns,
so a polynomial chaos expansion stands in for them at all the others. `finer_filter` then checks that expansion.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import distinct_modes, highest, laplace_mixture, maximise
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.verification import TOLERANCE
from pcefilt.numerics.weights import effective_count, log_sum
from pcefilt.posteriors.cloud import Cloud, check_of_runs
from pcefilt.posteriors.density import Fit, PosteriorDensity
from pcefilt.posteriors.filtered import Filtered, FilteredLikelihood
from pcefilt.posteriors.inference import Outcome
from pcefilt.posteriors.likelihoods import QUICK_FILTER

_MOST_UNKNOWNS = 7
_HIGHEST_DEGREE = 4
_MOST_TERMS = 36
_RUNS_PER_TERM = 2
_FEWEST_RUNS = 24
_WIDENING = 1.5  # of Laplace's approximation, for the runs and for the nodes
_NODES = 4096
_SEARCH_WORK = 6e9
_MOST_WORK_PER_RUN = 2e8  # The whole fit costs about as much as 500 runs of the filter.


class InterpolatedLikelihood(FilteredLikelihood):
    """The smoother at some ``(unknowns, M)`` `values`, and polynomials that are fitted to its results there.

    The values vary in `size` dimensions. Beyond the farthest of them, the terms above degree 2 no longer grow.
    """

    def __init__(self, problem: Problem, rows: Rows, names: Sequence[str], values: np.ndarray, size: int) -> None:
        super().__init__(problem, rows, names, QUICK_FILTER)
        runs = list(super().estimates(values, smoothed=True))
        self._runs = [run for run in runs if run is not None]
        self.has_failed = len(self._runs) < len(runs)
        if self.has_failed:
            return
        coordinates = by_row(self._to_coordinates, values)
        self._centre = coordinates.mean(axis=1, keepdims=True)
        directions, spreads, _ = np.linalg.svd(coordinates - self._centre, full_matrices=False)
        self._to_germs = (directions[:, :size] / spreads[:size]).T * np.sqrt(len(runs))
        self._germs = self._germs_at(values)
        self._reach = np.linalg.norm(self._germs, axis=0).max()
        self._basis = total_degree_basis((HERMITE,) * size, _degree(size))

        least_squares = np.linalg.pinv(self._terms(self._germs))
        log_likelihoods = np.array([run.estimates.report["log_likelihood"].sum() for run in self._runs])
        self._log_likelihood = log_likelihoods @ least_squares
        self._means = np.stack([run.beliefs[..., 0] for run in self._runs], axis=-1) @ least_squares

    @property
    def is_exact(self) -> bool:
        return False

    def _germs_at(self, values: np.ndarray) -> np.ndarray:
        return self._to_germs @ (by_row(self._to_coordinates, values) - self._centre)

    def _terms(self, germs: np.ndarray) -> np.ndarray:
        within_reach = germs / np.maximum(np.linalg.norm(germs, axis=0) / self._reach, 1.0)
        is_high = self._basis.degrees[:, None] > 2
        return np.where(is_high, self._basis.evaluate(within_reach), self._basis.evaluate(germs))

    def __call__(self, values: np.ndarray) -> Fit:
        no_readings = np.zeros((0, values.shape[1]))
        return Fit(self._log_likelihood @ self._terms(self._germs_at(values)), no_readings, no_readings)

    def estimates(self, values: np.ndarray, smoothed: bool = False) -> Iterator[Filtered | None]:
        """Yield a run of the filter, or else the smoother of the nearest run, moved to the fitted means."""
        if not smoothed:
            yield from super().estimates(values)
            return
        germs = self._germs_at(values)
        for point, terms in zip(germs.T, self._terms(germs).T, strict=True):
            nearest = self._runs[np.linalg.norm(self._germs.T - point, axis=1).argmin()]
            beliefs = nearest.beliefs.copy()
            beliefs[..., 0] = self._means @ terms
            yield nearest._replace(beliefs=beliefs)


def _degree(size: int) -> int:
    return max(degree for degree in range(2, _HIGHEST_DEGREE + 1) if basis_size(size, degree) <= _MOST_TERMS)


def interpolated_posterior(
    problem: Problem, density: PosteriorDensity, guess: np.ndarray
) -> tuple[PosteriorDensity, Outcome] | None:
    """Return a stand-in for a `density` that has been run, with its nodes, or None if there are several modes."""
    likelihood = density.likelihood
    assert isinstance(likelihood, FilteredLikelihood)
    size = density.size
    if size > _MOST_UNKNOWNS or density.work > _MOST_WORK_PER_RUN * density.runs:
        return None
    budget = Budget(density).next_work(_SEARCH_WORK)
    maxima = maximise(density, guess[:, None], budget, usual_runs=budget.remaining / 2).maxima
    if not maxima or distinct_modes(density, maxima, budget).any():
        return None

    best = highest(maxima)
    proposal = laplace_mixture([best]).widened(_WIDENING)
    count = max(_RUNS_PER_TERM * basis_size(size, _degree(size)), _FEWEST_RUNS)
    values = density.unknowns.values(best.centre[:, None] + proposal.roots[0] @ sobol_normals(size, count))
    fitted = InterpolatedLikelihood(problem, likelihood.rows, likelihood.names, values, size)
    if fitted.has_failed:
        return None

    stand_in = PosteriorDensity(density.unknowns, fitted)
    points = proposal.draw(_NODES, SobolStream(size + 1)).points
    log_weights = stand_in(points) - proposal.log_density(points)
    log_total = float(log_sum(log_weights))
    weights = np.exp(log_weights - log_total)
    cloud = Cloud(points, weights, np.zeros(len(weights), dtype=int), best.centre, log_total - np.log(_NODES))
    effective = effective_count(weights)
    if not effective > _NODES / 20:
        return None
    check = check_of_runs(density, f"a posterior on {effective:,.0f} effective nodes of a fitted likelihood")
    check = replace(
        check, verified=True, error=effective**-0.5, tolerance=TOLERANCE, effective_nodes=effective, modes=1
    )
    return stand_in, Outcome(replace(check, model_runs=density.runs + count), cloud)
