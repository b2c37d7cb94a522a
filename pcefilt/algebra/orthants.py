"""The probability that all of many correlated Gaussians stay below their limits, as a path stays below a level.

The general sampler of tails cannot explore hundreds of coordinates, but two methods for just this problem can. Genz
(1992, J. Comput. Graph. Stat. 1) conditions on one Gaussian after another, which suits a small probability that all
stay below. Owen, Maximov and Chertkov (2019, Electron. J. Stat. 13) sample where at least one exceeds its limit, which
suits a small probability of that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_quantile, power_of_two, sobol_normals
from pcefilt.algebra.series.formulas import Formula, LatentForm, OrderStatistic
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.numerics import linalg
from pcefilt.runtime.errors import warn_accuracy

_FEW_COORDINATES = 10
"""Up to this many coordinates, the general sampler of tails is reliable, and is used instead."""

_BATCHES = 8
"""The points come in this many independent batches, whose scatter gives the error."""

_RARE = 0.1
"""Below this probability of an exceedance, the exceedances are sampled directly."""

_DOUBTFUL = 0.04
"""Past this relative standard error, a probability is no longer assured to 10%."""

_JITTER = 1e-9
"""This is added to the diagonal of the correlation matrix, so that it can be factorised in any order."""

_BLOCK = 32
"""This many Gaussians are conditioned on the earlier ones by one matrix product."""

_NEWTON_STEPS = 60
_LEAST_STD = 0.01
"""The equations of the shifts take no smaller std, since they are stiff for a nearly singular covariance."""

_SMALLEST = 1e-300


class _Gaussians(NamedTuple):
    """Standard normals ``loadings @ ξ``, with unit rows of `loadings`, and a limit for each."""

    loadings: np.ndarray
    limits: np.ndarray


def probability_of_extreme(margin: Formula, is_strict: bool) -> float | None:
    """Return the probability that `margin` is negative, if it is an extreme of Gaussians in many coordinates.

    The Gaussians may each have passed through a `Transform`, as lognormals have. Any other margin gives None.
    Unless the condition `is_strict`, a margin of zero counts too.
    """
    outer = margin.latent_form()
    statistic = outer.latent.function
    if outer.map != IDENTITY or not isinstance(statistic, OrderStatistic) or statistic.function not in (np.max, np.min):
        return None
    # A minimum is the negative of the maximum of the negatives.
    sign = 1.0 if statistic.function is np.max else -1.0
    parts = [part for operand in outer.latent.operands for part in _branches(operand.latent_form(), sign)]
    if not all(part.latent.is_gaussian and isinstance(part.map, Transform) for part in parts):
        return None
    program = Program([margin])
    if len(program.families) <= _FEW_COORDINATES:
        return None
    asks_for_all_below = sign * outer.scale > 0
    level = -outer.offset / outer.scale
    gaussians = _standardised(parts, program, level, sign, strictly=is_strict == asks_for_all_below)
    all_below, some_above = _probabilities(gaussians)
    return all_below if asks_for_all_below else some_above


def _branches(part: LatentForm, sign: float) -> list[LatentForm]:
    """Split an absolute value into its two signs, where it is itself an extreme of the same kind."""
    if part.latent.function is np.abs and part.map == IDENTITY and sign * part.scale > 0:
        (inner,) = part.latent.operands
        return [LatentForm(part.offset, scale, IDENTITY, inner) for scale in (part.scale, -part.scale)]
    return [part]


@np.errstate(divide="ignore", invalid="ignore")
def _standardised(
    parts: list[LatentForm], program: Program, level: float, sign: float, *, strictly: bool
) -> _Gaussians:
    """Write each event ``sign * part < sign * level`` as one that a standard normal is below a limit."""
    rows = program.leaves.affine_rows([part.latent.function for part in parts])
    signs = sign * np.sign([part.scale for part in parts])
    thresholds = [_latent_at(part, level) for part in parts]
    stds = np.linalg.norm(rows[:, 1:], axis=1)
    limits = signs * (thresholds - rows[:, 0]) / stds
    limits[np.isnan(limits)] = -np.inf if strictly else np.inf  # It is a constant that equals the level.
    loadings = rows[:, 1:] * (signs / stds)[:, None]
    can_fail = limits < np.inf
    return _Gaussians(loadings[can_fail], limits[can_fail])


def _latent_at(part: LatentForm, value: float) -> float:
    """Return the value of the latent Gaussian at which `part` has `value`. It is infinite beyond the range."""
    assert isinstance(part.map, Transform)
    return float(part.map.inverse(np.clip((value - part.offset) / part.scale, part.map.lower, part.map.upper)))


def _probabilities(gaussians: _Gaussians) -> tuple[float, float]:
    """Return the probability that all are below their limits and its complement, each to its own precision."""
    exceedances = normal_cdf(-gaussians.limits)
    if np.any(gaussians.limits == -np.inf):
        return 0.0, 1.0
    if not exceedances.any():
        return 1.0, 0.0
    count = len(gaussians.limits)
    size = power_of_two(np.clip(2**21 // max(gaussians.loadings.shape), 2**9, 2**13))
    correlation = gaussians.loadings @ gaussians.loadings.T
    if exceedances.sum() > _RARE:
        root, limits = _prioritised_cholesky(correlation + _JITTER * np.eye(count), gaussians.limits)
        if _all_below(root, limits, np.zeros(count), 256, 0) < 1 - _RARE:
            shifts = _minimax_shifts(root, limits)
            all_below = _average(lambda batch: _all_below(root, limits, shifts, size, batch))
            return all_below, 1 - all_below
    some_above = _average(lambda batch: _some_above(gaussians, correlation, size, batch))
    return 1 - some_above, some_above


def _average(estimate: Callable[[int], float]) -> float:
    """Average the estimates from independent batches of points, and warn if they scatter widely."""
    estimates = np.array([estimate(batch) for batch in range(_BATCHES)])
    mean = float(estimates.mean())
    error = estimates.std(ddof=1) / math.sqrt(_BATCHES)
    if error > _DOUBTFUL * mean:
        warn_accuracy(
            f"A probability of {mean:.2g} may be off by {2.5 * error / mean:.0%} or more, as it depends on too many "
            "inputs to be resolved. Ask for a less extreme level, or take fewer components."
        )
    return mean


def _prioritised_cholesky(correlation: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a Cholesky factor and the limits, in the order that takes the most restrictive Gaussian next."""
    count = len(limits)
    columns = np.zeros((count, count))
    variances = np.diag(correlation).copy()
    expected = np.zeros(count)
    order: list[int] = []
    for step in range(count):
        scores = (limits - expected) / np.sqrt(variances)
        scores[order] = np.inf
        chosen = int(np.argmin(scores))
        order.append(chosen)
        std = math.sqrt(variances[chosen])
        columns[step] = (correlation[chosen] - columns[:step, chosen] @ columns[:step]) / std
        columns[step, chosen] = std
        variances = np.maximum(variances - columns[step] ** 2, _JITTER / 2)
        expected -= columns[step] * _hazard(scores[chosen])
    return np.tril(columns.T[order]), limits[order]


def _all_below(root: np.ndarray, limits: np.ndarray, shifts: np.ndarray, size: int, batch: int) -> float:
    """Draw each Gaussian below its limit given the earlier ones, from a shifted score, and average the weights."""
    uniforms = normal_cdf(sobol_normals(len(limits), size, batch))
    scores = np.empty(uniforms.shape)
    weights = np.ones(size)
    for start in range(0, len(limits), _BLOCK):
        from_earlier_blocks = root[start : start + _BLOCK, :start] @ scores[:start]
        for row, earlier in enumerate(from_earlier_blocks, start):
            centre = earlier + root[row, start:row] @ scores[start:row]
            probability = normal_cdf((limits[row] - centre) / root[row, row] - shifts[row])
            scores[row] = shifts[row] + normal_quantile(np.maximum(uniforms[row] * probability, _SMALLEST))
            weights *= probability
    return float(np.mean(weights * np.exp(shifts @ shifts / 2 - shifts @ scores)))


def _minimax_shifts(root: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the shifts of the scores that make the largest weight least (Botev 2017, J. R. Stat. Soc. B 79).

    The unknowns of the saddle point are the standardised limits. Newton's method finds them, or no score is shifted.
    """
    stds = np.maximum(root.diagonal(), _LEAST_STD)
    coupling = root @ root.T / stds

    def residuals(bounds: np.ndarray) -> np.ndarray:
        hazards = _hazard(bounds)
        return stds * (bounds + hazards) - limits - coupling @ hazards

    bounds = np.full(len(limits), 2.0)
    for _ in range(_NEWTON_STEPS):
        hazards = _hazard(bounds)
        current = residuals(bounds)
        if np.abs(current).max() < 1e-4:
            return -np.tril(root, -1).T @ (hazards / stds)
        derivatives = -hazards * (bounds + hazards)
        step = linalg.solve(np.diag(stds * (1 + derivatives)) - coupling * derivatives, -current)
        while np.linalg.norm(residuals(bounds + step)) > np.linalg.norm(current):
            step /= 2
        bounds += step
    return np.zeros(len(limits))


def _hazard(bounds: np.ndarray) -> np.ndarray:
    """Return φ/Φ, which is minus the mean of a standard normal below each bound."""
    from scipy.special import erfcx

    return math.sqrt(2 / math.pi) / erfcx(-bounds / math.sqrt(2))


def _some_above(gaussians: _Gaussians, correlation: np.ndarray, size: int, batch: int) -> float:
    """Draw points at which one Gaussian exceeds its limit, and weight each by the number that exceed theirs there."""
    loadings, limits = gaussians
    exceedances = normal_cdf(-limits)
    scores = sobol_normals(2 + loadings.shape[1], size, batch)
    chosen = np.searchsorted(np.cumsum(exceedances[:-1]), normal_cdf(scores[0]) * exceedances.sum())
    beyond = -normal_quantile(np.maximum(normal_cdf(scores[1]) * exceedances[chosen], _SMALLEST))
    values = loadings @ scores[2:]
    values += correlation[:, chosen] * (beyond - values[chosen, np.arange(size)])
    counts = np.maximum(np.count_nonzero(values >= limits[:, None], axis=0), 1)
    return float(exceedances.sum() * np.mean(1 / counts))
