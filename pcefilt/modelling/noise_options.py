"""Reads the options `noise_std`, `noise_cov` and `noise` as a constant additive `Noise`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.libraries import is_distribution, random_variable
from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.modelling.additive_noise import Noise, on_fresh_germs
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import unit_scales
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import worded

_LARGEST_LEVEL = 1e150  # its square is still a float


def as_noise(
    size: int,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    noise: Any = None,
    names: Sequence[str] | None = None,
) -> Noise:
    """Check the one description of the noise of `size` sensors that a user gave.

    `noise_std` and `noise_cov` may be keyed by the sensors' `names`: a mapping or Series, and for the covariance a
    DataFrame. `noise` is a random variable or a distribution. A scalar one is repeated independently for each sensor.
    """
    options = {"noise_std": noise_std, "noise_cov": noise_cov, "noise": noise}
    given = [name for name, value in options.items() if value is not None]
    if not given:
        raise DataError("The measurement noise is missing. Give noise_std (0 if there is none) or noise_cov.")
    if len(given) > 1:
        raise DataError(f"Give only one description of the noise, got {' and '.join(given)}.")
    if noise is not None:
        return _read_distribution(noise, size)
    if noise_std is not None:
        return Noise(_read_per_sensor(noise_std, "noise_std", size, names) ** 2)
    return _read_covariance(noise_cov, size, names)


def is_keyed(value: Any) -> bool:
    """Tell whether `value` is a mapping, or a Series with labels rather than positions."""
    if hasattr(value, "dtype") and hasattr(value, "keys"):
        return not _are_positions(value.keys())
    return hasattr(value, "keys")


def keys_in_order(keys: Any, option: str, names: Sequence[str] | None) -> list[Any]:
    """Put `keys`, which are names or symbols, in the order of the sensors. Each sensor must have one."""
    if names is None:
        raise DataError(f"{option} has the keys {list(keys)}, but these sensors have no names. Give an array.")
    by_name = {str(key): key for key in keys}
    sensors = [str(name) for name in names]
    unknown = [name for name in by_name if name not in sensors]
    if unknown:
        raise DataError(f"{option} names {unknown}, which are not among the sensors {sensors}.")
    missing = [name for name in sensors if name not in by_name]
    if missing:
        raise DataError(
            f"{worded(python=option, command='--noise')} has no entry for {missing}. Give one for each of the sensors "
            f"{sensors}."
        )
    return [by_name[name] for name in sensors]


def _are_positions(index: Any) -> bool:
    """Tell whether a pandas index holds whole numbers, and not names."""
    return index.dtype.kind in "iu"


def _read_numbers(value: Any, option: str) -> np.ndarray:
    try:
        if not isinstance(value, RandomVariable) and not np.iscomplexobj(value):
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{option} must be a real number or an array of them, got {value!r}.")


def _read_per_sensor(value: Any, option: str, size: int, names: Sequence[str] | None) -> np.ndarray:
    """Read one number for all sensors, or one for each by position or by name. None may be negative."""
    if is_keyed(value):
        value = [value[key] for key in keys_in_order(value.keys(), option, names)]
    numbers = _read_numbers(value, option)
    if numbers.shape not in ((), (size,)):
        raise DataError(f"{option} must be a number or one per sensor, ({size},), got shape {numbers.shape}.")
    is_valid = (numbers >= 0) & (numbers < _LARGEST_LEVEL)
    if not is_valid.all():
        first = int(np.argmin(is_valid))
        sensor = first if names is None else names[first]
        place = f" for sensor {sensor!r}" if numbers.ndim else ""
        raise DataError(
            f"{option} must be finite and not negative, got {numbers.flat[first]}{place}. "
            "To leave a measurement out, set its value to NaN."
        )
    return np.broadcast_to(numbers, size).copy()


def _read_covariance(cov: Any, size: int, names: Sequence[str] | None) -> Noise:
    """Read a matrix, a table labelled by sensor, or only the variances."""
    if hasattr(cov, "columns"):
        if names is not None and not _are_positions(cov.columns):
            rows = keys_in_order(cov.index, "noise_cov", names)
            columns = keys_in_order(cov.columns, "noise_cov", names)
            cov = cov.loc[rows, columns]
    elif is_keyed(cov) or _read_numbers(cov, "noise_cov").ndim < 2:
        return Noise(_read_per_sensor(cov, "noise_cov", size, names))
    matrix = _read_numbers(cov, "noise_cov")
    _check_covariance(matrix, size)
    return Noise.from_cov((matrix + matrix.T) / 2)


def _check_covariance(cov: np.ndarray, size: int) -> None:
    if cov.shape != (size, size):
        raise DataError(f"noise_cov must have shape ({size}, {size}), one row per sensor, got {cov.shape}.")
    if not np.isfinite(cov).all():
        row, column = np.argwhere(~np.isfinite(cov))[0]
        raise DataError(f"noise_cov must be finite, but entry [{row}, {column}] is {cov[row, column]}.")
    variances = _read_per_sensor(np.diag(cov), "The diagonal of noise_cov", size, None)
    # The tests are on the correlation matrix, so that they do not depend on the sensors' units.
    scales = unit_scales(variances)
    correlation = cov / scales / scales[:, None]
    is_asymmetric = np.abs(correlation - correlation.T) > 1e-8
    if is_asymmetric.any():
        row, column = np.argwhere(is_asymmetric)[0]
        raise DataError(
            f"noise_cov must be symmetric, but entry [{row}, {column}] is {cov[row, column]} "
            f"and [{column}, {row}] is {cov[column, row]}."
        )
    lacks_variance = (cov != 0) & (variances == 0)
    if lacks_variance.any():
        row, column = np.argwhere(lacks_variance)[0]
        raise DataError(
            f"noise_cov must be positive semidefinite, but sensor {column} has no variance "
            f"and entry [{row}, {column}] is {cov[row, column]}."
        )
    if Noise.from_cov(cov).is_diagonal:
        return
    lowest = linalg.eigvalsh(correlation)[0]
    if lowest < -1e-10 * size:
        raise DataError(
            f"noise_cov must be positive semidefinite, but its correlation matrix has the eigenvalue {lowest:.3g}. "
            "Check the entries off the diagonal."
        )


def _read_distribution(noise: Any, size: int) -> Noise:
    """Read the option `noise`. A scalar distribution gives each sensor an independent copy."""
    if is_distribution(noise):
        noise = random_variable(noise)
    if isinstance(noise, RandomVariable):
        variable = checked_series(noise, "noise")
        if variable.ndim == 0:
            variable = stack([on_fresh_germs(variable) for _ in range(size)])
        noise = Noise.from_variable(variable.reshape(-1))
    if not isinstance(noise, Noise):
        raise DataError(f"noise must be a random variable or a distribution, got {noise!r}. For a std, use noise_std.")
    if noise.size != size:
        raise DataError(f"noise has {noise.size} components for {size} sensors. Give a scalar, or one for each.")
    return noise
