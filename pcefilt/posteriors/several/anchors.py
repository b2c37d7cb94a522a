"""Anchors: the points of the shared unknowns at which the own maxima of every experiment are known.

An inner integral at any other point starts from the nearest anchor, whose own maxima it extrapolates. A posterior has
one anchor for each of its maxima that is far from the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import centres_of, distinct_modes, laplace_mixture, maximise
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.trust_region import Maximum
from pcefilt.posteriors.density import Fit, PosteriorDensity
from pcefilt.posteriors.inference import sharpened
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_unknowns import Experiment

MOST_ANCHORS = 16
"""At most so many maxima of the shared unknowns are followed."""

MOST_OWN_MAXIMA = 8
"""At most so many maxima of one experiment's own unknowns are followed."""

_APART = 3.0  # A maximum gets an anchor of its own if it is so many stds from the others.
_SEARCH_RUNS = 20_000  # The search of one experiment's own unknowns takes at most so many runs.


class OwnMaximum(NamedTuple):
    """A maximum of one experiment's own coordinates, while the shared ones are held at an anchor.

    The ``(own, shared)`` `sensitivity` is the derivative of its `centre` by the shared coordinates.
    """

    centre: np.ndarray
    precision: np.ndarray
    sensitivity: np.ndarray


class Anchor(NamedTuple):
    """A point of the shared coordinates, with the `precision` of their marginal density there.

    Attributes
    ----------
    own_maxima : list of list of OwnMaximum
        The maxima of each experiment, the heaviest first.
    modes, reached : list of int, or None
        How many separate modes the search of each experiment found, and how many maxima with the negligible ones. They
        are None if there was no search.
    """

    centre: np.ndarray
    precision: np.ndarray
    own_maxima: list[list[OwnMaximum]]
    modes: list[int] | None = None
    reached: list[int] | None = None

    @property
    def gaussian(self) -> Mixture:
        """Laplace's approximation of the marginal density at the anchor."""
        return laplace_mixture([Maximum(self.centre, 0.0, self.precision)])

    @property
    def root(self) -> np.ndarray:
        """The lower triangular root of the precision."""
        return np.linalg.cholesky(self.precision * (1 + 1e-10 * np.eye(len(self.centre))))

    def extrapolated(self, points: np.ndarray) -> np.ndarray:
        """Return all coordinates for ``(shared, Q)`` ones, if each experiment's heaviest maximum moves linearly."""
        offsets = points - self.centre[:, None]
        return np.vstack([*(own[0].centre[:, None] + own[0].sensitivity @ offsets for own in self.own_maxima), points])

    @property
    def joint_point(self) -> np.ndarray:
        """All coordinates at the anchor as a ``(d, 1)`` column, with each experiment at its heaviest maximum."""
        return self.extrapolated(self.centre[:, None])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return how many stds away each of the ``(shared, Q)`` points is."""
        return np.linalg.norm((points.T - self.centre) @ self.root, axis=1)


def anchors_among(joint: JointDensity, maxima: list[Maximum]) -> list[Anchor]:
    """Return an anchor at the first of the joint `maxima`, and at those whose shared coordinates are far from it."""
    points = centres_of(maxima)
    anchors = [anchor_at(joint, points[:, 0])]
    while len(anchors) < MOST_ANCHORS:
        distances = np.min([anchor.distances(points[joint.shared]) for anchor in anchors], axis=0)
        if distances.max() < _APART:
            break
        anchors.append(anchor_at(joint, points[:, distances.argmax()]))
    return anchors


def anchor_at(joint: JointDensity, point: np.ndarray, search_runs: int = 0, earlier: list[int] | None = None) -> Anchor:
    """Return the anchor at a joint `point`, whose own coordinates are taken as the experiments' maxima.

    Given `search_runs`, each experiment is searched for its maxima with so many runs. `earlier` says how many maxima
    an earlier search reached in each, and one that had only one is not searched again.
    """
    centre = point[joint.shared]
    _, prior_precisions = joint.unknowns.shared.prior.derivatives(centre[:, None])
    precision = prior_precisions[0]
    own_maxima = []
    searches = []
    for number, experiment in enumerate(joint.experiments):
        needs_search = earlier is None or earlier[number] > 1
        search = _search_own(joint, experiment, point, search_runs if needs_search else 0)
        searches.append(search)
        points = np.vstack([search.points, np.repeat(centre[:, None], search.points.shape[1], axis=1)])
        steps = np.full(points.shape, difference_step(joint) / 10)
        information = joint.experiment_derivatives(experiment, points, steps).precisions
        joint.count_experiment_runs(points.shape[1] * (len(points) + 1))

        size = experiment.size
        own_precisions = information[:, :size, :size] * (1 + 1e-12 * np.eye(size)) + np.eye(size)
        sensitivities = -np.linalg.solve(own_precisions, information[:, :size, size:])
        # This Schur complement is what the experiment says of the shared coordinates while its own are free.
        precision = precision + information[0, size:, size:] + information[0, size:, :size] @ sensitivities[0]
        own_maxima.append(list(map(OwnMaximum, search.points.T, own_precisions, sensitivities)))
    if not search_runs:
        return Anchor(centre, precision, own_maxima)
    return Anchor(centre, precision, own_maxima, [each.modes for each in searches], [each.reached for each in searches])


def difference_step(joint: JointDensity) -> float:
    """Return the widest step of a finite difference, in stds of the prior."""
    return 1e-2 if joint.is_rough else 1e-3


class _OwnSearch(NamedTuple):
    """The ``(own, S)`` `points` of one experiment's maxima, and how many `modes` and maxima the search `reached`."""

    points: np.ndarray
    modes: int = 1
    reached: int = 1


def _search_own(joint: JointDensity, experiment: Experiment, point: np.ndarray, search_runs: int) -> _OwnSearch:
    """Search an experiment's own coordinates from a joint `point`. Without runs, return those of the point."""
    guess = point[experiment.span, None]
    if not experiment.size or not search_runs or not experiment.likelihood.readings:
        return _OwnSearch(guess)
    density = _GivenShared(joint, experiment, joint.unknowns.shared.values(point[joint.shared, None]))
    budget = Budget(density, min(search_runs, _SEARCH_RUNS))
    search = maximise(density, guess, budget, usual_runs=0)
    if not search.maxima:
        return _OwnSearch(guess)
    maxima = sharpened(density, search.maxima, budget)
    modes = distinct_modes(density, maxima[: MOST_OWN_MAXIMA + 1], Budget(density))
    return _OwnSearch(centres_of(maxima[:MOST_OWN_MAXIMA]), int(modes.max()) + 1, len(search.reached))


class _GivenShared(PosteriorDensity):
    """The density of an experiment's own coordinates, with the `shared` variables held at one column of values."""

    def __init__(self, joint: JointDensity, experiment: Experiment, shared: np.ndarray) -> None:
        super().__init__(experiment.own, experiment.likelihood, joint.count_experiment_runs)
        self._experiment = experiment
        self._shared = shared

    def fit(self, points: np.ndarray) -> Fit:
        fit = self._experiment.fit(points, np.repeat(self._shared, points.shape[1], axis=1))
        self.count(fit.log_likelihood)
        return fit
