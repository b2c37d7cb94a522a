"""Random variables from the distributions of chaospy and scipy.stats."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra import arithmetic
from pcefilt.algebra.distributions.constructors import Name, independent, lognormal, multivariate_normal, named, normal
from pcefilt.algebra.distributions.dependence import REACH, Dependence, lineage
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.polynomials.quadrature import normal_cdf
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.series.formulas import for_each, mapped
from pcefilt.algebra.series.projection import expand
from pcefilt.algebra.series.transforms import Clamp
from pcefilt.algebra.variable import RandomVariable, as_variable, stack
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers

_PROBES = np.linspace(-3.0, 3.0, 13)


@dataclass(frozen=True, eq=False)
class QuantileMap:
    """The quantile of a scalar distribution at Φ(u)."""

    distribution: Any
    lower: float = -math.inf
    upper: float = math.inf
    reach: float = REACH

    def __call__(self, score: np.ndarray) -> np.ndarray:
        law, score = self.distribution, np.asarray(score)
        inner = np.clip(score, -REACH, REACH).ravel()
        if _is_chaospy(law):
            values = np.ravel(law.inv(normal_cdf(inner)))
            values = np.round(values) if law.interpret_as_integer else values
        else:
            from_below, from_above = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
            tail, values = normal_cdf(-np.abs(inner)), np.empty(inner.shape)
            values[inner <= 0], values[inner > 0] = from_below(tail[inner <= 0]), from_above(tail[inner > 0])
        return np.clip(np.where(np.isinf(score), score, values.reshape(score.shape)), self.lower, self.upper)


def _package(value: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def _is_chaospy(value: Any) -> bool:
    return "chaospy" in _package(value) and hasattr(value, "inv")


def is_distribution(value: Any) -> bool:
    """Whether `value` is a distribution of chaospy or scipy.stats, found without importing either."""
    return _is_chaospy(value) or ("scipy" in _package(value) and hasattr(value, "cdf"))


def as_random_variable(value: Any) -> RandomVariable:
    """A random variable as it is, numbers as constants, and a distribution on new germs."""
    return random_variable(value) if is_distribution(value) else as_variable(value)


def joint_reader(values: Iterable[Any]) -> Callable[[Any], RandomVariable]:
    """`as_random_variable` for `values`, among which chaospy distributions that share a part are dependent.

    One object that is given twice stands for two independent variables of its distribution.
    """
    given = list(filter(_is_chaospy, values))
    laws = {id(law): law for law in given}
    users = Counter(part for law in laws.values() for part in set(map(id, lineage(law))))
    related = {key: law for key, law in laws.items() if any(users[id(part)] > 1 for part in lineage(law))}
    for key, count in Counter(map(id, given)).items():
        if count > 1 and key in related:
            raise ModelError(
                f"{related[key]} is given {count} times, and another distribution depends on it, so it is unclear "
                "which is meant. Create one distribution for each, or convert it once with pf.random_variable."
            )
    dependence = Dependence(related.values(), _from_chaospy, DEFAULT_DEGREE)
    return lambda value: dependence.variable(value) if id(value) in related else as_random_variable(value)


@plain_numbers
def random_variable(distribution: Any, *, degree: int = DEFAULT_DEGREE, name: Name = None) -> RandomVariable:
    """A random variable with a distribution from chaospy or scipy.stats (frozen).

    Normal, uniform, gamma and beta distributions get their own family of polynomials, in which they are
    exact. Any other is expanded to `degree` as ``F⁻¹(Φ(ξ))`` in a Gaussian germ, and remembers that
    map. A joint distribution gives a vector.

    Examples
    --------
    >>> from scipy import stats
    >>> pf.random_variable(stats.gamma(4, scale=0.5))
    RandomVariable(2 ± 1, germs=1, terms=2)
    """
    return named(_converted(distribution, degree), name)


def _converted(distribution: Any, degree: int) -> RandomVariable:
    if _is_chaospy(distribution):
        return Dependence([distribution], _from_chaospy, degree).variable(distribution)
    if type(distribution).__name__ == "multivariate_normal_frozen":
        return multivariate_normal(distribution.mean, distribution.cov, degree=degree)
    if is_distribution(distribution) and hasattr(distribution, "support"):
        return _from_scipy(distribution, degree)
    raise ModelError(
        "expected a chaospy distribution, or a frozen scipy.stats one (univariate or multivariate_normal) "
        f"such as scipy.stats.gamma(2); got {distribution!r}"
    )


def _from_scipy(law: Any, degree: int) -> RandomVariable:
    if hasattr(law, "freeze") and getattr(law, "shapes", None) is not None:
        raise ModelError(f"scipy.stats.{law.name} needs its parameters: call it with ({law.shapes})")
    lower, upper = np.broadcast_arrays(*law.support())
    if np.isnan(lower).any():
        parameters = getattr(law, "args", ()), getattr(law, "kwds", {})
        raise ModelError(f"the scipy.stats distribution has invalid parameters {parameters}")
    if lower.ndim == 0:
        name = getattr(getattr(law, "dist", law), "name", type(law).__name__)
        quantiles = QuantileMap(law, float(lower), float(upper))
        shaped = name in {"gamma", "erlang", "expon", "chi2", "beta", "arcsine"}
        return _scalar(quantiles, (law.mean(), law.var()) if shaped else None, name, degree)
    if not hasattr(law, "dist"):
        raise ModelError(f"give scalar parameters and pf.stack the components; got shape {lower.shape}")
    parts = []
    for index in np.ndindex(lower.shape):
        values = [np.broadcast_to(value, lower.shape)[index] for value in (*law.args, *law.kwds.values())]
        named = dict(zip(law.kwds, values[len(law.args) :], strict=True))
        parts.append(_from_scipy(law.dist(*values[: len(law.args)], **named), degree))
    return stack(parts).reshape(lower.shape)


def _from_chaospy(law: Any, degree: int) -> RandomVariable:
    if len(law) > 1:
        return _rosenblatt(law, degree)
    name = type(law).__name__
    # chaospy bounds an endless tail by a far quantile. A true bound is one that the quantiles close in on.
    far = QuantileMap(law)(np.array([[-5.0, -4.0], [5.0, 4.0]]))
    ends = np.concatenate([law.lower, law.upper]).astype(float)
    real = (ends == 0) | (np.abs(ends - far[:, 0]) <= np.abs(far[:, 0] - far[:, 1]))
    quantiles = QuantileMap(law, *np.where(real, ends, [-math.inf, math.inf]).tolist())
    if name not in {"Gamma", "gamma", "Exponential", "Beta", "beta_"}:
        return _scalar(quantiles, None, name, degree)
    alpha, beta = np.reshape(law.ttr([0, 1]), (2, 2))
    quantiles = QuantileMap(law, ends[0], ends[1] if name in {"Beta", "beta_"} else math.inf)
    return _scalar(quantiles, (alpha[0], beta[1]), name, degree)


def _rosenblatt(law: Any, degree: int) -> RandomVariable:
    """A dependent chaospy vector as a function of independent Gaussians."""
    count = len(law)

    def quantiles(scores: np.ndarray) -> np.ndarray:
        levels = normal_cdf(np.clip(scores, -REACH, REACH))
        return np.reshape(law.inv(levels.reshape(count, -1)), scores.shape)

    if type(law).__name__ == "MvNormal":
        points = quantiles(np.eye(count, count + 1, 1))
        return points[:, 0] + (points[:, 1:] - points[:, :1]) @ normal(np.zeros(count), degree=degree)
    scores = list(normal(np.zeros(count), degree=degree))
    return stack(
        arithmetic.componentwise(lambda *u, row=row: quantiles(np.array(u))[row], *scores, name=f"{law}[{row}]")
        for row in range(count)
    )


def _scalar(quantiles: QuantileMap, moments: tuple[float, float] | None, name: str, degree: int) -> RandomVariable:
    """`moments` are the mean and variance of a distribution known to be a gamma or a beta."""
    lower, upper = quantiles.lower, quantiles.upper
    if moments is not None:
        mean, variance = moments
        shape = [(mean - lower) ** 2 / variance]
        if math.isfinite(upper):
            total = (mean - lower) * (upper - mean) / variance - 1
            shape = [total * gap / (upper - lower) for gap in (mean - lower, upper - mean)]
        family = Family("laguerre" if len(shape) == 1 else "jacobi", tuple(float(f"{a:.13g}") for a in shape))
        x = independent(family, np.array(mean), np.sqrt(variance), degree)
        return x._with(x.coefficients, for_each(mapped, Clamp(lower, upper), x._polynomials))
    values = quantiles(_PROBES)
    if not np.isfinite(values).all():
        raise ModelError(f"the {name} distribution has quantiles that are not finite; check its parameters")
    for family in (HERMITE, LEGENDRE):
        if (line := _straight(family.from_normal(_PROBES), values)) is not None:
            return independent(family, *line, degree)
    if -math.inf < lower < values[0] and (line := _straight(_PROBES, np.log(values - lower))) is not None:
        return lower + lognormal(*line, degree=degree)
    score = normal(degree=degree)
    formulas = for_each(mapped, quantiles, score._polynomials)
    series = expand(formulas, [score], f"the {name} distribution")
    return series._with(series.coefficients, formulas)


def _straight(germ: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The intercept and slope, if `values` lie on a line over symmetric values of the germ."""
    intercept, slope = values[len(values) // 2], (values[-3] - values[2]) / (germ[-3] - germ[2])
    tolerance = 1e-10 * slope + 1e-15 * abs(intercept)
    fits = slope > 0 and np.abs(intercept + slope * germ - values).max() <= tolerance
    return (np.array(intercept), np.array(slope)) if fits else None
