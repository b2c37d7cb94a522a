"""One experiment's stored nodes, and their weights at many values of the shared unknowns at once.

A node's *log-ratio* is its log-likelihood minus that of the first pivot, which is the node that fits best at the
anchor. It is the change of the log-ratios from the anchor to another shared value that is interpolated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture

_WEIGHTS_IN_CACHE = 2**16  # So many weights are computed at a time, which fit into a processor's cache.
_BLOCK = 32  # A draw first chooses a block of so many nodes, which is faster than a running sum over all.


@dataclass(frozen=True, eq=False)
class StoredNodes:
    """The N nodes of one experiment that were kept, of so many that were `drawn` around a `fitted` mixture.

    Attributes
    ----------
    points : (own, N) array
        The own coordinates at the anchor.
    features : (N, features) array
        A node's log-weight is linear in these. They are its log-weight at the anchor without the prior, its
        coefficients on the P - 1 later pivots, and the monomials of its coordinates up to the second degree.
    pivots : (own, P) array
        The nodes at which the likelihood is evaluated anew for each shared value.
    pivot_paths : array or None
        Their states, if no shared unknown changes those.
    log_ratios, pivot_log_ratios : (N,) and (P - 1, 1) arrays
        The log-ratios of the nodes and of the later pivots, at the anchor.
    largest_changes : (N,) array
        The most that each log-ratio grows at a training value. A larger interpolated change is not trusted.
    interpolation_error : float
        How far exact runs at all drawn nodes move the log-integral, at two extreme training values.
    failing : float
        The share of the posterior at which the model fails.
    """

    drawn: int
    fitted: Mixture
    points: np.ndarray
    features: np.ndarray
    pivots: np.ndarray
    pivot_paths: np.ndarray | None
    log_ratios: np.ndarray
    pivot_log_ratios: np.ndarray
    largest_changes: np.ndarray
    interpolation_error: float = 0.0
    failing: float = 0.0


class LogWeights(NamedTuple):
    """The log-weights of some `nodes` at Q shared values, in factored form.

    At each value they are ``at_first_pivot + constants + coefficients @ features``.

    Attributes
    ----------
    at_first_pivot : (Q,) array
        The log-likelihood of the first pivot.
    constants : (Q,) array
        The term of the log-prior that is the same for all nodes.
    coefficients : (Q, features) array
        Single precision is enough for these, and twice as fast.
    """

    nodes: StoredNodes
    at_first_pivot: np.ndarray
    constants: np.ndarray
    coefficients: np.ndarray

    @property
    def _of_pivots(self) -> slice:
        """The features that interpolate the likelihood."""
        return slice(1, self.nodes.pivots.shape[1])

    def changes(self, places: np.ndarray) -> np.ndarray:
        """Return the interpolated change of a log-ratio at each shared value, for the node that `places` names."""
        return np.vecdot(self.coefficients[:, self._of_pivots], self.nodes.features[places, self._of_pivots])

    def weights(self, columns: np.ndarray, is_capped: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a row of relative weights, the log-integral and the heaviest node, for some of the shared values.

        If it `is_capped`, no log-ratio changes by more than is trusted.
        """
        features = self.nodes.features
        coefficients = self.coefficients[columns]
        if is_capped:
            changes = coefficients[:, self._of_pivots] @ features[:, self._of_pivots].T
            coefficients[:, self._of_pivots] = 0.0
            weights = coefficients @ features.T + np.minimum(changes, self.nodes.largest_changes)
        else:
            weights = coefficients @ features.T
        # The array is large, so it goes from logarithms to weights in place.
        heaviest = weights.argmax(axis=1)
        tops = weights[np.arange(len(weights)), heaviest]
        weights -= tops[:, None]
        np.exp(weights, out=weights)
        log_scales = self.at_first_pivot[columns] + self.constants[columns] + tops
        return weights, log_scales + np.log(weights.sum(axis=1), dtype=float), heaviest

    def sums(
        self, columns: np.ndarray, uniforms: np.ndarray | None, is_capped: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-integral, the heaviest node and the node that `uniforms` draws, for some shared values."""
        log_values = np.empty(len(columns))
        heaviest = np.zeros(len(columns), dtype=int)
        chosen = np.zeros(len(columns), dtype=int)
        step = max(_WEIGHTS_IN_CACHE // len(self.nodes.features), 32)
        for first in range(0, len(columns), step):
            block = slice(first, first + step)
            weights, log_values[block], heaviest[block] = self.weights(columns[block], is_capped)
            if uniforms is not None:
                chosen[block] = _draw_columns(weights, uniforms[columns[block]])
        return log_values, heaviest, chosen


def _draw_columns(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Choose a column in each row in proportion to its weight, by inverting the row's running sum at a uniform."""
    last = weights.shape[1] - 1
    rows = np.arange(len(weights))
    block_sums = np.add.reduceat(weights, np.arange(0, last + 1, _BLOCK), axis=1)
    ends = np.cumsum(block_sums, axis=1, dtype=float)
    levels = uniforms * ends[:, -1]
    blocks = np.count_nonzero(ends[:, :-1] < levels[:, None], axis=1)

    levels -= np.where(blocks > 0, ends[rows, blocks - 1], 0.0)
    columns = np.minimum(_BLOCK * blocks[:, None] + np.arange(_BLOCK), last)
    below = np.cumsum(weights[rows[:, None], columns], axis=1)
    return columns[rows, np.count_nonzero(below[:, :-1] < levels[:, None], axis=1)]
