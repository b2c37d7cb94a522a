"""The exact likelihood of a record's readings, given the values that the sensors would read without noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.modelling.autocorrelation import Autocorrelated, transition
from pcefilt.modelling.noise_laws import NoiseLaw, Symmetric, normal_score
from pcefilt.modelling.rows import BAR, SIDE, Rows
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.numerics.density import Derivatives
from pcefilt.posteriors.density import Fit
from pcefilt.solvers.sensitivities.tangent_solver import Sensitivities

_STEP = 1e-5  # This share of the noise is the cube root of the precision, where a central difference is most exact.


class Scores(NamedTuple):
    """The readings as Gaussian ones, in ``(readings, Q)`` arrays.

    Attributes
    ----------
    normal : array
        Each reading as a standard normal value, given those that its error is correlated with and that come before it.
        It is NaN for a reading that is certain.
    stds : array
        The std of the Gaussian noise that holds as much information.
    residuals : array
        The whole error on the sensor's scale, including the part that earlier errors of that sensor predict.
    """

    normal: np.ndarray
    stds: np.ndarray
    residuals: np.ndarray


class _Errors(NamedTuple):
    """The sensors' `values` without noise, the `residuals` of the readings, and the `levels` of their noise.

    Each has a row for each reading, and a column for each node or one for all. A reading `is_certain` at a node where
    its noise vanishes and the model meets it exactly.
    """

    values: np.ndarray
    residuals: np.ndarray
    levels: np.ndarray
    is_certain: np.ndarray


class _NonGaussian(NamedTuple):
    """The `places` of one sensor's readings that are censored on one `side`, or have another `law` than the normal.

    The `side` is 0 for readings that are not censored. `size` is the magnitude of the sensor's largest reading.
    """

    places: np.ndarray
    law: NoiseLaw
    side: float
    size: float


class _Series(NamedTuple):
    """The `places` and `times` of the readings of one sensor whose errors are autocorrelated."""

    places: np.ndarray
    times: np.ndarray
    law: Autocorrelated


class ReadingFit:
    """Compares the readings of some rows with the model at Q nodes.

    Its methods take the ``(len(read), sensors, Q)`` values that `Solver.readings` gives at the rows `read`, and the
    ``(uncertain parameters, Q)`` values of the parameters.

    Attributes
    ----------
    read : array of int
        The rows that have a reading.
    sensors : (readings,) array of int
        The sensor of each reading. The readings are listed row by row.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.read = np.flatnonzero(~np.isnan(rows.values).all(axis=1))
        rows = rows.take(self.read)
        self._is_measured = ~np.isnan(rows.values)
        self._rows, self.sensors = np.nonzero(self._is_measured)
        self._dynamics = problem.dynamics
        self._noise = problem.noise.constant
        self._readings = rows.values[self._is_measured][:, None]
        self._periods = problem.periods[self.sensors, None]
        bars = rows.details[:, BAR][self._is_measured]
        self._variances = (self._noise.variances[self.sensors] + bars**2)[:, None]

        sides = rows.details[:, SIDE][self._is_measured]
        self._is_gaussian = ~problem.non_gaussian[self.sensors] & (sides == 0)
        self._non_gaussian: list[_NonGaussian] = []
        self._series: list[_Series] = []
        # This is each error's density at zero, for a noise level of 1. A count or a censored reading has none.
        self._peak_densities = np.zeros((len(sides), 1))
        for sensor, law in enumerate(problem.laws):
            is_own = self.sensors == sensor
            size = np.abs(self._readings[is_own]).max(initial=0.0) or 1.0
            for side in np.unique(sides[is_own & ~self._is_gaussian]):
                places = np.flatnonzero(is_own & (sides == side))
                self._non_gaussian.append(_NonGaussian(places, law, side, size))
            if isinstance(law, Autocorrelated):
                self._series.append(_Series(np.flatnonzero(is_own), rows.times[self._rows[is_own]], law))
            if isinstance(law, Symmetric):
                self._peak_densities[is_own & (sides == 0)] = np.exp(law.unit_log_density(0.0))

    def __call__(self, sensor_values: np.ndarray, parameters: np.ndarray) -> Fit:
        """Return the log-likelihoods, with Gaussian residuals and stds that hold about the same information."""
        values, residuals, levels, _ = self._given_earlier(self._errors(sensor_values), parameters)
        if not self._non_gaussian:
            return Fit.of_independent(residuals, levels)
        log_likelihood = Fit.of_independent(residuals[self._is_gaussian], levels[self._is_gaussian]).log_likelihood
        stds = np.broadcast_to(levels, residuals.shape).copy()
        for places, law, side, size in self._non_gaussian:
            terms = law.log_likelihood(self._readings[places], values[places], levels[places], side)
            log_likelihood += terms.sum(axis=0)
            if side:
                # This is the deviance residual, which has no gradient once the value is well past the limit.
                residuals[places] = side * size * np.sqrt(np.maximum(-2 * terms, 0.0))
                stds[places] = size
            else:
                stds[places] = law.width(self._readings[places], values[places], levels[places])
        return Fit(log_likelihood, residuals, stds)

    def derivatives(self, sensors: Sensitivities, parameters: np.ndarray, changes: np.ndarray) -> Derivatives:
        """Return the derivatives of the log-likelihood in D directions, in which the parameters have these `changes`.

        The changes of the `sensors` are exact. Only the formulas of the noise laws are differenced along them.
        """
        fit = self(sensors.values, parameters)
        steps = self._steps(sensors, fit)

        def moved(shifts: np.ndarray) -> Fit:
            values = sensors.values[:, :, None] + shifts * sensors.changes
            shifted = parameters[:, None] + shifts * changes
            return self(values.reshape(*values.shape[:2], steps.size), shifted.reshape(len(shifted), steps.size))

        differences = map(np.subtract, moved(steps), moved(-steps))
        quotients = Fit(*(each.reshape(*each.shape[:-1], *steps.shape) / (2 * steps) for each in differences))
        stds = fit.stds[:, None]
        standardised = np.concatenate([quotients.residuals / stds, np.sqrt(2) * quotients.stds / stds])
        jacobians = np.moveaxis(standardised, -1, 0)
        return Derivatives(fit.log_likelihood, quotients.log_likelihood.T, jacobians.mT @ jacobians)

    def _steps(self, sensors: Sensitivities, fit: Fit) -> np.ndarray:
        """Return ``(D, Q)`` steps that change no reading by more than `_STEP` of its noise or of its residual."""
        scales = np.maximum(fit.stds, np.abs(fit.residuals))
        speeds = np.abs(sensors.changes[self._rows, self.sensors]) / scales[:, None]
        if sensors.values.shape[1] > self._noise.size:
            places = (self._rows, self._noise.size + self.sensors)
            variances = self._variances + sensors.values[places]
            speeds = np.fmax(speeds, np.abs(sensors.changes[places]) / variances[:, None])
        # A long step could take the mean of a count, or a time of correlation, out of its range.
        slowest = 1.0 if self._non_gaussian or self._series else 1e-100
        return _STEP / speeds.max(axis=0, initial=slowest)

    def scores(self, sensor_values: np.ndarray, parameters: np.ndarray) -> Scores:
        """Return each reading's normal score under its own law."""
        errors = self._errors(sensor_values)
        values, residuals, levels, is_certain = self._given_earlier(errors, parameters)
        normal = residuals / levels
        stds = np.broadcast_to(levels, residuals.shape).copy()
        whole = errors.residuals.copy()
        for places, law, side, _ in self._non_gaussian:
            below = law.tail_probability(self._readings[places], values[places], levels[places], side, -1)
            above = law.tail_probability(self._readings[places], values[places], levels[places], side, 1)
            normal[places] = np.where(below < above, -normal_score(below), normal_score(above))
            stds[places] = law.width(values[places], values[places], levels[places])
            whole[places] = normal[places] * stds[places]
        return Scores(np.where(is_certain, np.nan, normal), stds, whole)

    def _errors(self, sensor_values: np.ndarray) -> _Errors:
        """Return the errors of the readings, made independent within each row."""
        values = sensor_values[self._rows, self.sensors]
        if self._periods.any():
            values = nearest_turn(values, self._readings, self._periods)
        residuals = self._readings - values
        variances = self._variances
        if sensor_values.shape[1] > self._noise.size:  # The variances that are formulas follow the sensors.
            variances = variances + sensor_values[self._rows, self._noise.size + self.sensors]
        if self._noise.matrix is not None:
            residuals, variances = self._decorrelated(residuals, self._noise.matrix)
        levels = np.sqrt(variances)

        is_certain = np.zeros((len(levels), 1), dtype=bool)
        is_noiseless = (levels == 0) & (self._peak_densities > 0)
        if is_noiseless.any():
            # A certain reading has the probability 1, so it gets the level at which its density is 1.
            is_certain = is_noiseless & (residuals == 0)
            levels = np.where(is_certain, self._peak_densities, levels)
        return _Errors(values, residuals, levels, is_certain)

    def _decorrelated(self, residuals: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each residual less its regression on the earlier ones of its row, and the variances that remain."""
        patterns, pattern_of_row = np.unique(self._is_measured, axis=0, return_inverse=True)
        independent = np.empty(residuals.shape)
        variances = np.empty((len(residuals), 1))
        for number, pattern in enumerate(patterns):
            places = np.flatnonzero(pattern_of_row.ravel()[self._rows] == number).reshape(-1, pattern.sum())
            root = np.linalg.cholesky(covariance[np.ix_(pattern, pattern)])
            independent[places] = np.linalg.inv(root / np.diag(root)) @ residuals[places]
            variances[places, 0] = np.diag(root) ** 2
        return independent, variances

    def _given_earlier(self, errors: _Errors, parameters: np.ndarray) -> _Errors:
        """Condition each autocorrelated error on the one before it. They are a Markov chain, so this is exact."""
        if not self._series:
            return errors
        named = {**self._dynamics.known, **dict(zip(self._dynamics.uncertain, parameters, strict=True))}
        residuals = errors.residuals.copy()
        levels = np.broadcast_to(errors.levels, residuals.shape).copy()
        for places, times, law in self._series:
            # A certain reading shows nothing of the process, so the chain passes over it.
            is_certain = errors.is_certain[places]
            numbers = np.arange(len(places))[:, None]
            previous = np.maximum.accumulate(np.where(is_certain, -1, numbers))[:-1]
            is_linked = (previous >= 0) & ~is_certain[1:]
            gaps = np.where(is_linked, times[1:, None] - times[previous], np.inf)

            correlations, shock_stds = transition(gaps, law.tau_at(named))
            previous_errors = np.take_along_axis(residuals[places] / levels[places], previous, axis=0)
            later = places[1:]
            residuals[later] -= levels[later] * correlations * previous_errors
            levels[later] *= shock_stds
        return errors._replace(residuals=residuals, levels=levels)
