"""The noise of a model's sensors."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.distributions.libraries import is_distribution
from pcefilt.algebra.variable import RandomVariable
from pcefilt.io.reader.numbers import is_number
from pcefilt.modelling.additive_noise import Noise, as_noise, is_keyed
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.each import pick
from pcefilt.modelling.levels import is_uncertain, positive_copy
from pcefilt.modelling.noise_laws import NORMAL, Count
from pcefilt.modelling.rows import BAR, SIDE, Rows
from pcefilt.modelling.symbols import as_expression, name_of, real_symbol
from pcefilt.modelling.unknown_noise import wide_prior
from pcefilt.runtime.errors import DataError


@dataclass(frozen=True)
class SensorNoise:
    """A constant noise, plus for some sensors one that depends on the state or on parameters.

    Attributes
    ----------
    constant : Noise
    expressions : dict
        The std of each sensor for which it is a SymPy expression.
    unstated : tuple of str
        Sensors that a mapping left out, which is fine while they have no data.
    priors : dict
        Of each level that was given as a distribution. Its expression is the symbol ``noise_std[sensor]``.
    columns : dict
        The data column of each sensor that has error bars.
    """

    constant: Noise
    expressions: dict[str, sp.Expr]
    unstated: tuple[str, ...] = ()
    priors: dict[str, RandomVariable] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, model: BaseModel, noise_std: Any, noise_cov: Any) -> SensorNoise:
        check_model(model)
        noise_std, noise_cov = pick(noise_std, None, "noise_std"), pick(noise_cov, None, "noise_cov")
        names, expressions, priors, columns = list(model.sensors), {}, {}, error_columns(model, noise_std)
        unstated: tuple[str, ...] = ()
        if counts := count_levels(model):
            if noise_cov is not None:
                raise DataError(
                    f"The count {next(iter(counts))!r} has a noise of its own. Use noise_std for the others."
                )
            noise_std = _beside_counts(model, noise_std) | counts
        if (levels := _by_sensor(names, noise_std)) is not None:
            for name, level in levels.items():
                if is_uncertain(level):
                    priors[level_name(name)] = positive_copy(level, level_name(name))
                    expressions[name] = real_symbol(level_name(name))
                elif getattr(level, "free_symbols", None):
                    expressions[name] = as_expression(level, f"The noise of {name!r}", model.states + model.inputs)
            unstated = tuple(name for name in names if name not in levels)
            noise_std = levels | dict.fromkeys([*expressions, *unstated, *columns], 0.0)
        constant = as_noise(len(names), noise_std=noise_std, noise_cov=noise_cov, names=names)
        noise = cls(constant, expressions, unstated, priors, columns)
        for name, sensor in model.sensors.items():
            if sensor.noise != NORMAL or sensor.limits != (None, None):
                noise._check_independent(name)
        return noise

    def _check_independent(self, name: str) -> None:
        if not self.constant.is_diagonal:
            raise DataError(
                f"noise_cov correlates the sensors, which needs plain Gaussian readings, but {name!r} has limits or "
                "another noise law. Use noise_std."
            )

    def constant_only(self, model: BaseModel) -> np.ndarray:
        """Which sensors have no noise but the `constant`."""
        return ~np.isin(list(model.sensors), [*self.expressions, *self.columns, *count_levels(model)])

    def parameters(self, model: BaseModel) -> tuple[str, ...]:
        """Those that the expressions add to the model's."""
        own = {*model.states, *model.parameters, *model.inputs, getattr(model, "time", None)}
        names = (sorted(symbol.name for symbol in level.free_symbols) for level in self.expressions.values())
        return tuple(dict.fromkeys(name for each in names for name in each if name not in own))

    def variances(self, names: list[str], bars: np.ndarray) -> np.ndarray:
        """Of each sensor's constant noise, or that of the median of its `bars`; NaN if it was not stated."""
        typical = np.array([np.median(column[column > 0]) if column.any() else np.nan for column in bars.T])
        variances = np.where(np.isin(names, list(self.columns)), typical**2, self.constant.variances)
        return np.where(np.isin(names, self.unstated), np.nan, variances)

    def check_readings(self, names: list[str], rows: Rows) -> None:
        for name in self.unstated:
            if not np.isnan(rows.values[:, names.index(name)]).all():
                raise DataError(f"noise_std has no entry for {name!r}, which has data. Add one, or drop that column.")
        for name, column in self.columns.items():
            bars, read = rows.details[:, BAR, names.index(name)], ~np.isnan(rows.values[:, names.index(name)])
            check_bars(column, bars[read], rows.times[read])
        if (censored := rows.details[:, SIDE].any(axis=0)).any():
            self._check_independent(names[censored.argmax()])


def check_bars(column: str, bars: np.ndarray, times: np.ndarray) -> None:
    if (bad := ~(bars > 0)).any():
        found = "missing" if np.isnan(bar := bars[bad.argmax()]) else f"{bar:g}"
        raise DataError(
            f"The error bar in {column!r} is {found} at time {times[bad.argmax()]:g}. Each reading needs a positive "
            "one: fill it in, or set that reading to NaN."
        )


def count_levels(model: BaseModel) -> dict[str, Any]:
    """Those of the sensors that count, which their laws set."""
    return {name: sensor.noise.level for name, sensor in model.sensors.items() if isinstance(sensor.noise, Count)}


def _beside_counts(model: BaseModel, noise_std: Any) -> dict[str, Any]:
    """The levels of the sensors that do not count. One level for all is for those alone."""
    names, counts = list(model.sensors), count_levels(model)
    others = [name for name in names if name not in counts]
    if noise_std is None:
        return {}
    if is_keyed(noise_std):
        levels = {name_of(key): level for key, level in noise_std.items()}
    elif (
        np.iterable(noise_std)
        and not isinstance(noise_std, str)
        and getattr(noise_std, "shape", None) != ()
        and not is_distribution(noise_std)
    ):
        raise DataError(f"With the count {next(iter(counts))!r}, give noise_std by name, for {others or 'no sensor'}.")
    else:
        levels = dict.fromkeys(others or names, noise_std)
    for name in counts:
        if (level := levels.pop(name, None)) is not None and not (isinstance(level, Real) and level == 0):
            raise DataError(
                f"noise_std gives {level!r} to {name!r}, whose noise is {model.sensors[name].noise!r}. A count takes "
                "none: leave it out, and use pf.NegativeBinomial for counts that scatter more."
            )
    return levels


def error_columns(model: BaseModel, noise_std: Any) -> dict[str, str]:
    """The data column of each sensor for which `noise_std` names one."""
    levels = _by_sensor(list(model.sensors), pick(noise_std, None, "noise_std")) or {}
    columns = {name: level for name, level in levels.items() if _is_column(level) and name in model.sensors}
    for name, column in columns.items():
        if column in model.sensors:
            raise DataError(f"noise_std takes the error bars of {name!r} from {column!r}, which is a sensor's column.")
    return {name: column for name, column in columns.items() if name not in count_levels(model)}


def _is_column(level: Any) -> bool:
    return isinstance(level, str) and not is_number(level.strip())


def level_name(sensor: str) -> str:
    return f"noise_std[{sensor}]"


def with_unknown_levels(model: BaseModel, noise_std: Any, readings: np.ndarray) -> Any:
    """`noise_std` with a wide prior for each sensor that has readings and no level, and none for one without."""
    noise_std = pick(noise_std, None, "noise_std")
    if counts := count_levels(model):
        noise_std = None if noise_std is None else _beside_counts(model, noise_std)
    levels = {} if noise_std is None else _by_sensor(list(model.sensors), noise_std)
    if levels is None:
        return noise_std
    for name, column in zip(model.sensors, readings.T, strict=True):
        if name not in counts and len(measured := column[~np.isnan(column)]):
            levels[name] = wide_prior(measured) if levels.get(name) is None else levels[name]
        elif levels.get(name) is None or is_uncertain(levels[name]):
            levels.pop(name, None)
    return levels


def _is_more_than_number(level: Any) -> bool:
    return isinstance(level, sp.Expr) or is_uncertain(level) or _is_column(level)


def _by_sensor(names: list[str], noise_std: Any) -> dict[str, Any] | None:
    """None if it is plain numbers."""
    if isinstance(noise_std, dict):
        return {name_of(key): level for key, level in noise_std.items()}
    if isinstance(noise_std, RandomVariable) and noise_std.ndim:
        noise_std = list(noise_std)
    if _is_more_than_number(noise_std):
        return dict.fromkeys(names, noise_std)
    listed = isinstance(noise_std, list | tuple) and len(noise_std) == len(names)
    if listed and any(map(_is_more_than_number, noise_std)):
        return dict(zip(names, noise_std, strict=True))
    return None
