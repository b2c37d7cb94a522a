"""The relevance vector machine: Bayesian linear regression that switches off the terms it has no evidence for.

This is the fast algorithm of Tipping and Faul (2003), which grows the model from nothing. scikit-learn's
ARDRegression does as well on noisy values, but a simulator's are noiseless: there, with fewer runs than terms, it
returns coefficients that are wrong in the first digit, and takes 30 times as long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics import linalg

_FOLDS = 5
_LEAST_NOISE = 1e-22  # variance, of a target of unit length: rounding error
_SETTLED = 0.02  # a gain in log-evidence not worth another step
_PATIENCE = 25  # steps without a better model


def sparse_fit(polynomials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``(outputs, terms)`` coefficients from ``(terms, runs)`` polynomials and ``(outputs, runs)`` values.

    The first polynomial is the constant, which is always kept.
    """
    centres = polynomials[1:].mean(axis=1)
    columns = polynomials[1:].T - centres
    lengths = np.linalg.norm(columns, axis=0)
    usable = np.flatnonzero(lengths > 1e-12 * np.abs(polynomials[1:]).max(axis=1, initial=0.0))
    coefficients = np.zeros((len(values), len(polynomials)))
    for row, output in zip(coefficients, values, strict=True):
        mean = output[0] + np.mean(output - output[0])
        if (length := np.linalg.norm(output - mean)) > 0 and len(usable):
            weights = _relevant_weights(columns[:, usable] / lengths[usable], (output - mean) / length)
            row[1 + usable] = weights * length / lengths[usable]
        row[0] = mean - row[1:] @ centres
    return coefficients


def held_out_residuals(polynomials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The error at each run of a `sparse_fit` to the other four fifths.

    The terms are chosen anew for each fifth: leaving runs out of one chosen model would flatter it.
    """
    residuals, folds = np.empty(values.shape), np.arange(values.shape[1]) % _FOLDS
    for fold in np.unique(folds):
        out = folds == fold
        residuals[:, out] = values[:, out] - sparse_fit(polynomials[:, ~out], values[:, ~out]) @ polynomials[:, out]
    return residuals


def relative_error(residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The root mean square of each row of `residuals`, in standard deviations of that row of `values`."""
    rounding = 1e-9 * np.abs(values).max(axis=1) + 1e-300
    return np.sqrt(np.mean(residuals**2, axis=1)) / np.maximum(values.std(axis=1), rounding)


class _Posterior(NamedTuple):
    """Given the prior precisions and the noise. Sparsity s and quality q leave out each term's own part."""

    weights: np.ndarray
    sparsity: np.ndarray
    quality: np.ndarray
    log_evidence: float
    next_noise: float


def _posterior(both: np.ndarray, runs: int, precisions: np.ndarray, noise: float) -> _Posterior:
    """For `both` the columns and the target. By QR, as the normal equations fail on a simulator's noiseless runs."""
    rows, active = len(both), np.flatnonzero(np.isfinite(precisions))
    orthogonal, upper = linalg.qr(np.vstack([both[:, active], np.diag(np.sqrt(noise * precisions[active]))]))
    explained = orthogonal[:rows].T @ both
    rest = -orthogonal @ explained
    rest[:rows] += both
    sparsity, quality = np.sum(rest[:, :-1] ** 2, axis=0) / noise, rest[:, -1] @ rest[:, :-1] / noise

    inverse, weights = np.linalg.inv(upper), np.zeros(len(precisions))
    weights[active], variances = inverse @ explained[:, -1], noise * np.sum(inverse**2, axis=1)
    sparsity[active], quality[active] = 1 / variances - precisions[active], weights[active] / variances
    freedom = runs - 1  # centring took one
    log_determinant = (freedom - len(active)) * math.log(noise) + np.log(np.diag(upper) ** 2 / precisions[active]).sum()
    determined = np.sum(1 - precisions[active] * variances)
    return _Posterior(
        weights,
        np.maximum(sparsity, 1e-300),
        quality,
        -0.5 * (log_determinant + rest[:, -1] @ rest[:, -1] / noise),
        max(np.sum(rest[:rows, -1] ** 2) / max(freedom - determined, 1.0), _LEAST_NOISE),
    )


def _relevant_weights(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The posterior mean for centred columns and target of unit length (Rosić 2019, Eqs. 103 and 104).

    Among many candidates some fit by chance, so the evidence keeps rising until the runs are interpolated. The
    model returned is the most probable on the way, under a prior that makes every number of terms equally likely.
    """
    runs, terms = columns.shape
    both = np.asarray(linalg.qr(np.column_stack([columns, target]), mode="r"))  # the same inner products, fewer rows
    precisions, noise = np.full(terms, np.inf), 0.1 / runs
    best, best_score, best_step = np.zeros(terms), -math.inf, 0
    for step in range(10 * min(runs, terms) + 50):
        fit, active = _posterior(both, runs, precisions, noise), np.isfinite(precisions)
        score = fit.log_evidence - math.log(math.comb(terms, int(active.sum())))
        if score > best_score:
            best, best_score, best_step = fit.weights, score, step
        following, gain = _improved_precisions(fit, precisions, may_add=active.sum() < runs - 2)
        if (gain < _SETTLED and abs(math.log(fit.next_noise / noise)) < _SETTLED) or step > best_step + _PATIENCE:
            break
        precisions, noise = following, fit.next_noise
    return best


def _improved_precisions(fit: _Posterior, precisions: np.ndarray, *, may_add: bool) -> tuple[np.ndarray, float]:
    """Re-estimate the terms in use, drop the least relevant and add the most; and the largest gain in evidence."""
    s, active = fit.sparsity, np.isfinite(precisions)
    ratio = np.maximum(fit.quality**2 / s, 1.0)
    relevant = ratio > 1
    optimal = np.where(relevant, s / np.where(relevant, ratio - 1, 1.0), np.inf)
    gains = 0.5 * (ratio - 1 - np.log(ratio) - fit.quality**2 / (precisions + s) + np.log1p(s / precisions))
    following = np.where(active & relevant, optimal, precisions)
    if (idle := active & ~relevant).any():  # one at a time, as two may each be idle only because of the other
        following[np.argmax(np.where(idle, gains, -np.inf))] = np.inf
        return following, math.inf
    offers = np.where(active, 0.0, gains * may_add)
    if offers.max() > _SETTLED:
        following[offers.argmax()] = optimal[offers.argmax()]
    return following, float(max(offers.max(), gains[active].max(initial=0.0)))
