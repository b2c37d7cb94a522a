"""Quantities that must be positive and may be unknown, such as a noise level that is given as a distribution."""

from __future__ import annotations

import math
from typing import Any

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.libraries import as_random_variable, is_distribution
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.scalars import positive_float
from pcefilt.runtime.errors import ModelError


def is_uncertain(value: Any) -> bool:
    """Tell whether `value` is a distribution, or a random variable that is not constant."""
    if isinstance(value, RandomVariable):
        return bool(value.coefficients[..., 1:].any())
    return is_distribution(value)


def positive_setting(name: str, value: Any) -> Any:
    """Return a setting of a noise law: a distribution or a formula as it is, and anything else as a positive float."""
    if is_uncertain(value) or getattr(value, "free_symbols", None):
        return value
    return positive_float(name, value)


def positive_copy(distribution: Any, name: str) -> RandomVariable:
    """Return the prior of the parameter `name`: the positive part of `distribution`, independent of everything else."""
    variable = as_random_variable(distribution)
    if variable.size != 1:
        raise ModelError(f"The prior of {name} must be one distribution, got the shape {variable.shape}.")
    try:
        mean, root, transforms = gaussian_coordinates([variable.reshape(())], [(0.0, math.inf)])
    except ModelError as error:
        raise ModelError(f"{name} must be positive, but {error}.") from None
    return transformed(normal(mean[0], root[0, 0]), transforms)
