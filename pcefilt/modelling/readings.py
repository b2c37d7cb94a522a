"""Checks readings against their sensors, and puts them on the sensors' scales."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.count_laws import Binomial
from pcefilt.modelling.sensor import Sensor
from pcefilt.runtime.errors import DataError


def scaled_readings(
    model: BaseModel, times: np.ndarray, values: np.ndarray, details: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Check the `values` and `details` of `Measurements`, and convert them to those of `Rows`.

    A reading becomes its logarithm on a log scale, and a proportion if it is binomial. A censored one becomes its
    limit. Its sign (see `io.censoring`) becomes a side, and its trials become a level (see `noise_laws`).
    """
    values = np.array(values, dtype=float, order="C")
    details = np.array(details, dtype=float, order="C")
    for place, (name, sensor) in enumerate(model.sensors.items()):
        bars, signs = details[:, :, place].T
        _Column(name, sensor, times, values[:, place], bars, signs).convert()
    return values, np.where(np.isnan(values)[:, None], 0.0, details)


def check_trials(column: str, trials: np.ndarray, times: np.ndarray) -> None:
    """Refuse numbers of trials that are missing, negative or fractional."""
    is_valid = np.isfinite(trials) & (trials >= 0) & (trials == np.floor(trials))
    if not is_valid.all():
        row = is_valid.argmin()
        found = "missing" if np.isnan(trials[row]) else f"{trials[row]:.15g}"
        raise DataError(
            f"The number of trials in {column!r} is {found} at time {times[row]:g}. Each reading needs a whole number "
            "from 0: fill it in, or set that reading to NaN."
        )


@dataclass
class _Column:
    """The readings of one sensor, as views that `convert` changes in place."""

    name: str
    sensor: Sensor
    times: np.ndarray
    values: np.ndarray
    bars: np.ndarray
    signs: np.ndarray

    def convert(self) -> None:
        law = self.sensor.noise
        self.signs[np.isnan(self.values)] = 0.0
        if law.is_count:
            self._read_counts()
        self.signs[:] = np.sign(self.signs)
        if isinstance(law, Binomial):
            trials = self._checked_trials(law)
        if self.sensor.has_limits:
            self._censor_at_limits()
        if isinstance(law, Binomial):
            self._take_proportions(law, trials)
        if self.sensor.period:
            self._refuse(self.signs != 0, "angle", "It is marked as censored, which no angle can be.")
        if self.sensor.scale == "log":
            remedy = "It must be positive: use NaN to leave it out, limits= for a detection limit, or a linear scale."
            self._refuse(self.values <= 0, "log-scale sensor", remedy)
            self.values[:] = np.log(self.values)

    def _read_counts(self) -> None:
        is_strict = np.abs(self.signs) == 1
        counts = np.where(is_strict, self.values + self.signs, self.values)  # fewer than 5 is at most 4
        remedy = "It must be a whole number from 0: use NaN to leave it out, or another noise= for other data."
        if isinstance(self.sensor.noise, Binomial):
            remedy = "It must be the number of successes, a whole number from 0, and not their proportion."
        self._refuse((self.values < 0) | (counts < 0) | (counts % 1 > 0), "count", remedy)
        self.values[:] = counts

    def _checked_trials(self, law: Binomial) -> np.ndarray:
        if law.column:
            is_read = ~np.isnan(self.values)
            trials = np.where(is_read, self.bars, np.nan)
            check_trials(law.column, trials[is_read], self.times[is_read])
        else:
            trials = np.full(len(self.values), law.trials)
        # "At most 5" is true of 3 trials too.
        is_upper_bound = (self.signs < 0) | ((self.signs == 0) & (self.values <= self.sensor.range[0]))
        is_excess = (self.values > trials) & ~is_upper_bound
        if is_excess.any():
            row = is_excess.argmax()
            raise DataError(
                f"The count {self.name!r} has {'at least ' if self.signs[row] else ''}{self.values[row]:.15g} "
                f"successes in {trials[row]:.15g} trials at time {self.times[row]:g}. There cannot be more successes "
                "than trials: correct one of the two, or set that reading to NaN."
            )
        return trials

    def _censor_at_limits(self) -> None:
        """Mark each reading at or past a limit of the sensor as censored, and set it to that limit."""
        lower, upper = self.sensor.range
        has_no_sign = self.signs == 0
        self.signs[has_no_sign & (self.values <= lower)] = -1.0
        self.signs[has_no_sign & (self.values >= upper)] = 1.0
        self.values[has_no_sign] = np.clip(self.values[has_no_sign], lower, upper)

    def _take_proportions(self, law: Binomial, trials: np.ndarray) -> None:
        trials = np.where(trials > 0, trials, np.nan)  # without trials, nothing was measured
        self.values[:] = np.minimum(self.values / trials, 1.0)
        if law.column:
            self.bars[:] = law.level_of(trials)

    def _refuse(self, is_bad: np.ndarray, kind: str, remedy: str) -> None:
        if is_bad.any():
            row = is_bad.argmax()
            raise DataError(
                f"The {kind} {self.name!r} has the value {self.values[row]:g} at time {self.times[row]:g}. {remedy}"
            )
