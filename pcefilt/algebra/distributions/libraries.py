"""Random variables from the distributions of chaospy and scipy.stats."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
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
"""The quantiles at these normal scores tell whether a distribution is a normal, a uniform or a lognormal."""

_SCIPY_GAMMAS_AND_BETAS = {"gamma", "erlang", "expon", "chi2", "beta", "arcsine"}
_CHAOSPY_GAMMAS = {"Gamma", "gamma", "Exponential"}
_CHAOSPY_BETAS = {"Beta", "beta_"}


@dataclass(frozen=True, eq=False)
class QuantileMap:
    """The quantile of a scalar distribution at Φ(u). It is known up to the score `reach`, and constant beyond."""

    distribution: Any
    lower: float = -math.inf
    upper: float = math.inf
    reach: float = REACH

    def __call__(self, score: np.ndarray) -> np.ndarray:
        law = self.distribution
        score = np.asarray(score)
        inner = np.clip(score, -REACH, REACH).ravel()
        if _is_chaospy(law):
            values = np.ravel(law.inv(normal_cdf(inner)))
            if law.interpret_as_integer:
                values = np.round(values)
        else:
            # Each tail is inverted from its own side. SciPy's two kinds of distribution name those methods differently.
            from_below = law.ppf if hasattr(law, "ppf") else law.icdf
            from_above = law.isf if hasattr(law, "ppf") else law.iccdf
            tail = normal_cdf(-np.abs(inner))
            values = np.empty(inner.shape)
            values[inner <= 0] = from_below(tail[inner <= 0])
            values[inner > 0] = from_above(tail[inner > 0])
        return np.clip(np.where(np.isinf(score), score, values.reshape(score.shape)), self.lower, self.upper)


def _packages(value: Any) -> set[str]:
    """Return the packages that define the class of `value` and its bases."""
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def _is_chaospy(value: Any) -> bool:
    return "chaospy" in _packages(value) and hasattr(value, "inv")


def is_distribution(value: Any) -> bool:
    """Tell whether `value` is a distribution of chaospy or scipy.stats, without importing either."""
    return _is_chaospy(value) or ("scipy" in _packages(value) and hasattr(value, "cdf"))


def as_random_variable(value: Any) -> RandomVariable:
    """Return a random variable as it is, numbers as constants, and a distribution on new germs."""
    return random_variable(value) if is_distribution(value) else as_variable(value)


def joint_reader(values: Iterable[Any]) -> Callable[[Any], RandomVariable]:
    """Return an `as_random_variable` for `values`, among which chaospy distributions that share a part are dependent.

    One object that is given twice means two independent variables of its distribution.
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
    """Make a random variable with a distribution from chaospy or scipy.stats.

    It takes any chaospy distribution, of which a joint one gives a vector. From scipy.stats it takes a frozen
    univariate distribution, where arrays of parameters give independent components, or a frozen
    ``multivariate_normal``.

    Normal, uniform, gamma and beta distributions get their own family of polynomials, in which they are exact. Any
    other is expanded to `degree` as ``F⁻¹(Φ(ξ))`` in a Gaussian germ. Its statistics come from that map, out to 7.5
    standard deviations of ξ. `degree` and `name` are as in `normal`.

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
        "pcefilt expected a chaospy distribution, or a frozen scipy.stats one (univariate or multivariate_normal) "
        f"such as scipy.stats.gamma(2), but got {distribution!r}."
    )


def _from_scipy(law: Any, degree: int) -> RandomVariable:
    if hasattr(law, "freeze") and getattr(law, "shapes", None) is not None:
        raise ModelError(f"scipy.stats.{law.name} needs its parameters. Call it with ({law.shapes}).")
    lower, upper = np.broadcast_arrays(*law.support())
    if np.isnan(lower).any():
        raise ModelError(
            f"The scipy.stats distribution has invalid parameters, {getattr(law, 'args', ())} and "
            f"{getattr(law, 'kwds', {})}. Check that its scale and shapes are in range."
        )
    if lower.ndim:
        return _from_scipy_array(law, lower.shape, degree)
    name = getattr(getattr(law, "dist", law), "name", type(law).__name__)
    if name in _SCIPY_GAMMAS_AND_BETAS:
        return _gamma_or_beta(float(lower), float(upper), law.mean(), law.var(), degree)
    return _from_quantiles(QuantileMap(law, float(lower), float(upper)), name, degree)


def _from_scipy_array(law: Any, shape: tuple[int, ...], degree: int) -> RandomVariable:
    """Convert a distribution with arrays for parameters into independent components."""
    if not hasattr(law, "dist"):
        raise ModelError(
            f"This kind of distribution needs scalar parameters, got the shape {shape}. Convert each component, and "
            "join them with pf.stack."
        )
    parts = []
    for index in np.ndindex(shape):
        arguments = [np.broadcast_to(value, shape)[index] for value in law.args]
        keywords = {key: np.broadcast_to(value, shape)[index] for key, value in law.kwds.items()}
        parts.append(_from_scipy(law.dist(*arguments, **keywords), degree))
    return stack(parts).reshape(shape)


def _from_chaospy(law: Any, degree: int) -> RandomVariable:
    if len(law) > 1:
        return _rosenblatt(law, degree)
    name = type(law).__name__
    ends = np.concatenate([law.lower, law.upper]).astype(float)
    if name in _CHAOSPY_GAMMAS | _CHAOSPY_BETAS:
        # The first coefficients of the recurrence are the mean and the variance.
        alpha, beta = np.reshape(law.ttr([0, 1]), (2, 2))
        return _gamma_or_beta(ends[0], ends[1] if name in _CHAOSPY_BETAS else math.inf, alpha[0], beta[1], degree)
    # chaospy bounds an endless tail by a far quantile. A true bound is one that the quantiles close in on.
    far, less_far = QuantileMap(law)(np.array([[-5.0, 5.0], [-4.0, 4.0]]))
    is_true_bound = (ends == 0) | (np.abs(ends - far) <= np.abs(far - less_far))
    lower, upper = np.where(is_true_bound, ends, [-math.inf, math.inf]).tolist()
    return _from_quantiles(QuantileMap(law, lower, upper), name, degree)


def _rosenblatt(law: Any, degree: int) -> RandomVariable:
    """Write a dependent chaospy vector as a function of independent Gaussians, by the inverse Rosenblatt transform."""
    count = len(law)
    scores = normal(np.zeros(count), degree=degree)

    def quantiles(points: np.ndarray) -> np.ndarray:
        levels = normal_cdf(np.clip(points, -REACH, REACH))
        return np.reshape(law.inv(levels.reshape(count, -1)), points.shape)

    def component(row: int, *points: np.ndarray) -> np.ndarray:
        return quantiles(np.array(points))[row]

    if type(law).__name__ == "MvNormal":  # The transform is affine, so the origin and the unit vectors determine it.
        values = quantiles(np.eye(count, count + 1, 1))
        return values[:, 0] + (values[:, 1:] - values[:, :1]) @ scores
    operands = list(scores)
    return stack(
        arithmetic.componentwise(partial(component, row), *operands, name=f"{law}[{row}]") for row in range(count)
    )


def _gamma_or_beta(lower: float, upper: float, mean: float, variance: float, degree: int) -> RandomVariable:
    """Make a beta, or without an upper bound a gamma, in its own family, by the method of moments."""
    if math.isinf(upper):
        kind = "laguerre"
        shape = [(mean - lower) ** 2 / variance]
    else:
        kind = "jacobi"
        total = (mean - lower) * (upper - mean) / variance - 1
        shape = [total * gap / (upper - lower) for gap in (mean - lower, upper - mean)]
    # Without their rounding errors, equal shapes give equal families.
    family = Family(kind, tuple(float(f"{value:.13g}") for value in shape))
    x = independent(family, np.array(mean), np.sqrt(variance), degree)
    return x._with_formulas(for_each(mapped, Clamp(lower, upper), x._polynomials))


def _from_quantiles(quantiles: QuantileMap, name: str, degree: int) -> RandomVariable:
    """Recognise a normal, a uniform or a lognormal by its quantiles. Expand any other in a Gaussian germ."""
    values = quantiles(_PROBES)
    if not np.isfinite(values).all():
        raise ModelError(f"The {name} distribution has quantiles that are not finite. Check its parameters.")
    for family in (HERMITE, LEGENDRE):
        line = _line_through(family.from_normal(_PROBES), values)
        if line is not None:
            return independent(family, *line, degree)
    if -math.inf < quantiles.lower < values[0]:
        line = _line_through(_PROBES, np.log(values - quantiles.lower))
        if line is not None:
            return quantiles.lower + lognormal(*line, degree=degree)
    score = normal(degree=degree)
    formulas = for_each(mapped, quantiles, score._polynomials)
    series = expand(formulas, [score], f"the {name} distribution")
    return series._with_formulas(formulas)


def _line_through(germ: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the intercept and slope, if `values` lie on a rising line over the values of a germ at the probes."""
    intercept = values[len(values) // 2]
    slope = (values[-3] - values[2]) / (germ[-3] - germ[2])
    tolerance = 1e-10 * slope + 1e-15 * abs(intercept)
    if slope > 0 and np.abs(intercept + slope * germ - values).max() <= tolerance:
        return np.array(intercept), np.array(slope)
    return None
