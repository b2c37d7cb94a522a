"""Quasi-random nodes that reach into the tails, and moments over them that know their own error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import Family, read_only
from pcefilt.algebra.polynomials.quadrature import from_normals

REPLICATES = 16
"""Node i belongs to replicate i mod 16. Each is a Sobol sequence of its own, so their scatter measures the error."""

_REACH = 4.75  # a normal score, with 1e-6 beyond it. Further out, most models meet a pole that no user means
_EFFICIENCY = 0.7  # the effective fraction of the nodes, which is what spreading them into the tails costs
_BITS = 30


class Nodes(NamedTuple):
    """``(germs, count)`` standardised `points`, their `weights` of about 1, and which were held back at the edge."""

    points: np.ndarray
    weights: np.ndarray
    at_edge: np.ndarray


@lru_cache(maxsize=8)
def check_nodes(families: tuple[Family, ...], first: int, count: int) -> Nodes:
    """The nodes from number `first` on. Their normal scores are widened, and their weights undo that.

    So a few hundred find what happens once in 100,000. `first` and `count` are multiples of `REPLICATES`.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    germs, efficiency = len(families), _EFFICIENCY ** (1 / max(len(families), 1))
    widening = math.sqrt(1 + math.sqrt(1 - efficiency**2)) / efficiency
    sequence = qmc.Sobol(germs, seed=0, bits=_BITS)
    if first:
        sequence.fast_forward(first // REPLICATES)
    # The shifts are a fixed Latin hypercube. Were they a net too, all replicates could share one error.
    order = np.random.default_rng(0)
    strata = order.permuted(np.tile(np.arange(REPLICATES), (germs, 1)), axis=1).T
    cubes = sequence.random(count // REPLICATES), (strata + order.random(strata.shape)) / REPLICATES
    digits, shifts = ((cube * 2**_BITS).astype(np.int64) for cube in cubes)
    scores = ndtri(((digits[:, None] ^ shifts).reshape(count, germs).T + 0.5) / 2**_BITS)
    weights = widening**germs * np.exp((1 - widening**2) * np.sum(scores**2, axis=0) / 2)
    points = from_normals(families, np.clip(widening * scores, -_REACH, _REACH))
    return Nodes(read_only(points), read_only(weights), read_only((widening * np.abs(scores) > _REACH).any(axis=0)))


def within_reach(families: tuple[Family, ...], points: np.ndarray) -> np.ndarray:
    """`points`, moved in to the edge of the check nodes where they lie beyond it."""
    lowest, highest = from_normals(families, np.tile([-_REACH, _REACH], (len(families), 1))).T
    return np.clip(points, lowest[:, None], highest[:, None])


class Moments(NamedTuple):
    """The mean and the variance of each output.

    Attributes
    ----------
    values : (2, outputs) array
    pulls : (2, outputs, REPLICATES + 1) array
        How far each replicate alone would move them; and last, how far the nodes at the edge do.
    """

    values: np.ndarray
    pulls: np.ndarray

    @property
    def uncertainty(self) -> np.ndarray:
        """Two standard errors, plus as much again as the edge holds, for what lies beyond it."""
        scatter = np.sqrt(np.sum(self.pulls[..., :-1] ** 2, axis=-1) / (REPLICATES * (REPLICATES - 1)))
        return 2 * scatter + np.abs(self.pulls[..., -1])

    def minus(self, other: Moments) -> Moments:
        """The difference from moments over the same nodes, in which their common error cancels."""
        return Moments(self.values - other.values, self.pulls - other.pulls)


@dataclass(frozen=True)
class PowerSums:
    """The weighted sums of the powers 0, 1 and 2 of ``values - centres``, by replicate and at the edge."""

    centres: np.ndarray
    sums: np.ndarray

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, values: np.ndarray, nodes: Nodes, earlier: PowerSums | None = None) -> PowerSums:
        """Those of ``(outputs, count)`` values, added to any `earlier` ones. A NaN is left out."""
        groups = np.column_stack([np.tile(np.eye(REPLICATES), (values.shape[1] // REPLICATES, 1)), nodes.at_edge])
        groups *= nodes.weights[:, None]
        centres = np.nan_to_num(values[:, nodes.weights.argmax()]) if earlier is None else earlier.centres
        gaps, missing = values - centres[:, None], np.isnan(values)
        sums = np.empty((3, len(values), REPLICATES + 1))
        if missing.any():
            gaps[missing], sums[0] = 0.0, ~missing @ groups
        else:
            sums[0] = groups.sum(axis=0)
        sums[1], sums[2] = gaps @ groups, gaps**2 @ groups
        return cls(centres, sums if earlier is None else sums + earlier.sums)

    @cached_property
    @np.errstate(all="ignore")
    def moments(self) -> Moments:
        weight, first, second = self.sums / self.sums[0, :, :-1].sum(axis=-1, keepdims=True)
        mean = first[:, :-1].sum(axis=-1, keepdims=True)
        squares = second - 2 * mean * first + mean**2 * weight
        variance = np.maximum(squares[:, :-1].sum(axis=-1, keepdims=True), 0.0)
        pulls = np.array([first - mean * weight, squares - variance * weight])
        pulls[..., :-1] *= REPLICATES
        return Moments(np.array([self.centres + mean[:, 0], variance[:, 0]]), pulls)
