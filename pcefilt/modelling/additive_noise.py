"""Additive measurement noise, and the checks on how users describe it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.distributions.constructors import gaussian
from pcefilt.algebra.distributions.libraries import is_distribution, random_variable
from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import scaled_spectrum, unit_scales
from pcefilt.runtime.errors import DataError


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of `size` sensors, independent of everything else. It is never dense when it is diagonal.

    Attributes
    ----------
    variances : (size,) array
        The diagonal of the covariance. Zero marks a perfect sensor.
    matrix : (size, size) array or None
        The whole covariance, if the sensors are correlated.
    source : RandomVariable or None
        The distribution, if it is not a centred Gaussian.
    """

    variances: np.ndarray
    matrix: np.ndarray | None = None
    source: RandomVariable | None = None

    @classmethod
    def from_variances(cls, variances: ArrayLike) -> Noise:
        return cls(np.array(variances, dtype=float, ndmin=1))

    @classmethod
    def from_cov(cls, cov: ArrayLike) -> Noise:
        matrix = np.array(cov, dtype=float, ndmin=2)
        variances = np.diag(matrix).copy()
        return cls(variances, matrix if np.count_nonzero(matrix) > np.count_nonzero(variances) else None)

    @classmethod
    def from_variable(cls, variable: RandomVariable) -> Noise:
        """Noise with the distribution of a vector `variable`."""
        if np.count_nonzero(variable.coefficients[:, 1:], axis=0).max(initial=0) <= 1:
            return cls(variable.var(), None, variable)
        moments = cls.from_cov(variable.cov())
        return cls(moments.variances, moments.matrix, variable)

    @property
    def size(self) -> int:
        return len(self.variances)

    @property
    def is_diagonal(self) -> bool:
        return self.matrix is None

    @cached_property
    def is_singular(self) -> bool:
        """Whether some sensor, or combination of sensors, has no noise."""
        return not np.all(self.variances if self.is_diagonal else self._spectrum[1])

    def mean(self) -> np.ndarray:
        """The sensors' bias, which only noise given as a random variable can have."""
        return np.zeros(self.size) if self.source is None else self.source.mean()

    def cov(self) -> np.ndarray:
        return np.diag(self.variances) if self.matrix is None else self.matrix.copy()

    def root(self) -> np.ndarray:
        """A square matrix L with ``L · Lᵀ = cov()``."""
        if self.is_diagonal:
            return np.diag(np.sqrt(self.variances))
        _, values, vectors = self._spectrum
        return np.sqrt(self.variances)[:, None] * (vectors * np.sqrt(values)) @ vectors.T

    def whiten(self, array: np.ndarray) -> np.ndarray:
        """``R^(−1/2) · array`` for a ``(size,)`` or ``(size, k)`` array. What has no noise is set to zero."""
        return (array.T * self._whitener).T if self.is_diagonal else self._whitener @ array

    def exact_part(self, array: np.ndarray) -> np.ndarray:
        """The combinations of the rows of `array` that are measured without noise."""
        if self.is_diagonal:
            return array[self.variances == 0]
        scales, values, vectors = self._spectrum
        combinations = vectors[:, values == 0].T / scales
        exact = combinations @ array
        # Sensors that repeat each other, noise included, cancel only up to rounding.
        return np.where(np.abs(exact) > 1e-12 * (np.abs(combinations) @ np.abs(array)), exact, 0.0)

    def select(self, mask: np.ndarray) -> Noise:
        """The noise of the sensors in `mask`, which holds booleans or positions."""
        if self.source is not None:
            return Noise.from_variable(self.source[mask])
        if self.matrix is None:
            return Noise(self.variances[mask])
        return Noise.from_cov(self.matrix[np.ix_(mask, mask)])

    def plus(self, extra_cov: np.ndarray) -> Noise:
        """This noise and an independent Gaussian one, given by its covariance or by its variances."""
        extra = Noise.from_variances(extra_cov) if np.ndim(extra_cov) == 1 else Noise.from_cov(extra_cov)
        if self.source is not None:
            return Noise.from_variable(self.source + extra.variable())
        if self.is_diagonal and extra.is_diagonal:
            return Noise(self.variances + extra.variances)
        return Noise.from_cov(self.cov() + extra.cov())

    def variable(self) -> RandomVariable:
        """One draw of the noise: a vector on fresh germs, independent of every earlier draw."""
        if self.source is not None:
            return _fresh_copy(self.source)
        return gaussian(np.zeros(self.size), self.root()[:, self.variances > 0], degree=1)

    def absorb(self, z: np.ndarray | RandomVariable) -> tuple[np.ndarray, Noise]:
        """A measurement as plain numbers, and the noise with the spread of a random one added."""
        return (z.mean(), self.plus(z.cov())) if isinstance(z, RandomVariable) else (z, self)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return scaled_spectrum(self.cov())

    @cached_property
    def _whitener(self) -> np.ndarray:
        if self.is_diagonal:
            return (self.variances > 0) / unit_scales(self.variances)
        scales, values, vectors = self._spectrum
        return (vectors * (values > 0) / unit_scales(values)) @ vectors.T / scales


def as_noise(
    size: int,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    noise: Any = None,
    names: Sequence[str] | None = None,
) -> Noise:
    """Check the one description of the noise of `size` sensors that a user gave.

    `noise_std` and `noise_cov` may be keyed by the sensors' `names`: a mapping or Series, and for the
    covariance a DataFrame. `noise` is a random variable or a distribution; a scalar one is repeated
    independently for each sensor.
    """
    options = {"noise_std": noise_std, "noise_cov": noise_cov, "noise": noise}
    given = [name for name, value in options.items() if value is not None]
    if not given:
        raise DataError("the measurement noise is missing: give noise_std (0 if there is none) or noise_cov")
    if len(given) > 1:
        raise DataError(f"give only one description of the noise, got {' and '.join(given)}")
    if noise is not None:
        return _from_distribution(noise, size)
    if noise_std is not None:
        return Noise(_per_sensor(noise_std, "noise_std", size, names) ** 2)
    if hasattr(noise_cov, "columns"):
        noise_cov = noise_cov if names is None else _ordered_table(noise_cov, names)
    elif is_keyed(noise_cov) or _as_numbers(noise_cov, "noise_cov").ndim < 2:
        return Noise(_per_sensor(noise_cov, "noise_cov", size, names))
    return Noise.from_cov(_checked_cov(_as_numbers(noise_cov, "noise_cov"), size))


def is_keyed(value: Any) -> bool:
    """A mapping, or a Series with labels rather than positions."""
    if hasattr(value, "dtype") and hasattr(value, "keys"):
        return value.keys().dtype.kind not in "iu"
    return hasattr(value, "keys")


def _as_numbers(value: Any, option: str) -> np.ndarray:
    try:
        if not isinstance(value, RandomVariable) and not np.iscomplexobj(value):
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{option} must be a real number or an array of them, got {value!r}")


def keys_in_order(keys: Any, option: str, names: Sequence[str] | None) -> list[Any]:
    """The `keys` (names or symbols) in the order of the sensors."""
    if names is None:
        raise DataError(f"{option} has the keys {list(keys)}, but these sensors have no names; give an array")
    by_name, wanted = {str(key): key for key in keys}, [str(name) for name in names]
    if unknown := [name for name in by_name if name not in wanted]:
        raise DataError(f"{option} names {unknown}, which are not among the sensors {wanted}")
    if missing := [name for name in wanted if name not in by_name]:
        raise DataError(f"{option} has no entry for {missing}; give one for each of the sensors {wanted}")
    return [by_name[name] for name in wanted]


def _ordered_table(table: Any, names: Sequence[str]) -> Any:
    if table.columns.dtype.kind in "iu":
        return table
    return table.loc[keys_in_order(table.index, "noise_cov", names), keys_in_order(table.columns, "noise_cov", names)]


def _per_sensor(value: Any, option: str, size: int, names: Sequence[str] | None) -> np.ndarray:
    if is_keyed(value):
        value = [value[key] for key in keys_in_order(value.keys(), option, names)]
    levels = _as_numbers(value, option)
    if levels.shape not in ((), (size,)):
        raise DataError(f"{option} must be a number or one per sensor, ({size},), got shape {levels.shape}")
    bad = np.flatnonzero(~((levels >= 0) & (levels < 1e150)))
    if len(bad):
        place = f" for sensor {int(bad[0]) if names is None else names[bad[0]]!r}" if levels.ndim else ""
        raise DataError(
            f"{option} must be finite and not negative, got {levels.flat[bad[0]]}{place}; "
            "to leave a measurement out, set its value to NaN"
        )
    return np.broadcast_to(levels, size).copy()


def _checked_cov(cov: np.ndarray, size: int) -> np.ndarray:
    if cov.shape != (size, size):
        raise DataError(f"noise_cov must have shape ({size}, {size}), one row per sensor, got {cov.shape}")
    if not np.isfinite(cov).all():
        row, column = np.argwhere(~np.isfinite(cov))[0]
        raise DataError(f"noise_cov must be finite, but entry [{row}, {column}] is {cov[row, column]}")
    scales = unit_scales(_per_sensor(np.diag(cov), "the diagonal of noise_cov", size, None))
    correlation = cov / scales / scales[:, None]
    if np.any(asymmetric := np.abs(correlation - correlation.T) > 1e-8):
        row, column = np.argwhere(asymmetric)[0]
        raise DataError(
            f"noise_cov must be symmetric, but entry [{row}, {column}] is {cov[row, column]} "
            f"and [{column}, {row}] is {cov[column, row]}"
        )
    if np.any(stray := (cov != 0) & (np.diag(cov) == 0)):
        row, column = np.argwhere(stray)[0]
        raise DataError(
            f"noise_cov must be positive semidefinite, but sensor {column} has no variance "
            f"and entry [{row}, {column}] is {cov[row, column]}"
        )
    if not Noise.from_cov(cov).is_diagonal and (lowest := linalg.eigvalsh(correlation)[0]) < -1e-10 * size:
        raise DataError(
            f"noise_cov must be positive semidefinite, but its correlation matrix has the eigenvalue "
            f"{lowest:.3g}; check the entries off the diagonal"
        )
    return (cov + cov.T) / 2


def _from_distribution(noise: Any, size: int) -> Noise:
    if is_distribution(noise):
        noise = random_variable(noise)
    if isinstance(noise, RandomVariable):
        noise = checked_series(noise, "noise")
        copies = stack([_fresh_copy(noise) for _ in range(size)]) if noise.ndim == 0 else noise.reshape(-1)
        noise = Noise.from_variable(copies)
    if not isinstance(noise, Noise):
        raise DataError(f"noise must be a random variable or a distribution, got {noise!r}; use noise_std")
    if noise.size != size:
        raise DataError(f"noise has {noise.size} components for {size} sensors; give a scalar or one each")
    return noise


def _fresh_copy(variable: RandomVariable) -> RandomVariable:
    return RandomVariable.from_coefficients(variable.coefficients, variable.basis, degree=variable.degree)
