"""Integrates one experiment's own unknowns out on nodes that are run once, and serve every value of the shared ones.

A node holds what the model sees, so the parameters of a population only change its weight. The logarithm of that weight
is quadratic in the node, and a batch of shared values takes one matrix product. Shared unknowns that do enter the
likelihood change it at all nodes in a few ways only. So it is evaluated at a few probes, and interpolated from those
(cross approximation; Bebendorf 2000).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.verification import TOLERANCE, verify
from pcefilt.numerics.weights import effective_count, thin
from pcefilt.posteriors.density import MOST_NUMBERS, Fit, derivatives_of
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.centring import Centring, Placement
from pcefilt.posteriors.several.inner import Track
from pcefilt.posteriors.several.joint_target import Part
from pcefilt.posteriors.unknowns import Unknowns

FEWEST_NODES = 256

_FIRST_WIDENING = 1.3  # of Laplace's approximation
_WIDE_SHARE = 1 / 8
_WIDER = 2.2
_POPULATION_SHARE = 1 / 16
_NODES_PER_COMPONENT = 64  # for each dimension
_MOST_FITTED = 1024
_NEGLIGIBLE = 20.0  # A node is dropped if its weight has a logarithm this far below the total at every reference.

_CANDIDATES = 32  # nodes from which the probes are chosen
_MOST_PROBES = 20
_TYPICAL_LOSS = 4.0  # of log-likelihood at a node. One that has lost more needs to be less exact.
_HEADROOM = 10.0
_TERMS_IN_CACHE = 2**16


class Shared(NamedTuple):
    """Some ``(coordinates, Q)`` `points` of the shared unknowns, with their ``(variables, Q)`` `values`."""

    points: np.ndarray
    values: np.ndarray

    def take(self, columns: np.ndarray | slice) -> Shared:
        return Shared(self.points[:, columns], self.values[:, columns])


@dataclass(frozen=True, eq=False)
class StoredNodes:
    """The nodes of one experiment, of which so many were `drawn` around a `fitted` mixture.

    Attributes
    ----------
    points : (own, N) array
    features : (N, features) array
        For each node: its log-weight without the prior, its coefficients on the probes, and its monomials.
    probes : (own, P) array
        The nodes at which the likelihood is evaluated. The first fits best.
    probe_paths : array or None
        Their states, if no shared unknown changes these.
    probe_gaps : (P - 1, 1) array
        The log-likelihoods of the others less that of the first, at the anchor.
    headroom : float
        How far the log-likelihood of a node may lie above those of the probes.
    failing : float
        The share of the posterior at which the model fails.
    """

    drawn: int
    fitted: Mixture
    points: np.ndarray
    features: np.ndarray
    probes: np.ndarray
    probe_paths: np.ndarray | None
    probe_gaps: np.ndarray
    headroom: float
    failing: float


class Integrals(NamedTuple):
    """The ``(Q,)`` logarithms of one experiment's integrals, and ``(Q, draws, own)`` coordinates from each."""

    log_values: np.ndarray
    draws: np.ndarray


class Refinement(NamedTuple):
    """Some `nodes`, and how the ones before them differ. Without nodes, the likelihood could not be interpolated.

    Attributes
    ----------
    error : float
        The std of the difference of their log-integrals, over the references.
    disagreement : float
        The largest difference of a quantile of an own coordinate, in stds.
    """

    nodes: StoredNodes | None
    error: float = math.inf
    disagreement: float = math.inf


class Subject:
    """One experiment, whose nodes are its own coordinates at an `anchor` of the shared unknowns.

    Attributes
    ----------
    runs : int
        How often it has run the model.
    """

    def __init__(
        self, part: Part, centring: Centring, tracks: list[Track], unknowns: Unknowns, anchor: np.ndarray
    ) -> None:
        self.part = part
        self.runs = 0
        self._centring = centring
        self._tracks = tracks
        self._anchor = Shared(anchor[:, None], unknowns.values(anchor[:, None]))
        entering = {part.entries[row].enters for row, at in part.shared_places.items() if at not in centring.absorbed}
        self._keeps_paths = "model" not in entering and isinstance(part.likelihood, RunLikelihood)
        self._drift = np.zeros((part.size, len(anchor)))
        if part.size and not self._keeps_paths:
            self._drift = self._mean_drift(unknowns)
        self._centre = tracks[0].centre[:, None]
        self._pairs = np.triu_indices(part.size)

    def _mean_drift(self, unknowns: Unknowns) -> np.ndarray:
        """Return how the maxima move with the shared coordinates that enter the model. The nodes move with them."""
        size = self.part.size

        def fit(points: np.ndarray) -> Fit:
            self.runs += points.shape[1]
            return self.part.fit(points[:size], self._held(unknowns.values(points[size:])))

        points = np.transpose([np.append(track.centre, self._anchor.points) for track in self._tracks])
        step = 1e-3 if self.part.likelihood.is_rough else 1e-5
        information = derivatives_of(fit, points, np.full(points.shape, step)).precisions
        own = information[:, :size, :size] * (1 + 1e-12 * np.eye(size)) + np.eye(size)
        return -np.linalg.solve(own, information[:, :size, size:]).mean(axis=0)

    def _held(self, values: np.ndarray) -> np.ndarray:
        return self._centring.held(values, self._anchor.values)

    def placement(self, shared: Shared) -> Placement:
        """Return the maps from a node to the own coordinates."""
        placement = self._centring.placement(shared.values, self._anchor.values)
        return placement._replace(shifts=placement.at(self._drift @ (shared.points - self._anchor.points)))

    def _paths(self, points: np.ndarray) -> np.ndarray | None:
        likelihood = self.part.likelihood
        if not (self._keeps_paths and isinstance(likelihood, RunLikelihood)):
            return None
        self.runs += points.shape[1]
        return likelihood.paths(self.part.values(points, np.repeat(self._anchor.values, points.shape[1], axis=1)))

    def _log_likelihoods(self, points: np.ndarray, paths: np.ndarray | None, shared: Shared) -> np.ndarray:
        """Return the ``(N, Q)`` exact log-likelihoods of N nodes, which have these `paths` if they keep them."""
        size, count = points.shape
        step = max(MOST_NUMBERS // (8 * count * self.part.likelihood.size), 1)
        blocks = [np.zeros((count, 0))]
        for first in range(0, shared.points.shape[1], step):
            some = shared.take(slice(first, first + step))
            columns = some.points.shape[1]
            moved = points[..., None] + (self._drift @ (some.points - self._anchor.points))[:, None]
            values = np.tile(self._held(some.values), count)
            repeated = None if paths is None else np.repeat(paths, columns, axis=2)
            fit = self.part.fit(moved.reshape(size, count * columns), values, repeated)
            blocks.append(fit.log_likelihood.reshape(count, columns))
            if paths is None:
                self.runs += count * columns
        return np.hstack(blocks)

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self._centre
        return np.vstack([offsets, offsets[self._pairs[0]] * offsets[self._pairs[1]]]).T

    def _log_prior(self, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-density of a node as ``(Q,)`` constants, and ``(monomials, Q)`` coefficients."""
        matrices = placement.matrices
        scores = placement.at(self._centre)
        constants = placement.log_determinants - 0.5 * (np.sum(scores**2, axis=0) + len(scores) * math.log(2 * math.pi))
        rows, columns = self._pairs
        precisions = np.sum(matrices[:, rows] * matrices[:, columns], axis=0)
        precisions[rows == columns] /= 2
        return constants, -np.vstack([np.sum(matrices * scores[:, None], axis=0), precisions])

    def _terms(self, nodes: StoredNodes, shared: Shared, placement: Placement) -> _Terms:
        probes = self._log_likelihoods(nodes.probes, nodes.probe_paths, shared)
        constants, of_monomials = self._log_prior(placement)
        coefficients = np.vstack([np.ones(len(constants)), probes[1:] - probes[0] - nodes.probe_gaps, of_monomials])
        return _Terms(constants + probes[0], coefficients.astype(np.float32), probes.max(axis=0) + nodes.headroom)

    @np.errstate(all="ignore")
    def integrals(self, nodes: StoredNodes, shared: Shared, uniforms: np.ndarray) -> Integrals:
        """Integrate at Q `shared` values, and draw a node by its weight for each of the ``(Q, draws)`` `uniforms`."""
        placement = self.placement(shared)
        terms = self._terms(nodes, shared, placement)
        log_values = np.empty(len(uniforms))
        chosen = np.zeros(uniforms.shape, dtype=int)
        step = max(_TERMS_IN_CACHE // len(nodes.features), 32)
        for first in range(0, len(uniforms), step):
            block = slice(first, first + step)
            weights, log_values[block] = terms.weights(nodes, block)
            if uniforms.size:
                below = np.cumsum(weights, axis=1, out=weights)
                levels = (uniforms[block] * below[:, -1:]).astype(np.float32)
                chosen[block] = np.transpose([np.argmax(below >= each[:, None], axis=1) for each in levels.T])
        # Far from the references the interpolation may overshoot, but no mean of likelihoods exceeds the best of them.
        log_values = np.minimum(np.nan_to_num(log_values, nan=-np.inf, neginf=-np.inf), terms.ceilings)
        draws = [placement.at(nodes.points[:, each]) for each in chosen.T]
        return Integrals(log_values, np.reshape(draws, (len(draws), self.part.size, len(uniforms))).transpose(2, 0, 1))

    @np.errstate(all="ignore")
    def refined(
        self, earlier: StoredNodes | None, references: Shared, limits: Limits, seed: tuple[int, ...]
    ) -> Refinement:
        """Draw new nodes for the posterior that the `references` stand for, and double them until two sets agree."""
        last_run = self.runs + limits.runs
        placement = self.placement(references)
        stream = _ShiftedStream(self.part.size + 1, seed)
        nodes = earlier or self._drawn(self._laplace(), FEWEST_NODES, references, stream, limits.error)
        if nodes is None:
            return Refinement(None)
        count = nodes.drawn
        old_weights, old_values = self._terms(nodes, references, placement).normalised(nodes)
        while True:
            runs_before = self.runs
            old = Weighted(nodes.points, old_weights.mean(axis=0))
            nodes = self._drawn(_refitted(nodes, old_weights, count), count, references, stream, limits.error)
            if nodes is None:
                return Refinement(None)
            weights, values = self._terms(nodes, references, placement).normalised(nodes)
            error = float(np.ma.masked_invalid(values - old_values).std())
            disagreement = (
                verify(Weighted(nodes.points, weights.mean(axis=0)), old).disagreement if old.points.size else 0
            )
            has_converged = error <= limits.error and disagreement <= TOLERANCE
            if has_converged or 2 * count > limits.nodes or self.runs + 2 * (self.runs - runs_before) > last_run:
                return Refinement(nodes, error, disagreement)
            old_weights = weights
            old_values = values
            count *= 2

    def _laplace(self) -> Mixture:
        centres = np.array([track.centre for track in self._tracks])
        covariances = np.linalg.inv([track.precision for track in self._tracks])
        return Mixture.of(np.ones(len(centres)), centres, covariances).widened(_FIRST_WIDENING)

    def _drawn(
        self, fitted: Mixture, count: int, references: Shared, stream: SobolStream, tolerance: float
    ) -> StoredNodes | None:
        """Draw and run `count` nodes. Return None if all fail, or if too many probes would be needed."""
        size = self.part.size
        widened = fitted.widened(1 + 0.4 / math.sqrt(size))  # Quasi-random nodes do best where the weights fade out.
        parts = [(1 - _WIDE_SHARE - _POPULATION_SHARE, widened), (_WIDE_SHARE, widened.widened(_WIDER))]
        points, proposal = Mixture.joined(*parts, (_POPULATION_SHARE, Mixture.standard(size))).draw(count, stream)
        log_proposed = proposal.log_density(points) + math.log(count)
        paths = self._paths(points)

        def exact(rows: np.ndarray, shared: Shared) -> np.ndarray:
            return self._log_likelihoods(points[:, rows], None if paths is None else paths[..., rows], shared)

        at_anchor = exact(np.arange(count), self._anchor)
        usable = np.flatnonzero(np.isfinite(at_anchor))
        if not len(usable):
            return None
        best = usable[at_anchor[usable].argmax()]
        candidates = np.append(best, usable[:: math.ceil(len(usable) / _CANDIDATES)])
        cross = _cross(exact(candidates, references), at_anchor[candidates], tolerance)
        if cross is None:
            return None

        # Each row of `gaps` is a node's log-likelihood less that of the best, at the anchor and the chosen references.
        probes = np.searchsorted(usable, candidates[cross.rows])
        gaps = np.hstack([at_anchor[usable], exact(usable, references.take(cross.columns))])
        gaps -= gaps[probes[0]]
        changes = gaps[:, 1:] - gaps[:, :1]
        on_probes = changes @ np.linalg.inv(changes[probes[1:]])
        monomials = self._monomials(points[:, usable])
        features = np.column_stack([gaps[:, 0] - log_proposed[usable], on_probes, monomials])

        hopes = monomials @ self._log_prior(self.placement(references))[1]
        hopes += (gaps.max(axis=1) - log_proposed[usable])[:, None]
        is_kept = np.fmax.reduce(hopes - np.fmax.reduce(hopes), axis=1) > -_NEGLIGIBLE
        is_kept &= np.isfinite(features).all(axis=1)
        if not is_kept.any():
            return None
        shares = np.exp(fitted.log_density(points) - log_proposed)
        return StoredNodes(
            drawn=count,
            fitted=fitted,
            points=points[:, usable[is_kept]],
            features=features[is_kept].astype(np.float32),
            probes=points[:, usable[probes]],
            probe_paths=None if paths is None else paths[..., usable[probes]],
            probe_gaps=gaps[probes[1:], :1],
            headroom=_HEADROOM + gaps[is_kept].max(),
            failing=float(shares @ np.isnan(at_anchor[:, 0]) / shares.sum()),
        )


class Limits(NamedTuple):
    """The `error` of a log-integral at which a refinement stops, and the most `nodes` and `runs` that it may take."""

    error: float
    nodes: float
    runs: float


class _Terms(NamedTuple):
    """The log-weights at Q shared values: ``(Q,)`` `constants`, and ``(features, Q)`` `coefficients`.

    No logarithm of an integral can exceed the `ceilings`.
    """

    constants: np.ndarray
    coefficients: np.ndarray
    ceilings: np.ndarray

    def weights(self, nodes: StoredNodes, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of relative weights for each of a `block` of the values, and the logarithm of each integral."""
        weights = self.coefficients[:, block].T @ nodes.features.T
        tops = weights.max(axis=1)
        weights -= tops[:, None]
        np.exp(weights, out=weights)
        return weights, self.constants[block] + tops + np.log(weights.sum(axis=1), dtype=float)

    def normalised(self, nodes: StoredNodes) -> tuple[np.ndarray, np.ndarray]:
        """Return all `weights`, in rows that add up to 1. The row of a value at which the model fails is zero."""
        weights, log_values = self.weights(nodes, slice(None))
        return np.nan_to_num(weights / weights.sum(axis=1, keepdims=True)).astype(float), log_values


class _Cross(NamedTuple):
    rows: list[int]
    columns: np.ndarray


def _cross(log_likelihoods: np.ndarray, at_anchor: np.ndarray, tolerance: float) -> _Cross | None:
    """Choose the rows and the columns from which a matrix can be interpolated, by elimination with full pivoting.

    The first row is taken from all others, and is always among the chosen. Return None if too many are needed.
    """
    columns = np.flatnonzero(np.isfinite(log_likelihoods[0]))
    gaps = log_likelihoods[:, columns] - log_likelihoods[0, columns]
    losses = np.maximum(-gaps.max(axis=1, keepdims=True, initial=-np.inf), 0.0)
    residuals = (gaps - (at_anchor - at_anchor[0])) / (1 + (losses / _TYPICAL_LOSS) ** 2)
    residuals[~np.isfinite(residuals).all(axis=1)] = 0.0
    rows = [0]
    chosen: list[int] = []
    while np.abs(residuals).max(initial=0.0) > tolerance:
        if len(rows) == _MOST_PROBES:
            return None
        row, column = np.unravel_index(np.abs(residuals).argmax(), residuals.shape)
        residuals -= np.outer(residuals[:, column], residuals[row] / residuals[row, column])
        rows.append(int(row))
        chosen.append(int(column))
    return _Cross(rows, columns[chosen])


def _refitted(nodes: StoredNodes, weights: np.ndarray, count: int) -> Mixture:
    """Fit the mixture for `count` nodes to the ``(references, N)`` `weights` of some earlier ones.

    The root mean square of the references' densities is the proposal that gives their integrals the least variance.
    """
    fitted = nodes.fitted
    size = fitted.size
    if count >= 2 * _NODES_PER_COMPONENT * size * (len(fitted.weights) + 1):
        worst = min(weights[weights.any(axis=1)], key=effective_count)
        nearest = fitted.responsibilities(nodes.points[:, [worst.argmax()]]).argmax()
        added = replace(
            Mixture.standard(size), means=nodes.points[:, [worst.argmax()]].T, roots=fitted.roots[[nearest]]
        )
        fitted = Mixture.joined((1.0, fitted), (0.3, added.widened(0.6)))
    kept, shares = thin(np.sqrt(np.mean(weights**2, axis=0)), _MOST_FITTED)
    return fitted.fitted(nodes.points[:, kept], shares, steps=1 if len(fitted.weights) == 1 else 4)


@lru_cache(maxsize=32)
def _sobol_digits(size: int, count: int) -> np.ndarray:
    return (SobolStream(size).take(count) * 2**30).astype(np.int64)


class _ShiftedStream(SobolStream):
    """The first Sobol points again and again, each time with another digital shift from a fixed sequence.

    With the same points for all experiments, their errors would add up instead of cancelling.
    """

    def __init__(self, size: int, seed: tuple[int, ...]) -> None:
        self._size = size
        self._shifts = np.random.default_rng(seed)

    def take(self, count: int) -> np.ndarray:
        return ((_sobol_digits(self._size, count) ^ self._shifts.integers(2**30, size=(self._size, 1))) + 0.5) / 2**30
