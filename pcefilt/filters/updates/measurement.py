"""A measurement as users give it, checked and flattened."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.libraries import as_random_variable, joint_reader
from pcefilt.algebra.variable import RandomVariable, as_variable, stack
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.noise_options import as_noise, is_keyed, keys_in_order
from pcefilt.runtime.errors import DataError, ModelError

Method = Callable[[RandomVariable, RandomVariable, Any, Noise], RandomVariable]
"""An update: the ``(n,)`` prior, ``(m,)`` prediction, ``(m,)`` measurement and noise give the posterior."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """The values and the noise of the sensors that were read; `mask` picks those from all, flattened."""

    values: Any
    noise: Noise
    mask: np.ndarray
    shape: tuple[int, ...]
    names: list[str] | None

    @classmethod
    def of(cls, z: Any, *, noise_std: Any, noise_cov: Any, noise: Any) -> Measurement:
        names = [str(name) for name in dict(z)] if is_keyed(z) else None
        reading = _as_reading(z if names is None else list(dict(z).values()))
        values = reading.reshape(-1) if reading.germs else reading.mean().reshape(-1)
        if reading.germs and noise_std is None and noise_cov is None and noise is None:
            noise_std = 0.0
        if reading.ndim > 1 and noise_std is not None:
            noise_std = _flat_levels(noise_std, reading.shape)
        errors = as_noise(reading.size, noise_std=noise_std, noise_cov=noise_cov, noise=noise, names=names)
        mask = ~np.isnan(reading.mean()).reshape(-1)
        if not mask.all():
            values = values[mask]
            errors = errors.select(mask)
        return cls(values, errors, mask, reading.shape, names)

    def measured_part(self, prediction: Any) -> RandomVariable:
        """Return the components of a prediction, or of a mapping by sensor name, that have a value."""
        if isinstance(prediction, Mapping):
            prediction = stack([prediction[key] for key in keys_in_order(prediction, "y", self.names)])
        y = as_variable(prediction)
        if _squeezed(y.shape) != _squeezed(self.shape):
            raise DataError(
                f"The predicted measurement has shape {y.shape} and z has shape {self.shape}. Give one value for each "
                "predicted component, with NaN for those not measured."
            )
        return y.reshape(-1) if self.mask.all() else y.reshape(-1)[self.mask]

    def restrict(self, method: Method) -> Method:
        """Return `method` for the sensors that were read."""
        if self.mask.all() or not hasattr(method, "for_sensors"):
            return method
        return method.for_sensors(self.mask)


def _as_reading(z: Any) -> RandomVariable:
    if isinstance(z, np.ma.MaskedArray):
        z = np.ma.filled(z.astype(float), np.nan)
    elif isinstance(z, list | tuple):
        z = [np.nan if value is None else value for value in z]
    try:
        reading = as_random_variable(z)
    except ValueError:
        raise DataError(f"z must hold numbers, with NaN for those not measured, got {z!r}.") from None
    if np.isinf(reading.coefficients).any():
        raise DataError(f"z must be finite, or NaN where it was not measured, got {z!r}.")
    return reading


def _flat_levels(noise_std: Any, shape: tuple[int, ...]) -> Any:
    try:
        return np.broadcast_to(noise_std, shape).ravel()
    except ValueError:
        return noise_std  # flat already, or wrong in a way that `as_noise` names


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def as_prior(x: Any, name: str) -> RandomVariable:
    """Return a finite random variable from what a user gave as `name`."""
    variable = stack(map(joint_reader(x), x)) if isinstance(x, list | tuple) else as_random_variable(x)
    if not np.isfinite(variable.coefficients).all():
        raise ModelError(f"{name} must be finite, got {variable!r}.")
    return variable
