"""Integrates one experiment's own unknowns out on nodes that are run once, and serve every value of the shared ones.

A node holds what the model sees, so the parameters of a population only change its weight. The logarithm of that weight
is quadratic in the node, and a batch of shared values takes one matrix product. Shared unknowns that do enter the
likelihood change it at all nodes in a few ways only. So it is evaluated at a few probes, and interpolated from those
(cross approximation; Bebendorf 2000).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.verification import verify
from pcefilt.numerics.weights import log_sum, thin
from pcefilt.posteriors.density import MOST_NUMBERS, Fit, derivatives_of
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.centring import Centring, Placement
from pcefilt.posteriors.several.inner import Track
from pcefilt.posteriors.several.joint_target import Part
from pcefilt.posteriors.unknowns import Unknowns

FEWEST_NODES = 256

_FIRST_WIDENING = 1.3  # of Laplace's approximation
_WIDE_SHARE = 1 / 8
_WIDER = 2.6
_POPULATION_SHARE = 1 / 16
_NODES_PER_COMPONENT = 128  # for each dimension
_MOST_FITTED = 2048
_NEW_SHARE = 0.1
_HEAVY = 8  # nodes, around which the fringe lies
_NEW_COMPONENTS = 2
_AGREEMENT = 0.15  # of the quantiles of two sets, in stds
_NEGLIGIBLE = 20.0  # A node is dropped if its weight has a logarithm this far below the total at every reference.

_CANDIDATES = 32  # nodes from which the probes are chosen
_MOST_PROBES = 20
_TYPICAL_LOSS = 4.0  # of log-likelihood at a node. One that has lost more needs to be less exact.
_OVERSHOOT = 1.0  # of log-likelihood, beyond all that the references show, from which an interpolation is not trusted
_MOST_RISE = 10.0
_TERMS_IN_CACHE = 2**16
_BLOCK = 32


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
    gaps, probe_gaps : (N,) and (P - 1, 1) arrays
        The log-likelihoods of the nodes and of the other probes at the anchor, less that of the first probe.
    rises : (N,) array
        The most that each gap is trusted to gain, which is what it gains at some reference.
    miss : float
        How far exact runs at all drawn nodes move a log-integral, at two extreme references.
    failing : float
        The share of the posterior at which the model fails.
    """

    drawn: int
    fitted: Mixture
    points: np.ndarray
    features: np.ndarray
    probes: np.ndarray
    probe_paths: np.ndarray | None
    gaps: np.ndarray
    probe_gaps: np.ndarray
    rises: np.ndarray
    miss: float = 0.0
    failing: float = 0.0


class Integrals(NamedTuple):
    """The ``(Q,)`` logarithms of one experiment's integrals, and perhaps ``(own, Q)`` coordinates drawn from each."""

    log_values: np.ndarray
    draws: np.ndarray | None


class Refinement(NamedTuple):
    """Some `nodes`, and how the ones before them differ. Without nodes, the likelihood could not be interpolated.

    Attributes
    ----------
    error : float
        The std of the difference of their log-integrals over the references, with parts of its mean, which
        matters only to the evidence, and of the nodes' `miss`.
    disagreement : float
        The largest difference of a quantile of an own coordinate, in stds.
    cost : int
        The runs that these nodes took.
    is_short_of_runs : bool
        Whether only the limit on the runs has kept it from going on.
    """

    nodes: StoredNodes | None
    error: float = math.inf
    disagreement: float = math.inf
    cost: int = 0
    is_short_of_runs: bool = False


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
            return self.part.fit(points[:size], self._held(unknowns.values(points[size:])))

        points = np.transpose([np.append(track.centre, self._anchor.points) for track in self._tracks])
        precisions = self._precisions(fit, points)
        return -np.linalg.solve(precisions[:, :size, :size], precisions[:, :size, size:]).mean(axis=0)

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
        return _Terms(nodes, probes[0], constants, coefficients.T.astype(np.float32))

    @np.errstate(all="ignore")
    def integrals(self, nodes: StoredNodes, shared: Shared, uniforms: np.ndarray | None) -> Integrals:
        """Integrate at Q `shared` values. Given as many `uniforms`, draw a node by its weight for each."""
        placement = self.placement(shared)
        terms = self._terms(nodes, shared, placement)
        columns = np.arange(shared.points.shape[1])
        log_values, heaviest, chosen = terms.sums(columns, uniforms)
        wrong = self._overshooting(terms, shared, heaviest)
        log_values[wrong], _, chosen[wrong] = terms.sums(wrong, uniforms, is_capped=True)
        gains = terms.gains(heaviest)
        gains[wrong] = 0.0

        # A spread so small that one node takes all the weight could give any value, but no mean exceeds its best term.
        ceilings = terms.at_best + np.fmax(nodes.gaps[heaviest] + gains, np.max(nodes.gaps + nodes.rises)) + _OVERSHOOT
        log_values = np.minimum(np.nan_to_num(log_values, nan=-np.inf, neginf=-np.inf), ceilings)
        return Integrals(log_values, None if uniforms is None else placement.at(nodes.points[:, chosen]))

    def _overshooting(self, terms: _Terms, shared: Shared, heaviest: np.ndarray) -> np.ndarray:
        """Return the columns at which a run shows that the `heaviest` node fits far worse than was interpolated.

        Far from the anchor, one probe's great loss may pass for another node's gain.
        """
        nodes = terms.nodes
        gains = terms.gains(heaviest)
        far = np.flatnonzero(gains > nodes.rises[heaviest] + _OVERSHOOT)
        if not len(far):
            return far
        self.runs += len(far)
        moved = nodes.points[:, heaviest[far]] + self._drift @ (shared.points[:, far] - self._anchor.points)
        exact = self.part.fit(moved, self._held(shared.values[:, far])).log_likelihood
        return far[~(exact > terms.at_best[far] + nodes.gaps[heaviest[far]] + gains[far] - _OVERSHOOT)]

    def _weighed(self, nodes: StoredNodes, references: Shared) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of weights for each reference, which is zero if the model fails, and the log-integrals."""
        terms = self._terms(nodes, references, self.placement(references))
        weights, log_values, heaviest = terms.weights(np.arange(len(terms.constants)))
        wrong = self._overshooting(terms, references, heaviest)
        weights[wrong], log_values[wrong], _ = terms.weights(wrong, is_capped=True)
        return np.nan_to_num(weights / weights.sum(axis=1, keepdims=True)).astype(float), log_values

    @np.errstate(all="ignore")
    def refined(
        self, earlier: StoredNodes | None, references: Shared, limits: Limits, seed: tuple[int, ...]
    ) -> Refinement:
        """Draw new nodes for the posterior that the `references` stand for, and double them until two sets agree."""
        last_run = self.runs + limits.runs
        if not self.part.size:
            return Refinement(self._only_node(), 0.0, 0.0)
        stream = _ShiftedStream(self.part.size + 1, seed)
        laplace = self._laplace()
        nodes = earlier or self._drawn(laplace, laplace.widened(_WIDER), FEWEST_NODES, references, stream, limits.error)
        if nodes is None:
            return Refinement(None)
        count = nodes.drawn
        old_weights, old_values = self._weighed(nodes, references)
        while True:
            runs_before = self.runs
            old = Weighted(nodes.points, old_weights.mean(axis=0))
            nodes = self._drawn(*self._refitted(nodes, old_weights, count), count, references, stream, limits.error)
            if nodes is None:
                return Refinement(None)
            weights, values = self._weighed(nodes, references)
            differences = np.ma.masked_invalid(values - old_values)
            error = math.hypot(differences.std(), differences.mean() / 2, nodes.miss / 2)
            disagreement = verify(Weighted(nodes.points, weights.mean(axis=0)), old).disagreement
            found = Refinement(nodes, error, disagreement, self.runs - runs_before)
            if (error <= limits.error and disagreement <= _AGREEMENT) or 2 * count > limits.nodes:
                return found
            if self.runs + 2 * found.cost > last_run:
                return found._replace(is_short_of_runs=True)
            old_weights = weights
            old_values = values
            count *= 2

    def _only_node(self) -> StoredNodes:
        """Return the one node of an experiment that has no unknowns of its own."""
        point = np.zeros((0, 1))
        zero = np.zeros(1, np.float32)
        return StoredNodes(1, Mixture.standard(0), point, zero[None], point, self._paths(point), zero, point, zero)

    def _laplace(self) -> Mixture:
        centres = np.array([track.centre for track in self._tracks])
        covariances = np.linalg.inv([track.precision for track in self._tracks])
        return Mixture.of(np.ones(len(centres)), centres, covariances).widened(_FIRST_WIDENING)

    def _refitted(self, nodes: StoredNodes, weights: np.ndarray, count: int) -> tuple[Mixture, Mixture]:
        """Fit a mixture for `count` nodes to the ``(references, N)`` `weights` of earlier ones, and one for its fringe.

        The root mean square of the references' densities is the proposal that gives their integrals the least variance.
        Heavy nodes show where the last one was too thin, as along a curved ridge, so those get components of their own.
        """
        shares = np.sqrt(np.mean(weights**2, axis=0))
        kept, kept_shares = thin(shares, _MOST_FITTED)
        fitted = nodes.fitted
        spare = count // (_NODES_PER_COMPONENT * self.part.size) - len(fitted.weights)  # components
        if spare <= 0 and len(fitted.weights) == 1:
            fitted = fitted.fitted(nodes.points[:, kept], kept_shares, steps=1)
            return fitted, fitted.widened(_WIDER)
        local = self._local(nodes.points[:, np.argsort(-shares, kind="stable")[:_HEAVY]])
        if spare > 0:
            first = slice(min(spare, _NEW_COMPONENTS))
            added = Mixture(local.weights[first], local.means[first], local.roots[first], local.flat[first])
            fitted = Mixture.joined((1.0, fitted), (_NEW_SHARE * _HEAVY, added))
        fitted = fitted.fitted(nodes.points[:, kept], kept_shares, steps=4)
        return fitted, Mixture.joined((1.0, fitted.widened(_WIDER)), (1.0, local.widened(_FIRST_WIDENING)))

    def _local(self, points: np.ndarray) -> Mixture:
        """Return a Gaussian at each of some nodes, with the precision that the density has there."""

        def fit(own: np.ndarray) -> Fit:
            return self.part.fit(own, np.repeat(self._anchor.values, own.shape[1], axis=1))

        return Mixture.of(np.ones(points.shape[1]), points.T, np.linalg.inv(self._precisions(fit, points)))

    def _precisions(self, fit: Callable[[np.ndarray], Fit], points: np.ndarray) -> np.ndarray:
        """Return Fisher's information at some points, with that of a standard normal prior."""
        self.runs += points.shape[1] * (len(points) + 1)
        step = 1e-3 if self.part.likelihood.is_rough else 1e-5
        identity = np.eye(len(points))
        return derivatives_of(fit, points, np.full(points.shape, step)).precisions * (1 + 1e-12 * identity) + identity

    def _drawn(
        self, fitted: Mixture, fringe: Mixture, count: int, references: Shared, stream: SobolStream, tolerance: float
    ) -> StoredNodes | None:
        """Draw `count` nodes: most from a `fitted` mixture, some from its `fringe`, and a few from the prior."""
        size = self.part.size
        widened = fitted.widened(1 + 0.4 / math.sqrt(size))  # Quasi-random nodes do best where the weights fade out.
        parts = [(1 - _WIDE_SHARE - _POPULATION_SHARE, widened), (_WIDE_SHARE, fringe)]
        points, proposal = Mixture.joined(*parts, (_POPULATION_SHARE, Mixture.standard(size))).draw(count, stream)
        return self._stored(points, proposal.log_density(points) + math.log(count), fitted, references, tolerance)

    def _stored(
        self, points: np.ndarray, log_proposed: np.ndarray, fitted: Mixture, references: Shared, tolerance: float
    ) -> StoredNodes | None:
        """Run some nodes, and choose their probes. Return None if all fail, or if too many probes would be needed."""
        count = points.shape[1]
        paths = self._paths(points)

        def exact(rows: np.ndarray, shared: Shared) -> np.ndarray:
            return self._log_likelihoods(points[:, rows], None if paths is None else paths[..., rows], shared)

        at_anchor = exact(np.arange(count), self._anchor)
        usable = np.flatnonzero(np.isfinite(at_anchor))
        if not len(usable):
            return None
        best = usable[at_anchor[usable].argmax()]
        candidates = np.append(best, usable[:: math.ceil(len(usable) / _CANDIDATES)])
        at_references = exact(candidates, references)
        cross = _cross(at_references, at_anchor[candidates], tolerance)
        if cross is None:
            return None

        # Each row of `gaps` is a node's log-likelihood less that of the best, at the anchor and the chosen references.
        probes = np.searchsorted(usable, candidates[cross.rows])
        gaps = np.hstack([at_anchor[usable], exact(usable, references.take(cross.columns))])
        gaps -= gaps[probes[0]]
        changes = gaps[:, 1:] - gaps[:, :1]
        on_probes = changes @ np.linalg.inv(changes[probes[1:]])
        at_probes = at_references[cross.rows[1:]] - at_references[0] - gaps[probes[1:], :1]
        gains = on_probes @ at_probes
        rises = np.minimum(np.fmax.reduce(gains, axis=1, initial=0.0), _MOST_RISE)
        monomials = self._monomials(points[:, usable])
        features = np.column_stack([gaps[:, 0] - log_proposed[usable], on_probes, monomials])

        log_priors = monomials @ self._log_prior(self.placement(references))[1] - log_proposed[usable, None]
        log_weights = gaps[:, :1] + gains + log_priors
        is_kept = np.fmax.reduce(log_weights - np.fmax.reduce(log_weights), axis=1) > -_NEGLIGIBLE
        is_kept &= np.isfinite(features).all(axis=1)
        if not is_kept.any():
            return None

        # All sets are interpolated and pruned alike, so only exact runs can show a fault of that.
        ends = np.argsort(at_references[0])[[0, int(np.sum(~np.isnan(at_references[0]))) - 1]]
        of_runs = exact(usable, references.take(ends)) - at_references[0, ends] + log_priors[:, ends]
        misses = log_sum(np.where(np.isnan(of_runs), -np.inf, of_runs)) - log_sum(log_weights[np.ix_(is_kept, ends)])
        shares = np.exp(fitted.log_density(points) - log_proposed)
        return StoredNodes(
            drawn=count,
            fitted=fitted,
            points=points[:, usable[is_kept]],
            features=features[is_kept].astype(np.float32),
            probes=points[:, usable[probes]],
            probe_paths=None if paths is None else paths[..., usable[probes]],
            gaps=gaps[is_kept, 0],
            probe_gaps=gaps[probes[1:], :1],
            rises=rises[is_kept].astype(np.float32),
            miss=float(np.fmax.reduce(np.abs(misses), initial=0.0)),
            failing=float(shares @ np.isnan(at_anchor[:, 0]) / shares.sum()),
        )


class Limits(NamedTuple):
    """The `error` of a log-integral at which a refinement stops, and the most `nodes` and `runs` that it may take."""

    error: float
    nodes: float
    runs: float


class _Terms(NamedTuple):
    """The log-weights of some `nodes` at Q shared values.

    They are the ``(Q,)`` log-likelihoods `at_best` probe and `constants`, plus the ``(Q, features)`` `coefficients`
    times the features. Single precision is enough for the last, and twice as fast.
    """

    nodes: StoredNodes
    at_best: np.ndarray
    constants: np.ndarray
    coefficients: np.ndarray

    @property
    def _of_probes(self) -> slice:
        return slice(1, self.nodes.probes.shape[1])

    def gains(self, places: np.ndarray) -> np.ndarray:
        """Return what one node for each value has gained on the best probe since the anchor."""
        return np.vecdot(self.coefficients[:, self._of_probes], self.nodes.features[places, self._of_probes])

    def weights(self, columns: np.ndarray, is_capped: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for some of the values a row of relative weights, the log-integral, and the heaviest node."""
        features = self.nodes.features
        coefficients = self.coefficients[columns]
        if is_capped:
            gains = coefficients[:, self._of_probes] @ features[:, self._of_probes].T
            coefficients[:, self._of_probes] = 0.0
        weights = coefficients @ features.T
        if is_capped:
            weights += np.minimum(gains, self.nodes.rises)
        heaviest = weights.argmax(axis=1)
        tops = weights[np.arange(len(weights)), heaviest]
        weights -= tops[:, None]
        np.exp(weights, out=weights)
        log_values = self.at_best[columns] + self.constants[columns] + tops + np.log(weights.sum(axis=1), dtype=float)
        return weights, log_values, heaviest

    def sums(
        self, columns: np.ndarray, uniforms: np.ndarray | None, is_capped: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-integrals at some of the values, the heaviest nodes, and those that the `uniforms` choose.

        If it `is_capped`, no node gains more than is trusted.
        """
        log_values = np.empty(len(columns))
        heaviest = np.zeros(len(columns), dtype=int)
        chosen = np.zeros(len(columns), dtype=int)
        step = max(_TERMS_IN_CACHE // len(self.nodes.features), 32)
        for first in range(0, len(columns), step):
            block = slice(first, first + step)
            weights, log_values[block], heaviest[block] = self.weights(columns[block], is_capped)
            if uniforms is not None:
                chosen[block] = _chosen(weights, uniforms[columns[block]])
        return log_values, heaviest, chosen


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


def _chosen(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Choose a column by its weight in each row. A block of columns is chosen first, which is much faster."""
    last = weights.shape[1] - 1
    rows = np.arange(len(weights))
    ends = np.cumsum(np.add.reduceat(weights, np.arange(0, last + 1, _BLOCK), axis=1), axis=1, dtype=float)
    levels = uniforms * ends[:, -1]
    blocks = np.count_nonzero(ends[:, :-1] < levels[:, None], axis=1)
    levels -= np.where(blocks > 0, ends[rows, blocks - 1], 0.0)
    columns = np.minimum(_BLOCK * blocks[:, None] + np.arange(_BLOCK), last)
    below = np.cumsum(weights[rows[:, None], columns], axis=1)
    return columns[rows, np.count_nonzero(below[:, :-1] < levels[:, None], axis=1)]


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
