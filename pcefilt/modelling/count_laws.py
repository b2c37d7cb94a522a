"""The noise laws of sensors that count. Their methods take the arguments that `noise_laws` describes."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import sympy as sp

from pcefilt.modelling.levels import positive_setting
from pcefilt.modelling.noise_laws import TINY, NoiseLaw, bracket_quantiles, is_past_quantile
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import real_float

_MOST_BISECTIONS = 64  # more than the bits of a float


class Count(NoiseLaw):
    """The base of the laws of counts, which are whole numbers from zero and take no `noise_std`.

    A subclass gives `log_mass`, `at_most`, `more_than` and `variance`. If its scatter has a setting, it also gives the
    `level` that those methods receive.
    """

    is_count = True
    value_range = (0.0, math.inf)

    @property
    def level(self) -> Any:
        """The number or formula that the methods receive as their argument `level`, unless a `column` gives it."""
        return 0.0

    @abstractmethod
    def log_mass(self, count: Any, value: Any, level: Any) -> Any:
        """Return the log-probability of exactly `count`."""

    @abstractmethod
    def at_most(self, count: Any, value: Any, level: Any) -> Any:
        """Return the probability of at most `count`."""

    @abstractmethod
    def more_than(self, count: Any, value: Any, level: Any) -> Any:
        """Return the probability of more than `count`, without the cancellation of 1 − `at_most`."""

    def mean(self, value: Any, level: Any) -> Any:
        """Return the mean count, for a sensor's `value` without noise."""
        return np.clip(value, *self.value_range) * self.exposure(level)

    def log_density(self, z: Any, value: Any, level: Any) -> Any:
        return self.log_mass(np.rint(z * self.exposure(level)), self._inside(value), level)

    def log_tail(self, z: Any, value: Any, level: Any, side: Any) -> Any:
        count = np.rint(z * self.exposure(level))
        # Where the sum over the tail underflows, its first term is nearly all of it.
        return np.maximum(np.log(self._tail(count, value, level, side)), self.log_density(z, value, level))

    def tail_probability(self, z: Any, value: Any, level: Any, side: float, direction: int) -> Any:
        half_of_tie = np.exp(self.log_likelihood(z, value, level, side)) / 2
        if side == direction:
            return half_of_tie
        next_count = np.rint(z * self.exposure(level)) + direction
        return half_of_tie + self._tail(next_count, value, level, direction)

    def width(self, z: Any, value: Any, level: Any) -> Any:
        # The variance is zero at an end of the range. The 0.5 keeps a count there from being taken as exact.
        return np.sqrt(self.variance(np.clip(value, *self.value_range), level) + 0.5) / self.exposure(level)

    @np.errstate(all="ignore")
    def quantiles(self, probabilities: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        def cdf(count: np.ndarray) -> np.ndarray:
            return self._tail(np.floor(count), values, levels, -1)

        widths = np.sqrt(self.variance(self._inside(values), levels) + 0.5)
        low, high = np.floor(bracket_quantiles(cdf, probabilities, self.mean(values, levels), widths))
        for _ in range(_MOST_BISECTIONS):
            if not np.any(high - low > 1):
                break
            middle = np.floor((low + high) / 2)
            is_past = is_past_quantile(cdf, probabilities, middle)
            low = np.where(is_past, low, middle)
            high = np.where(is_past, middle, high)
        return high

    def _tail(self, count: Any, value: Any, level: Any, side: float) -> Any:
        """Return the probability of `count` or any count further on that `side`. The count may be negative."""
        value = self._inside(value)
        if side > 0:
            return np.where(count <= 0, 1.0, self.more_than(np.maximum(count - 1, 0), value, level))
        return np.where(count < 0, 0.0, self.at_most(np.maximum(count, 0), value, level))

    def _inside(self, value: Any) -> Any:
        """Move a value just inside the range, where every count has a finite log-probability."""
        return np.clip(value, TINY, np.nextafter(self.value_range[1], 0))


@dataclass(frozen=True)
class Poisson(Count):
    """Poisson's law for counts, whose mean and variance are both the sensor's value. It takes no `noise_std`.

    The readings must be whole numbers from 0. For counts that scatter more, use `NegativeBinomial`.
    """

    def log_mass(self, count: Any, value: Any, level: Any) -> Any:
        return count * np.log(value) - value - scipy.special.gammaln(count + 1)

    def at_most(self, count: Any, value: Any, level: Any) -> Any:
        return scipy.special.gammaincc(count + 1, value)

    def more_than(self, count: Any, value: Any, level: Any) -> Any:
        return scipy.special.gammainc(count + 1, value)

    def variance(self, value: Any, level: Any) -> Any:
        return value


@dataclass(frozen=True)
class NegativeBinomial(Count):
    """The negative binomial law for counts with the mean m, the sensor's value, and the variance m + m²/φ.

    It takes no `noise_std`. The readings must be whole numbers from 0.

    Parameters
    ----------
    phi : float, sympy.Expr or distribution
        The dispersion φ, which is positive. The larger it is, the nearer the law is to Poisson's. The symbols of an
        expression are parameters of the model. A distribution is the prior of ``phi[sensor]``.

    Examples
    --------
    >>> n, phi = sp.symbols("n phi")
    >>> pf.Model({n: n}, observe={"seen": pf.Sensor(n, noise=pf.NegativeBinomial(phi))}).parameters
    ('phi',)
    """

    phi: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "phi", positive_setting("The phi of pf.NegativeBinomial", self.phi))

    @property
    def level(self) -> Any:
        """The relative std of a large count, 1/√φ."""
        return 1 / sp.sqrt(self.phi) if isinstance(self.phi, sp.Expr) else self.phi**-0.5

    def log_mass(self, count: Any, value: Any, level: Any) -> Any:
        phi = _phi_of(level)
        log_coefficient = -scipy.special.betaln(phi, count + 1) - np.log(count + phi)
        return log_coefficient + count * np.log(value / phi) - (count + phi) * np.log1p(value / phi)

    def at_most(self, count: Any, value: Any, level: Any) -> Any:
        phi = _phi_of(level)
        return scipy.special.betainc(phi, count + 1, phi / (phi + value))

    def more_than(self, count: Any, value: Any, level: Any) -> Any:
        phi = _phi_of(level)
        return scipy.special.betainc(count + 1, phi, value / (phi + value))

    def variance(self, value: Any, level: Any) -> Any:
        return value + (level * value) ** 2


def _phi_of(level: Any) -> Any:
    """Return φ from the level 1/√φ."""
    return 1 / np.maximum(level**2, 1e-9)  # With a larger φ it is Poisson's law, to within rounding.


@dataclass(frozen=True)
class Binomial(Count):
    """The binomial law for successes in some trials, each with the sensor's value as its probability.

    It takes no `noise_std`. The sensor's column holds the successes, and so do simulated and predicted readings. Plots
    and innovations show the proportion, successes / trials. In a fit, a probability outside [0, 1] counts as the nearer
    end, while `Model.simulate` refuses it.

    Parameters
    ----------
    trials : int or str
        The number of trials of every reading, or the name of the data column that holds that of each. A reading with
        zero trials carries no information. To simulate or predict with a column, pass its values in ``inputs=``.

    Examples
    --------
    >>> p = sp.Symbol("p")
    >>> model = pf.Model({p: 0}, observe={"positive": pf.Sensor(p, noise=pf.Binomial("tested"))})
    >>> data = pd.DataFrame({"positive": [9, 20], "tested": [30, 68]})
    >>> print(f"{pf.smooth(model, {p: pf.uniform(0, 1)}, data).final[p].mean():.2f}")
    0.30
    """

    trials: float | str
    value_range = (0.0, 1.0)

    def __post_init__(self) -> None:
        if isinstance(self.trials, str) and self.trials:
            return
        trials = real_float(self.trials)
        if not (trials >= 1 and trials.is_integer()):
            raise ModelError(
                "The trials of pf.Binomial must be a whole number from 1, or the name of a data column as a string, "
                f"got {self.trials!r:.80}."
            )
        object.__setattr__(self, "trials", trials)

    @property
    def level(self) -> float:
        return 0.0 if self.column else float(self.level_of(self.trials))

    @property
    def column(self) -> str | None:
        return self.trials if isinstance(self.trials, str) else None

    @np.errstate(divide="ignore", invalid="ignore")
    def level_of(self, entries: Any) -> Any:
        """Return 1/√trials, to which the std of a proportion is proportional. `Rows` holds it like an error bar."""
        return 1 / np.sqrt(entries)

    def exposure(self, level: Any) -> Any:
        return np.rint(1 / np.square(level))

    def log_mass(self, count: Any, value: Any, level: Any) -> Any:
        trials = self.exposure(level)
        failures = trials - count
        log_coefficient = -scipy.special.betaln(count + 1, failures + 1) - np.log(trials + 1)
        return log_coefficient + count * np.log(value) + failures * np.log1p(-value)

    def at_most(self, count: Any, value: Any, level: Any) -> Any:
        failures = self.exposure(level) - count
        return np.where(failures > 0, scipy.special.betainc(np.maximum(failures, 1), count + 1, 1 - value), 1.0)

    def more_than(self, count: Any, value: Any, level: Any) -> Any:
        failures = self.exposure(level) - count
        return np.where(failures > 0, scipy.special.betainc(count + 1, np.maximum(failures, 1), value), 0.0)

    def variance(self, value: Any, level: Any) -> Any:
        return self.exposure(level) * value * (1 - value)
