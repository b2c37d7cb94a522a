"""How far one row of data is from its forecast."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcefilt.filters.matching import Match, match
from pcefilt.filters.method import Filtered
from pcefilt.filters.problem import Problem
from pcefilt.filters.updates.localisation import GaspariCohn
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.rows import SIDE
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.numerics import linalg


def sensor_taper(update: object, problem: Problem) -> np.ndarray | None:
    """Return the weights that `update` puts on the covariance between sensors, if it tapers by distance."""
    localisation = getattr(update, "localisation", None)
    if not isinstance(localisation, GaspariCohn):
        return None
    sensors = len(problem.periods)
    _, weights = localisation.localise(np.ones((len(problem.prior), sensors)), np.ones((sensors, sensors)))
    # Weights that reach more than half way round a ring can be indefinite, and would not leave a covariance.
    deficit = max(-linalg.eigvalsh(weights)[0], 0.0)
    return (weights + deficit * np.eye(sensors)) / (1 + deficit)


@dataclass(frozen=True)
class Innovation:
    """The sensors that have a value in one row.

    Attributes
    ----------
    measured : (sensors,) array of bool
    predicted : (measured, terms) array
        The forecast: its mean, then a square root of its covariance without noise.
    difference : (measured,) array
        The values minus the forecast's mean, with angles taken the short way round.
    taper : (measured, measured) array or None
        The weights on the forecast's covariance, if the update is localised.
    matches : dict
        Each reading for which `difference` and `noise` are those of a Gaussian one, by its place among the measured.
    """

    measured: np.ndarray
    predicted: np.ndarray
    difference: np.ndarray
    noise: Noise
    taper: np.ndarray | None = None
    matches: dict[int, Match] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        problem: Problem,
        values: np.ndarray,
        details: np.ndarray,
        readings: np.ndarray,
        taper: np.ndarray | None = None,
    ) -> Innovation:
        """Compare a row's `values` and `details` with the `readings` that `Projection.observe` gives."""
        noise = problem.noise_given(readings, details)
        plain = cls.between(values, readings[: len(values)], noise, problem.periods, taper)
        return plain.matched(problem, values, details, np.sqrt(noise.variances))

    @classmethod
    def between(
        cls,
        values: np.ndarray,
        predicted: np.ndarray,
        noise: Noise,
        periods: np.ndarray,
        taper: np.ndarray | None = None,
    ) -> Innovation:
        """Compare `values` with their forecast. The arguments cover all sensors."""
        difference = nearest_turn(values - predicted[:, 0], 0.0, periods)
        return cls(np.ones(len(values), dtype=bool), predicted, difference, noise, taper).select(~np.isnan(values))

    def matched(self, problem: Problem, values: np.ndarray, details: np.ndarray, levels: np.ndarray) -> Innovation:
        """Put a Gaussian reading in place of each that is not one. The arguments cover all sensors.

        A reading without noise that was foreseen exactly has the probability 1 and tells nothing, so it is left out.
        """
        difference = self.difference.copy()
        variances = self.noise.variances.copy()
        matches = {}
        sensors = np.flatnonzero(self.measured)
        for place in np.flatnonzero(problem.to_match(values, details)[sensors]).tolist():
            sensor = sensors[place]
            mean = self.predicted[place, 0]
            anomalies = self.predicted[place, 1:]
            z = float(nearest_turn(values[sensor], mean, problem.periods[sensor]))
            found = match(problem.laws[sensor], z, details[SIDE, sensor], levels[sensor], mean, anomalies @ anomalies)
            matches[place] = found
            difference[place] = found.difference
            variances[place] = found.variance
        innovation = replace(self, difference=difference, noise=Noise(variances), matches=matches) if matches else self
        is_informative = self.measured.copy()
        is_informative[sensors] = (innovation.stds > 0) | (difference != 0)
        return innovation.select(is_informative)

    def select(self, sensors: np.ndarray) -> Innovation:
        """Return the innovation of some `sensors`, a mask over all, which must be among the measured."""
        kept = sensors[self.measured]
        if kept.all():
            return self
        taper = None if self.taper is None else self.taper[np.ix_(kept, kept)]
        places = enumerate(np.flatnonzero(kept).tolist())
        matches = {new: self.matches[old] for new, old in places if old in self.matches}
        return Innovation(sensors, self.predicted[kept], self.difference[kept], self.noise.select(kept), taper, matches)

    @property
    def values(self) -> np.ndarray:
        """The measurements, with each angle on the turn nearest its forecast."""
        return self.predicted[:, 0] + self.difference

    @property
    def log_density(self) -> float:
        gaussian = -0.5 * (sum(self._fit) + len(self.difference) * math.log(2 * math.pi))
        return gaussian + sum(each.log_excess for each in self.matches.values())

    @cached_property
    def reported(self) -> np.ndarray:
        """The innovations of the real readings, and their stds."""
        table = np.array([self.difference, self.stds])
        for place, each in self.matches.items():
            table[:, place] = each.innovation, each.std
        return table

    @property
    def nis(self) -> float:
        """The normalised innovation squared."""
        innovations, stds = self.reported
        return float(np.sum((innovations / (stds + 1e-150)) ** 2)) if self.matches else self._fit[0]

    def record(self, problem: Problem, out: Filtered | Estimates, row: int) -> Innovation | None:
        """Write the diagnostics of `row`, and return what passes the gate, if anything does."""
        report = out.report[row]
        if not self.measured.any():
            report.nis = 0.0
            return None
        innovations, stds = self.reported
        out.innovations[row, self.measured] = innovations
        out.innovation_stds[row, self.measured] = stds
        report.nis = self.nis
        is_outlier = problem.outliers(innovations / (stds + 1e-13 * np.abs(self.values) + 1e-150), report.nis)
        report.rejected = is_outlier.any()
        if is_outlier.all():
            return None
        passes = self.measured.copy()
        passes[self.measured] = ~is_outlier
        kept = self.select(passes)
        report.log_likelihood = kept.log_density
        return kept

    def standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the difference, and the forecast's part of its covariance, on axes that make all the covariance I."""
        if self._has_few_terms:
            ratios, along, _ = self._spectrum
            return along / np.sqrt(1 + ratios), np.diag(ratios / (1 + ratios))
        return self._whiten(self.difference), self._whiten(self._whiten(self._forecast_cov).T)

    @cached_property
    def _fit(self) -> tuple[float, float]:
        """dᵀ·S⁻¹·d and log det S, for the innovation's covariance S."""
        if self._has_few_terms:
            ratios, along, rest = self._spectrum
            nis = along @ (along / (1 + ratios)) + rest @ rest
            return float(nis), float(np.log1p(ratios).sum() + np.log(self.noise.variances).sum())
        whitened = self._whiten(self.difference)
        return float(whitened @ whitened), 2 * float(np.log(np.abs(np.diag(self._root))).sum())

    @cached_property
    def stds(self) -> np.ndarray:
        anomalies = self.predicted[:, 1:]
        return np.sqrt(np.vecdot(anomalies, anomalies) + self.noise.variances)

    @property
    def _has_few_terms(self) -> bool:
        """Whether `_spectrum` serves, at a cost linear in the number of sensors."""
        sensors, terms = self.predicted.shape
        return self.taper is None and sensors > terms and self.noise.is_diagonal and not self.noise.is_singular

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The forecast's principal variances, the difference along them, and its remainder, in units of the noise."""
        directions, singular, _ = linalg.svd(self.noise.whiten(self.predicted[:, 1:]), full_matrices=False)
        whitened = self.noise.whiten(self.difference)
        along = whitened @ directions
        return singular**2, along, whitened - directions @ along

    @cached_property
    def _forecast_cov(self) -> np.ndarray:
        """Few germs span few directions, and without the taper an error in any other would look like a misfit."""
        anomalies = self.predicted[:, 1:]
        return (anomalies @ anomalies.T) * (1.0 if self.taper is None else self.taper)

    @cached_property
    def _root(self) -> np.ndarray:
        """The upper triangular U with UᵀU = S."""
        # Even a perfect sensor has rounding error, which keeps S invertible.
        rounding = 1e-13 * (self.stds + np.abs(self.values)) + 1e-150
        if self.taper is not None:
            floor = np.diag(rounding**2 + 1e-12 * self.stds**2)
            return linalg.cholesky(self._forecast_cov + self.noise.cov() + floor, upper=True)
        roots = [self.predicted[:, 1:], self.noise.root()]
        if self.noise.is_singular:
            roots.append(np.diag(rounding))
        return np.asarray(linalg.qr(np.hstack(roots).T, mode="r"))

    def _whiten(self, array: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._root, array, trans="T", check_finite=False)
