"""Galerkin projections of a forecast at rising degrees, for as long as they cost less than runs at points would."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pcefilt.algebra.checking.error_estimator import MOST_VALUES, Approximation
from pcefilt.algebra.checking.refinement import HIGHEST_DEGREE, first_degree
from pcefilt.algebra.polynomials.basis import SizeError, basis_size, total_degree_basis
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.series import Series
from pcefilt.forecasts.projected_run import ProjectedRun
from pcefilt.forecasts.route import Route
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import GALERKIN, Galerkin

_MOST_TERMS = 330
"""A larger basis than this takes longer to prepare than the runs that it would save."""

_MOST_DIVERGENCES = 2
"""The search ends once the system has diverged at this many degrees."""

_SLOWDOWN = 3
"""A run is stopped once it has taken this many times the work that the last degree predicts."""

_TERM_GROWTH = 1.3
"""Degrees are skipped so that each basis has this many times the terms of the last. That matters in few germs."""


def galerkin_series(
    dynamics: Dynamics, route: Route, above_degree: int, budget: float, asked: Galerkin | None = None
) -> Iterator[Approximation]:
    """Yield the states by Galerkin projection at each degree that gets through, within a `budget` of work.

    A truncated system may blow up where the model does not, and at one degree but not at the next. So one divergence
    does not end the search. If the user has `asked` for this method, larger bases are tried too.
    """
    families = route.start.basis.families
    most_terms = _MOST_TERMS if asked is None else 4 * _MOST_TERMS
    most_terms = min(most_terms, MOST_VALUES // (len(route.wanted) * len(route.start)))
    work_per_pair = None  # The work grows with the pairs of terms. This is the rate of the last good run.
    divergences = 0
    for degree in _degrees(len(families), max(above_degree + 1, first_degree(len(families))), most_terms):
        pairs = basis_size(len(families), degree) ** 2
        if divergences == _MOST_DIVERGENCES or (work_per_pair or 0.0) * pairs > budget:
            return
        try:
            run = ProjectedRun(dynamics, route, total_degree_basis(families, degree), asked)
        except SizeError:
            return
        if run.method != GALERKIN:
            return
        # A system that is about to blow up takes ever shorter steps, so one that is unusually slow is stopped.
        run.projection.work_limit = budget if work_per_pair is None else min(budget, _SLOWDOWN * work_per_pair * pairs)
        series = _states_by(run, len(dynamics.model.states))
        budget -= run.projection.work
        if series is None:
            divergences += 1
        else:
            work_per_pair = run.projection.work / pairs
            yield Approximation(GALERKIN, _moments(series), series)


def _degrees(germs: int, first: int, most_terms: int) -> Iterator[int]:
    last_terms = 0
    for degree in range(first, HIGHEST_DEGREE + 1):
        terms = basis_size(germs, degree)
        if terms > most_terms:
            return
        if terms >= _TERM_GROWTH * last_terms:
            last_terms = terms
            yield degree


@np.errstate(all="ignore")
def _states_by(run: ProjectedRun, states: int) -> Series | None:
    """Return the series of the states, or None if the run diverges."""
    if not run.prior.is_series:
        run.project_start()
    try:
        return run.series().first_variables(states)
    except DivergenceError:
        return None


@np.errstate(all="ignore")
def _moments(series: Series) -> Moments:
    """Return the moments of a series. Those of a bounded state are integrated, to a small part of the tolerance."""
    is_bounded = [not each.is_identity for each in series.transforms]
    if not any(is_bounded) or series.is_gaussian(series.coefficients[:, is_bounded]):
        return series.moments()
    return Moments(*np.where(is_bounded, Distribution.moments(series), series.coordinate_moments()))
