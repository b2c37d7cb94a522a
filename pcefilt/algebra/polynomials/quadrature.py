"""Deterministic rules for expectations over several germs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import SizeError, truncated_terms
from pcefilt.algebra.polynomials.families import Family, read_only
from pcefilt.algebra.polynomials.terms import Terms, repeat_ranges
from pcefilt.runtime.errors import amount

MAX_NODES = 2_000_000
MAX_COORDINATES = 50_000_000
MAX_LEVEL = 150

Rule = tuple[np.ndarray, np.ndarray]


@lru_cache(maxsize=32)
def quadrature_rule(families: tuple[Family, ...], level: int) -> Rule:
    """A rule that is exact to total degree ``2 * level + 1``.

    It is the tensor Gauss rule, whose weights are positive, unless that has more than twice the nodes of
    Smolyak's sparse combination of Gauss rules.

    Returns
    -------
    nodes : (germs, Q) array
        The node nearest the centre comes first.
    weights : (Q,) array
    """
    size, tensor = rule_size(families, level), (int(level) + 1) ** len(families)
    if size > MAX_NODES or size * len(families) > MAX_COORDINATES:
        raise SizeError(
            f"a quadrature rule of level {level} in {len(families)} germs has {amount(size)} nodes, too many to "
            "hold. Lower the degree or level, or use fewer uncertain inputs."
        )
    nodes, weights = tensor_rule(families, [level + 1] * len(families)) if size == tensor else _smolyak(families, level)
    order = np.argsort(np.einsum("gq,gq->q", nodes, nodes), kind="stable")
    return read_only(np.ascontiguousarray(nodes[:, order])), read_only(weights[order])


@lru_cache(maxsize=256)
def rule_size(families: tuple[Family, ...], level: int) -> int:
    """The nodes of `quadrature_rule`, or slightly more, without building it."""
    if not isinstance(level, int | np.integer) or not 0 <= level <= MAX_LEVEL:
        raise SizeError(
            f"the quadrature level must be a whole number from 0 to {MAX_LEVEL}, got {level!r}. Lower it, or the "
            "degree that it follows."
        )
    tensor, sparse = (int(level) + 1) ** len(families), _smolyak_size(families, level)
    return tensor if tensor <= 2 * sparse else sparse


def tensor_rule(families: Sequence[Family], points: Sequence[int]) -> Rule:
    """The product of Gauss rules with the given number of points in each germ."""
    rules = [family.gauss(count) for family, count in zip(families, points, strict=True)]
    weights: np.ndarray = np.ones(1)
    for _, factor in rules:
        weights = np.outer(weights, factor).ravel()
    nodes, run = np.empty((len(rules), len(weights))), len(weights)
    for row, (axis, _) in zip(nodes, rules, strict=True):
        run //= len(axis)
        row.reshape(-1, len(axis), run)[:] = axis[:, None]
    return nodes, weights


@lru_cache(maxsize=8)
def normal_grid(reach: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint rule for a standard normal on ``[-reach, reach]``.

    It is as exact as a Gauss rule on smooth functions, and far better on kinks and jumps.
    """
    nodes = (np.arange(count) - (count - 1) / 2) * (2 * reach / count)
    density = np.exp(-(nodes**2) / 2)
    return read_only(nodes), read_only(density / density.sum())


def normal_cdf(u: np.ndarray | float) -> np.ndarray:
    from scipy.special import ndtr

    return np.asarray(ndtr(u))


def normal_quantile(probability: np.ndarray | float) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri(probability))


def score_between(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The normal score with these probabilities on either side, taken from the one that has more digits."""
    return np.sign(above - below) * normal_quantile(np.minimum(below, above))


def sobol_normals(germs: int, count: int, batch: int = 0) -> np.ndarray:
    """``(germs, count)`` scrambled Sobol points as standard normals. Each `batch` is fixed, and unlike the others."""
    from scipy.stats import qmc

    if germs > qmc.Sobol.MAXDIM:
        return np.random.default_rng(batch).standard_normal((germs, count))
    engine, first = qmc.Sobol(germs, seed=batch), 2 ** int(math.log2(count))
    cube = np.vstack([engine.random(first), engine.random(count - first)]) + 2.0**-31  # off the edge, which is infinite
    return np.ascontiguousarray(normal_quantile(cube).T)


@lru_cache(maxsize=4)
def scattered_normals(germs: int, count: int) -> np.ndarray:
    """`sobol_normals` in a power of two up to `count`; fewer with many germs."""
    return read_only(sobol_normals(germs, 2 ** int(math.log2(min(count, max(1024, 2**23 // germs))))))


@lru_cache(maxsize=4)
def scattered_rule(families: tuple[Family, ...], count: int) -> Rule:
    """An equal-weight rule at `scattered_normals`, for what is not smooth or has too many germs."""
    nodes = from_normals(families, scattered_normals(len(families), count))
    return read_only(nodes), read_only(np.full(nodes.shape[1], 1 / nodes.shape[1]))


def from_normals(families: Sequence[Family], normals: np.ndarray) -> np.ndarray:
    """The ``(germs, Q)`` values of the germs at the same quantiles as `normals`."""
    points = np.empty(normals.shape)
    for row, family, u in zip(points, families, normals, strict=True):
        row[:] = family.from_normal(u)
    return points


def _rule_sizes(family: Family, level: int) -> np.ndarray:
    """The points of a germ's Gauss rule at each level.

    A symmetric germ takes 1, 3, 3, 5, 5, ...: such rules share the centre and repeat, so that the combination has
    fewer nodes and far smaller negative weights.
    """
    least = np.arange(1, level + 2)
    return least | 1 if family.is_symmetric else least


def _smolyak_size(families: tuple[Family, ...], level: int) -> int:
    """The number of distinct nodes (slightly more with few germs), from a generating polynomial."""
    counts = np.array([1] + [0] * level, dtype=object)
    for family in families:
        sizes = _rule_sizes(family, level)
        fresh = [1, *((sizes[1:] - family.is_symmetric) * (np.diff(sizes) > 0)).tolist()]
        counts = np.convolve(counts, np.array(fresh, dtype=object))[: level + 1]
    return int(counts.sum())


def _smolyak(families: tuple[Family, ...], level: int) -> Rule:
    germs = len(families)
    # Each germ numbers the nodes of its rules of 1, 2, 3, ... points in a row, so that node 0 is the centre.
    rules = {family: np.hstack([family.gauss(n + 1) for n in range(level + 2)]) for family in set(families)}
    axis_nodes, axis_weights = np.stack([rules[family] for family in families], axis=1)
    sizes = np.array([_rule_sizes(family, level) for family in families])

    positions, levels = truncated_terms(germs, level)
    signed = np.array([(-1) ** gap * math.comb(germs - 1, gap) for gap in range(level + 1)], dtype=float)
    weights = signed[level - levels.sum(axis=1)]
    rows = np.flatnonzero(weights)
    weights, numbers = weights[rows], np.zeros_like(levels[rows])
    for slot in range(levels.shape[1]):
        points = sizes[positions[rows, slot], levels[rows, slot]]
        source, point = repeat_ranges(points)
        rows, numbers = rows[source], numbers[source]
        picked = positions[rows, slot], (points * (points - 1) // 2)[source] + point
        weights = weights[source] * axis_weights[picked]
        numbers[:, slot] = np.where(axis_nodes[picked] == 0, 0, picked[1])

    merged, owner = Terms(positions[rows], numbers).tidy().unique()
    nodes = np.zeros((germs, len(merged.powers)))
    used = merged.powers > 0
    nodes[merged.positions[used], np.nonzero(used)[0]] = axis_nodes[merged.positions[used], merged.powers[used]]
    totals = np.bincount(owner, weights)
    counting = np.abs(totals) > 1e-13 * np.bincount(owner, np.abs(weights))  # the others cancel exactly
    counting[0] = True
    return nodes[:, counting], totals[counting]
