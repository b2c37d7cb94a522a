"""One experiment's prior times its likelihood at stored nodes, and its integral at any shared values."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture, standard_log_density
from pcefilt.posteriors.density import MOST_NUMBERS, Fit, derivatives_of
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.anchors import OwnMaximum
from pcefilt.posteriors.several.centring import AffineMaps, Centring
from pcefilt.posteriors.several.joint_unknowns import Experiment
from pcefilt.posteriors.several.stored.nodes import LogWeights, StoredNodes
from pcefilt.posteriors.unknowns import Unknowns

_OVERSHOOT = 1.0  # An interpolated log-ratio is tested by a run if it is this far beyond all that training has shown.


class SharedPoints(NamedTuple):
    """Some ``(coordinates, Q)`` `points` of the shared unknowns, with their ``(variables, Q)`` `values`."""

    points: np.ndarray
    values: np.ndarray

    def take(self, columns: np.ndarray | slice) -> SharedPoints:
        return SharedPoints(self.points[:, columns], self.values[:, columns])


class Integrals(NamedTuple):
    """The ``(Q,)`` logarithms of one experiment's integrals, and perhaps ``(own, Q)`` coordinates drawn from each."""

    log_values: np.ndarray
    draws: np.ndarray | None


class Integrand:
    """The density of one experiment's own coordinates, near an `anchor` of the shared `unknowns`.

    A node is a point of the own coordinates at that anchor. At other shared values it moves in two ways. It follows
    the `own_maxima` linearly, as far as the shared unknowns enter the model. And the `centring` moves it so that the
    model does not see the parameters of a population change.

    Attributes
    ----------
    runs : int
        How often it has run the model.
    """

    def __init__(
        self,
        experiment: Experiment,
        centring: Centring,
        own_maxima: list[OwnMaximum],
        unknowns: Unknowns,
        anchor: np.ndarray,
    ) -> None:
        self.experiment = experiment
        self.own_maxima = own_maxima
        self.anchor = SharedPoints(anchor[:, None], unknowns.values(anchor[:, None]))
        self.runs = 0
        self._centring = centring
        rows = [row for row, place in experiment.shared_places.items() if place not in centring.absorbed]
        enters_model = any(experiment.entries[row].enters == "model" for row in rows)
        self._keeps_paths = not enters_model and isinstance(experiment.likelihood, RunLikelihood)
        self._sensitivity = np.zeros((experiment.size, len(anchor)))
        if experiment.size and not self._keeps_paths:
            self._sensitivity = self._mean_sensitivity(unknowns)
        self._centre = own_maxima[0].centre[:, None]
        self._pairs = np.triu_indices(experiment.size)

    def _mean_sensitivity(self, unknowns: Unknowns) -> np.ndarray:
        """Return the mean derivative of the own maxima by the shared coordinates, apart from the absorbed ones."""
        size = self.experiment.size

        def fit(points: np.ndarray) -> Fit:
            return self.experiment.fit(points[:size], self._held(unknowns.values(points[size:])))

        points = np.transpose([np.append(maximum.centre, self.anchor.points) for maximum in self.own_maxima])
        precisions = self._precisions(fit, points)
        return -np.linalg.solve(precisions[:, :size, :size], precisions[:, :size, size:]).mean(axis=0)

    def local_gaussians(self, points: np.ndarray) -> Mixture:
        """Return a Gaussian at each of some nodes, with the precision that the density has there at the anchor."""

        def fit(own: np.ndarray) -> Fit:
            return self.experiment.fit(own, np.repeat(self.anchor.values, own.shape[1], axis=1))

        return Mixture.of(np.ones(points.shape[1]), points.T, np.linalg.inv(self._precisions(fit, points)))

    def _precisions(self, fit: Callable[[np.ndarray], Fit], points: np.ndarray) -> np.ndarray:
        """Return the Fisher information at some points, plus the precision of a standard normal prior."""
        self.runs += points.shape[1] * (len(points) + 1)
        step = 1e-3 if self.experiment.likelihood.is_rough else 1e-5
        identity = np.eye(len(points))
        return derivatives_of(fit, points, np.full(points.shape, step)).precisions * (1 + 1e-12 * identity) + identity

    def _held(self, values: np.ndarray) -> np.ndarray:
        """Return shared values in which the absorbed ones are as they are at the anchor."""
        return self._centring.held(values, self.anchor.values)

    def _shifts(self, shared: SharedPoints) -> np.ndarray:
        """Return the ``(own, Q)`` shifts by which all nodes follow the own maxima to these shared points."""
        return self._sensitivity @ (shared.points - self.anchor.points)

    def maps(self, shared: SharedPoints) -> AffineMaps:
        """Return for each shared point the map from a node to the own coordinates there."""
        maps = self._centring.maps(shared.values, self.anchor.values)
        return maps._replace(shifts=maps.at(self._shifts(shared)))

    def paths(self, points: np.ndarray) -> np.ndarray | None:
        """Return the states at some nodes, or None if they depend on the shared unknowns and so cannot be kept."""
        likelihood = self.experiment.likelihood
        if not (self._keeps_paths and isinstance(likelihood, RunLikelihood)):
            return None
        self.runs += points.shape[1]
        return likelihood.paths(self.experiment.values(points, np.repeat(self.anchor.values, points.shape[1], axis=1)))

    def log_likelihoods(self, points: np.ndarray, paths: np.ndarray | None, shared: SharedPoints) -> np.ndarray:
        """Return the ``(N, Q)`` exact log-likelihoods of N nodes. Given their `paths`, the model is not run."""
        size, count = points.shape
        step = max(MOST_NUMBERS // (8 * count * self.experiment.likelihood.size), 1)
        blocks = [np.zeros((count, 0))]
        for first in range(0, shared.points.shape[1], step):
            some = shared.take(slice(first, first + step))
            columns = some.points.shape[1]
            moved = points[..., None] + self._shifts(some)[:, None]
            values = np.tile(self._held(some.values), count)
            repeated = None if paths is None else np.repeat(paths, columns, axis=2)
            fit = self.experiment.fit(moved.reshape(size, count * columns), values, repeated)
            blocks.append(fit.log_likelihood.reshape(count, columns))
            if paths is None:
                self.runs += count * columns
        return np.hstack(blocks)

    def monomials(self, points: np.ndarray) -> np.ndarray:
        """Return a row for each node, with its offsets from the heaviest maximum and their products in pairs."""
        offsets = points - self._centre
        rows, columns = self._pairs
        return np.vstack([offsets, offsets[rows] * offsets[columns]]).T

    def log_prior(self, maps: AffineMaps) -> tuple[np.ndarray, np.ndarray]:
        """Return a node's log-prior under Q `maps`, as ``(Q,)`` constants and ``(monomials, Q)`` coefficients."""
        matrices = maps.matrices
        scores = maps.at(self._centre)
        constants = maps.log_determinants + standard_log_density(scores)
        linear = np.sum(matrices * scores[:, None], axis=0)
        rows, columns = self._pairs
        quadratic = np.sum(matrices[:, rows] * matrices[:, columns], axis=0)
        quadratic[rows == columns] /= 2
        return constants, -np.vstack([linear, quadratic])

    def _log_weights(self, nodes: StoredNodes, shared: SharedPoints, maps: AffineMaps) -> LogWeights:
        """Evaluate the pivots and the prior at the shared points, which gives the log-weights of all nodes."""
        at_pivots = self.log_likelihoods(nodes.pivots, nodes.pivot_paths, shared)
        pivot_changes = at_pivots[1:] - at_pivots[0] - nodes.pivot_log_ratios
        constants, of_monomials = self.log_prior(maps)
        coefficients = np.vstack([np.ones(len(constants)), pivot_changes, of_monomials])
        return LogWeights(nodes, at_pivots[0], constants, coefficients.T.astype(np.float32))

    @np.errstate(all="ignore")
    def integrals(self, nodes: StoredNodes, shared: SharedPoints, uniforms: np.ndarray | None) -> Integrals:
        """Integrate at Q `shared` points. Given as many `uniforms`, also draw a node by its weight at each."""
        maps = self.maps(shared)
        log_weights = self._log_weights(nodes, shared, maps)
        log_values, heaviest, chosen = log_weights.sums(np.arange(shared.points.shape[1]), uniforms)
        wrong = self._overshooting(log_weights, shared, heaviest)
        log_values[wrong], _, chosen[wrong] = log_weights.sums(wrong, uniforms, is_capped=True)
        changes = log_weights.changes(heaviest)
        changes[wrong] = 0.0

        # Under a spread so small that one node takes all the weight, the sum could have any value. But the integral
        # is a mean of the likelihood, and so cannot exceed that of the best node.
        best_ratios = np.fmax(nodes.log_ratios[heaviest] + changes, np.max(nodes.log_ratios + nodes.largest_changes))
        ceilings = log_weights.at_first_pivot + best_ratios + _OVERSHOOT
        log_values = np.minimum(np.nan_to_num(log_values, nan=-np.inf, neginf=-np.inf), ceilings)
        return Integrals(log_values, None if uniforms is None else maps.at(nodes.points[:, chosen]))

    def weights(self, nodes: StoredNodes, shared: SharedPoints) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(Q, N)`` weights and the log-integrals. A row adds up to 1, or is zero if the model fails."""
        log_weights = self._log_weights(nodes, shared, self.maps(shared))
        weights, log_values, heaviest = log_weights.weights(np.arange(shared.points.shape[1]))
        wrong = self._overshooting(log_weights, shared, heaviest)
        weights[wrong], log_values[wrong], _ = log_weights.weights(wrong, is_capped=True)
        return np.nan_to_num(weights / weights.sum(axis=1, keepdims=True)).astype(float), log_values

    def _overshooting(self, log_weights: LogWeights, shared: SharedPoints, heaviest: np.ndarray) -> np.ndarray:
        """Return the columns at which a run shows that the `heaviest` node fits far worse than was interpolated.

        Far from the anchor, a great loss at one pivot may be interpolated as a gain at another node.
        """
        nodes = log_weights.nodes
        changes = log_weights.changes(heaviest)
        suspect = np.flatnonzero(changes > nodes.largest_changes[heaviest] + _OVERSHOOT)
        if not len(suspect):
            return suspect
        self.runs += len(suspect)
        there = shared.take(suspect)
        moved = nodes.points[:, heaviest[suspect]] + self._shifts(there)
        exact = self.experiment.fit(moved, self._held(there.values)).log_likelihood
        interpolated = log_weights.at_first_pivot[suspect] + nodes.log_ratios[heaviest[suspect]] + changes[suspect]
        is_confirmed = exact > interpolated - _OVERSHOOT
        return suspect[~is_confirmed]
