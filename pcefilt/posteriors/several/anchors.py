"""The maxima of each experiment's own unknowns at one value of the shared ones. The inner integrals start there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import centres_of, distinct_modes, laplace_mixture, maximise
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.trust_region import Maximum
from pcefilt.posteriors.density import Fit, PosteriorDensity
from pcefilt.posteriors.inference import sharpened
from pcefilt.posteriors.several.inner import Track, difference_step
from pcefilt.posteriors.several.joint_target import JointTarget, Part

MOST_ANCHORS = 16

MOST_TRACKS = 8
"""So many maxima of one experiment's own unknowns are followed."""

_APART = 3.0  # A maximum gets an anchor of its own if it is so many stds from the others.
_SEARCH_RUNS = 20_000  # for one experiment


class Anchor(NamedTuple):
    """A point of the shared coordinates, with the `precision` of their marginal density there.

    Attributes
    ----------
    tracks : list of list of Track
        The maxima of each experiment, the heaviest first.
    modes, reached : list of int, or None
        How many separate modes the search of each experiment found, and how many maxima with the negligible ones. They
        are None if there was no search.
    """

    centre: np.ndarray
    precision: np.ndarray
    tracks: list[list[Track]]
    modes: list[int] | None = None
    reached: list[int] | None = None

    @property
    def gaussian(self) -> Mixture:
        return laplace_mixture([Maximum(self.centre, 0.0, self.precision)])

    @property
    def root(self) -> np.ndarray:
        """The lower triangular root of the precision."""
        return np.linalg.cholesky(self.precision * (1 + 1e-10 * np.eye(len(self.centre))))

    def extrapolated(self, points: np.ndarray) -> np.ndarray:
        """Return all coordinates for ``(shared, Q)`` ones, if each experiment's heaviest maximum moves linearly."""
        offsets = points - self.centre[:, None]
        return np.vstack([*(own[0].centre[:, None] + own[0].drift @ offsets for own in self.tracks), points])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return how many stds away each of the ``(shared, Q)`` points is."""
        return np.linalg.norm((points.T - self.centre) @ self.root, axis=1)


def anchors_among(joint: JointTarget, maxima: list[Maximum]) -> list[Anchor]:
    """Return an anchor at the first of the joint `maxima`, and at those whose shared coordinates are far from it."""
    points = centres_of(maxima)
    anchors = [anchor_at(joint, points[:, 0])]
    while len(anchors) < MOST_ANCHORS:
        distances = np.min([anchor.distances(points[joint.shared]) for anchor in anchors], axis=0)
        if distances.max() < _APART:
            break
        anchors.append(anchor_at(joint, points[:, distances.argmax()]))
    return anchors


def anchor_at(joint: JointTarget, point: np.ndarray, search_runs: int = 0, earlier: list[int] | None = None) -> Anchor:
    """Return the anchor at a joint `point`. Given `search_runs`, each experiment is searched for other maxima.

    One in which an `earlier` search has reached only one maximum is not searched again.
    """
    centre = point[joint.shared]
    precision = joint.unknowns.shared.prior.derivatives(centre[:, None])[1][0]
    tracks = []
    found = []
    for number, part in enumerate(joint.parts):
        size = part.size
        found.append(_own_maxima(joint, part, point, search_runs if earlier is None or earlier[number] > 1 else 0))
        own = found[-1].points
        points = np.vstack([own, np.repeat(centre[:, None], own.shape[1], axis=1)])
        steps = np.full(points.shape, difference_step(joint) / 10)
        information = joint.part_derivatives(part, points, steps).precisions
        joint.count_part_runs(points.shape[1] * (len(points) + 1))
        own_precisions = information[:, :size, :size] * (1 + 1e-12 * np.eye(size)) + np.eye(size)
        drifts = -np.linalg.solve(own_precisions, information[:, :size, size:])
        # This Schur complement is what the experiment says of the shared coordinates while its own are free.
        precision = precision + information[0, size:, size:] + information[0, size:, :size] @ drifts[0]
        tracks.append(list(map(Track, own.T, own_precisions, drifts)))
    if not search_runs:
        return Anchor(centre, precision, tracks)
    return Anchor(centre, precision, tracks, [each.modes for each in found], [each.reached for each in found])


class _OwnMaxima(NamedTuple):
    """The ``(own, S)`` `points` of one experiment's maxima, which form so many `modes`, of all that were `reached`."""

    points: np.ndarray
    modes: int = 1
    reached: int = 1


def _own_maxima(joint: JointTarget, part: Part, point: np.ndarray, search_runs: int) -> _OwnMaxima:
    guess = point[part.span, None]
    if not part.size or not search_runs or not part.likelihood.readings:
        return _OwnMaxima(guess)
    density = _GivenShared(joint, part, joint.unknowns.shared.values(point[joint.shared, None]))
    budget = Budget(density, min(search_runs, _SEARCH_RUNS))
    search = maximise(density, guess, budget, usual_runs=0)
    if not search.maxima:
        return _OwnMaxima(guess)
    maxima = sharpened(density, search.maxima, budget)
    modes = distinct_modes(density, maxima[: MOST_TRACKS + 1], Budget(density))
    return _OwnMaxima(centres_of(maxima[:MOST_TRACKS]), int(modes.max()) + 1, len(search.reached))


class _GivenShared(PosteriorDensity):
    """The density of an experiment's own coordinates, with the `shared` variables held at one column of values."""

    def __init__(self, joint: JointTarget, part: Part, shared: np.ndarray) -> None:
        super().__init__(part.own, part.likelihood, joint.count_part_runs)
        self._part = part
        self._shared = shared

    def fit(self, points: np.ndarray) -> Fit:
        fit = self._part.fit(points, np.repeat(self._shared, points.shape[1], axis=1))
        self.count(fit.log_likelihood)
        return fit
