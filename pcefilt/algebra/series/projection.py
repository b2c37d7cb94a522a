"""Functions of random variables, projected onto the polynomials by deterministic quadrature."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import MAX_TERMS, Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, Family, hermite_norms
from pcefilt.algebra.polynomials.germs import Germ, families_of, merge_germs
from pcefilt.algebra.polynomials.quadrature import (
    Rule,
    normal_grid,
    quadrature_rule,
    scattered_rule,
    sobol_normals,
    tensor_rule,
)
from pcefilt.algebra.series.atoms import has_atoms
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.expansion import E, joint_truncation
from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.pieces import Piece, assemble, zero_coefficients
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.truncation import DEEP_CHAIN, T, Truncation, at_affordable_degree

_TENSOR_NODES = 50_000
"""A tensor rule may have this many nodes. A formula in more germs than that allows gets a sparse rule."""

_ROWS_AT_ONCE = 256
"""The values of this many components at all nodes of a rule fit in memory."""

_ROUNDING = 8 * np.finfo(float).eps
"""A coefficient below this share of a function's size is rounding noise."""

_ROUGH = 0.05
"""If a series by Smolyak's rule misses this share of the variance, quasi-random points are tried too."""


@np.errstate(all="ignore")
def misfits(formulas: Sequence[Formula], series: Sequence[Formula], count: int) -> np.ndarray:
    """Estimate the mean squared error of each series, as a share of its formula's variance, at `count` points."""
    program = Program([*formulas, *series])
    scores = sobol_normals(len(program.families), count)
    values, fitted = np.split(program.at_scores(scores), 2)
    variance = values.var(axis=1) + (1e-10 * values.mean(axis=1)) ** 2 + np.finfo(float).tiny
    shares = np.mean((values - fitted) ** 2, axis=1) / variance
    return np.minimum(np.nan_to_num(shares, nan=1.0), 1.0)


class _Projection(NamedTuple):
    """The series of some formulas, the probability that each is not finite, and its variance if the rule tells it."""

    basis: Basis
    coefficients: np.ndarray
    undefined: np.ndarray
    variances: np.ndarray | None = None


class _Dependence(NamedTuple):
    """The positions of the germs that a formula depends on, and whether it is a function of one sum of Gaussians."""

    positions: tuple[int, ...]
    is_ridge: bool

    def affordably(self, compute: Callable[[Truncation], T], truncation: Truncation, depth: int) -> T:
        """Call `compute` with the highest truncation, up to `truncation`, that such a formula can afford."""
        # A ridge function takes one integral whatever its basis, so it may have as many terms as an exact product.
        return at_affordable_degree(compute, truncation, len(self.positions), depth if self.is_ridge else max(depth, 1))


def _size(germs: int, truncation: Truncation) -> int:
    """Count the terms within `truncation`. A basis past the limit counts as the limit, to which it is lowered."""
    return min(basis_size(germs, *truncation), MAX_TERMS)


def expand(formulas: np.ndarray, like: Sequence[E], name: str, depth: int = 0) -> E:
    """Project `formulas` onto polynomials in the germs, and within the truncation, of the variables `like`.

    Each component is integrated over just the germs that it depends on. `name` is that of the operation, for messages,
    and `depth` that of its operands.
    """
    return expand_with_variances(formulas, like, name, depth)[0]


def expand_with_variances(formulas: np.ndarray, like: Sequence[E], name: str, depth: int) -> tuple[E, np.ndarray]:
    """Do as `expand` does. Also return each formula's variance by the same rule, or NaN if the rule was sparse."""
    truncation = joint_truncation(*like)
    germs = merge_germs([x.germs for x in like])
    places = {germ: position for position, germ in enumerate(germs)}
    programs = [Program([formula]) for formula in formulas.flat]
    groups: dict[_Dependence, list[int]] = {}
    for row, program in enumerate(programs):
        positions = tuple(sorted(places[germ] for germ in program.germs))
        is_ridge = len(positions) > 1 and program.families == (HERMITE,)
        groups.setdefault(_Dependence(positions, is_ridge), []).append(row)

    # Components in different germs, as along a path, may each be affordable while their joint basis is not.
    terms = sum(each.affordably(partial(_size, len(each.positions)), truncation, depth) for each in groups)
    shared_truncation = at_affordable_degree(lambda truncation: truncation, truncation, len(germs), 0, terms)

    pieces = []
    undefined = np.zeros(formulas.size)
    variances = np.full(formulas.size, np.nan)
    for dependence, group in groups.items():
        own_germs = tuple([germs[position] for position in dependence.positions])
        method = _along_lines if dependence.is_ridge else _over_germs
        for start in range(0, len(group), _ROWS_AT_ONCE):
            rows = group[start : start + _ROWS_AT_ONCE]
            compute = partial(method, [programs[row] for row in rows], own_germs)
            found = dependence.affordably(compute, shared_truncation, depth)
            columns = np.array(dependence.positions, dtype=np.intp)
            pieces.append(Piece(np.array(rows), columns, found.basis, found.coefficients))
            undefined[rows] = found.undefined
            if found.variances is not None:
                variances[rows] = found.variances
    if depth <= DEEP_CHAIN:
        # A discrete variable may be infinite, since its statistics come from its table of values.
        masses = [undefined[row] for row in np.flatnonzero(undefined) if not has_atoms(formulas.flat[row])]
        report_mass(max(masses, default=0.0), name, "it fails or overflows")
    coefficients, basis = assemble(pieces, families_of(germs), formulas.shape)
    return like[0]._new(coefficients, basis, germs, truncation), variances


def _made_finite(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put each row's mean in place of its values that are not finite. Also return the probability of those."""
    finite = np.isfinite(values)
    if finite.all():
        return values, np.zeros(len(values))
    means = np.where(finite, values, 0.0) @ weights
    return np.where(finite, values, means[:, None]), ~finite @ weights


def _along_lines(programs: list[Program], germs: tuple[Germ, ...], truncation: Truncation) -> _Projection:
    """Project ridge functions. A function of one Gaussian sum takes one integral, however many germs it has."""
    families = (HERMITE,) * len(germs)
    basis = total_degree_basis(families, *truncation)
    nodes, weights = _gaussian_line(truncation.degree)
    values, undefined = _made_finite(np.vstack([program.at(nodes) for program in programs]), weights)
    series, variances = project_values(values, total_degree_basis((HERMITE,), truncation.degree), nodes, weights)
    directions = np.array([[0.0, *program.direction(germs)] for program in programs])
    return _Projection(
        basis, expand_ridges(series, total_degree_basis(families, 1), directions, basis), undefined, variances
    )


def _over_germs(programs: list[Program], germs: tuple[Germ, ...], truncation: Truncation) -> _Projection:
    """Project formulas by a dense rule in few germs, and by a sparse rule in many."""
    program = programs[0] if len(programs) == 1 else Program(each.roots[0] for each in programs)
    basis = total_degree_basis(families_of(germs), *truncation)
    rule = dense_rule(basis.families, truncation.degree)
    if rule is None:
        return _by_sparse_rule(program, germs, basis)
    nodes, weights = rule
    values, undefined = _made_finite(program.at_germs(nodes, germs), weights)
    counts = None if basis.families == (HERMITE,) else _dense_counts(basis.families, truncation.degree)
    coefficients, variances = project_values(values, basis, nodes, weights, counts)
    return _Projection(basis, coefficients, undefined, variances)


def _by_sparse_rule(program: Program, germs: tuple[Germ, ...], basis: Basis) -> _Projection:
    """Project by Smolyak's rule. Its weights are not probabilities, so it is checked at quasi-random points."""
    nodes, weights = _sparse_rule(basis.families, basis.degree)
    probes, probe_weights = scattered_rule(basis.families, 1024)
    values = program.at_germs(np.hstack([nodes, probes]), germs)
    values, undefined = _made_finite(values, np.append(np.zeros(len(weights)), probe_weights))
    at_nodes, at_probes = np.split(values, [len(weights)], axis=1)

    def squared_errors(series: np.ndarray) -> np.ndarray:
        return (at_probes - basis.sum_series(series, probes)) ** 2 @ probe_weights

    coefficients, _ = project_values(at_nodes, basis, nodes, weights)
    errors = squared_errors(coefficients)
    is_rough = errors > _ROUGH * at_probes.var(axis=1)
    if is_rough.any():
        # On a kink, Smolyak's rule can be far worse than a plain average.
        averaged = _by_averaging(program, germs, basis)
        is_better = is_rough & (squared_errors(averaged.coefficients) < errors)
        coefficients[is_better] = averaged.coefficients[is_better]
        undefined = np.maximum(undefined, averaged.undefined)
    return _Projection(basis, coefficients, undefined)


def _by_averaging(program: Program, germs: tuple[Germ, ...], basis: Basis) -> _Projection:
    """Project at quasi-random points. The affine part is taken out first, which lowers the noise in the rest."""
    nodes, weights = scattered_rule(basis.families, 2**14)
    values, undefined = _made_finite(program.at_germs(nodes, germs), weights)
    affine = total_degree_basis(basis.families, min(basis.degree, 1))
    first, _ = project_values(values, affine, nodes, weights)
    coefficients, _ = project_values(values - affine.sum_series(first, nodes), basis, nodes, weights)
    coefficients[:, : affine.size] += first
    return _Projection(basis, coefficients, undefined)


@lru_cache(maxsize=4)
def _sparse_rule(families: tuple[Family, ...], level: int) -> Rule:
    """Sort `quadrature_rule` so that nodes at which the same terms vanish lie side by side."""
    nodes, weights = quadrature_rule(families, level)
    order = np.lexsort(np.packbits(nodes != 0, axis=0)[::-1])
    return nodes[:, order], weights[order]


def _gaussian_line(degree: int) -> Rule:
    """Return a fine grid for one standard normal, which reaches further at a higher degree."""
    nodes, weights = normal_grid(8.5 + degree / 4, 1536)
    return nodes[None], weights


@lru_cache(maxsize=16)
def dense_rule(families: tuple[Family, ...], degree: int) -> Rule | None:
    """Return a rule with positive weights that resolves far more than `degree`, or None with too many germs."""
    if families == (HERMITE,):
        return _gaussian_line(degree)
    counts = _dense_counts(families, degree)
    return None if counts is None else tensor_rule(families, counts)


def _dense_counts(families: tuple[Family, ...], degree: int) -> list[int] | None:
    """Return the number of Gauss points in each germ of `dense_rule`."""
    if (degree + 2) ** len(families) > _TENSOR_NODES:
        return None
    affordable = int(_TENSOR_NODES ** (1 / max(len(families), 1)))
    bounded = 400 if len(families) == 1 else 64
    points = [min(affordable, bounded if math.isfinite(f.support[1]) else 24 + degree) for f in families]
    # An even count keeps nodes off the centre, where kinks and poles like to be.
    return [max(degree + 2, count - count % 2) for count in points]


@np.errstate(over="ignore", invalid="ignore")  # A series that overflows still has its formula.
def project_values(
    values: np.ndarray, basis: Basis, nodes: np.ndarray, weights: np.ndarray, counts: list[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Project each row of `values` at the nodes of a rule onto `basis`. Return the coefficients and the variances.

    Coefficients that are only rounding noise are set to zero. Given the `counts` of a tensor rule, the sums run over
    one germ at a time, which is far quicker.
    """
    mean = values @ weights
    deviations = values - mean[:, None]
    weighted = deviations * weights
    if counts:
        sums = weighted.reshape(-1, *counts)
        for family, count in zip(basis.families, counts, strict=True):
            sums = np.tensordot(sums, family.evaluate(family.gauss(count)[0], basis.highest_power), (1, 1))
        coefficients = sums[:, *basis.indices.T]
    else:
        coefficients = basis.inner_products(weighted, nodes)
    noise = _ROUNDING * np.hypot(np.abs(values) @ np.abs(weights), np.abs(coefficients).max(axis=1))
    coefficients[np.abs(coefficients) < noise[:, None]] = 0.0
    coefficients[:, 0] += mean
    return coefficients, np.vecdot(weighted, deviations)


def expand_ridges(series: np.ndarray, affine: Basis, gaussians: np.ndarray, basis: Basis) -> np.ndarray:
    """Expand ridge functions on `basis`. Each is a row of Hermite `series` in one standardised sum of the germs.

    Those sums are the rows of `gaussians`, as coefficients on the first-order basis `affine`. With a unit vector w,
    ψ_k(w·ξ) is the sum over |α| = k of sqrt(k!/α!) w^α ψ_α(ξ).
    """
    directions = np.zeros((len(gaussians), len(affine.families)))
    directions[:, affine.terms.positions[1:, 0]] = gaussians[:, 1:]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    norms = hermite_norms(basis.degree)
    coefficients = zero_coefficients((len(series),), basis.size)
    coefficients[:] = series[:, basis.degrees] * (norms[basis.degrees] / norms[basis.terms.powers].prod(axis=1))
    table = directions[..., None] ** np.arange(basis.highest_power + 1)
    for positions, powers in zip(basis.terms.positions.T, basis.terms.powers.T, strict=True):
        coefficients *= table[:, positions, powers]
    return coefficients
