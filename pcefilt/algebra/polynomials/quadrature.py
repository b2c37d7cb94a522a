"""Deterministic rules for expectations over several germs: Gauss rules, sparse grids and quasi-random points."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import truncated_terms
from pcefilt.algebra.polynomials.families import Family, SizeError, read_only
from pcefilt.algebra.polynomials.terms import Terms, repeat_ranges
from pcefilt.numerics.mixture import SobolStream
from pcefilt.runtime.errors import amount

MAX_NODES = 2_000_000
"""A rule with more nodes than this is refused."""

MAX_COORDINATES = 50_000_000
"""A rule whose nodes hold more numbers than this, which is 400 MB, is refused."""

MAX_LEVEL = 150
"""The highest level of a rule, which matches the highest degree of a product."""

_SCATTERED_COORDINATES = 2**23
"""A cached set of quasi-random points holds at most this many numbers, which is 64 MB."""

_FEWEST_SCATTERED = 1024
"""However many germs there are, that limit leaves this many points."""

Rule = tuple[np.ndarray, np.ndarray]
"""The ``(germs, Q)`` nodes of a rule, and its ``(Q,)`` weights."""


@lru_cache(maxsize=32)
def quadrature_rule(families: tuple[Family, ...], level: int) -> Rule:
    """Build a rule that is exact to total degree ``2 * level + 1``. The node nearest the centre comes first.

    It is the tensor Gauss rule, whose weights are positive, unless that has more than twice the nodes of
    Smolyak's sparse combination of Gauss rules.
    """
    size = rule_size(families, level)
    _check_nodes(size, len(families))
    if size == (int(level) + 1) ** len(families):
        nodes, weights = tensor_rule(families, [level + 1] * len(families))
    else:
        nodes, weights = _smolyak_rule(families, level)
    order = np.argsort(np.einsum("gq,gq->q", nodes, nodes), kind="stable")
    return read_only(np.ascontiguousarray(nodes[:, order])), read_only(weights[order])


@lru_cache(maxsize=256)
def rule_size(families: tuple[Family, ...], level: int) -> int:
    """Count the nodes of `quadrature_rule`, or slightly more, without building it."""
    if not isinstance(level, int | np.integer) or not 0 <= level <= MAX_LEVEL:
        raise SizeError(
            f"The quadrature level must be a whole number from 0 to {MAX_LEVEL}, got {level!r}. Lower it, or the "
            "degree that it follows."
        )
    tensor = (int(level) + 1) ** len(families)
    sparse = _smolyak_size(families, level)
    return tensor if tensor <= 2 * sparse else sparse


def _check_nodes(size: int, germs: int) -> None:
    most = min(MAX_NODES, MAX_COORDINATES // max(germs, 1))
    if size > most:
        raise SizeError(
            f"A quadrature rule of {amount(size)} nodes in {germs} germs is past the limit of {most:,}. Lower the "
            "degree or level, or use fewer uncertain inputs."
        )


def tensor_rule(families: Sequence[Family], points: Sequence[int]) -> Rule:
    """Build the product of Gauss rules with the given number of points in each germ. The last germ varies fastest."""
    size = math.prod(map(int, points))
    _check_nodes(size, len(families))
    nodes = np.empty((len(families), size))
    weights: np.ndarray = np.ones(1)
    for row, family, count in zip(nodes, families, points, strict=True):
        axis_nodes, axis_weights = family.gauss(count)
        row.reshape(len(weights), count, -1)[:] = axis_nodes[:, None]
        weights = np.outer(weights, axis_weights).ravel()
    return nodes, weights


def _points_by_level(family: Family, level: int) -> np.ndarray:
    """Return the size of a germ's Gauss rule at each level of a sparse grid.

    A symmetric germ takes 1, 3, 3, 5, 5, ...: such rules share the centre and repeat, so that the combination has
    fewer nodes and far smaller negative weights.
    """
    sizes = np.arange(1, level + 2)
    return sizes // 2 * 2 + 1 if family.is_symmetric else sizes


def _smolyak_size(families: tuple[Family, ...], level: int) -> int:
    """Count the distinct nodes of a sparse grid, or slightly more with few germs.

    Each germ has a generating polynomial, whose coefficient k is the number of nodes that are new at level k. The count
    is the sum of the coefficients of their product up to `level`.
    """
    product = np.array([1], dtype=object)  # Python's integers do not overflow.
    for family, germs in Counter(families).items():
        sizes = _points_by_level(family, level)
        new_nodes = sizes[1:] - 1 if family.is_symmetric else sizes[1:]
        factor = np.array([1, *np.where(np.diff(sizes) > 0, new_nodes, 0).tolist()], dtype=object)
        while germs:  # Raise the factor to this power by repeated squaring.
            if germs % 2:
                product = np.convolve(product, factor)[: level + 1]
            factor = np.convolve(factor, factor)[: level + 1]
            germs //= 2
    return int(product.sum())


def _smolyak_rule(families: tuple[Family, ...], level: int) -> Rule:
    """Build Smolyak's (1963) sparse grid, as a signed sum of small tensor rules whose common nodes are merged."""
    germs = len(families)
    # Each germ numbers the nodes of its rules of 1, 2, 3, ... points in a row, so that node 0 is the centre.
    rules = {family: np.hstack([family.gauss(n + 1) for n in range(level + 2)]) for family in set(families)}
    axis_nodes, axis_weights = np.stack([rules[family] for family in families], axis=1)
    sizes = np.array([_points_by_level(family, level) for family in families])

    # A tensor rule is a multi-index of levels. Its factor in the sum depends on how far their total is below `level`.
    positions, levels = truncated_terms(germs, level)
    factors = np.array([(-1) ** gap * math.comb(germs - 1, gap) for gap in range(level + 1)], dtype=float)
    weights = factors[level - levels.sum(axis=1)]
    rows = np.flatnonzero(weights)
    weights = weights[rows]

    # Expand the rules into their nodes, one slot at a time. A node is a multi-index of node numbers.
    numbers = np.zeros_like(levels[rows])
    for slot in range(levels.shape[1]):
        points = sizes[positions[rows, slot], levels[rows, slot]]
        source, point = repeat_ranges(points)
        rows = rows[source]
        germ = positions[rows, slot]
        number = (points * (points - 1) // 2)[source] + point
        weights = weights[source] * axis_weights[germ, number]
        numbers = numbers[source]
        numbers[:, slot] = np.where(axis_nodes[germ, number] == 0, 0, number)

    merged, owners = Terms(positions[rows], numbers).tidy().unique()
    nodes = np.zeros((germs, len(merged.powers)))
    used = merged.powers > 0
    nodes[merged.positions[used], np.nonzero(used)[0]] = axis_nodes[merged.positions[used], merged.powers[used]]
    totals = np.bincount(owners, weights)
    kept = np.abs(totals) > 1e-13 * np.bincount(owners, np.abs(weights))  # The other weights cancel exactly.
    kept[0] = True
    return nodes[:, kept], totals[kept]


@lru_cache(maxsize=8)
def normal_grid(reach: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the midpoint rule for a standard normal on ``[-reach, reach]``.

    It is as exact as a Gauss rule on smooth functions, and far better on kinks and jumps.
    """
    nodes = (np.arange(count) - (count - 1) / 2) * (2 * reach / count)
    density = np.exp(-(nodes**2) / 2)
    return read_only(nodes), read_only(density / density.sum())


def normal_cdf(u: np.ndarray | float) -> np.ndarray:
    """Return Φ(u). SciPy is imported only here, since that is slow and affine work needs none of it."""
    from scipy.special import ndtr

    return np.asarray(ndtr(u))


def normal_quantile(probability: np.ndarray | float) -> np.ndarray:
    """Return the normal score Φ⁻¹(probability)."""
    from scipy.special import ndtri

    return np.asarray(ndtri(probability))


def score_between(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return the normal score with these probabilities on either side, from the one that has more digits."""
    return np.sign(above - below) * normal_quantile(np.minimum(below, above))


def power_of_two(most: int) -> int:
    """Round down to a power of two, at which Sobol points are balanced. The result is at least 1."""
    return 1 << (max(int(most), 1).bit_length() - 1)


def normal_stream(germs: int, batch: int = 0) -> Callable[[int], np.ndarray]:
    """Return a function that hands out the next ``(germs, count)`` scrambled Sobol points, as standard normals.

    Each `batch` is a fixed sequence, independent of the others. Saved files depend on these numbers. In a dimension
    for which SciPy has no Sobol sequence, the points are pseudo-random.
    """
    from scipy.stats import qmc

    if not 0 < germs <= qmc.Sobol.MAXDIM:
        generator = np.random.default_rng(batch)
        return lambda count: generator.standard_normal((germs, count))
    stream = SobolStream(germs, batch)
    return lambda count: np.ascontiguousarray(normal_quantile(stream.take(count)))


def sobol_normals(germs: int, count: int, batch: int = 0) -> np.ndarray:
    """Return the first ``(germs, count)`` points of a `normal_stream`."""
    return normal_stream(germs, batch)(count)


@lru_cache(maxsize=4)
def scattered_normals(germs: int, count: int) -> np.ndarray:
    """Return cached `sobol_normals`. Their number is a power of two up to `count`, and is lower with many germs."""
    most = max(_FEWEST_SCATTERED, _SCATTERED_COORDINATES // max(germs, 1))
    return read_only(sobol_normals(germs, power_of_two(min(count, most))))


@lru_cache(maxsize=4)
def scattered_rule(families: tuple[Family, ...], count: int) -> Rule:
    """Build a quasi-Monte Carlo rule at `scattered_normals`, for an integrand that is rough or has many germs."""
    nodes = from_normals(families, scattered_normals(len(families), count))
    return read_only(nodes), read_only(np.full(nodes.shape[1], 1 / nodes.shape[1]))


def from_normals(families: Sequence[Family], normals: np.ndarray) -> np.ndarray:
    """Return the ``(germs, Q)`` values of the germs at the same quantiles as `normals`."""
    points = np.empty(normals.shape)
    for row, family, u in zip(points, families, normals, strict=True):
        row[:] = family.from_normal(u)
    return points
