"""The noise of a model's sensors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.errors import DataError, ModelError
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import name_of
from pcefilt.updates.noise import Noise, as_noise


@dataclass(frozen=True)
class SensorNoise:
    """A constant noise, plus for some sensors one that depends on the state.

    Attributes
    ----------
    constant : Noise
    expressions : dict
        The std of each sensor for which it is a SymPy expression.
    unstated : tuple of str
        Sensors that a mapping left out, which is fine while they have no data.
    """

    constant: Noise
    expressions: dict[str, sp.Expr]
    unstated: tuple[str, ...] = ()

    @classmethod
    def read(cls, model: BaseModel, noise_std: Any, noise_cov: Any) -> SensorNoise:
        names, expressions = list(model.sensors), {}
        unstated: tuple[str, ...] = ()
        if isinstance(noise_std, sp.Expr):
            noise_std = dict.fromkeys(names, noise_std)
        if isinstance(noise_std, dict):
            levels = {name_of(key): level for key, level in noise_std.items()}
            varying = {name: level for name, level in levels.items() if getattr(level, "free_symbols", None)}
            expressions = {name: _read_expression(model, name, level) for name, level in varying.items()}
            unstated = tuple(name for name in names if name not in levels)
            noise_std = levels | dict.fromkeys([*expressions, *unstated], 0.0)
        constant = as_noise(len(names), noise_std=noise_std, noise_cov=noise_cov, names=names)
        return cls(constant, expressions, unstated)

    def check_stated(self, names: list[str], values: np.ndarray) -> None:
        for name in self.unstated:
            if not np.isnan(values[:, names.index(name)]).all():
                raise DataError(f"noise_std has no entry for {name!r}, which has data. Add one, or drop that column.")


def _read_expression(model: BaseModel, name: str, level: sp.Expr) -> sp.Expr:
    if not isinstance(model, SymbolicModel):
        raise ModelError(f"The noise of a black box's sensor must be a number, but that of {name!r} is {level}.")
    expression = model.read(level, f"The noise of {name!r}")
    allowed = {*model.states, *model.parameters, *model.inputs, model.time}
    if strangers := sorted({symbol.name for symbol in expression.free_symbols} - allowed):
        raise ModelError(f"The noise of {name!r} uses {strangers[0]!r}, which is not in the model. Put a number there.")
    return expression
