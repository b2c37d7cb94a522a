"""The numbers that `tune` may change, and where each goes in the model, the prior or the noise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import EXPONENTIAL, Transform
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.provenance import Origin, Source, setting_of, with_source
from pcefilt.modelling.sensor_noise import SensorNoise, count_levels, level_name
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError

Values = Mapping[str, float]

_NORMAL_95 = 1.959964  # A 95% interval reaches so many standard errors to each side.
_LINEAR_WIDTHS = 30.0  # Around a maximum, a coordinate is nearly linear over so many standard errors.


@dataclass(frozen=True)
class FreeValue:
    """One number that is tuned, with a coordinate on the whole line in which a step of 1 is large in any units.

    The coordinate is that of `link` where there are bounds. Otherwise it is ``asinh(value / scale)``, which is a
    logarithm far from zero and lets the sign change. A noise level `is_level`, and a value with a range to scan
    `is_searched`.
    """

    name: str
    start: float
    link: Transform
    scale: float = 1.0
    is_level: bool = False
    is_searched: bool = False

    @classmethod
    def level(cls, name: str, start: float) -> FreeValue:
        return cls(name, abs(start), EXPONENTIAL, is_level=True)

    @classmethod
    def constant(cls, name: str, start: float, link: Transform) -> FreeValue:
        if not link.lower < start < link.upper:
            raise ModelError(f"{name!r} starts at {start:g}, on its bound, where it cannot move. Start it inside.")
        return cls(name, start, link, scale=abs(start) / 100 or 1.0)

    @classmethod
    def searched(cls, name: str, start: float, link: Transform) -> FreeValue:
        if not link.lower < start < link.upper:
            start = (link.lower + link.upper) / 2
        return cls(name, start, link, is_searched=True)

    def started_at(self, value: float, width: float) -> FreeValue:
        """Return the free value with another start, and a coordinate that is nearly linear over a `width` around it."""
        inside = np.clip(value, np.nextafter(self.link.lower, np.inf), np.nextafter(self.link.upper, -np.inf))
        return replace(self, start=float(inside), scale=abs(value) + _LINEAR_WIDTHS * width)

    @np.errstate(over="ignore")
    def value(self, coordinate: float) -> float:
        return float(self.scale * np.sinh(coordinate) if self.link.is_identity else self.link(coordinate))

    def coordinate(self, value: float) -> float:
        return math.asinh(value / self.scale) if self.link.is_identity else float(self.link.inverse(value))

    def slope(self, coordinate: float) -> float:
        """Return the derivative of `value`."""
        return (self.value(coordinate + 1e-4) - self.value(coordinate - 1e-4)) / 2e-4

    def interval(self, value: float, error: float) -> tuple[float, float]:
        """Return the 95% interval of a value with this standard error. It stays inside the bounds."""
        if self.link.is_identity or math.isnan(error):
            return value - _NORMAL_95 * error, value + _NORMAL_95 * error
        centre = self.coordinate(value)
        reach = _NORMAL_95 * error / self.slope(centre)
        return self.value(centre - reach), self.value(centre + reach)


def noise_by_sensor(model: BaseModel, noise_std: Any) -> dict[str, Any]:
    """Return any form of `noise_std` as a number, an expression or a distribution for each sensor that it covers."""
    noise = SensorNoise.read(model, noise_std, None)
    levels = dict(zip(model.sensors, np.sqrt(noise.constant.variances).tolist(), strict=True)) | noise.expressions
    levels |= {name: noise.priors[level_name(name)] for name in levels if level_name(name) in noise.priors}
    left_out = {*noise.unstated, *count_levels(model)}
    return {name: level for name, level in (levels | noise.columns).items() if name not in left_out}


class Filled(NamedTuple):
    """The arguments of a fit, with the tuned numbers in them."""

    model: BaseModel
    prior: dict[str, Any]
    noise_std: dict[str, Any] | None


@dataclass(frozen=True)
class StatedProblem:
    """A problem whose numbers can be replaced by name.

    The leading number of a process noise is called ``diffusion[state]``, and that of a sensor's noise
    ``noise_std[sensor]``, or ``noise_std`` if the sensors share it.
    """

    model: BaseModel
    prior: dict[str, Any]
    noise_std: dict[str, Any] | None
    shared_noise: bool
    origin: Origin

    def _noise_name(self, sensor: str) -> str:
        return "noise_std" if self.shared_noise else f"noise_std[{sensor}]"

    @cached_property
    def noise_parameters(self) -> list[str]:
        """The parameters that appear in the process noise or the sensors' noise, and nowhere else."""
        if not isinstance(self.model, SymbolicModel):
            return []
        in_equations = _symbols(*self.model.expressions)
        in_noises = _symbols(*self.model.noise_expressions, *self._sensor_noises.values())
        return [name for name in self.model.parameters if name in in_noises - in_equations]

    @property
    def _sensor_noises(self) -> dict[str, Any]:
        return self.noise_std or {}

    def levels(self, measured: list[str]) -> dict[str, float]:
        """Return the leading numbers of the noises that are not zero, and that no noise parameter already scales."""
        noises = [(self._noise_name(name), level) for name, level in self._sensor_noises.items() if name in measured]
        noises += [(f"diffusion[{state}]", level) for state, level in self.model.diffusion.items()]
        levels = {}
        for name, level in noises:
            factor, _ = _factor_and_rest(level)
            if factor and _symbols(level).isdisjoint(self.noise_parameters):
                levels[name] = abs(factor)
        return levels

    def filled(self, values: Mapping[str, Any]) -> Filled:
        """Put these `values` in their places. The model is the user's own unless it had to change."""
        model = self._model_with(values)
        names = (*self.prior, *model.parameters, *sorted(_symbols(*self._sensor_noises.values())))
        entries = self.prior | {name: values[name] for name in names if name in values}
        prior = {
            name: with_source(entry, Source(name, self.origin, True, setting_of(entry)))
            for name, entry in entries.items()
        }
        noise_std = {
            name: _with_factor(level, values.get(self._noise_name(name))) for name, level in self._sensor_noises.items()
        }
        return Filled(model, prior, None if self.noise_std is None else noise_std)

    def _model_with(self, values: Mapping[str, Any]) -> BaseModel:
        diffusion = {
            state: _with_factor(level, values.get(f"diffusion[{state}]"))
            for state, level in self.model.diffusion.items()
        }
        if diffusion == self.model.diffusion:
            return self.model
        model = self.model._copy()
        convert = sp.sympify if isinstance(model, SymbolicModel) else float
        model.diffusion = {state: convert(level) for state, level in diffusion.items()}
        return model

    def compiled_once(self, names: list[str]) -> StatedProblem:
        """Return the same problem, in which those of `names` that would be compiled into the code are parameters."""
        formulas = [self._noise_name(name) for name, level in self._sensor_noises.items() if _symbols(level)]
        symbols = {name: real_symbol(name) for name in names if name.startswith("diffusion[") or name in formulas}
        if not symbols or not isinstance(self.model, SymbolicModel):
            return self
        model, prior, noise_std = self.filled(symbols)
        check_model(model)  # This finds its new parameters.
        return replace(self, model=model, prior=prior, noise_std=noise_std)


def _symbols(*expressions: Any) -> set[str]:
    """Return the names of the symbols in some expressions, any of which may be a plain number."""
    return {symbol.name for expression in expressions for symbol in getattr(expression, "free_symbols", ())}


def _factor_and_rest(level: Any) -> tuple[float, Any]:
    """Return the leading number of a noise, and the rest."""
    if getattr(level, "is_Matrix", False):  # A row is scaled as a whole, which keeps its correlations.
        factor = math.hypot(*(_factor_and_rest(each)[0] for each in level))
        return factor, level / factor
    if isinstance(level, str):  # Error bars stay as they are.
        return 0.0, level
    if not _symbols(level):
        return float(level), 1
    factor, rest = level.as_independent(*level.free_symbols, as_Add=False)
    return float(factor), rest


def _with_factor(level: Any, factor: Any) -> Any:
    """Return a noise with another leading number, unless that is already one of its parameters."""
    if factor is None or any(name.startswith(("diffusion[", "noise_std")) for name in _symbols(level)):
        return level
    old_factor, rest = _factor_and_rest(level)
    return factor * rest if old_factor else level
