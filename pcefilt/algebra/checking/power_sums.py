"""Means and variances over the check nodes, with their standard errors from the replicates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.representations.nodes import REPLICATES, Moments, Nodes


class MomentEstimate(NamedTuple):
    """The mean and the variance of each output.

    Attributes
    ----------
    values : (2, outputs) array
    influences : (2, outputs, REPLICATES + 1) array
        How far each replicate alone would move the values. The last entry is how far the nodes at the edge do.
    """

    values: np.ndarray
    influences: np.ndarray

    @property
    def moments(self) -> Moments:
        return Moments(self.values[0], np.sqrt(self.values[1]))

    @property
    def uncertainty(self) -> np.ndarray:
        """Two standard errors, plus the influence of the nodes at the edge, to allow for what lies beyond them."""
        variance = np.sum(self.influences[..., :-1] ** 2, axis=-1) / (REPLICATES * (REPLICATES - 1))
        return 2 * np.sqrt(variance) + np.abs(self.influences[..., -1])

    def minus(self, other: MomentEstimate) -> MomentEstimate:
        """Return the difference from an estimate over the same nodes, in which their common error cancels."""
        return MomentEstimate(self.values - other.values, self.influences - other.influences)


@dataclass(frozen=True)
class PowerSums:
    """The weighted sums of the powers 0, 1 and 2 of ``values - centres``, for each replicate and for the edge."""

    centres: np.ndarray
    sums: np.ndarray

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, values: np.ndarray, nodes: Nodes, earlier: PowerSums | None = None) -> PowerSums:
        """Sum ``(outputs, count)`` values, and add any `earlier` sums. A NaN is left out."""
        replicates = np.tile(np.eye(REPLICATES), (values.shape[1] // REPLICATES, 1))
        groups = np.column_stack([replicates, nodes.at_edge]) * nodes.weights[:, None]
        centres = np.nan_to_num(values[:, nodes.weights.argmax()]) if earlier is None else earlier.centres
        deviations = values - centres[:, None]
        is_missing = np.isnan(values)
        sums = np.empty((3, len(values), REPLICATES + 1))
        sums[0] = groups.sum(axis=0)
        if is_missing.any():
            deviations[is_missing] = 0.0
            sums[0] = ~is_missing @ groups
        sums[1] = deviations @ groups
        sums[2] = deviations**2 @ groups
        return cls(centres, sums if earlier is None else sums + earlier.sums)

    @property
    def weights(self) -> np.ndarray:
        """The total weight of the nodes at which each output has a value."""
        return self.sums[0, :, :-1].sum(axis=-1)

    @cached_property
    @np.errstate(all="ignore")
    def estimate(self) -> MomentEstimate:
        """The means and the variances, with their linearised dependence on each replicate."""
        weight, first, second = self.sums / self.weights[:, None]
        mean = first[:, :-1].sum(axis=-1, keepdims=True)
        squares = second - 2 * mean * first + mean**2 * weight
        variance = np.maximum(squares[:, :-1].sum(axis=-1, keepdims=True), 0.0)
        influences = np.array([first - mean * weight, squares - variance * weight])
        influences[..., :-1] *= REPLICATES
        return MomentEstimate(np.array([self.centres + mean[:, 0], variance[:, 0]]), influences)
