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

FOLDS = 5
"""Cross-validation in five folds is the usual balance of bias against work."""

_LEAST_NOISE = 1e-22
"""This is the variance that rounding gives a target of unit length."""

_NEGLIGIBLE_GAIN = 0.02
"""A step that raises the evidence by less than this, in its logarithm, cannot change which model is preferred."""

_PATIENCE = 25
"""The search ends after this many steps without a better model, since it is then fitting noise."""


def sparse_fit(polynomials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fit ``(outputs, terms)`` coefficients to ``(terms, runs)`` polynomials and ``(outputs, runs)`` values.

    The first polynomial is the constant, which is always kept.
    """
    centres = polynomials[1:].mean(axis=1)
    columns = polynomials[1:].T - centres
    lengths = np.linalg.norm(columns, axis=0)
    usable = np.flatnonzero(lengths > 1e-12 * np.abs(polynomials[1:]).max(axis=1, initial=0.0))
    unit_columns = columns[:, usable] / lengths[usable]
    coefficients = np.zeros((len(values), len(polynomials)))
    for row, output in zip(coefficients, values, strict=True):
        mean = output[0] + np.mean(output - output[0])  # This is exact for a constant.
        length = np.linalg.norm(output - mean)
        if length > 0 and len(usable):
            row[1 + usable] = _relevant_weights(unit_columns, (output - mean) / length) * length / lengths[usable]
        row[0] = mean - row[1:] @ centres
    return coefficients


def held_out_residuals(polynomials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the error at each run of a `sparse_fit` to the other folds.

    The terms are chosen anew for each fold, since leaving runs out of one chosen model would flatter it.
    """
    residuals = np.empty(values.shape)
    folds = np.arange(values.shape[1]) % FOLDS
    for fold in np.unique(folds):
        out = folds == fold
        coefficients = sparse_fit(polynomials[:, ~out], values[:, ~out])
        residuals[:, out] = values[:, out] - coefficients @ polynomials[:, out]
    return residuals


def relative_error(residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the root mean square of each row of `residuals`, in standard deviations of that row of `values`."""
    rounding = 1e-9 * np.abs(values).max(axis=1) + 1e-300
    return np.sqrt(np.mean(residuals**2, axis=1)) / np.maximum(values.std(axis=1), rounding)


class _Posterior(NamedTuple):
    """The posterior of the weights, given their prior precisions and the variance of the noise.

    Attributes
    ----------
    weights : (terms,) array
        The posterior mean.
    sparsity, quality : (terms,) array
        The factors s and q of Tipping and Faul, which leave out each term's own part in the model.
    log_evidence : float
    next_noise : float
        The variance of the noise, estimated anew.
    """

    weights: np.ndarray
    sparsity: np.ndarray
    quality: np.ndarray
    log_evidence: float
    next_noise: float


def _posterior(system: np.ndarray, runs: int, precisions: np.ndarray, noise: float) -> _Posterior:
    """Solve the regularised least-squares problem whose columns and, last, whose target are in `system`.

    It uses a QR factorisation, since the normal equations fail on a simulator's noiseless runs.
    """
    rows = len(system)
    active = np.flatnonzero(np.isfinite(precisions))
    orthogonal, upper = linalg.qr(np.vstack([system[:, active], np.diag(np.sqrt(noise * precisions[active]))]))
    explained = orthogonal[:rows].T @ system
    unexplained = -orthogonal @ explained
    unexplained[:rows] += system
    residual = unexplained[:, -1]

    inverse = np.linalg.inv(upper)
    weights = np.zeros(len(precisions))
    weights[active] = inverse @ explained[:, -1]
    variances = noise * np.sum(inverse**2, axis=1)

    sparsity = np.sum(unexplained[:, :-1] ** 2, axis=0) / noise
    sparsity[active] = 1 / variances - precisions[active]
    quality = residual @ unexplained[:, :-1] / noise
    quality[active] = weights[active] / variances

    freedom = runs - 1  # Centring took one degree of freedom.
    log_determinant = (freedom - len(active)) * math.log(noise) + np.log(np.diag(upper) ** 2 / precisions[active]).sum()
    log_evidence = -0.5 * (log_determinant + residual @ residual / noise)
    well_determined = np.sum(1 - precisions[active] * variances)
    next_noise = np.sum(residual[:rows] ** 2) / max(freedom - well_determined, 1.0)
    return _Posterior(weights, np.maximum(sparsity, 1e-300), quality, log_evidence, max(next_noise, _LEAST_NOISE))


def _relevant_weights(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the posterior mean for centred columns and a target of unit length (Rosić 2019, Eqs. 103 and 104).

    Among many candidates some fit by chance, so the evidence keeps rising until the runs are interpolated. The
    model returned is the most probable on the way, under a prior that makes every number of terms equally likely.
    """
    runs, terms = columns.shape
    # The triangular factor has the same inner products, in fewer rows.
    system = np.asarray(linalg.qr(np.column_stack([columns, target]), mode="r"))
    precisions = np.full(terms, np.inf)
    noise = 0.1 / runs  # Tipping and Faul start at a tenth of the target's variance.
    best_weights = np.zeros(terms)
    best_score = -math.inf
    best_step = 0
    for step in range(10 * min(runs, terms) + 50):
        posterior = _posterior(system, runs, precisions, noise)
        active_count = int(np.isfinite(precisions).sum())
        score = posterior.log_evidence - math.log(math.comb(terms, active_count))
        if score > best_score:
            best_weights = posterior.weights
            best_score = score
            best_step = step
        precisions, gain = _improved_precisions(posterior, precisions, may_add=active_count < runs - 2)
        noise_change = abs(math.log(posterior.next_noise / noise))
        if max(gain, noise_change) < _NEGLIGIBLE_GAIN or step > best_step + _PATIENCE:
            break
        noise = posterior.next_noise
    return best_weights


def _improved_precisions(posterior: _Posterior, precisions: np.ndarray, *, may_add: bool) -> tuple[np.ndarray, float]:
    """Re-estimate the terms in use, and drop the least relevant or add the most relevant one.

    Return the new precisions, and the largest gain in log-evidence that one term offered.
    """
    s = posterior.sparsity
    q = posterior.quality
    active = np.isfinite(precisions)
    ratio = np.maximum(q**2 / s, 1.0)
    relevant = ratio > 1
    optimal = np.where(relevant, s / np.where(relevant, ratio - 1, 1.0), np.inf)
    gains = 0.5 * (ratio - 1 - np.log(ratio) - q**2 / (precisions + s) + np.log1p(s / precisions))
    improved = np.where(active & relevant, optimal, precisions)

    redundant = active & ~relevant
    if redundant.any():  # Only one is dropped, as two may each be redundant only because of the other.
        improved[np.argmax(np.where(redundant, gains, -np.inf))] = np.inf
        return improved, math.inf
    offers = np.where(~active & may_add, gains, 0.0)
    if offers.max() > _NEGLIGIBLE_GAIN:
        improved[offers.argmax()] = optimal[offers.argmax()]
    return improved, float(max(offers.max(), gains[active].max(initial=0.0)))
