"""The noise of a model's sensors, as `noise_std`, `noise_cov` and the sensors' laws state it together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.variable import RandomVariable
from pcefilt.io.cells import is_number
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.autocorrelation import autocorrelated_laws
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.count_laws import Count
from pcefilt.modelling.each import pick
from pcefilt.modelling.levels import is_uncertain, positive_copy
from pcefilt.modelling.noise_laws import NORMAL
from pcefilt.modelling.noise_options import as_noise, is_keyed
from pcefilt.modelling.rows import BAR, SIDE, Rows
from pcefilt.modelling.symbols import name_of, real_symbol, symbol_names
from pcefilt.modelling.unknown_noise import wide_prior
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.options import real_float
from pcefilt.runtime.wording import worded


@dataclass(frozen=True)
class SensorNoise:
    """The noise level of each sensor, which is a constant, a formula or a data column.

    Attributes
    ----------
    constant : Noise
        The constant noise, which is zero for a sensor whose level is of another kind.
    expressions : dict
        The level of each sensor for which it is a formula.
    unstated : tuple of str
        The sensors that `noise_std` leaves out, which is fine while they have no data.
    priors : dict
        The prior of each level that was given as a distribution. Its formula is the symbol ``noise_std[sensor]``.
    columns : dict
        The data column of each sensor whose readings have their own levels: error bars, or binomial trials.
    """

    constant: Noise
    expressions: dict[str, sp.Expr]
    unstated: tuple[str, ...] = ()
    priors: dict[str, RandomVariable] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, model: BaseModel, noise_std: Any, noise_cov: Any) -> SensorNoise:
        """Check the user's options, and sort the levels by their kind."""
        check_model(model)
        noise_cov = pick(noise_cov, None, "noise_cov")
        if noise_cov is not None or (noise_std is None and not count_levels(model)):
            return cls._read_covariance(model, noise_std, noise_cov)
        levels = levels_by_sensor(model, noise_std) | count_levels(model)
        columns = error_columns(model, noise_std)
        constants: dict[str, Any] = dict.fromkeys([*model.sensors, *levels], 0.0)  # `as_noise` refuses unknown names
        expressions = {}
        priors = {}
        for name, level in levels.items():
            if is_uncertain(level):
                priors[level_name(name)] = positive_copy(level, level_name(name))
                expressions[name] = real_symbol(level_name(name))
            elif getattr(level, "free_symbols", None):
                expressions[name] = model.read(level, f"The noise of {name!r}")
            elif name not in columns:
                constants[name] = level
        constant = as_noise(len(model.sensors), noise_std=constants, names=list(model.sensors))
        unstated = tuple(name for name in model.sensors if name not in levels)
        return cls(constant, expressions, unstated, priors, columns)

    @classmethod
    def _read_covariance(cls, model: BaseModel, noise_std: Any, noise_cov: Any) -> SensorNoise:
        for name, sensor in model.sensors.items():
            if sensor.noise.is_count:
                raise DataError(f"The count {name!r} has a noise of its own. Use noise_std for the others.")
        constant = as_noise(len(model.sensors), noise_std=noise_std, noise_cov=noise_cov, names=list(model.sensors))
        for name, sensor in model.sensors.items():
            if sensor.noise != NORMAL or sensor.has_limits:
                _check_uncorrelated(constant, name)
        return cls(constant, {})

    def constant_only(self, model: BaseModel) -> np.ndarray:
        """Return a mask of the sensors that have no noise but the `constant`."""
        return ~np.isin(list(model.sensors), [*self.expressions, *self.columns, *count_levels(model)])

    def parameters(self, model: BaseModel) -> tuple[str, ...]:
        """Return the symbols of the noise's formulas that the model does not have. They are further parameters."""
        in_model = {*model.states, *model.parameters, *model.inputs, model.time}
        names = []
        taus = [tau for law in autocorrelated_laws(model._working().sensors).values() for tau in law.expressions]
        for formula in [*self.expressions.values(), *taus]:
            names += sorted(symbol_names([formula]) - in_model)
        return tuple(dict.fromkeys(names))

    def variances(self, names: list[str], bars: np.ndarray) -> np.ndarray:
        """Return a typical variance for each sensor: its constant one, or the square of its median error bar.

        It is NaN for a sensor whose noise is not stated.
        """
        variances = self.constant.variances.copy()
        for sensor, name in enumerate(names):
            if name in self.columns:
                used = bars[bars[:, sensor] > 0, sensor]
                variances[sensor] = np.median(used) ** 2 if len(used) else np.nan
            elif name in self.unstated:
                variances[sensor] = np.nan
        return variances

    def check_readings(self, names: list[str], rows: Rows) -> None:
        """Refuse readings that have no noise level, and censored readings whose noise is correlated."""
        is_read = ~np.isnan(rows.values)
        for name in self.unstated:
            if is_read[:, names.index(name)].any():
                raise DataError(
                    f"{worded(python='noise_std', command='--noise')} has no entry for {name!r}, which has data. Add "
                    "one, or drop that column."
                )
        for name, column in self.columns.items():
            sensor = names.index(name)
            read = is_read[:, sensor]
            check_bars(column, rows.details[read, BAR, sensor], rows.times[read])
        is_censored = rows.details[:, SIDE].any(axis=0)
        if is_censored.any():
            _check_uncorrelated(self.constant, names[is_censored.argmax()])


def _check_uncorrelated(constant: Noise, sensor: str) -> None:
    if not constant.is_diagonal:
        raise DataError(
            f"noise_cov correlates the sensors, which needs plain Gaussian readings, but {sensor!r} has limits or "
            "another noise law. Use noise_std."
        )


def check_bars(column: str, bars: np.ndarray, times: np.ndarray) -> None:
    """Refuse error bars that are missing or not positive."""
    is_valid = bars > 0
    if not is_valid.all():
        row = is_valid.argmin()
        found = "missing" if np.isnan(bars[row]) else f"{bars[row]:g}"
        raise DataError(
            f"The error bar in {column!r} is {found} at time {times[row]:g}. Each reading needs a positive one: fill "
            "it in, or set that reading to NaN."
        )


def level_name(sensor: str) -> str:
    """Return the name of the parameter that is added for a sensor's unknown noise level."""
    return f"noise_std[{sensor}]"


def count_levels(model: BaseModel) -> dict[str, Any]:
    """Return the level of each sensor that counts, which its law sets."""
    return {name: sensor.noise.level for name, sensor in model.sensors.items() if isinstance(sensor.noise, Count)}


def levels_by_sensor(model: BaseModel, noise_std: Any) -> dict[str, Any]:
    """Read any form of `noise_std` as a mapping by sensor, without the counts and the sensors that it leaves out."""
    levels = _by_name(model, pick(noise_std, None, "noise_std"))
    levels = {name: level for name, level in levels.items() if level is not None}
    for name in count_levels(model):
        level = levels.pop(name, 0.0)
        if real_float(level) != 0:
            raise DataError(
                f"noise_std gives {level!r} to {name!r}, whose noise is {model.sensors[name].noise!r}. A count takes "
                "none: leave it out, and use pf.NegativeBinomial for counts that scatter more."
            )
    return levels


def _by_name(model: BaseModel, noise_std: Any) -> dict[str, Any]:
    """Key `noise_std` by sensor, whether it is a mapping, a list or one level for all."""
    names = list(model.sensors)
    counts = list(count_levels(model))
    others = [name for name in names if name not in counts]
    if is_keyed(noise_std):
        return {name_of(key): level for key, level in noise_std.items()}
    is_list = isinstance(noise_std, Sequence) and not isinstance(noise_std, str)
    if not is_list and getattr(noise_std, "ndim", 0) == 0:
        return dict.fromkeys(others or names, noise_std)  # If all sensors count, the caller refuses it.
    if counts:
        raise DataError(f"With the count {counts[0]!r}, give noise_std by name, for {others or 'no sensor'}.")
    if len(noise_std) != len(names):
        raise DataError(f"noise_std must be one level, or one for each of {names}, but it has {len(noise_std)}.")
    return dict(zip(names, noise_std, strict=True))


def error_columns(model: BaseModel, noise_std: Any) -> dict[str, str]:
    """Return the data column of each sensor whose readings have their own levels: error bars, or binomial trials."""
    levels = levels_by_sensor(model, noise_std)
    columns = {}
    for name, sensor in model.sensors.items():
        level = levels.get(name)
        if sensor.noise.column:
            columns[name] = sensor.noise.column
        elif isinstance(level, str) and not is_number(level.strip()):
            columns[name] = level
    for name, column in columns.items():
        if column in model.sensors:
            role = "trials" if model.sensors[name].noise.is_count else "error bars"
            raise DataError(
                f"The {role} of {name!r} come from {column!r}, which is a sensor's column. Give them their own column."
            )
    return columns


def with_unknown_levels(
    model: BaseModel, noise_std: Any, readings: np.ndarray, times: np.ndarray | None = None
) -> dict[str, Any]:
    """Return `noise_std` by sensor, with a wide prior for each sensor that has readings and no level.

    The level of a sensor without readings cannot be inferred, so its prior is left out. Without `times`, the rows
    are taken to be evenly spaced.
    """
    levels = levels_by_sensor(model, noise_std)
    times = np.arange(len(readings), dtype=float) if times is None else times
    for (name, sensor), column in zip(model.sensors.items(), readings.T, strict=True):
        measured = column[~np.isnan(column)]
        if len(measured) and name not in levels and not sensor.noise.is_count:
            levels[name] = wide_prior(times[~np.isnan(column)], measured)
        elif not len(measured) and is_uncertain(levels.get(name)):
            del levels[name]
    return levels
