"""Gives an expansion new moments while it keeps its skew."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.series.transforms import Transform
from pcefilt.numerics import linalg


def with_moments(
    shapes: np.ndarray, moments: np.ndarray, germs: int, transforms: Sequence[Transform] = ()
) -> np.ndarray:
    """Return expansions with the mean and covariance of `moments`, and as nearly as may be the form of `shapes`.

    Variance that `shapes` lacks counts as Gaussian, and dilutes the skew. A variable with a transform becomes
    Gaussian in its coordinate, as its skew comes from the transform.

    Parameters
    ----------
    shapes : (..., variables, terms) array
        Coefficients, of which terms 1 to `germs` are the first-order ones.
    moments : (..., variables, 1 + any) array
        The mean, then a square root of the covariance.
    """
    anomalies = shapes[..., 1:].copy()
    roots = moments[..., 1:]
    variances = np.vecdot(anomalies, anomalies)
    target = np.vecdot(roots, roots)
    dilution = (variances / np.maximum(np.maximum(target, variances), 1e-300)) ** 1.5
    dilution[..., [row for row, transform in enumerate(transforms) if not transform.is_identity]] = 0.0
    anomalies[..., germs:] *= dilution[..., None]
    # Gaussian rows go first, so that orthogonalising cannot mix curvature into them; known ones go last.
    groups = np.where(target == 0, 2, 0) + anomalies[..., germs:].any(axis=-1)
    order = np.argsort(groups, axis=-1, kind="stable")[..., None]
    directions, own = linalg.qr(np.take_along_axis(anomalies, order, axis=-2).mT)
    wanted = np.asarray(linalg.qr(np.take_along_axis(roots, order, axis=-2).mT, mode="r"))
    rank = min(own.shape[-2], wanted.shape[-2])
    signs = np.copysign(1.0, np.diagonal(own, 0, -2, -1)[..., :rank] * np.diagonal(wanted, 0, -2, -1)[..., :rank])
    in_order = ((directions[..., :rank] * signs[..., None, :]) @ wanted[..., :rank, :]).mT
    shaped = np.empty(shapes.shape)
    shaped[..., 0] = moments[..., 0]
    np.put_along_axis(shaped[..., 1:], order, in_order, axis=-2)
    return shaped


def narrowed_to(forecasts: np.ndarray, posteriors: np.ndarray, germs: int) -> np.ndarray:
    """Return the shapes that readings leave of some `forecasts`. The arguments are as in `with_moments`.

    The skew falls with the cube of the std, as the Gaussian noise of the readings takes over.
    """
    before = np.vecdot(forecasts[..., 1:], forecasts[..., 1:]) + 1e-300
    after = np.vecdot(posteriors[..., 1:], posteriors[..., 1:]) + 1e-300
    curved = forecasts[..., 1 + germs :] * np.minimum(after / before, 1.0)[..., None] ** 2
    linear = with_moments(forecasts[..., : 1 + germs], posteriors, germs)
    linear[..., 1:] *= np.sqrt(np.maximum(1 - np.vecdot(curved, curved) / after, 0.0))[..., None]
    return np.concatenate([linear, curved], axis=-1)
