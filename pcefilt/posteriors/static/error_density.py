"""The density of a measurement error that is not Gaussian, as a table over its quantiles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.marginals import Marginal

_SCORES = np.linspace(-7.0, 7.0, 561)  # The table has the quantiles at these normal scores, which are 0.025 apart.
_SCATTERED_REACH = 3.5  # The quantiles of a function of several germs are not known beyond this normal score.
_FAR = 1e6  # An endless tail is continued so many times as far as its last quantile.
_DIFFERENCE = 0.01  # The table's slope is taken over this share of the errors' scale to either side.
_NARROWEST_WALL = 1e-6  # A tail that replaces a bound has at least this share of the scale as its std.


class ErrorTerms(NamedTuple):
    """The log-densities of some errors, their `gradients`, and positive approximations of minus their curvatures."""

    log_densities: np.ndarray
    gradients: np.ndarray
    precisions: np.ndarray


class ErrorDensity:
    """The log-density of a continuous `marginal`. It is linear between its quantiles, and beyond the last of them."""

    def __init__(self, marginal: Marginal) -> None:
        scores = _SCORES
        if len(marginal.program.families) > 1:
            scores = scores[np.abs(scores) <= _SCATTERED_REACH]
        values, places = np.unique(marginal.at_score(scores), return_index=True)
        densities = marginal.density(values)
        is_usable = np.isfinite(densities) & (densities > 0)
        self._support = np.array(marginal.support)
        self._scores = scores[places][is_usable]
        self._quantiles = values[is_usable]
        self._median = float(self._at_score(0.0))
        self._scale = float(self._at_score(1.0) - self._at_score(-1.0)) / 2  # The std may not exist.
        self._table = np.array([self._quantiles, np.log(densities[is_usable])])
        if math.isinf(self._support[0]):
            self._table = np.column_stack([self._far_point(self._scores[0]), self._table])
        if math.isinf(self._support[1]):
            self._table = np.column_stack([self._table, self._far_point(self._scores[-1])])

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self._support).any())

    def _at_score(self, scores: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(scores, self._scores, self._quantiles))

    def _tabulated(self, errors: np.ndarray) -> np.ndarray:
        return np.interp(errors, *self._table)

    def _far_point(self, last_score: float) -> np.ndarray:
        """Return an error far out in a tail with its log-density, on the line through the last unit of scores."""
        errors = self._at_score(np.array([last_score - np.sign(last_score), last_score]))
        inner, outer = np.column_stack([errors, self._tabulated(errors)])
        return outer + _FAR * (outer - inner)

    def normal_scores(self, errors: np.ndarray) -> np.ndarray:
        """Return the standard normal values that are as far out as these errors.

        The best fit often lies on a bound, which is no sign of a misfit. So towards a bound they stop at 1.
        """
        limits = np.where(np.isfinite(self._support), [-1.0, 1.0], self._support)
        return np.clip(np.interp(errors, self._quantiles, self._scores), *limits)

    def terms(self, errors: np.ndarray, wall: float | None = None) -> ErrorTerms:
        """Return the log-density at each of the errors, with its derivatives.

        An optimiser cannot find its way where the density is zero. So with a `wall`, each bound is replaced by a
        Gaussian tail that begins at this normal score, and whose std is the distance from there to the bound.
        """
        if wall is None:
            terms = self._inner_terms(errors)
            is_outside = (errors < self._support[0]) | (errors > self._support[1])
            return terms._replace(log_densities=np.where(is_outside, -np.inf, terms.log_densities))
        starts = self._at_score(np.array([-wall, wall]))
        stds = np.maximum(np.abs(self._support - starts), _NARROWEST_WALL * self._scale)
        inside = np.clip(errors, *np.where(np.isfinite(self._support), starts, self._support))
        terms = self._inner_terms(inside)
        excess = errors - inside
        precisions = np.where(excess < 0, stds[0], stds[1]) ** -2.0
        return ErrorTerms(
            terms.log_densities - precisions * excess**2 / 2,
            np.where(excess == 0, terms.gradients, -precisions * excess),
            np.where(excess == 0, terms.precisions, precisions),
        )

    def _inner_terms(self, errors: np.ndarray) -> ErrorTerms:
        """Return the terms by the table alone, without regard to the bounds."""
        distances = np.abs(errors - self._median)
        steps = _DIFFERENCE * np.maximum(self._scale, distances)
        gradients = (self._tabulated(errors + steps) - self._tabulated(errors - steps)) / (2 * steps)
        # In a tail these are the weights of iteratively reweighted least squares, so that a step leads back from it.
        is_in_tail = distances > 2 * self._scale
        precisions = np.where(is_in_tail, np.abs(gradients) / np.maximum(distances, self._scale), self._scale**-2.0)
        return ErrorTerms(self._tabulated(errors), gradients, precisions)
