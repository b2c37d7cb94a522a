"""Records where an entry of a prior comes from, so that a later fit can continue an earlier result."""

from __future__ import annotations

import copy
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import is_start

_ROUNDING = 1e-9
_CHANGE_OF_COORDINATES = 0.25  # in stds: how far Gaussian coordinates may move the mean of a prior


class Given(NamedTuple):
    """An entry of an earlier prior, described by its moments so that it is recognised when it is built again.

    Attributes
    ----------
    overrode : bool
        Whether it took the place of a result's variable.
    is_rough : bool
        Whether its moments are approximate, as they were worked out from a file of format 1.
    serial : int
        The number of the first germ that was made after its fit began. Files do not keep it.
    """

    name: str
    mean: float
    std: float
    overrode: bool = False
    is_rough: bool = False
    serial: int = 0

    @classmethod
    def of(cls, name: str, value: Any) -> Given:
        """Describe a scalar random variable by its moments, or the formula of an initial value by a checksum."""
        if is_start(value):
            # A checksum fits where a file keeps the mean, and is only ever compared for equality.
            return cls(name, float(zlib.crc32(str(value).encode())), 0.0)
        series = value.coefficients  # The method `std` would warn of what the series of a wide prior loses.
        return cls(name, float(series[0]), float(np.linalg.norm(series[1:])))

    def is_like(self, other: Given) -> bool:
        """Tell whether two entries have the same moments, to within the accuracy that they are known to."""
        if self.is_rough and self.std and other.std:
            return abs(self.mean - other.mean) <= _CHANGE_OF_COORDINATES * max(self.std, other.std)
        distance = math.hypot(self.mean - other.mean, self.std - other.std)
        return distance <= _ROUNDING * math.hypot(self.mean, self.std)


Origin = frozenset[Given]
"""All the entries that were given to a fit, and to the fits that it continues."""


class Source(NamedTuple):
    """The result that a value was taken from.

    Attributes
    ----------
    name : str
        The name of the value there.
    is_tuned : bool
        Whether the result is a tuned prior, and not a state.
    setting : Setting or None
        The setting of the state.
    """

    name: str
    origin: Origin
    is_tuned: bool = False
    setting: Setting | None = None


class _Number(float):
    """A float that can remember its source."""


def source_of(value: Any) -> Source | None:
    """Return the source of a value, or None if it was not taken from a result."""
    return getattr(value, "_origin", None)


def setting_of(value: Any) -> Setting | None:
    """Return the setting of the state that a value was taken from, if it was."""
    source = source_of(value)
    return None if source is None else source.setting


def with_source(value: Any, source: Source) -> Any:
    """Return a copy of a number or a random variable that remembers `source`. A formula is returned as it is."""
    if not isinstance(value, float | RandomVariable):
        return value
    copied: Any = _Number(value) if isinstance(value, float) else copy.copy(value)
    copied._origin = source
    return copied
