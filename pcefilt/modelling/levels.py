"""Noise levels and other positive settings that are given as distributions. Each becomes a parameter."""

from __future__ import annotations

import math
from typing import Any

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.libraries import as_random_variable, is_distribution
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError


def is_uncertain(level: Any) -> bool:
    return is_distribution(level) or (isinstance(level, RandomVariable) and bool(level.coefficients[..., 1:].any()))


def positive_copy(level: Any, name: str) -> RandomVariable:
    """The positive part of a distribution, independent of everything else."""
    variable = as_random_variable(level)
    if variable.size != 1:
        raise ModelError(f"The prior of {name} must be one distribution, got the shape {variable.shape}.")
    try:
        (mean,), ((spread,),), transforms = gaussian_coordinates([variable.reshape(())], [(0.0, math.inf)])
    except ModelError as error:
        raise ModelError(f"{name} must be positive, but {error}.") from None
    return transformed(normal(mean, spread), transforms)
