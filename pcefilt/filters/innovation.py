"""How far one row of data is from its forecast."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcefilt.filters.matching import Match, match
from pcefilt.filters.problem import Problem
from pcefilt.filters.updates.localisation import GaspariCohn
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.rows import SIDE
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.numerics import linalg


def sensor_taper(update: object, problem: Problem) -> np.ndarray | None:
    """The weights that `update` puts on the covariance between sensors, if it tapers by distance."""
    localisation, sensors = getattr(update, "localisation", None), len(problem.periods)
    if not isinstance(localisation, GaspariCohn):
        return None
    weights = localisation.localise(np.ones((len(problem.prior), sensors)), np.ones((sensors, sensors)))[1]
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
        By place among the measured, each reading for which `difference` and `noise` are those of a Gaussian one.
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
        """From a row's `values` and `details`, the `readings` that `System.observe` gives, and any `sensor_taper`."""
        noise = problem.noise_given(readings, details)
        plain = cls.between(values, readings[: len(values)], noise, problem.periods, taper)
        return plain.matched(problem, values, details, np.sqrt(noise.variances))

    def matched(self, problem: Problem, values: np.ndarray, details: np.ndarray, levels: np.ndarray) -> Innovation:
        """With a Gaussian reading in place of each that is not one. The arguments cover all sensors."""
        if not (wanted := problem.to_match(values, details)).any():
            return self
        difference, variances, matches = self.difference.copy(), self.noise.variances.copy(), {}
        for place, sensor in enumerate(np.flatnonzero(self.measured)):
            if wanted[sensor]:
                mean, anomalies = self.predicted[place, 0], self.predicted[place, 1:]
                z, side = nearest_turn(values[sensor], mean, problem.periods[sensor]), details[SIDE, sensor]
                matches[place] = found = match(
                    problem.laws[sensor], float(z), side, levels[sensor], mean, anomalies @ anomalies
                )
                difference[place], variances[place] = found.difference, found.variance
        return replace(self, difference=difference, noise=Noise(variances), matches=matches)

    @classmethod
    def between(
        cls,
        values: np.ndarray,
        predicted: np.ndarray,
        noise: Noise,
        periods: np.ndarray,
        taper: np.ndarray | None = None,
    ) -> Innovation:
        """From arguments that cover all sensors."""
        measured = ~np.isnan(values)
        predicted, periods = predicted[measured], periods[measured]
        difference = nearest_turn(values[measured] - predicted[:, 0], 0.0, periods)
        if not measured.all():
            noise, taper = noise.select(measured), None if taper is None else taper[np.ix_(measured, measured)]
        return cls(measured, predicted, difference, noise, taper)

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

    def select(self, sensors: np.ndarray) -> Innovation:
        """That of the `sensors`, a mask over all, which must be among the measured."""
        kept = sensors[self.measured]
        taper = None if self.taper is None else self.taper[np.ix_(kept, kept)]
        matches = {
            new: self.matches[old] for new, old in enumerate(np.flatnonzero(kept).tolist()) if old in self.matches
        }
        return Innovation(sensors, self.predicted[kept], self.difference[kept], self.noise.select(kept), taper, matches)

    def describe(self, out: Estimates, row: int) -> None:
        """Write the innovations of `row`, and their NIS."""
        out.innovations[row, self.measured], out.innovation_stds[row, self.measured] = misses, stds = self.reported
        out.report[row].nis = np.sum((misses / (stds + 1e-150)) ** 2) if self.matches else self._fit[0]

    def record(self, problem: Problem, out: Estimates, row: int) -> Innovation | None:
        """Write the diagnostics of `row`, and return what passes the gate, if anything does."""
        self.describe(out, row)
        report, (misses, stds), passes = out.report[row], self.reported, self.measured.copy()
        passes[self.measured] = np.abs(misses) <= problem.sensor_limit * (stds + 1e-13 * np.abs(self.values) + 1e-150)
        passes &= report.nis <= problem.gate_limits[len(misses)]
        report.rejected = passes.sum() < len(misses)
        kept = None if not passes.any() else self.select(passes) if report.rejected else self
        report.log_likelihood = kept.log_density if kept else 0.0
        return kept

    def standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """The difference, and the forecast's part of its covariance, on axes that make the whole covariance I."""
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
        """In units of the noise: the forecast's principal variances, the difference along them, and its remainder."""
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
        roots = [self.predicted[:, 1:], self.noise.root(), *([np.diag(rounding)] if self.noise.is_singular else [])]
        return np.asarray(linalg.qr(np.hstack(roots).T, mode="r"))

    def _whiten(self, array: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._root, array, trans="T", check_finite=False)
