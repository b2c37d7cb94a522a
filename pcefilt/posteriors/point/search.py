"""Finds the best fit from many starts, and its covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import centres_of, highest, maximise
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.posteriors.point.objective import NO_BARRIER, BarrierDensity, Objective
from pcefilt.runtime.errors import DivergenceError

USUAL_STARTS = 100

_SEARCH_SHARE = 0.6  # The search from all the starts may take this share of the budget.
_LOW_BARRIER = 1e-2  # All its maxima are then optimised with this weight of the barrier.
_LOWER_BARRIERS = (1e-3, 1e-5, 1e-7)  # The contenders for the best fit go on through these weights.
_CONTENDERS = 4  # There are at most so many of them.
_CLOSE = 1.0  # Each is within this log-likelihood of the best.
_TIE = 1e-3  # Fits that differ by less than this are equally good.
_LAST_DIGITS_WORK = 5e9  # The last optimisation, with more exact runs, may take about five seconds.

# These decide which unknowns get an infinite standard error.
_NO_EFFECT = 1e-12  # A coordinate has no effect if the data hold less than this share of its prior's information.
_NO_RANK = 1e-9  # A direction is undetermined below this eigenvalue of the information, scaled to a unit diagonal.
_INVOLVED = 1e-3  # An unknown is undetermined if at least this share of it lies in such directions.


class Optima(NamedTuple):
    """The ``(d, M)`` `points` at which a search ended, the best first, with their `values` and their `hits`.

    Of all the `starts`, those that are not among the hits failed.
    """

    points: np.ndarray
    values: np.ndarray
    hits: np.ndarray
    starts: int
    is_complete: bool


def find_optima(objective: Objective, guesses: np.ndarray, budget: Budget, starts: int | None) -> Optima:
    """Search from so many `starts`, or from `USUAL_STARTS` and then for as long as new maxima turn up.

    The ``(d, S)`` `guesses` are the first of the starts. The search is that of the posterior, with coarse runs. The
    barrier is then lowered step by step, for ever fewer of its maxima.
    """
    counts = {"fewest_starts": starts, "most_starts": starts} if starts else {"fewest_starts": USUAL_STARTS}
    objective.density.likelihood.coarsen()
    posterior = BarrierDensity(objective.without_prior(), 1.0)
    search = maximise(posterior, guesses, budget.share(_SEARCH_SHARE), is_guided=False, **counts)
    if not search.reached:
        raise DivergenceError(
            f"The model fails at each of {search.starts} starts. Check that model.simulate runs at the centre of the "
            "prior, and narrow the prior to values at which it does."
        )

    points = centres_of(search.reached)
    objective.sharpen_runs(highest(search.reached).centre, share_of_noise=1.0)
    has_run = np.isfinite(objective(points))
    points = _with_lower_barriers(objective, points, budget)
    values = objective(points)

    # Of fits that are equally good, such as the aliases of a frequency, the prior chooses.
    is_tied = values > values.max() - _TIE
    best = np.where(is_tied, np.linalg.norm(points, axis=0), np.inf).argmin()
    points[:, best] = objective.ascend(points[:, best], (NO_BARRIER,), budget.share(0.5))
    objective.sharpen_runs(points[:, best])
    points[:, best] = objective.ascend(points[:, best], (NO_BARRIER,), budget.next_work(_LAST_DIGITS_WORK))
    values[best] = objective(points[:, [best]])[0]

    values = np.minimum(values, values[best])  # The others come from less exact runs.
    order = np.lexsort((np.arange(len(values)) != best, -values))  # The best comes first even in a tie.
    hits = np.array(search.hits)[has_run]
    return Optima(points[:, order], values[order], hits[order], search.starts, search.is_complete)


def _with_lower_barriers(objective: Objective, points: np.ndarray, budget: Budget) -> np.ndarray:
    """Optimise all the ``(d, M)`` points with a low barrier, and the best few with next to none. Return their ends."""
    maxima = local_maxima(
        BarrierDensity(objective, _LOW_BARRIER), points, budget.share(0.5), longest=np.inf, merges=False
    )
    points = centres_of(maxima)
    values = objective(points)
    for place in np.argsort([-each.log_density for each in maxima], kind="stable")[:_CONTENDERS]:
        if values[place] > values.max() - _CLOSE:
            points[:, place] = objective.ascend(points[:, place], _LOWER_BARRIERS, budget.share(0.3))
    return points


def covariance(best: Maximum, jacobian: np.ndarray) -> np.ndarray:
    """Return the inverse of the information, for the values that have this ``(names, d)`` `jacobian`.

    A value that changes along a direction without information has an infinite variance, and NaN for its covariances.
    """
    information = np.diag(best.precision)
    has_effect = information > _NO_EFFECT
    scales = np.where(has_effect, information, 1.0) ** -0.5
    scaled = best.precision * np.outer(scales * has_effect, scales * has_effect)
    eigenvalues, axes = np.linalg.eigh(scaled)
    is_determined = eigenvalues > _NO_RANK
    along = (jacobian * scales) @ axes
    result = along[:, is_determined] / eigenvalues[is_determined] @ along[:, is_determined].T
    is_open = np.linalg.norm(along[:, ~is_determined], axis=1) >= _INVOLVED * np.linalg.norm(along, axis=1)
    result[is_open] = np.nan
    result[:, is_open] = np.nan
    result[is_open, is_open] = np.inf
    return result
