"""Noise laws: how a reading scatters about the value of its sensor.

The laws of counts are in `count_laws`, and errors that are correlated in time are in `autocorrelation`.

To add a law, write a frozen dataclass whose fields are its settings, as a subclass of `Symmetric` or `Count`. `Laplace`
is the shortest example. Then export it in ``pcefilt/__init__.pyi``, which also lets saved files hold it. Nothing else
needs to change, as the filters, the posteriors and the plots use only the methods of `NoiseLaw`.

Those methods take arrays that broadcast against each other:

z
    A reading on its sensor's scale. That is its logarithm on a log scale, and a proportion for a binomial count.
value
    What the sensor would read without noise, on the same scale.
level
    The size of the noise. It is `noise_std` for a symmetric law, and `Count.level` for a count.
side
    −1 if the reading means "at most z", 1 if it means "at least z", and 0 if it is not censored.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import scipy  # it imports scipy.special only when that is first used
import sympy as sp

from pcefilt.modelling.scalars import positive_float
from pcefilt.modelling.symbols import real_symbol

TINY = 1e-300
_COMPONENTS = 256  # A larger Gaussian mixture is reduced to so many components before its quantiles are sought.
_MOST_WIDENINGS = 1000  # enough to cross the whole range of floats
_BISECTIONS = 30
_QUANTILE_RESOLUTION = 1e-10  # in stds of the reading


@dataclass(frozen=True)
class NoiseLaw(ABC):
    """The base of the laws that `Sensor` takes as `noise`."""

    is_count: ClassVar[bool] = False

    has_outliers: ClassVar[bool] = False
    """Whether readings far from their forecast are expected, so that the diagnostics do not count them as a misfit."""

    value_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    """The values that the law is defined for. A value outside them counts as the nearer end."""

    @property
    def column(self) -> str | None:
        """The data column from which the law takes the level of each reading, as it does binomial trials, or None."""
        return None

    def level_of(self, entries: Any) -> Any:
        """Convert the entries of a data column of error bars or trials to levels. An error bar is its own level."""
        return entries

    def exposure(self, level: Any) -> Any:
        """Return the factor from the sensor's scale to counts: the trials of a binomial count, and otherwise 1."""
        return 1.0

    @abstractmethod
    def log_density(self, z: Any, value: Any, level: Any) -> Any:
        """Return the log-density of the reading, or for a count its log-probability."""

    @abstractmethod
    def log_tail(self, z: Any, value: Any, level: Any, side: Any) -> Any:
        """Return the log-probability of a reading at z or further on that `side`."""

    @abstractmethod
    def tail_probability(self, z: Any, value: Any, level: Any, side: float, direction: int) -> Any:
        """Return the mid-p value: the probability of a reading beyond z in that `direction`, plus half that of z."""

    @abstractmethod
    def width(self, z: Any, value: Any, level: Any) -> Any:
        """Return the std of the Gaussian noise that replaces this law in a Gauss-Newton step, at the reading z.

        Its log-likelihood has about the same gradient and Fisher information.
        """

    @abstractmethod
    def variance(self, value: Any, level: Any) -> Any:
        """Return the variance of a reading, which may be infinite. A count is taken as a whole number."""

    @abstractmethod
    def quantiles(self, probabilities: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return a quantile of the reading for each probability. A count is given as a whole number.

        The last axis of `values` and `levels` holds the equally likely components of a mixture. An axis before it, if
        there is one, gives each probability its own mixture.
        """

    def log_likelihood(self, z: Any, value: Any, level: Any, side: float) -> Any:
        """Return the log-likelihood of a reading, which is censored unless its `side` is zero."""
        if side:
            return self.log_tail(z, value, level, side)
        return self.log_density(z, value, level)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that this law was made with."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def expressions(self) -> list[sp.Expr]:
        """The settings that are formulas."""
        return [value for value in self.settings.values() if isinstance(value, sp.Expr)]

    def check(self, known: Mapping[str, float]) -> None:
        """Refuse settings that the `known` parameters make impossible."""
        if self.expressions:
            numbers = {real_symbol(name): sp.Float(value) for name, value in known.items()}
            settings = {key: sp.S(value).xreplace(numbers) for key, value in self.settings.items()}
            replace(self, **settings)  # the constructor checks them


class Symmetric(NoiseLaw):
    """The base of the laws of additive noise that is symmetric about zero, with `noise_std` as its scale.

    A subclass states the law for the scale 1, by `unit_variance`, `unit_log_density`, `unit_log_cdf` and `unit_width`.
    Their `residual` is (z − value) / level.
    """

    unit_variance: Any

    @abstractmethod
    def unit_log_density(self, residual: Any) -> Any:
        """Return the log-density of the noise with the scale 1."""

    @abstractmethod
    def unit_log_cdf(self, residual: Any) -> Any:
        """Return the logarithm of its cdf, which must stay finite far in the lower tail."""

    def unit_cdf(self, residual: Any) -> Any:
        return np.exp(self.unit_log_cdf(residual))

    @abstractmethod
    def unit_width(self, residual: Any) -> Any:
        """Return the `width` of the noise with the scale 1. It grows with the residual if the tails are heavy."""

    def mean_factor(self, level: Any) -> Any:
        """Return the mean of exp(noise), which multiplies the mean reading of a log-scale sensor.

        The default is infinite, as it is for any law whose tails are heavier than exponential.
        """
        return np.where(level > 0, np.inf, 1.0)

    def log_density(self, z: Any, value: Any, level: Any) -> Any:
        log_density = self.unit_log_density((z - value) / level) - np.log(level)
        return np.where((level == 0) & (z == value), 0.0, log_density)  # such a reading is certain

    def log_tail(self, z: Any, value: Any, level: Any, side: Any) -> Any:
        return self.unit_log_cdf(side * (value - z) / (level + TINY))

    def tail_probability(self, z: Any, value: Any, level: Any, side: float, direction: int) -> Any:
        beyond = np.exp(self.log_tail(z, value, level, direction))
        if not side:
            return beyond
        # All readings on the censored side are reported as the same one.
        if side == direction:
            return beyond / 2
        return beyond + np.exp(self.log_tail(z, value, level, side)) / 2

    def width(self, z: Any, value: Any, level: Any) -> Any:
        return level * self.unit_width((z - value) / (level + TINY))

    def variance(self, value: Any, level: Any) -> Any:
        return np.where(level > 0, self.unit_variance * level**2, 0.0)

    @np.errstate(all="ignore")
    def quantiles(self, probabilities: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        scales = levels + TINY

        def cdf(z: np.ndarray) -> np.ndarray:
            return self.unit_cdf((z - values) / scales)

        low, high = bracket_quantiles(cdf, probabilities, values, self.width(values, values, levels))
        return _quantiles_between(cdf, probabilities, low, high)


@dataclass(frozen=True)
class Normal(Symmetric):
    """Gaussian noise, which is the default."""

    unit_variance = 1.0

    def unit_log_density(self, residual: Any) -> Any:
        return -0.5 * (residual**2 + math.log(2 * math.pi))

    def unit_log_cdf(self, residual: Any) -> Any:
        return scipy.special.log_ndtr(residual)

    def unit_cdf(self, residual: Any) -> Any:
        return scipy.special.ndtr(residual)

    def unit_width(self, residual: Any) -> Any:
        return 1.0

    def mean_factor(self, level: Any) -> Any:
        return np.exp(level**2 / 2)

    def quantiles(self, probabilities: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        if values.ndim == 1 and len(values) % _COMPONENTS == 0 and np.ptp(levels) == 0:
            # Neighbours are merged into one Gaussian with their mean and variance, which saves most of the time.
            groups = np.sort(values).reshape(_COMPONENTS, -1)
            values = groups.mean(axis=1)
            levels = np.sqrt(levels[0] ** 2 + groups.var(axis=1))
        return super().quantiles(probabilities, values, levels)


NORMAL = Normal()


@dataclass(frozen=True)
class StudentT(Symmetric):
    """Student's t law for noise with outliers. The further off a reading is, the less it counts.

    The noise is `noise_std` times a t variable. So `noise_std` is its scale, and its std is larger: √(ν / (ν − 2))
    times that for ν degrees of freedom, and infinite unless ν > 2. An outlier among the first rows can still mislead a
    filter whose prior is wide, but not `smooth`.

    Parameters
    ----------
    freedom : float
        The degrees of freedom ν, a positive number. 4 is a usual choice, 1 is Cauchy's law, and 30 is nearly Gaussian.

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

    def unit_log_density(self, residual: Any) -> Any:
        nu = self.freedom
        log_constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
        return log_constant - (nu + 1) / 2 * np.log1p(residual**2 / nu)

    def unit_log_cdf(self, residual: Any) -> Any:
        log_cdf = np.log(scipy.special.stdtr(self.freedom, residual))
        return np.maximum(log_cdf, self.unit_log_density(residual) - 30)  # The cdf itself may underflow.

    def unit_width(self, residual: Any) -> Any:
        return np.sqrt((self.freedom + residual**2) * (self.freedom + 3)) / (self.freedom + 1)


@dataclass(frozen=True)
class Laplace(Symmetric):
    """Laplace's law for noise with outliers, which has the density exp(−|residual| / b) / 2b.

    Its scale b is `noise_std`, so its std is √2 times that. A fit with it minimises the absolute residuals, and so
    follows the median of the readings.
    """

    unit_variance = 2.0
    has_outliers = True

    def unit_log_density(self, residual: Any) -> Any:
        return -np.abs(residual) - math.log(2)

    def unit_log_cdf(self, residual: Any) -> Any:
        return np.where(residual < 0, residual - math.log(2), np.log1p(-0.5 * np.exp(-np.abs(residual))))

    def unit_width(self, residual: Any) -> Any:
        return (0.5 + residual**2) ** 0.25

    def mean_factor(self, level: Any) -> Any:
        return np.where(level < 1, 1 / (1 - level**2), np.inf)


def normal_score(probability: Any) -> Any:
    """Return the value that a standard normal variable exceeds with this probability."""
    return -scipy.special.ndtri(np.clip(probability, TINY, 1 - 1e-16))


def is_past_quantile(cdf: Callable[[np.ndarray], np.ndarray], probabilities: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Tell for each z whether the mixture's cdf, the mean of `cdf` over the last axis, reaches its probability."""
    return cdf(z[:, None]).mean(axis=-1) >= probabilities


def bracket_quantiles(
    cdf: Callable[[np.ndarray], np.ndarray], probabilities: np.ndarray, means: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a lower and an upper bound on each quantile of a mixture whose components have these means and widths."""
    centre = np.broadcast_to(np.median(means, axis=-1), probabilities.shape)
    radius = np.median(widths, axis=-1) + np.std(means, axis=-1) + 1e-15 * np.abs(centre)
    for _ in range(_MOST_WIDENINGS):
        starts_late = is_past_quantile(cdf, probabilities, centre - radius)
        ends_early = ~is_past_quantile(cdf, probabilities, centre + radius)
        is_narrow = (starts_late | ends_early) & (radius > 0)
        if not is_narrow.any():
            break
        radius = np.where(is_narrow, 4 * radius, radius)
    return centre - radius, centre + radius


def _quantiles_between(
    cdf: Callable[[np.ndarray], np.ndarray], probabilities: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Find bracketed quantiles of a mixture by the secant method, with a bisection wherever that would leave them.

    The normal score of the cdf is nearly linear, so a few steps are enough unless the mixture has steps.
    """

    def excess(z: np.ndarray) -> np.ndarray:
        return normal_score(probabilities) - normal_score(cdf(z[:, None]).mean(axis=-1))

    resolution = _QUANTILE_RESOLUTION * (high - low)
    previous = low
    previous_excess = excess(low)
    z = (low + high) / 2
    for step in range(2 * _BISECTIONS):
        found = excess(z)
        low = np.where(found < 0, z, low)
        high = np.where(found < 0, high, z)
        is_done = (np.abs(found) < _QUANTILE_RESOLUTION) | (high - low <= resolution)
        if is_done.all():
            break
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = z - found * (z - previous) / (found - previous_excess)
        is_useful = (low < secant) & (secant < high) & (step < _BISECTIONS)
        previous = z
        previous_excess = found
        z = np.where(is_done, z, np.where(is_useful, secant, (low + high) / 2))
    return z
