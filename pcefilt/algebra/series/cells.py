"""Turns values at weighted nodes into a function of the germs, by giving each node a cell of their space."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.quadrature import Rule, from_normals, normal_cdf, normal_quantile

SAME_POINT = 1e-9
"""The distance in a standardised germ within which two points differ only by rounding."""

_TINY = 1e-16
"""A probability is kept this far from 0 and 1, so that its normal score is finite."""

_LEAST_UNEXPLAINED = 0.01
"""At least this share of a variance is put down to dependence that a correlation cannot show."""


class _Level(NamedTuple):
    """One level of the tree: the `germ` that is cut, and the share of each part that goes to its lower half."""

    germ: int
    lower_shares: np.ndarray


class _Tree(NamedTuple):
    """The cuts of a k-d tree, level by level, and the node of each of its cells."""

    levels: list[_Level]
    leaves: np.ndarray


class _Index(NamedTuple):
    """The `nodes` in the order of a key, with the `bounds` halfway between the keys of neighbours."""

    bounds: np.ndarray
    nodes: np.ndarray


@dataclass(frozen=True, eq=False)
class Cells:
    """Weighted nodes, each with a cell that lies near it and has its weight as probability.

    The nodes are halved again and again along some germ, as in a k-d tree, and each cut splits the probability as the
    halves split the weight. So a function that takes each node's value in its cell has exactly their distribution.

    Attributes
    ----------
    points : (germs, nodes) array
        The nodes. Unless they are a sample, only their order in each germ matters.
    weights : (nodes,) array
        They need not add up to 1.
    relevance : (germs,) array or None
        The germs with the most are cut most often. Without it, all count alike.
    is_common : bool
        Whether the other experiments of a fit have the same nodes.
    is_sample : bool
        Whether each node's values were computed from the germs at its point. See `algebra.series.lookups`.
    """

    families: tuple[Family, ...]
    points: np.ndarray
    weights: np.ndarray
    relevance: np.ndarray | None = None
    is_common: bool = False
    is_sample: bool = False

    def node_at(self, points: np.ndarray) -> np.ndarray:
        """Return the node whose cell holds each of the ``(germs, Q)`` points. A sample's own point gets its node."""
        if not self.is_sample:
            return self._node_of_cell(points)
        nodes = self._index.nodes[np.searchsorted(self._index.bounds, _keys(points))]
        is_elsewhere = np.any(np.abs(self.points[:, nodes] - points) > SAME_POINT, axis=0)
        if is_elsewhere.any():
            nodes[is_elsewhere] = self._node_of_cell(points[:, is_elsewhere])
        return nodes

    @cached_property
    def distinct_count(self) -> int:
        """How many different points the nodes have."""
        return len(np.unique(_keys(self.points)))

    @cached_property
    def _index(self) -> _Index:
        keys = _keys(self.points)
        nodes = np.argsort(keys, kind="stable")
        return _Index((keys[nodes[1:]] + keys[nodes[:-1]]) / 2, nodes)

    def _node_of_cell(self, points: np.ndarray) -> np.ndarray:
        """Descend the tree with each point's probability in each germ, rescaled to the part that it is in."""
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

    def with_residual_germ(self, values: np.ndarray) -> Cells:
        """Add a normal germ for the part of the nodes' `values` that the other germs do not determine, such as noise.

        It is the normal score of a node's value among those of the nodes nearby (Rosenblatt 1952), and so independent
        of the other germs. The number of nodes must be a power of two.
        """
        assert self.relevance is not None
        relevance = np.append(self.relevance, max(1 - self.relevance.sum(), _LEAST_UNEXPLAINED))
        own_cuts = _germs_to_cut(relevance, len(self.weights)).count(len(self.families))
        groups = self._tree.leaves if self.families else np.arange(len(self.weights))
        groups = groups.reshape(-1, 2**own_cuts)
        groups = np.take_along_axis(groups, np.argsort(values[groups], axis=1, kind="stable"), axis=1)
        weights = self.weights[groups]
        shares = (np.cumsum(weights, axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
        scores = np.empty(len(self.weights))
        scores[groups] = normal_quantile(np.clip(shares, _TINY, 1 - _TINY))
        points = np.vstack([self.points, scores])
        return replace(self, families=(*self.families, HERMITE), points=points, relevance=relevance)

    @cached_property
    def _tree(self) -> _Tree:
        count = len(self.weights)
        germs = _germs_to_cut(np.ones(len(self.points)) if self.relevance is None else self.relevance, count)
        depth = len(germs)
        order = np.arange(2**depth)
        padded_weights = np.append(self.weights, np.zeros(2**depth - count))
        levels = []
        for level, germ in enumerate(germs):
            parts = order.reshape(2**level, -1)
            ranks = np.argsort(self.points[germ, parts % count], axis=1, kind="stable")
            order = np.take_along_axis(parts, ranks, axis=1).ravel()
            lower, upper = padded_weights[order].reshape(2**level, 2, -1).sum(axis=2).T
            levels.append(_Level(germ, lower / np.maximum(lower + upper, 1e-300)))
        return _Tree(levels, order % count)


def _germs_to_cut(relevance: np.ndarray, count: int) -> list[int]:
    """Return the germ for each level of a tree of `count` nodes, which is the one with the most variance left."""
    unresolved = relevance.copy()
    germs = []
    for _ in range((count - 1).bit_length()):
        germs.append(int(unresolved.argmax()))
        unresolved[germs[-1]] /= 4  # Cells of half the width leave a quarter of the variance.
    return germs


def _keys(points: np.ndarray) -> np.ndarray:
    """Return a number for each point, which differs between points unless by rare chance."""
    return np.sum(np.cos(np.arange(len(points)))[:, None] * points, axis=0)


def relevance_of_germs(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each germ's mean squared correlation with the ``(outputs, nodes)`` values.

    A little is added to each, for the dependence that a correlation cannot show.
    """
    shares = np.mean((_standardised(points) @ _standardised(values).T) ** 2, axis=1)
    return shares + max(1 - shares.sum(), _LEAST_UNEXPLAINED) / (4 * max(len(shares), 1))


def _standardised(rows: np.ndarray) -> np.ndarray:
    deviations = np.ma.masked_invalid(rows).anom(axis=1).filled(0.0)
    return deviations / (np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-300)
