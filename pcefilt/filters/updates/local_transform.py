"""The transform update made separately for each state from the sensors near it, as in the LETKF."""

from __future__ import annotations

import numpy as np

from pcefilt.filters.updates.localisation import GaspariCohn
from pcefilt.filters.updates.transform import Analysis, transform_form, whitened_transform
from pcefilt.modelling.additive_noise import Noise

_BLOCK = 128
"""States handled at once, which bounds the memory."""


def local_transform_form(
    state: np.ndarray, predicted: np.ndarray, innovation: np.ndarray, noise: Noise, taper: GaspariCohn
) -> Analysis:
    """Do what `transform_form` does for each state, with every sensor's noise variance divided by its weight there."""
    shift = np.zeros(len(state))
    anomalies = np.empty(state.shape)
    whitened = noise.whiten(predicted)
    residuals = noise.whiten(innovation)
    batched = noise.is_diagonal and not noise.is_singular
    for start in range(0, len(state), _BLOCK):
        weights = taper.weights(len(state), noise.size, slice(start, start + _BLOCK))
        rows = start + np.arange(len(weights))
        # A state without a place sees every sensor, and would widen the whole batch.
        apart = np.all(weights == 1, axis=1) | (not batched)
        for row, weight in zip(rows[apart], weights[apart], strict=True):
            shift[[row]], anomalies[[row]] = _one_state(state[[row]], predicted, innovation, noise, weight)
        if not apart.all():
            rows = rows[~apart]
            shift[rows], anomalies[rows] = _batch(state[rows], whitened, residuals, weights[~apart])
    return shift, anomalies


def _one_state(
    state: np.ndarray, predicted: np.ndarray, innovation: np.ndarray, noise: Noise, weights: np.ndarray
) -> Analysis:
    near = weights > 0
    roots = np.sqrt(weights[near])
    return transform_form(state, roots[:, None] * predicted[near], roots * innovation[near], noise.select(near))


def _batch(state: np.ndarray, whitened: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> Analysis:
    width = int(np.count_nonzero(weights, axis=1).max())
    # The most precise sensors go first, so that an SVD does not round the others away.
    near = np.argsort(-weights * np.vecdot(whitened, whitened), axis=1, kind="stable")[:, :width]
    roots = np.sqrt(np.take_along_axis(weights, near, axis=1))
    shift, anomalies = whitened_transform(state[:, None], roots[..., None] * whitened[near], roots * residuals[near])
    return shift[:, 0], anomalies[:, 0]
