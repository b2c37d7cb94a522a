"""Quasi-random nodes that reach into the tails, and statistics of values at weighted nodes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import Family, read_only
from pcefilt.algebra.polynomials.quadrature import from_normals, normal_quantile

REPLICATES = 16
"""Node i belongs to replicate i mod 16. Each is a Sobol sequence of its own, so their scatter measures the error."""

_REACH = 4.75
"""The nodes stop at this normal score, which has 1e-6 beyond it. Further out, most models meet an unintended pole."""

_EFFICIENCY = 0.7
"""The nodes are spread into the tails until their effective sample size is this share of their number."""

_BITS = 30


class Nodes(NamedTuple):
    """The ``(germs, count)`` standardised `points`, their `weights`, and which of them were clipped to `_REACH`."""

    points: np.ndarray
    weights: np.ndarray
    at_edge: np.ndarray


class Moments(NamedTuple):
    """Means and standard deviations, in arrays of one shape."""

    means: np.ndarray
    stds: np.ndarray


@lru_cache(maxsize=8)
def check_nodes(families: tuple[Family, ...], first: int, count: int) -> Nodes:
    """Return `count` nodes of a fixed sequence, from number `first` on. Both are multiples of `REPLICATES`.

    This is importance sampling from a wider normal, so a few hundred nodes find what happens once in 100,000. The
    weights are about 1.
    """
    germs = len(families)
    efficiency = _EFFICIENCY ** (1 / max(germs, 1))
    widening = math.sqrt(1 + math.sqrt(1 - efficiency**2)) / efficiency
    scores = normal_quantile(_shifted_sobol_points(germs, first, count))
    weights = widening**germs * np.exp((1 - widening**2) * np.sum(scores**2, axis=0) / 2)
    points = from_normals(families, np.clip(widening * scores, -_REACH, _REACH))
    at_edge = np.any(widening * np.abs(scores) > _REACH, axis=0)
    return Nodes(read_only(points), read_only(weights), read_only(np.asarray(at_edge)))


def _shifted_sobol_points(dimensions: int, first: int, count: int) -> np.ndarray:
    """Return ``(dimensions, count)`` points of the unit cube, with a digital shift for each replicate."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, seed=0, bits=_BITS)
    if first:
        sequence.fast_forward(first // REPLICATES)
    digits = (sequence.random(count // REPLICATES) * 2**_BITS).astype(np.int64)
    # The shifts are a fixed Latin hypercube. Were they a net too, all replicates could share one error.
    order = np.random.default_rng(0)
    strata = order.permuted(np.tile(np.arange(REPLICATES), (dimensions, 1)), axis=1).T
    shifts = ((strata + order.random(strata.shape)) / REPLICATES * 2**_BITS).astype(np.int64)
    return ((digits[:, None] ^ shifts).reshape(count, dimensions).T + 0.5) / 2**_BITS


def within_reach(families: tuple[Family, ...], points: np.ndarray) -> np.ndarray:
    """Return `points`, moved in to the edge of the check nodes where they lie beyond it."""
    lowest, highest = from_normals(families, np.tile([-_REACH, _REACH], (len(families), 1))).T
    return np.clip(points, lowest[:, None], highest[:, None])


@np.errstate(all="ignore")
def weighted_moments(values: np.ndarray, weights: np.ndarray) -> Moments:
    """Return the moments along the last axis. A NaN is left out, and a constant has exactly no spread."""
    is_typical = weights >= np.quantile(weights, 0.9)
    centres = np.fmax.reduce(values[..., is_typical], axis=-1, keepdims=True)
    deviations = values - centres
    is_missing = np.isnan(deviations)
    totals = weights.sum()
    if is_missing.any():
        totals = ~is_missing @ weights
        deviations[is_missing] = 0.0
    shifts = deviations @ weights / totals
    np.subtract(deviations, shifts[..., None], out=deviations, where=~is_missing)
    variances = np.square(deviations, out=deviations) @ weights / totals
    return Moments(centres[..., 0] + shifts, np.sqrt(variances))
