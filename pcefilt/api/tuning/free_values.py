"""The numbers that `tune` may change, and where each goes in the model, the prior or the noise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import Transform
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.provenance import Origin, Source, setting_of, with_source
from pcefilt.modelling.sensor_noise import SensorNoise, count_levels, level_name
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError

POSITIVE = Transform(0.0, math.inf)


@dataclass(frozen=True)
class FreeValue:
    """One number, with a coordinate on the whole line in which steps of one are large, whatever the units.

    The coordinate is that of `link` where there are bounds. Otherwise it is ``asinh(value / scale)``, which is a
    logarithm far from zero and lets the sign change.
    """

    name: str
    start: float
    link: Transform
    scale: float = 1.0
    is_level: bool = False

    @classmethod
    def level(cls, name: str, start: float) -> FreeValue:
        return cls(name, abs(start), POSITIVE, is_level=True)

    @classmethod
    def constant(cls, name: str, start: float, link: Transform) -> FreeValue:
        if not link.lower < start < link.upper:
            raise ModelError(f"{name!r} starts at {start:g}, on its bound, where it cannot move. Start it inside.")
        return cls(name, start, link, abs(start) / 100 or 1.0)

    def value(self, coordinate: float) -> float:
        with np.errstate(over="ignore"):
            return float(self.scale * np.sinh(coordinate) if self.link.is_identity else self.link(coordinate))

    def coordinate(self, value: float) -> float:
        return math.asinh(value / self.scale) if self.link.is_identity else float(self.link.inverse(value))

    def slope(self, coordinate: float) -> float:
        """The derivative of `value`."""
        return (self.value(coordinate + 1e-4) - self.value(coordinate - 1e-4)) / 2e-4


def noise_by_sensor(model: BaseModel, noise_std: Any) -> dict[str, Any]:
    """Any form of `noise_std` as a number, an expression or a distribution for each sensor that it covers."""
    noise = SensorNoise.read(model, noise_std, None)
    levels = dict(zip(model.sensors, np.sqrt(noise.constant.variances).tolist(), strict=True)) | noise.expressions
    levels |= {name: noise.priors[level_name(name)] for name in levels if level_name(name) in noise.priors}
    left_out = {*noise.unstated, *count_levels(model)}
    return {name: level for name, level in (levels | noise.columns).items() if name not in left_out}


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
        felt = _symbols(*self.model.expressions)
        noisy = _symbols(*self.model.noise_expressions, *(self.noise_std or {}).values())
        return [name for name in self.model.parameters if name in noisy - felt]

    def levels(self, measured: list[str]) -> dict[str, float]:
        """The leading numbers of the noises that are not zero and that no noise parameter already scales."""
        noises = [(self._noise_name(name), level) for name, level in (self.noise_std or {}).items() if name in measured]
        noises += [(f"diffusion[{state}]", level) for state, level in self.model.diffusion.items()]
        return {
            name: abs(_split(level)[0])
            for name, level in noises
            if _split(level)[0] and not _symbols(level) & set(self.noise_parameters)
        }

    def filled(self, values: Mapping[str, Any]) -> tuple[BaseModel, dict[str, Any], dict[str, Any] | None]:
        """The model, prior and noise_std with these `values`. The model is the user's own unless it had to change."""
        diffusion = {
            state: _with_factor(level, values.get(f"diffusion[{state}]"))
            for state, level in self.model.diffusion.items()
        }
        model = self.model
        if diffusion != model.diffusion:
            model = model._copy()
            convert = sp.sympify if isinstance(model, SymbolicModel) else float
            model.diffusion = {state: convert(level) for state, level in diffusion.items()}
        names = (*self.prior, *model.parameters, *sorted(_symbols(*(self.noise_std or {}).values())))
        prior = self.prior | {name: values[name] for name in names if name in values}
        prior = {
            name: with_source(value, Source(name, self.origin, True, setting_of(value)))
            for name, value in prior.items()
        }
        return model, prior, self._noise(values)

    def _noise(self, values: Mapping[str, Any]) -> dict[str, Any] | None:
        if self.noise_std is None:
            return None
        return {name: _with_factor(level, values.get(self._noise_name(name))) for name, level in self.noise_std.items()}

    def compiled_once(self, names: list[str]) -> StatedProblem:
        """The same problem, in which those of `names` that would be compiled into the code are parameters."""
        varying = [self._noise_name(name) for name, level in (self.noise_std or {}).items() if _symbols(level)]
        symbols = {name: real_symbol(name) for name in names if name.startswith("diffusion[") or name in varying}
        if not symbols or not isinstance(self.model, SymbolicModel):
            return self
        model, prior, noise_std = self.filled(symbols)
        check_model(model)  # this finds its new parameters
        return StatedProblem(model, prior, noise_std, self.shared_noise, self.origin)


def _symbols(*expressions: Any) -> set[str]:
    return {symbol.name for expression in expressions for symbol in getattr(expression, "free_symbols", ())}


def _split(level: Any) -> tuple[float, Any]:
    """The leading number of a noise, and the rest."""
    if getattr(level, "is_Matrix", False):  # a row is scaled as a whole, which keeps its correlations
        factor = math.hypot(*(_split(each)[0] for each in level))
        return factor, level / factor
    if isinstance(level, str):  # error bars stay as they are
        return 0.0, level
    if not _symbols(level):
        return float(level), 1
    factor, rest = level.as_independent(*level.free_symbols, as_Add=False)
    return float(factor), rest


def _with_factor(level: Any, factor: Any) -> Any:
    """`level` with another leading number, unless that is already one of its parameters."""
    if factor is None or any(name.startswith(("diffusion[", "noise_std")) for name in _symbols(level)):
        return level
    return factor * _split(level)[1] if _split(level)[0] else level
