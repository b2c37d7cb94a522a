"""Turns values at weighted nodes into a function of the germs, by giving each node a cell of their space."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.polynomials.quadrature import Rule, from_normals, normal_cdf, normal_quantile

_TINY = 1e-16


class _Level(NamedTuple):
    """One level of the tree: the `germ` that is cut, and the share of each part that goes to its lower half."""

    germ: int
    lower_shares: np.ndarray


class _Tree(NamedTuple):
    levels: list[_Level]
    leaves: np.ndarray  # The node of each cell.


@dataclass(frozen=True, eq=False)
class Cells:
    """Weighted nodes, each with a cell that lies near it and has its weight as probability.

    The nodes are halved again and again along some germ, as in a k-d tree, and each cut splits the probability as the
    halves split the weight. So a function that takes each node's value in its cell has exactly their distribution.

    Attributes
    ----------
    points : (germs, nodes) array
        Only their order in each germ counts.
    weights : (nodes,) array
        They need not add up to 1.
    relevance : (germs,) array or None
        The germs with the most are cut most often. Without it, all count alike.
    is_common : bool
        Whether the other experiments of a fit have the same nodes.
    """

    families: tuple[Family, ...]
    points: np.ndarray
    weights: np.ndarray
    relevance: np.ndarray | None = None
    is_common: bool = False

    def node_at(self, points: np.ndarray) -> np.ndarray:
        """Return the node whose cell holds each of the ``(germs, Q)`` points."""
        levels, leaves = self._tree
        cut_germs = {level.germ for level in levels}
        shares = {germ: normal_cdf(self.families[germ].to_normal(points[germ])) for germ in cut_germs}
        cell = np.zeros(points.shape[1], dtype=np.intp)
        for germ, lower_shares in levels:
            cut = lower_shares[cell]
            is_upper = (shares[germ] >= cut) & (cut < 1)
            shares[germ] = (shares[germ] - np.where(is_upper, cut, 0.0)) / np.where(is_upper, 1 - cut, cut)
            cell = 2 * cell + is_upper
        return leaves[cell]

    @cached_property
    def rule(self) -> Rule:
        """The middle of each cell and its probability. This integrates a function of the nodes' values exactly."""
        lower = np.zeros((len(self.families), 1))
        widths = np.ones(lower.shape)
        for germ, lower_shares in self._tree.levels:
            lower = np.repeat(lower, 2, axis=1)
            widths = np.repeat(widths, 2, axis=1)
            lower[germ, 1::2] += widths[germ, 1::2] * lower_shares
            widths[germ] *= np.column_stack([lower_shares, 1 - lower_shares]).ravel()
        probabilities = widths.prod(axis=0)
        is_used = probabilities > 0
        middles = np.clip((lower + widths / 2)[:, is_used], _TINY, 1 - _TINY)
        return from_normals(self.families, normal_quantile(middles)), probabilities[is_used]

    @cached_property
    def _tree(self) -> _Tree:
        count = len(self.weights)
        depth = (count - 1).bit_length()
        unresolved = np.ones(len(self.points)) if self.relevance is None else self.relevance.copy()
        order = np.arange(2**depth)
        padded_weights = np.append(self.weights, np.zeros(2**depth - count))
        levels = []
        for level in range(depth):
            germ = int(unresolved.argmax())
            unresolved[germ] /= 4  # Cells of half the width leave a quarter of the variance.
            parts = order.reshape(2**level, -1)
            ranks = np.argsort(self.points[germ, parts % count], axis=1, kind="stable")
            order = np.take_along_axis(parts, ranks, axis=1).ravel()
            lower, upper = padded_weights[order].reshape(2**level, 2, -1).sum(axis=2).T
            levels.append(_Level(germ, lower / np.maximum(lower + upper, 1e-300)))
        return _Tree(levels, order % count)


def relevance_of_germs(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each germ's mean squared correlation with the ``(outputs, nodes)`` values.

    A little is added to each, for the dependence that a correlation cannot show.
    """
    shares = np.mean((_standardised(points) @ _standardised(values).T) ** 2, axis=1)
    return shares + (1 - min(shares.sum(), 0.99)) / (4 * max(len(shares), 1))


def _standardised(rows: np.ndarray) -> np.ndarray:
    deviations = np.ma.masked_invalid(rows).anom(axis=1).filled(0.0)
    return deviations / (np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-300)
