"""Functions of random variables, projected onto the polynomials by deterministic quadrature."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.quadrature import Rule, normal_grid, quadrature_rule, scattered_rule, tensor_rule
from pcefilt.algebra.series.domains import Domain, report_mass
from pcefilt.algebra.series.expansion import E, Exact, IncreasingMap, align, joint_cap, zero_coefficients
from pcefilt.algebra.series.pieces import Piece, assemble, split
from pcefilt.algebra.series.truncation import Cap, lost_shares, report_loss

_TENSOR_NODES = 50_000
_ROUNDING = 8 * np.finfo(float).eps


@dataclass
class _Integrand:
    """A function of several flattened variables, with a record of where it was undefined."""

    function: Callable[..., np.ndarray]
    forms: list[Exact | None]
    domain: Domain | None
    outside: float = 0.0
    not_finite: float = 0.0

    def __call__(self, rows: np.ndarray, latents: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values for the components `rows`, from ``(arguments, rows, Q)`` values of the latent variables."""
        arguments = [
            values if form is None else Exact(form.latent, *(part[rows] for part in form[1:])).apply(values)
            for form, values in zip(self.forms, latents, strict=True)
        ]
        if self.domain is not None:
            arguments[self.domain.argument] = self._confined(self.domain, arguments[self.domain.argument], weights)
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(*arguments), dtype=float)
        finite = np.isfinite(values)
        if finite.all():
            return values
        self.not_finite = max(self.not_finite, float(np.max(~finite @ weights)))
        return np.where(finite, values, (np.where(finite, values, 0.0) @ weights)[:, None])

    def _confined(self, domain: Domain, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        low, high, mass = domain.confine(values, weights)
        self.outside = max(self.outside, mass)
        return np.clip(values, low, high)


def project(function: Callable[..., np.ndarray], arguments: Sequence[E], name: str, domain: Domain | None = None) -> E:
    """The expansion of a componentwise `function` of the `arguments`, within their truncation.

    Each component is integrated over the germs that it depends on. An argument that remembers an exact map
    is evaluated through it.
    """
    series, shares = _series_and_loss(function, arguments, name, domain)
    report_loss(shares, name, series._cap)
    return series


def distribution_series(latent: E, quantiles: IncreasingMap, name: str) -> E:
    """The expansion of ``quantiles(latent)``. It remembers that map, and what truncation lost."""
    series, shares = _series_and_loss(quantiles, [latent], name, None)
    return series._with(series.coefficients, Exact.of(latent, quantiles, shares))


def _series_and_loss(
    function: Callable[..., np.ndarray], arguments: Sequence[E], name: str, domain: Domain | None
) -> tuple[E, np.ndarray]:
    cap, shape = joint_cap(*arguments), np.broadcast_shapes(*(x.shape for x in arguments))
    flat = [x.broadcast_to(shape).reshape(-1) for x in arguments]
    latents = align(*(x if x._exact is None else x._exact.latent for x in flat))
    integrand = _Integrand(function, [x._exact for x in flat], domain)
    pieces, shares = [], np.zeros(math.prod(shape))
    for piece in split(latents[0].basis, np.stack([latent.coefficients for latent in latents])):
        for part in blocks(piece):
            basis, coefficients, lost = _project_piece(integrand, part, cap)
            pieces.append(part._replace(basis=basis, coefficients=coefficients))
            shares[part.rows] = lost_shares(coefficients, lost)
    if domain is not None:
        report_mass(integrand.outside, name, domain.describe())
    report_mass(integrand.not_finite, name, "it fails or overflows")
    return assemble(pieces, cast(E, latents[0]), cap).reshape(shape), shares.reshape(shape)


def blocks(piece: Piece) -> list[Piece]:
    """A few components at a time, so that their values at all nodes fit in memory."""
    return [piece.take(slice(start, start + 256)) for start in range(0, len(piece.rows), 256)]


def _project_piece(integrand: _Integrand, piece: Piece, cap: Cap) -> tuple[Basis, np.ndarray, np.ndarray]:
    """The basis and coefficients of the function on one piece, and the variance that lies beyond them."""
    basis = total_degree_basis(piece.basis.families, *cap)
    random = np.flatnonzero(piece.coefficients[..., 1:].any(axis=(1, 2)))
    if piece.is_gaussian and len(random) == 1:
        # A function of one Gaussian is a one-dimensional integral, however many germs it has.
        nodes, weights = normal_grid(8.5 + cap.degree / 4, 1536)
        spreads = np.linalg.norm(piece.coefficients[..., 1:], axis=-1, keepdims=True)
        values = integrand(piece.rows, piece.coefficients[..., :1] + spreads * nodes, weights)
        series, variance = integrate(values, total_degree_basis((HERMITE,), cap.degree), nodes[None], weights)
        coefficients = lift(series, piece.basis, piece.coefficients[random[0]], basis)
    elif (rule := dense_rule(basis.families, cap.degree)) is not None:
        values = integrand(piece.rows, piece.basis.sum_series(piece.coefficients, rule[0]), rule[1])
        coefficients, variance = integrate(values, basis, *rule)
    else:
        return basis, *_project_sparsely(integrand, piece, basis)
    return basis, coefficients, np.maximum(variance - np.sum(coefficients[:, 1:] ** 2, axis=1), 0.0)


def _project_sparsely(integrand: _Integrand, piece: Piece, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Smolyak's rule, checked at scattered points since its weights are not probabilities."""
    nodes, weights = _sparse_rule(basis.families, basis.degree)
    probes, probe_weights = scattered_rule(basis.families, 2048)
    latents = piece.basis.sum_series(piece.coefficients, np.hstack([nodes, probes]))
    values = integrand(piece.rows, latents, np.append(np.zeros(len(weights)), probe_weights))
    at_nodes, at_probes = np.split(values, [len(weights)], axis=1)
    coefficients, _ = integrate(at_nodes, basis, nodes, weights)
    return coefficients, (at_probes - basis.sum_series(coefficients, probes)) ** 2 @ probe_weights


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
    if (degree + 2) ** len(families) > _TENSOR_NODES:
        return None
    affordable = int(_TENSOR_NODES ** (1 / max(len(families), 1)))
    bounded = 400 if len(families) == 1 else 64
    points = [min(affordable, bounded if math.isfinite(f.support[1]) else 24 + degree) for f in families]
    # An even count keeps nodes off the centre, where kinks and poles like to be.
    return tensor_rule(families, [max(degree + 2, count - count % 2) for count in points])


def integrate(
    values: np.ndarray, basis: Basis, nodes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each row of `values`, with rounding noise set to zero, and its variance."""
    mean = values @ weights
    deviations = values - mean[:, None]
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
