"""Functions of random variables, projected onto the polynomials by deterministic quadrature."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.germs import Germ, check_combinable
from pcefilt.algebra.polynomials.quadrature import (
    Rule,
    normal_grid,
    quadrature_rule,
    scattered_rule,
    sobol_normals,
    tensor_rule,
)
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.expansion import E, joint_cap
from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.pieces import Piece, assemble, zero_coefficients
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.truncation import DEEP, Cap, at_affordable_cap

_TENSOR_NODES = 50_000
_ROUNDING = 8 * np.finfo(float).eps
_ROUGH = 0.05  # the share of the variance past which a sparse rule's misfit may be its own fault


@np.errstate(all="ignore")
def misfits(formulas: Sequence[Formula], series: Sequence[Formula], count: int) -> np.ndarray:
    """The share of each formula's variance by which its series misses it, at `count` scattered points."""
    program = Program([*formulas, *series])
    scores = sobol_normals(len(program.families), count) if program.families else np.zeros((0, 1))
    values, fitted = np.split(program.at_scores(scores), 2)
    spread = values.var(axis=1) + (1e-10 * values.mean(axis=1)) ** 2 + np.finfo(float).tiny
    return np.minimum(np.nan_to_num(np.mean((values - fitted) ** 2, axis=1) / spread, nan=1.0), 1.0)


def expand(formulas: np.ndarray, like: Sequence[E], name: str, depth: int = 0) -> E:
    """The series of `formulas`, in the germs and within the truncation of the variables `like`.

    Each component is integrated over the germs that it depends on.
    """
    cap, places = joint_cap(*like), dict.fromkeys(germ for x in like for germ in x.germs)
    germs = like[0].germs if len(like[0].germs) == len(places) else tuple(places)
    check_combinable(germs)
    numbers = {germ: number for number, germ in enumerate(germs)}
    programs = [Program([formula]) for formula in formulas.flat]
    groups: dict[tuple[tuple[int, ...], bool], list[int]] = {}
    for row, program in enumerate(programs):
        positions = tuple(sorted(numbers[germ] for germ in program.germs))
        groups.setdefault((positions, program.families == (HERMITE,)), []).append(row)
    pieces, undefined = [], [0.0]
    for (positions, is_ridge), rows in groups.items():
        own = tuple([germs[position] for position in positions])
        method = partial(_along_lines if is_ridge else _over_germs, germs=own, undefined=undefined)
        for start in range(0, len(rows), 256):  # a few at a time, so that their values at all nodes fit in memory
            some = rows[start : start + 256]
            basis, coefficients = at_affordable_cap(
                partial(method, [programs[row] for row in some]), cap, len(own), max(depth, not is_ridge)
            )
            pieces.append(Piece(np.array(some), np.array(positions, dtype=np.intp), basis, coefficients))
    if depth <= DEEP:
        report_mass(max(undefined), name, "it fails or overflows")
    return type(like[0])(*assemble(pieces, tuple([germ.family for germ in germs]), formulas.shape), germs, cap)


def _finite(values: np.ndarray, weights: np.ndarray, undefined: list[float]) -> np.ndarray:
    """`values` with the mean in place of what is not finite, whose probability is noted in `undefined`."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    undefined.append(float(np.max(~finite @ weights)))
    return np.where(finite, values, (np.where(finite, values, 0.0) @ weights)[:, None])


def _along_lines(
    programs: list[Program], cap: Cap, *, germs: tuple[Germ, ...], undefined: list[float]
) -> tuple[Basis, np.ndarray]:
    """A function of one Gaussian is a one-dimensional integral, however many germs it has."""
    affine, basis = (total_degree_basis((HERMITE,) * len(germs), *each) for each in (Cap(1), cap))
    nodes, weights = normal_grid(8.5 + cap.degree / 4, 1536)
    values = _finite(np.vstack([program.at(nodes[None]) for program in programs]), weights, undefined)
    series, _ = integrate(values, total_degree_basis((HERMITE,), cap.degree), nodes[None], weights)
    directions = np.array([[0.0, *program.direction(germs)] for program in programs])
    return basis, lift(series, affine, directions, basis)


def _over_germs(
    programs: list[Program], cap: Cap, *, germs: tuple[Germ, ...], undefined: list[float]
) -> tuple[Basis, np.ndarray]:
    program = programs[0] if len(programs) == 1 else Program(each.roots[0] for each in programs)
    basis = total_degree_basis(tuple([germ.family for germ in germs]), *cap)
    if (rule := dense_rule(basis.families, cap.degree)) is not None:
        values = _finite(program.at_germs(rule[0], germs), rule[1], undefined)
        return basis, integrate(values, basis, *rule, counts=_dense_counts(basis.families, cap.degree))[0]
    # Smolyak's rule, checked at scattered points since its weights are not probabilities.
    nodes, weights = _sparse_rule(basis.families, basis.degree)
    probes, probe_weights = scattered_rule(basis.families, 1024)
    values = program.at_germs(np.hstack([nodes, probes]), germs)
    values = _finite(values, np.append(np.zeros(len(weights)), probe_weights), undefined)
    at_nodes, at_probes = np.split(values, [len(weights)], axis=1)
    coefficients, _ = integrate(at_nodes, basis, nodes, weights)
    misses = (at_probes - basis.sum_series(coefficients, probes)) ** 2 @ probe_weights
    if np.any(rough := misses > _ROUGH * at_probes.var(axis=1)):
        # On a kink it can be far worse than an average at scattered points, once the affine part is taken out.
        nodes, weights = scattered_rule(basis.families, 2**14)
        values = _finite(program.at_germs(nodes, germs), weights, undefined)[rough]
        affine = total_degree_basis(basis.families, min(basis.degree, 1))
        first, _ = integrate(values, affine, nodes, weights)
        other, _ = integrate(values - affine.sum_series(first, nodes), basis, nodes, weights)
        other[:, : affine.size] += first
        better = (at_probes[rough] - basis.sum_series(other, probes)) ** 2 @ probe_weights < misses[rough]
        coefficients[np.flatnonzero(rough)[better]] = other[better]
    return basis, coefficients


@lru_cache(maxsize=4)
def _sparse_rule(families: tuple[Family, ...], level: int) -> Rule:
    """`quadrature_rule` with nodes in the same germs side by side, where the same terms vanish."""
    nodes, weights = quadrature_rule(families, level)
    order = np.lexsort(np.packbits(nodes != 0, axis=0)[::-1])
    return nodes[:, order], weights[order]


@lru_cache(maxsize=16)
def dense_rule(families: tuple[Family, ...], degree: int) -> Rule | None:
    """A rule with positive weights that resolves far more than `degree`, or None with too many germs."""
    if families == (HERMITE,):
        nodes, weights = normal_grid(8.5 + degree / 4, 1536)
        return nodes[None], weights
    counts = _dense_counts(families, degree)
    return None if counts is None else tensor_rule(families, counts)


def _dense_counts(families: tuple[Family, ...], degree: int) -> list[int] | None:
    if (degree + 2) ** len(families) > _TENSOR_NODES:
        return None
    affordable = int(_TENSOR_NODES ** (1 / max(len(families), 1)))
    bounded = 400 if len(families) == 1 else 64
    points = [min(affordable, bounded if math.isfinite(f.support[1]) else 24 + degree) for f in families]
    # An even count keeps nodes off the centre, where kinks and poles like to be.
    return [max(degree + 2, count - count % 2) for count in points]


@np.errstate(over="ignore", invalid="ignore")  # a series that overflows still has its formula
def integrate(
    values: np.ndarray, basis: Basis, nodes: np.ndarray, weights: np.ndarray, counts: list[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each row of `values`, with rounding noise set to zero, and its variance.

    With the `counts` of a tensor rule the sums run over one germ at a time, which is far quicker.
    """
    mean = values @ weights
    deviations = values - mean[:, None]
    if counts:
        sums = (deviations * weights).reshape(-1, *counts)
        for family, count in zip(basis.families, counts, strict=True):
            sums = np.tensordot(sums, family.evaluate(family.gauss(count)[0], basis.highest_power), (1, 1))
        coefficients = sums[:, *basis.indices.T]
    else:
        coefficients = basis.inner_products(deviations * weights, nodes)
    noise = _ROUNDING * np.hypot(np.abs(values) @ np.abs(weights), np.abs(coefficients).max(axis=1))
    coefficients[np.abs(coefficients) < noise[:, None]] = 0.0
    variance = np.vecdot(deviations * weights, deviations)
    coefficients[:, 0] += mean
    return coefficients, variance


def lift(series: np.ndarray, affine: Basis, gaussians: np.ndarray, basis: Basis) -> np.ndarray:
    """Write Hermite `series` in standardised Gaussians as coefficients on `basis`, which has their germs.

    With a unit vector w, ψ_k(w·ξ) is the sum over |α| = k of sqrt(k!/α!) w^α ψ_α(ξ).
    """
    directions = np.zeros((len(gaussians), len(affine.families)))
    directions[:, affine.terms.positions[1:, 0]] = gaussians[:, 1:]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    roots = np.cumprod(np.sqrt(np.maximum(np.arange(basis.degree + 1), 1)))
    coefficients = zero_coefficients((len(series),), basis.size)
    coefficients[:] = series[:, basis.degrees] * (roots[basis.degrees] / roots[basis.terms.powers].prod(axis=1))
    table = directions[..., None] ** np.arange(basis.highest_power + 1)
    for positions, powers in zip(basis.terms.positions.T, basis.terms.powers.T, strict=True):
        coefficients *= table[:, positions, powers]
    return coefficients
