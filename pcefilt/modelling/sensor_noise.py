"""The noise of a model's sensors."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.variable import RandomVariable
from pcefilt.errors import DataError
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.symbols import as_expression, name_of, real_symbol
from pcefilt.modelling.unknown_noise import is_uncertain, positive_copy, wide_prior
from pcefilt.updates.noise import Noise, as_noise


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
    """

    constant: Noise
    expressions: dict[str, sp.Expr]
    unstated: tuple[str, ...] = ()
    priors: dict[str, RandomVariable] = field(default_factory=dict)

    @classmethod
    def read(cls, model: BaseModel, noise_std: Any, noise_cov: Any) -> SensorNoise:
        names, expressions, priors = list(model.sensors), {}, {}
        unstated: tuple[str, ...] = ()
        if (levels := _by_sensor(names, noise_std)) is not None:
            for name, level in levels.items():
                if is_uncertain(level):
                    priors[level_name(name)] = positive_copy(level, level_name(name))
                    expressions[name] = real_symbol(level_name(name))
                elif getattr(level, "free_symbols", None):
                    expressions[name] = as_expression(level, f"The noise of {name!r}", model.states + model.inputs)
            unstated = tuple(name for name in names if name not in levels)
            noise_std = levels | dict.fromkeys([*expressions, *unstated], 0.0)
        constant = as_noise(len(names), noise_std=noise_std, noise_cov=noise_cov, names=names)
        return cls(constant, expressions, unstated, priors)

    def parameters(self, model: BaseModel) -> tuple[str, ...]:
        """Those that the expressions add to the model's."""
        own = {*model.states, *model.parameters, *model.inputs, getattr(model, "time", None)}
        names = (sorted(symbol.name for symbol in level.free_symbols) for level in self.expressions.values())
        return tuple(dict.fromkeys(name for each in names for name in each if name not in own))

    def variances(self, names: list[str]) -> np.ndarray:
        """Of each sensor's constant noise; NaN if it was not stated."""
        return np.where(np.isin(names, self.unstated), np.nan, self.constant.variances)

    def check_stated(self, names: list[str], values: np.ndarray) -> None:
        for name in self.unstated:
            if not np.isnan(values[:, names.index(name)]).all():
                raise DataError(f"noise_std has no entry for {name!r}, which has data. Add one, or drop that column.")


def level_name(sensor: str) -> str:
    return f"noise_std[{sensor}]"


def with_unknown_levels(model: BaseModel, noise_std: Any, readings: np.ndarray) -> Any:
    """`noise_std` with a wide prior for each sensor that has readings and no level, and none for one without."""
    levels = {} if noise_std is None else _by_sensor(list(model.sensors), noise_std)
    if levels is None:
        return noise_std
    for name, column in zip(model.sensors, readings.T, strict=True):
        if len(measured := column[~np.isnan(column)]):
            levels[name] = wide_prior(measured) if levels.get(name) is None else levels[name]
        elif levels.get(name) is None or is_uncertain(levels[name]):
            levels.pop(name, None)
    return levels


def _by_sensor(names: list[str], noise_std: Any) -> dict[str, Any] | None:
    """None if it is plain numbers."""
    if isinstance(noise_std, dict):
        return {name_of(key): level for key, level in noise_std.items()}
    if isinstance(noise_std, RandomVariable) and noise_std.ndim:
        noise_std = list(noise_std)
    if isinstance(noise_std, sp.Expr) or is_uncertain(noise_std):
        return dict.fromkeys(names, noise_std)
    listed = isinstance(noise_std, list | tuple) and len(noise_std) == len(names)
    if listed and any(isinstance(level, sp.Expr) or is_uncertain(level) for level in noise_std):
        return dict(zip(names, noise_std, strict=True))
    return None
