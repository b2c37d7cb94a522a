"""How a reading scatters about what its sensor measures.

A new law is one class here: a `Symmetric` one, or a `Count`. The methods take arrays that broadcast: readings z, the
sensor's noiseless value, and the level of its noise. A `side` is −1 for a reading that means "at most z", 1 for "at
least z", and 0 for one that is z.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from pcefilt.modelling.levels import is_uncertain
from pcefilt.modelling.scalars import positive_float
from pcefilt.modelling.symbols import real_symbol

_TINY = 1e-300


def _special() -> Any:
    from scipy import special

    return special


@dataclass(frozen=True)
class NoiseLaw(ABC):
    """The base of the laws that `Sensor` takes as `noise`."""

    is_count: ClassVar[bool] = False
    has_outliers: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, z: Any, value: Any, level: Any) -> Any: ...

    @abstractmethod
    def log_tail(self, z: Any, value: Any, level: Any, side: Any) -> Any:
        """The log-probability of a reading at or past z."""

    @abstractmethod
    def variance(self, value: Any, level: Any) -> Any:
        """Infinite if there is none."""

    @abstractmethod
    def width(self, z: Any, value: Any, level: Any) -> Any:
        """The std of a Gaussian that pulls `value` towards z about as this law does, and is about as informative."""

    def log_likelihood(self, z: Any, value: Any, level: Any, side: float) -> Any:
        return self.log_tail(z, value, level, side) if side else self.log_density(z, value, level)

    def cdf(self, z: Any, value: Any, level: Any) -> Any:
        return np.exp(self.log_tail(z, value, level, -1))

    def chance_beyond(self, z: Any, value: Any, level: Any, side: float, direction: int) -> Any:
        """Of a reading further in that `direction`, and half that of the same reading."""
        same = np.exp(self.log_likelihood(z, value, level, side)) / 2 if side or self.is_count else 0.0
        if direction == side:
            return same
        return same + np.exp(self.log_tail(z + direction * self.is_count, value, level, direction))

    @property
    def settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def check(self, known: Mapping[str, float]) -> None:
        """Refuse settings that the `known` parameters make impossible."""
        if self.expressions:
            values = {real_symbol(name): sp.Float(value) for name, value in known.items()}
            replace(self, **{key: sp.S(each).xreplace(values) for key, each in self.settings.items()})

    @property
    def expressions(self) -> list[sp.Expr]:
        return [value for value in self.settings.values() if isinstance(value, sp.Expr)]


class Symmetric(NoiseLaw):
    """Noise that is added, with `noise_std` as its scale. A subclass states it for the scale 1."""

    unit_variance: Any

    @abstractmethod
    def unit_log_density(self, miss: Any) -> Any: ...

    @abstractmethod
    def unit_log_cdf(self, miss: Any) -> Any: ...

    @abstractmethod
    def unit_width(self, miss: Any) -> Any: ...

    def mean_factor(self, level: Any) -> Any:
        """The mean of the noise's exponential, by which it multiplies on a log scale."""
        return np.where(level > 0, np.inf, 1.0)

    def log_density(self, z: Any, value: Any, level: Any) -> Any:
        return self.unit_log_density((z - value) / level) - np.log(level)

    def log_tail(self, z: Any, value: Any, level: Any, side: Any) -> Any:
        return self.unit_log_cdf(side * (value - z) / (level + _TINY))

    def variance(self, value: Any, level: Any) -> Any:
        return np.where(level > 0, self.unit_variance * level**2, 0.0)

    def width(self, z: Any, value: Any, level: Any) -> Any:
        return level * self.unit_width((z - value) / (level + _TINY))


class Count(NoiseLaw):
    """Whole numbers from zero, whose mean is the sensor's value. A value below zero counts as zero."""

    is_count = True

    @property
    def level(self) -> Any:
        """What the methods get as their `level`, as a number or an expression."""
        return 0.0

    @abstractmethod
    def log_mass(self, z: Any, mean: Any, level: Any) -> Any: ...

    @abstractmethod
    def at_most(self, z: Any, mean: Any, level: Any) -> Any: ...

    @abstractmethod
    def more_than(self, z: Any, mean: Any, level: Any) -> Any: ...

    def log_density(self, z: Any, value: Any, level: Any) -> Any:
        return self.log_mass(z, np.maximum(value, _TINY), level)

    def log_tail(self, z: Any, value: Any, level: Any, side: Any) -> Any:
        mean, last = np.maximum(value, _TINY), z - (side > 0)
        chance = (self.more_than if side > 0 else self.at_most)(np.maximum(last, 0), mean, level)
        # Where the chance underflows, its first term is nearly all of it.
        logarithm = np.maximum(np.log(chance), self.log_mass(np.maximum(z, 0), mean, level))
        return np.where(last < 0, 0.0 if side > 0 else -np.inf, logarithm)

    def width(self, z: Any, value: Any, level: Any) -> Any:
        return np.sqrt(self.variance(np.maximum(value, 0.0), level) + 0.5)  # a mean near zero is not known sharply


@dataclass(frozen=True)
class Normal(Symmetric):
    """The default."""

    unit_variance = 1.0

    def unit_log_density(self, miss: Any) -> Any:
        return -0.5 * (miss**2 + math.log(2 * math.pi))

    def unit_log_cdf(self, miss: Any) -> Any:
        return _special().log_ndtr(miss)

    def unit_width(self, miss: Any) -> Any:
        return 1.0

    def mean_factor(self, level: Any) -> Any:
        return np.exp(level**2 / 2)


@dataclass(frozen=True)
class StudentT(Symmetric):
    """Noise with outliers: `noise_std` times a Student's t. The further off a reading is, the less it counts.

    Parameters
    ----------
    freedom : float
        The degrees of freedom. 4 is a usual choice, 1 is Cauchy's law, and 30 is nearly Gaussian.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = pf.Model({x: 0}, observe={"y": pf.Sensor(x, noise=pf.StudentT(4))})
    >>> data = pd.DataFrame({"y": [1.0, 1.1, 0.9, 50.0, 1.0]})
    >>> print(f"{pf.smooth(model, {x: pf.normal(0, 10)}, data, noise_std=0.1).final[x].mean():.2f}")
    1.00
    """

    freedom: float
    has_outliers = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "freedom", positive_float("The degrees of freedom of pf.StudentT", self.freedom))

    @property
    def unit_variance(self) -> float:
        return self.freedom / (self.freedom - 2) if self.freedom > 2 else math.inf

    def unit_log_density(self, miss: Any) -> Any:
        n = self.freedom
        peak = math.lgamma((n + 1) / 2) - math.lgamma(n / 2) - math.log(n * math.pi) / 2
        return peak - (n + 1) / 2 * np.log1p(miss**2 / n)

    def unit_log_cdf(self, miss: Any) -> Any:
        return np.maximum(np.log(_special().stdtr(self.freedom, miss)), self.unit_log_density(miss) - 30)

    def unit_width(self, miss: Any) -> Any:
        return np.sqrt((self.freedom + miss**2) * (self.freedom + 3)) / (self.freedom + 1)


@dataclass(frozen=True)
class Laplace(Symmetric):
    """Noise with the density exp(−|miss| / b) / 2b, where b is `noise_std`. It fits medians, not means."""

    unit_variance, has_outliers = 2.0, True

    def unit_log_density(self, miss: Any) -> Any:
        return -np.abs(miss) - math.log(2)

    def unit_log_cdf(self, miss: Any) -> Any:
        return np.where(miss < 0, miss - math.log(2), np.log1p(-0.5 * np.exp(-np.abs(miss))))

    def unit_width(self, miss: Any) -> Any:
        return (0.5 + miss**2) ** 0.25

    def mean_factor(self, level: Any) -> Any:
        return np.where(level < 1, 1 / (1 - level**2), np.inf)


@dataclass(frozen=True)
class Poisson(Count):
    """Counts whose mean and variance are the sensor's value. It takes no `noise_std`."""

    def log_mass(self, z: Any, mean: Any, level: Any) -> Any:
        return z * np.log(mean) - mean - _special().gammaln(z + 1)

    def at_most(self, z: Any, mean: Any, level: Any) -> Any:
        return _special().gammaincc(z + 1, mean)

    def more_than(self, z: Any, mean: Any, level: Any) -> Any:
        return _special().gammainc(z + 1, mean)

    def variance(self, value: Any, level: Any) -> Any:
        return value


@dataclass(frozen=True)
class NegativeBinomial(Count):
    """Counts whose mean m is the sensor's value, with the variance m + m²/φ. It takes no `noise_std`.

    Parameters
    ----------
    phi : float, sympy.Expr or distribution
        The symbols of an expression are parameters of the model. A distribution is the prior of ``phi[sensor]``.

    Examples
    --------
    >>> n, phi = sp.symbols("n phi")
    >>> pf.Model({n: n}, observe={"seen": pf.Sensor(n, noise=pf.NegativeBinomial(phi))}).parameters
    ('phi',)
    """

    phi: Any

    def __post_init__(self) -> None:
        if not is_uncertain(self.phi) and not getattr(self.phi, "free_symbols", None):
            object.__setattr__(self, "phi", positive_float("The phi of pf.NegativeBinomial", self.phi))

    @property
    def level(self) -> Any:
        return 1 / sp.sqrt(self.phi) if isinstance(self.phi, sp.Expr) else self.phi**-0.5

    def log_mass(self, z: Any, mean: Any, level: Any) -> Any:
        phi = self._phi(level)
        ways = -_special().betaln(phi, z + 1) - np.log(z + phi)
        return ways + z * np.log(mean / phi) - (z + phi) * np.log1p(mean / phi)

    def at_most(self, z: Any, mean: Any, level: Any) -> Any:
        return _special().betainc(phi := self._phi(level), z + 1, phi / (phi + mean))

    def more_than(self, z: Any, mean: Any, level: Any) -> Any:
        return _special().betainc(z + 1, phi := self._phi(level), mean / (phi + mean))

    def variance(self, value: Any, level: Any) -> Any:
        return value + (level * value) ** 2

    @staticmethod
    def _phi(level: Any) -> Any:
        return 1 / np.maximum(level**2, 1e-9)  # beyond, it is Poisson's law to within rounding


NORMAL = Normal()
LAWS = {law.__name__: law for kind in (Symmetric, Count) for law in kind.__subclasses__()}
"""Those that a file can hold."""


def normal_score(chance: Any) -> Any:
    """What a standard normal value exceeds with this chance."""
    return -_special().ndtri(np.clip(chance, _TINY, 1 - 1e-16))


@np.errstate(all="ignore")
def mixture_quantiles(law: NoiseLaw, probabilities: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each probability, the least reading whose cdf reaches it, over equally likely values along the last axis."""

    def reaches(z: np.ndarray) -> np.ndarray:
        return law.cdf(np.floor(z[:, None]) if law.is_count else z[:, None], values, levels).mean(-1) >= probabilities

    centre = np.median(values, axis=-1) + np.zeros(len(probabilities))
    reach = np.median(law.width(values, values, levels), axis=-1) + np.std(values, axis=-1) + 1e-15 * np.abs(centre)
    for _ in range(1000):
        if not (short := (reaches(centre - reach) | ~reaches(centre + reach)) & (reach > 0)).any():
            break
        reach = np.where(short, 4 * reach, reach)
    low, high = centre - reach, centre + reach
    for _ in range(30):
        if law.is_count and np.all(np.floor(high) - np.floor(low) <= 1):
            break
        past = reaches(middle := (low + high) / 2)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return np.floor(high) if law.is_count else (low + high) / 2
