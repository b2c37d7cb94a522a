"""The `Transform` that carries a standard normal onto a given marginal distribution."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pcefilt.algebra.marginals import Marginal
from pcefilt.algebra.polynomials.quadrature import normal_cdf, score_between, sobol_normals
from pcefilt.algebra.series.transforms import KNOTS, Transform
from pcefilt.runtime.errors import ModelError

LEAST_MASS = 1e-6
"""A prior with less probability than this within its bounds is taken for a mistake."""

_TRUSTED_SCORES = np.linspace(-3.5, 3.5, 15)
"""At these normal scores, the quantiles of a finite set of points are precise enough to tabulate."""

_CLOSE_SCORES = np.union1d(_TRUSTED_SCORES, KNOTS[np.abs(KNOTS) < 2.5])
"""A formula needs closer scores than a polynomial, since it may jump from one mode to another."""

_FARTHEST_SCORE = 12.0
"""A bound beyond this score, a probability of 1e-33, cuts nothing off."""

_PROBES = 256
_NUDGE = 1e-6
"""A discrete variable is told by its values at so many points, and at their neighbours so far away."""

Curve = Callable[[np.ndarray], np.ndarray]
"""A quantile function of normal scores."""


def is_discrete(marginal: Marginal) -> bool:
    """Return whether a variable takes only separate values. A density that is held at nodes does not."""
    if marginal.is_constant or not marginal.formula.operands or marginal.program.is_tabulated:
        return False
    scores = sobol_normals(len(marginal.program.families), _PROBES)
    values = marginal.program.at_scores(scores)
    if len(np.unique(values)) > _PROBES / 2:
        return False
    return bool(np.mean(values == marginal.program.at_scores(scores + _NUDGE)) > 0.99)


def tabulated_transform(marginal: Marginal, lower: float, upper: float) -> Transform:
    """Tabulate the marginal, restricted to ``(lower, upper)``, as a function of a standard normal."""
    if is_discrete(marginal):
        examples = ", ".join(f"{value:g}" for value in np.unique(marginal.at_score(np.array([-2.0, 0.0, 2.0]))))
        raise ModelError(
            f"A prior is discrete, with values such as {examples}, but this method needs continuous priors. Fit each "
            "value as a known number and compare the evidences, or give a continuous distribution in its place."
        )
    curve: Curve = marginal.at_score
    low, high = marginal.support
    if not marginal.has_closed_form:
        scores = _CLOSE_SCORES if marginal.latent.operands else _TRUSTED_SCORES
        values = marginal.at_score(scores)
        if math.isinf(low) and math.isinf(high) and values[0] > 0:  # What is positive so far out stays positive.
            low = 0.0
        curve = _fit(scores, values, low, high)
    if lower > low or upper < high:
        curve = _restricted(curve, lower, upper)
    return _fit(KNOTS, curve(KNOTS), max(low, lower), min(high, upper))


def _fit(scores: np.ndarray, values: np.ndarray, lower: float, upper: float) -> Transform:
    """Interpolate the quantiles that rounding tells from the bounds, and continue them by straight lines."""
    from scipy.interpolate import PchipInterpolator

    typical = abs(values[len(values) // 2])
    usable = np.ones(len(values), dtype=bool)
    for bound, sign in ((lower, 1), (upper, -1)):
        if math.isfinite(bound):
            usable &= sign * (values - bound) > 1e-12 * max(abs(bound), typical)
    scores = scores[usable]
    unbounded = Transform(lower, upper).inverse(values[usable])
    if len(scores) < 2 or unbounded[-1] <= unbounded[0]:
        raise ModelError(
            f"The prior has no spread that floating point can resolve within ({lower:g}, {upper:g}). Widen it, or give "
            "it as a number."
        )
    inside = np.clip(KNOTS, scores[0], scores[-1])
    slopes = np.diff(unbounded) / np.diff(scores)
    end_slopes = np.where(inside > KNOTS, slopes[0], slopes[-1])
    table = PchipInterpolator(scores, unbounded)(inside) + (KNOTS - inside) * end_slopes
    return Transform(lower, upper, tuple(np.maximum.accumulate(table).tolist()))


def _score_of(curve: Curve, value: float) -> float:
    """Find the score at which `curve` reaches `value`. It is infinite if that is beyond all probability."""
    from scipy.optimize import brentq

    ends = np.array([-_FARTHEST_SCORE, _FARTHEST_SCORE])
    first, last = curve(ends)
    if not first < value < last:
        return -math.inf if value <= first else math.inf
    return brentq(lambda score: curve(np.array([score]))[0] - value, *ends, xtol=1e-15, maxiter=500)


def _restricted(curve: Curve, lower: float, upper: float) -> Curve:
    """Return the quantile function of the distribution that is truncated to ``(lower, upper)``."""
    start = _score_of(curve, lower)
    stop = _score_of(curve, upper)
    before = normal_cdf(start)
    after = normal_cdf(-stop)
    mass = normal_cdf(-start) - after if start > 0 else normal_cdf(stop) - before
    if not mass >= LEAST_MASS:
        raise ModelError(
            f"The prior has the probability {mass:.2g} within its bounds ({lower:g}, {upper:g}), and its median "
            f"is {curve(np.zeros(1))[0]:g}. Move the prior, or widen the bounds."
        )

    def restricted(score: np.ndarray) -> np.ndarray:
        return curve(score_between(before + mass * normal_cdf(score), after + mass * normal_cdf(-score)))

    return restricted


def rescale(transform: Transform, offset: float, scale: float) -> tuple[Transform, float, float]:
    """Find `T`, `a` and `b` such that ``offset + scale * transform(u) = T(a + b u)``, for a non-zero `scale`."""
    if transform.is_identity:
        return transform, offset, scale
    if offset == 0 and scale == 1:
        return transform, 0.0, 1.0
    lower, upper = sorted(float(offset + scale * end) for end in (transform.lower, transform.upper))
    sign = math.copysign(1.0, scale)
    shift = 0.0
    if math.isfinite(lower) != math.isfinite(upper):
        # A link with one bound is an exponential, so a factor outside it is a shift inside.
        shift = math.log(abs(scale)) if math.isfinite(lower) else -math.log(abs(scale))
    if transform.table is None:
        return Transform(lower, upper), shift, sign
    table = np.array(transform.table[:: int(sign)])
    table = offset + scale * table if math.isinf(lower) and math.isinf(upper) else shift + sign * table
    return Transform(lower, upper, tuple(table.tolist())), 0.0, sign
