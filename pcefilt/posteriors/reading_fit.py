"""The exact likelihood of a record's readings, given what the sensors measure."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.modelling.noise_laws import NoiseLaw, normal_score
from pcefilt.modelling.rows import BAR, SIDE, Rows
from pcefilt.modelling.sensor import nearest_turn


class _Group(NamedTuple):
    """The `places`, among all readings, of those that one sensor has on one `side`. `size` is its largest."""

    places: np.ndarray
    law: NoiseLaw
    side: float
    size: float


class ReadingFit:
    """Its methods take the ``(len(read), readings, Q)`` values that `Solver.readings` gives at the rows `read`.

    Attributes
    ----------
    sensors : (measured values,) array
        The sensor of each, row by row.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.read, self._noise = np.flatnonzero(~np.isnan(rows.values).all(axis=1)), problem.noise.constant
        self._measured = measured = ~np.isnan(rows.values[self.read])
        self._rows, self.sensors = np.nonzero(measured)
        self._values, self._periods = rows.values[self.read][measured][:, None], problem.periods[self.sensors, None]
        bars, sides = (rows.details[self.read, part][measured] for part in (BAR, SIDE))
        self.variances = (self._noise.variances[self.sensors] + bars**2)[:, None]
        self._is_plain = ~problem.non_gaussian[self.sensors] & (sides == 0)
        self._groups = [
            _Group(places, law, side, np.nanmax(np.abs(rows.values[:, sensor])) or 1.0)
            for sensor, law in enumerate(problem.laws)
            for side in (-1, 0, 1)
            if len(places := np.flatnonzero((self.sensors == sensor) & (sides == side) & ~self._is_plain))
        ]

    def __call__(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihoods, and the misses and stds of Gaussian readings with a like pull and information."""
        values, misses, stds = self._compare(readings)
        plain = self._is_plain if self._groups else slice(None)
        total = -0.5 * np.square(misses[plain] / stds[plain]).sum(axis=0)
        total -= np.log(stds[plain] * np.sqrt(2 * np.pi)).sum(axis=0)
        stds = np.array(np.broadcast_to(stds, misses.shape)) if self._groups else stds
        for group, arguments in self._arguments(values, stds):
            terms = group.law.log_likelihood(*arguments, group.side)
            total += terms.sum(axis=0)
            if group.side:  # its deviance, which has no slope once the value is well past the limit
                misses[group.places] = group.side * group.size * np.sqrt(np.maximum(-2 * terms, 0.0))
            stds[group.places] = group.size if group.side else group.law.width(*arguments)
        return total, misses, np.broadcast_to(stds, misses.shape)

    def scores(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading as a standard normal value, and the std of the Gaussian noise that is like its own."""
        measured, misses, stds = self._compare(readings)
        scores, stds = misses / stds, np.array(np.broadcast_to(stds, misses.shape))
        for group, (z, values, levels) in self._arguments(measured, stds):
            lower, higher = (group.law.tail_probability(z, values, levels, group.side, each) for each in (-1, 1))
            scores[group.places] = np.where(lower < higher, -normal_score(lower), normal_score(higher))
            stds[group.places] = group.law.width(values, values, levels)
        return scores, stds

    def _arguments(self, values: np.ndarray, levels: np.ndarray) -> Iterator[tuple[_Group, tuple[Any, Any, Any]]]:
        for group in self._groups:
            yield group, (self._values[group.places], values[group.places], levels[group.places])

    def _compare(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each measured value: the sensor's own, the miss, and the level of the noise."""
        values, variances = readings[self._rows, self.sensors], self.variances
        if self._periods.any():
            values = nearest_turn(values, self._values, self._periods)
        misses = self._values - values
        if readings.shape[1] > self._noise.size:
            variances = variances + readings[self._rows, self._noise.size + self.sensors]
        if self._noise.matrix is not None:
            variances = self._decorrelate(misses, self._noise.matrix)
        return values, misses, np.sqrt(variances)

    def _decorrelate(self, misses: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Take from each miss what the earlier ones of its row foretell, and return the variances that are left."""
        patterns, kinds = np.unique(self._measured, axis=0, return_inverse=True)
        variances = np.empty((len(misses), 1))
        for kind, pattern in enumerate(patterns):
            places = np.flatnonzero(kinds.ravel()[self._rows] == kind).reshape(-1, pattern.sum())
            root = np.linalg.cholesky(covariance[np.ix_(pattern, pattern)])
            misses[places], variances[places, 0] = (
                np.linalg.inv(root / np.diag(root)) @ misses[places],
                np.diag(root) ** 2,
            )
        return variances
