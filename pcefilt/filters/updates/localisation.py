"""Localisation: remove the covariances that a basis with few terms gets wrong."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers, real_float


@runtime_checkable
class Localisation(Protocol):
    """What an update needs from a localisation."""

    def localise(self, cross_cov: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Filter the ``(n, m)`` state-sensor and the ``(m, m)`` sensor-sensor covariance."""

    def for_sensors(self, mask: np.ndarray) -> Localisation:
        """Return the localisation for when only the sensors in the boolean `mask` are measured."""


@dataclass(frozen=True)
class Localisable:
    """The base of the update methods that take a `localisation`."""

    _: KW_ONLY
    localisation: Localisation | None = None

    def __post_init__(self) -> None:
        if isinstance(self.localisation, type) or not isinstance(self.localisation, Localisation | None):
            raise ModelError(
                "localisation must be pf.GaspariCohn(radius) or pf.WaveletLocalisation(drop), got "
                f"{self.localisation!r}."
            )

    def for_sensors(self, mask: np.ndarray) -> Self:
        """Return the method for when only the sensors in the boolean `mask` are measured."""
        if self.localisation is None:
            return self
        return replace(self, localisation=self.localisation.for_sensors(np.asarray(mask, dtype=bool)))


@plain_numbers
@dataclass(frozen=True, eq=False)
class GaspariCohn:
    """Let a sensor correct only the states near it.

    The weight is Gaspari and Cohn's fifth-order piecewise rational correlation function. It is 1 at the
    sensor, 5/24 at half the `radius`, and 0 from the `radius` on.

    Parameters
    ----------
    radius : float
        The distance at which a sensor's influence ends, in the units of the positions.
    states : (n,) or (n, dimensions) array, optional
        The position of each component of the state; by default 0, 1, 2, ... NaN marks a component without a
        place, such as a global parameter, which every sensor corrects.
    sensors : (m,) or (m, dimensions) array, optional
        The position of each sensor; by default there is one at every state that has a place.
    period : float or (dimensions,) array, optional
        The length after which a coordinate wraps round; ``np.inf`` for one that does not.

    Examples
    --------
    >>> pf.GaspariCohn(2, sensors=[0], period=6).weights(6, 1).ravel().round(3)
    array([1.   , 0.208, 0.   , 0.   , 0.   , 0.208])
    """

    radius: float
    _: KW_ONLY
    states: ArrayLike | None = None
    sensors: ArrayLike | None = None
    period: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not real_float(self.radius) > 0:
            raise ModelError(f"radius must be a positive distance, got {self.radius!r}.")
        for name in ("states", "sensors"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _as_positions(getattr(self, name), name))
        if self.sensors is not None and np.isnan(self.sensors).any():
            raise ModelError("Every sensor needs a position, but `sensors` holds NaN.")
        if self.period is not None and not np.all(np.asarray(self.period, dtype=float) > 0):
            raise ModelError(f"period must be positive, or np.inf for an open axis, got {self.period!r}.")

    def for_sensors(self, mask: np.ndarray) -> GaspariCohn:
        """Return the localisation for when only the sensors in the boolean `mask` are measured."""
        states = np.arange(len(mask)) if self.states is None and self.sensors is None else self.states
        sensors = replace(self, states=states)._sensor_positions(len(mask), len(mask))
        return replace(self, states=states, sensors=sensors[mask])

    def weights(self, states: int, sensors: int, rows: slice = slice(None)) -> np.ndarray:
        """Return the ``(states, sensors)`` weights for that many states and sensors, or some `rows` of them."""
        return self._taper(self._state_positions(states)[rows], self._sensor_positions(states, sensors))

    def localise(self, cross_cov: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multiply both covariances by the weights, entry by entry."""
        sensors = self._sensor_positions(*cross_cov.shape)
        return cross_cov * self.weights(*cross_cov.shape), cov * self._taper(sensors, sensors)

    def _state_positions(self, count: int) -> np.ndarray:
        positions = np.arange(count, dtype=float)[:, None] if self.states is None else np.asarray(self.states)
        if len(positions) != count:
            raise ModelError(
                f"GaspariCohn has {len(positions)} state positions for {count} components. Give `states=` one "
                "position per state and uncertain parameter, with NaN for those without a place."
            )
        return positions

    def _sensor_positions(self, states: int, count: int) -> np.ndarray:
        given = self.states if self.sensors is None else self.sensors
        positions = self._state_positions(states) if given is None else np.asarray(given)
        positions = positions[~np.isnan(positions).any(axis=1)]
        if len(positions) != count:
            raise ModelError(
                f"GaspariCohn has {len(positions)} sensor positions for {count} sensors. Give `sensors=` one position "
                "per sensor, and `states=` NaN for each parameter without a place."
            )
        return positions

    def _taper(self, points: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        period = np.asarray(np.inf if self.period is None else self.period, dtype=float)
        if points.shape[1] != sensors.shape[1] or period.size not in (1, points.shape[1]):
            raise ModelError(
                f"The states have {points.shape[1]} coordinates, the sensors {sensors.shape[1]} and the period "
                f"{period.size}. Give all of them in the same space."
            )
        gaps = np.fmod(np.abs(points[:, None] - sensors), period)
        gaps = np.minimum(gaps, period - gaps)
        distances = np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps))
        distances[np.isnan(points).any(axis=1)] = 0.0
        weights = np.zeros(distances.shape)
        near = distances < self.radius
        weights[near] = _gaspari_cohn(2 * distances[near] / self.radius)
        return weights


def _gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Return the correlation at `r` half-widths, for r up to 2. The factored tail cannot round below zero."""
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * np.maximum(r, 1.0))
    return np.where(r <= 1, inner, outer)


def _as_positions(value: Any, name: str) -> np.ndarray:
    try:
        positions = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of positions, got {value!r}.") from None
    if positions.ndim > 2 or np.isinf(positions).any():
        raise ModelError(f"{name} must be finite, of shape (count,) or (count, dimensions), got {value!r}.")
    positions.flags.writeable = False
    return positions[:, None] if positions.ndim == 1 else positions


@plain_numbers
@dataclass(frozen=True)
class WaveletLocalisation:
    """Keep a smoothing sensor from correcting scales that it cannot see (Pajonk's thesis, chapter 5).

    The covariance of the field with each sensor is decomposed into wavelets, and the finest levels of detail
    are set to zero. Unlike a taper, this keeps long-range covariance. It needs PyWavelets.

    Parameters
    ----------
    drop : int or sequence of int
        How many of the finest levels to remove, for all sensors or for each. With `drop` levels removed,
        features shorter than about ``2**(drop + 1)`` grid points go; a point sensor takes 0.
    wavelet : str
        The name of a discrete wavelet in PyWavelets. The thesis uses Daubechies-3.
    shape : tuple of int, optional
        The regular grid that the leading components of the state fill, in C order. Components after it are
        not filtered. By default the whole state is one line.
    periodic : bool
        Whether the grid wraps round. Otherwise it is mirrored at its edges.

    Examples
    --------
    >>> cross_cov = np.array([[3.0], [1.0], [6.0], [4.0]])
    >>> pf.WaveletLocalisation(1, wavelet="haar").localise(cross_cov, np.eye(1))[0].ravel()
    array([2., 2., 5., 5.])
    """

    drop: int | tuple[int, ...]
    _: KW_ONLY
    wavelet: str = "db3"
    shape: tuple[int, ...] | None = None
    periodic: bool = False

    def __post_init__(self) -> None:
        drop = np.asarray(self.drop)
        if drop.ndim > 1 or (drop.size and (drop.dtype.kind not in "iu" or drop.min() < 0)):
            raise ModelError(f"drop must be a whole number from 0, or one per sensor, got {self.drop!r}.")
        object.__setattr__(self, "drop", tuple(drop.tolist()) if drop.ndim else int(drop))
        if self.shape is not None:
            shape = np.atleast_1d(self.shape)
            if shape.ndim > 1 or shape.dtype.kind not in "iu" or shape.min() < 1:
                raise ModelError(f"shape must hold the number of grid points per axis, got {self.shape!r}.")
            object.__setattr__(self, "shape", tuple(shape.tolist()))
        if self.wavelet not in _pywavelets().wavelist(kind="discrete"):
            raise ModelError(f"The wavelet {self.wavelet!r} is unknown. See pywt.wavelist(kind='discrete').")

    def for_sensors(self, mask: np.ndarray) -> WaveletLocalisation:
        """Return the localisation for when only the sensors in the boolean `mask` are measured."""
        return replace(self, drop=tuple(self._levels(len(mask))[mask]))

    def localise(self, cross_cov: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove the fine scales from each column of `cross_cov`; `cov` stays as it is."""
        shape = self.shape or (len(cross_cov),)
        points = math.prod(shape)
        levels = self._levels(cross_cov.shape[1])
        if points > len(cross_cov):
            raise ModelError(f"A grid of shape {shape} does not fit in {len(cross_cov)} components.")
        filtered = cross_cov.copy()
        for level in np.unique(levels[levels > 0]):
            fields = cross_cov[:points, levels == level].reshape(*shape, -1)
            filtered[:points, levels == level] = self._coarsen(fields, int(level)).reshape(points, -1)
        return filtered, cov

    def _levels(self, sensors: int) -> np.ndarray:
        if isinstance(self.drop, tuple) and len(self.drop) != sensors:
            raise ModelError(f"drop has {len(self.drop)} entries for {sensors} sensors. Give one per sensor.")
        return np.broadcast_to(self.drop, sensors)

    def _coarsen(self, fields: np.ndarray, level: int) -> np.ndarray:
        pywt = _pywavelets()
        shape = fields.shape[:-1]
        most = pywt.dwtn_max_level(shape, self.wavelet)
        if level > most:
            raise ModelError(
                f"A grid of shape {shape} has {most} levels of {self.wavelet!r}, but drop is {level}. Drop fewer or "
                "use a shorter wavelet such as 'haar'."
            )
        options = {"mode": "periodization" if self.periodic else "symmetric", "axes": range(len(shape))}
        coarse, *details = pywt.wavedecn(fields, self.wavelet, level=level, **options)
        silent = [{key: np.zeros_like(detail) for key, detail in bands.items()} for bands in details]
        return pywt.waverecn([coarse, *silent], self.wavelet, **options)[tuple(map(slice, shape))]


def _pywavelets() -> Any:
    try:
        import pywt
    except ImportError as error:
        raise ImportError("WaveletLocalisation needs PyWavelets. Install it with: pip install PyWavelets") from error
    return pywt
