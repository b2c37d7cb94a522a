"""One row of a Gaussian sum: split, update, gate and merge, with the diagnostics of the whole sum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.method import Filtered
from pcefilt.filters.pieces import Pieces
from pcefilt.filters.splitting import Crossing, Resolution, cross
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components

UNRESOLVED = 0.3
"""If the components cannot follow this share of the posterior's shape, they have run out."""


class SumRow(NamedTuple):
    """How a sum has taken a row.

    Attributes
    ----------
    scores, stds : (sensors,) arrays
        Each reading's normal score under its forecast, and the std of that forecast.
    """

    crossing: Crossing
    scores: np.ndarray
    stds: np.ndarray
    is_rejected: bool

    @property
    def components(self) -> Components:
        return self.crossing.posterior

    @property
    def log_likelihood(self) -> float:
        pieces = self.crossing.pieces
        return 0.0 if np.isnan(pieces.innovations).all() else pieces.log_likelihood

    @property
    def unresolved(self) -> float:
        """The share of the posterior's shape that the components could not follow."""
        pieces = self.crossing.pieces
        return max(float(pieces.weights @ pieces.sensor_shares), 2 * self.crossing.displaced)

    @property
    def has_run_out(self) -> bool:
        return self.unresolved > UNRESOLVED

    @property
    def error(self) -> float:
        """The linearisation error of the median piece, in variances of the noise."""
        pieces = self.crossing.pieces
        order = np.argsort(pieces.errors)
        return float(pieces.errors[order[np.searchsorted(np.cumsum(pieces.weights[order]), 0.5)]])

    def write_fit(self, out: Filtered, row: int) -> None:
        """Report how the readings of a `row` fit their forecast."""
        report = out.report[row]
        is_read = ~np.isnan(self.scores)
        if is_read.any():
            out.innovations[row, is_read] = (self.scores * self.stds)[is_read]
            out.innovation_stds[row, is_read] = self.stds[is_read]
            report.nis = np.nansum(self.scores**2)
        report.rejected = self.is_rejected
        report.log_likelihood = self.log_likelihood
        report.converged = True

    def write(self, out: Filtered, row: int, components: Components) -> None:
        """Report a `row`, with these `components` as its estimate."""
        assert out.mixtures is not None
        out.mixtures[row] = components
        merged = out.beliefs[row] = components.merged()
        out.shapes[row] = 0.0
        out.shapes[row, :, : merged.shape[1]] = merged
        self.write_fit(out, row)
        report = out.report[row]
        if not np.isnan(self.scores).all():
            report.iterations = 1
            report.lag = 1
        report.nonlinear_share = self.crossing.nonlinear_share
        report.unresolved = self.unresolved
        report.components = len(components.weights)
        out.tally.rows = row + 1


def take_row(filter: WindowFilter, components: Components, origin: Origin, row: Rows, resolution: Resolution) -> SumRow:
    """Assimilate one `row` into a sum. The gate judges the readings by the forecast of all components together."""
    crossing = cross(filter, components, origin, row, resolution)
    scores, stds = _normal_scores(crossing.pieces)
    is_outlier = filter.problem.outliers(scores, np.nansum(scores**2))
    if is_outlier.any():
        row = row._replace(values=np.where(is_outlier, np.nan, row.values))
        crossing = cross(filter, components, origin, row, resolution)
    return SumRow(crossing, scores, stds, bool(is_outlier.any()))


@np.errstate(invalid="ignore")
def _normal_scores(pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import log_ndtr, ndtri_exp

    has_worked = np.isfinite(pieces.log_likelihoods)
    innovations = pieces.innovations[has_worked]
    stds = pieces.innovation_stds[has_worked]
    log_weights = pieces.log_priors[has_worked] - np.logaddexp.reduce(pieces.log_priors[has_worked])
    scores = innovations / (stds + 1e-150)
    below = np.logaddexp.reduce(log_weights[:, None] + log_ndtr(scores))
    above = np.logaddexp.reduce(log_weights[:, None] + log_ndtr(-scores))
    weights = np.exp(log_weights)
    variances = weights @ (stds**2 + (innovations - weights @ innovations) ** 2)
    return np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above)), np.sqrt(variances)
