"""Runs new nodes, and stores them in the form from which their likelihoods are interpolated.

The changes of the nodes' log-ratios over the training values form a matrix of low rank. Cross approximation picks a
few of its rows, the pivots, and as many of its columns. Every node is run at those columns only, which gives its
coefficients on the pivots.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.weights import log_sum
from pcefilt.posteriors.several.stored.integrand import Integrand, SharedPoints
from pcefilt.posteriors.several.stored.nodes import StoredNodes

_CANDIDATES = 32  # So many nodes are run at all training values, and the pivots are chosen among them.
_MOST_PIVOTS = 20  # Each pivot costs a run at every outer node. With more, lattices would cost little more.
_TYPICAL_LOSS = 4.0  # A node whose log-likelihood is further than this below the best may be less exact.
_LARGEST_CHANGE = 10.0  # No log-ratio is trusted to grow by more than this, even at a training value.
_NEGLIGIBLE = 20.0  # A node is dropped if its log-weight is this far below the heaviest at every training value.


class _Cross(NamedTuple):
    """The `rows` and the `columns` from which a matrix is interpolated. The row 0 comes first, and has no column."""

    rows: list[int]
    columns: np.ndarray


def store(
    integrand: Integrand,
    points: np.ndarray,
    log_proposed: np.ndarray,
    fitted: Mixture,
    training: SharedPoints,
    tolerance: float,
) -> StoredNodes | None:
    """Run some nodes, and choose pivots that interpolate their log-likelihoods to within a `tolerance`.

    `log_proposed` is the logarithm of the number of `points` times the density of their proposal, which was made from
    the `fitted` mixture. Return None if the model fails at all of them, or if too many pivots would be needed.
    """
    count = points.shape[1]
    paths = integrand.paths(points)

    def exact(places: np.ndarray, shared: SharedPoints) -> np.ndarray:
        return integrand.log_likelihoods(points[:, places], None if paths is None else paths[..., places], shared)

    # Choose the pivots among a few candidates, of which the first fits best at the anchor.
    at_anchor = exact(np.arange(count), integrand.anchor)
    usable = np.flatnonzero(np.isfinite(at_anchor))
    if not len(usable):
        return None
    best = usable[at_anchor[usable].argmax()]
    candidates = np.append(best, usable[:: math.ceil(len(usable) / _CANDIDATES)])
    at_training = exact(candidates, training)
    cross = _cross_approximation(at_training, at_anchor[candidates], tolerance)
    if cross is None:
        return None
    pivots = np.searchsorted(usable, candidates[cross.rows])

    # Find each usable node's coefficients on the pivots. Column 0 of the log-ratios is at the anchor.
    log_ratios = np.hstack([at_anchor[usable], exact(usable, training.take(cross.columns))])
    log_ratios -= log_ratios[pivots[0]]
    at_columns = log_ratios[:, 1:] - log_ratios[:, :1]
    on_pivots = at_columns @ np.linalg.inv(at_columns[pivots[1:]])
    monomials = integrand.monomials(points[:, usable])
    features = np.column_stack([log_ratios[:, 0] - log_proposed[usable], on_pivots, monomials])

    # Interpolate to all training values, and drop the nodes that matter at none.
    pivot_log_ratios = log_ratios[pivots[1:], :1]
    changes = on_pivots @ (at_training[cross.rows[1:]] - at_training[0] - pivot_log_ratios)
    largest_changes = np.minimum(np.fmax.reduce(changes, axis=1, initial=0.0), _LARGEST_CHANGE)
    _, of_monomials = integrand.log_prior(integrand.maps(training))
    log_prior_weights = monomials @ of_monomials - log_proposed[usable, None]
    log_weights = log_ratios[:, :1] + changes + log_prior_weights
    is_kept = np.fmax.reduce(log_weights - np.fmax.reduce(log_weights), axis=1) > -_NEGLIGIBLE
    is_kept &= np.isfinite(features).all(axis=1)
    if not is_kept.any():
        return None

    # All sets are interpolated and pruned alike, so only exact runs can show a fault of that. They are made at the
    # training values at which the first pivot fits worst and best.
    last_finite = int(np.count_nonzero(~np.isnan(at_training[0]))) - 1
    extremes = np.argsort(at_training[0])[[0, last_finite]]
    by_runs = exact(usable, training.take(extremes)) - at_training[0, extremes] + log_prior_weights[:, extremes]
    errors = log_sum(np.where(np.isnan(by_runs), -np.inf, by_runs)) - log_sum(log_weights[np.ix_(is_kept, extremes)])

    shares = np.exp(fitted.log_density(points) - log_proposed)
    return StoredNodes(
        drawn=count,
        fitted=fitted,
        points=points[:, usable[is_kept]],
        features=features[is_kept].astype(np.float32),
        pivots=points[:, usable[pivots]],
        pivot_paths=None if paths is None else paths[..., usable[pivots]],
        log_ratios=log_ratios[is_kept, 0],
        pivot_log_ratios=pivot_log_ratios,
        largest_changes=largest_changes[is_kept].astype(np.float32),
        interpolation_error=float(np.fmax.reduce(np.abs(errors), initial=0.0)),
        failing=float(shares @ np.isnan(at_anchor[:, 0]) / shares.sum()),
    )


def only_node(integrand: Integrand) -> StoredNodes:
    """Return the one node of an experiment that has no unknowns of its own. It is also the only pivot."""
    point = np.zeros((0, 1))
    zero = np.zeros(1, np.float32)
    return StoredNodes(
        drawn=1,
        fitted=Mixture.standard(0),
        points=point,
        features=zero[None],
        pivots=point,
        pivot_paths=integrand.paths(point),
        log_ratios=zero,
        pivot_log_ratios=np.zeros((0, 1)),
        largest_changes=zero,
    )


def _cross_approximation(log_likelihoods: np.ndarray, at_anchor: np.ndarray, tolerance: float) -> _Cross | None:
    """Choose rows and columns of the ``(candidates, training)`` log-likelihoods, by elimination with full pivoting.

    It works on the changes of the log-ratios to the first row. Return None if too many rows would be needed.
    """
    columns = np.flatnonzero(np.isfinite(log_likelihoods[0]))
    log_ratios = log_likelihoods[:, columns] - log_likelihoods[0, columns]
    losses = np.maximum(-log_ratios.max(axis=1, keepdims=True, initial=-np.inf), 0.0)
    residuals = (log_ratios - (at_anchor - at_anchor[0])) / (1 + (losses / _TYPICAL_LOSS) ** 2)
    residuals[~np.isfinite(residuals).all(axis=1)] = 0.0
    rows = [0]
    chosen: list[int] = []
    while np.abs(residuals).max(initial=0.0) > tolerance:
        if len(rows) == _MOST_PIVOTS:
            return None
        row, column = np.unravel_index(np.abs(residuals).argmax(), residuals.shape)
        residuals -= np.outer(residuals[:, column], residuals[row] / residuals[row, column])
        rows.append(int(row))
        chosen.append(int(column))
    return _Cross(rows, columns[chosen])
