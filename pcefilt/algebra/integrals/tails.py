"""Small probabilities in several coordinates, by adaptive importance sampling on fixed quasi-random points.

This is the cross-entropy method (Rubinstein and Kroese 2004) with a Gaussian mixture as the proposal. Each round fits
the mixture to the lowest values so far, the elite, until those reach the threshold. Widely spread points in every round
find the regions that this descent passes by.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.series.program import Program

PRECISE = 0.015
"""The search stops at this relative standard error of a probability."""

DOUBTFUL = 0.04
"""Past this relative standard error, a probability is no longer assured to 10%."""

NEGLIGIBLE = 1e-13
"""A region that lies beyond one of this probability counts as empty."""

_COMPONENTS = 64
"""The mixture has enough components for a curved boundary, or for a union of some dozens of regions."""

_OUTPOSTS = 16
"""Up to this many of them start at widely spread points below the threshold, which may be in a region of their own."""

_WIDE_SPREADS = (1.8, 2.6)
_WIDE_POINTS = 4096
"""So many points at each of these standard deviations reach a half-space with a probability of 1e-15."""

_FIRST_SIZE = 128
_LARGEST_SIZE = 1024
"""The points for each component double from the first size to the largest, once the threshold is reached."""

_ELITE = 1000
"""This many of the lowest values set the next level. It is about a sixteenth of the first round."""

_ROUNDS = 24
"""The probability falls about tenfold in a round, so these reach `NEGLIGIBLE` with some to spare."""

_FEWEST_FINAL_ROUNDS = 3
_MOST_FINAL_ROUNDS = 8
"""The mixture needs a few rounds at the threshold to find all regions. After some more it no longer improves."""

_FEW_COORDINATES = 16
"""In more coordinates, the elite is too small to give a covariance matrix, or a centre for each component."""

_EM_STEPS = 4
_EM_POINTS = 8192
"""A proposal need only be roughly right, so it is fitted by a few steps on a limited number of points."""

_POINTS_AT_ONCE = 2048
"""The distances of this many points to all centres fit in a processor's cache."""


class Tail(NamedTuple):
    """Weighted points in ascending order of their values. They resolve the probability up to about `level`."""

    scores: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    level: float = math.inf

    def below(self, threshold: float) -> tuple[float, float]:
        """Return the probability of a value up to `threshold`, and its relative standard error."""
        weights = self.weights[: np.searchsorted(self.values, threshold, side="right")]
        probability = float(weights.sum())
        if probability > 0:
            return probability, float(np.linalg.norm(weights / probability))
        # Without a hit, all that is known is the probability of the last level.
        is_empty = self.weights[self.values <= self.level].sum() <= NEGLIGIBLE
        return 0.0, 0.0 if is_empty else 1.0

    def quantile(self, probability: float) -> float:
        return float(self.values[np.searchsorted(np.cumsum(self.weights[:-1]), probability)])


class _Mixture(NamedTuple):
    """Equally likely normals, each with one of the `centres` and the covariance root ``spread * shape``."""

    centres: np.ndarray
    spreads: np.ndarray
    shape: np.ndarray

    @classmethod
    def standard(cls, centres: np.ndarray) -> _Mixture:
        """Put a standard normal at each centre."""
        return cls(centres, np.ones(len(centres)), np.eye(centres.shape[1]))

    def place(self, normals: np.ndarray) -> np.ndarray:
        """Carry ``(Q, coordinates)`` standard normal points to the components, an equal run of them to each."""
        size = len(normals) // len(self.centres)
        return np.repeat(self.centres, size, axis=0) + np.repeat(self.spreads, size)[:, None] * (normals @ self.shape.T)

    def density_ratios(self, points: np.ndarray) -> np.ndarray:
        """Sum the densities of the components at each point, and divide by the standard normal density."""
        whitener = np.linalg.inv(self.shape).T
        log_volumes = len(self.shape) * np.log(self.spreads) + np.linalg.slogdet(self.shape)[1]
        ratios = []
        for start in range(0, len(points), _POINTS_AT_ONCE):
            block = points[start : start + _POINTS_AT_ONCE]
            distances = _squared_distances(block @ whitener, self.centres @ whitener) / self.spreads**2
            logs = (np.vecdot(block, block)[:, None] - distances) / 2 - log_volumes
            ratios.append(np.exp(np.clip(logs, -200, 600)).sum(axis=1))  # Denormal numbers are slow.
        return np.concatenate(ratios)


def explore(program: Program, sign: float, threshold: Callable[[Tail], float], precision: float = PRECISE) -> Tail:
    """Find points that resolve where ``sign * value`` is below a threshold, which may depend on the points so far."""
    coordinates = len(program.families)
    mixture = _Mixture.standard(np.zeros((_COMPONENTS, coordinates)))
    size = _FIRST_SIZE
    final_rounds = 0
    for number in range(_ROUNDS):
        scores, weights = _draw(mixture, size, number)
        first_wide = 2 * _COMPONENTS * size
        values = sign * program.at_scores(scores.T)[0]
        values[np.isnan(values)] = np.inf
        order = np.argsort(values, kind="stable")
        tail = Tail(scores[order], values[order], weights[order])

        goal = threshold(tail)
        level = max(goal, np.partition(values[:first_wide], _ELITE)[_ELITE])
        tail = tail._replace(level=level)
        elite = values <= level
        if level == goal:
            final_rounds += 1
            if final_rounds >= _FEWEST_FINAL_ROUNDS:
                _, error = tail.below(goal)
                if error < precision or final_rounds >= _MOST_FINAL_ROUNDS:
                    break
                if size * coordinates < 2**15:  # This bounds the memory of the points.
                    size = min(2 * size, _LARGEST_SIZE)
        elif np.count_nonzero(values == level) > _ELITE / 10:  # The values have a plateau, as clipped ones do.
            elite = values < level
            if not elite.any():
                return tail._replace(level=-math.inf)
        elif tail.values[0] > goal and weights[elite].sum() < NEGLIGIBLE:
            break
        if not weights[elite].any():
            break

        hits = first_wide + np.flatnonzero(values[first_wide:] <= goal)
        outposts = hits[np.argsort(-weights[hits], kind="stable")[:_OUTPOSTS]]
        mixture = _fit(scores[elite], weights[elite], scores[outposts])
    return tail


def _draw(mixture: _Mixture, size: int, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw ``(Q, coordinates)`` points, with importance weights that sum to about 1.

    First come `size` points from each component. As many follow from a standard normal at each centre, which bounds the
    weights, and the widely spread points come last.
    """
    coordinates = len(mixture.shape)
    wide = _Mixture(np.zeros((len(_WIDE_SPREADS), coordinates)), np.array(_WIDE_SPREADS), np.eye(coordinates))
    parts = [(mixture, size), (_Mixture.standard(mixture.centres), size), (wide, _WIDE_POINTS)]
    ends = np.cumsum([len(part.centres) * count for part, count in parts])
    normals = np.split(sobol_normals(coordinates, int(ends[-1]), batch).T, ends[:-1])
    scores = np.vstack([part.place(block) for (part, _), block in zip(parts, normals, strict=True)])
    return scores, 1 / np.sum([count * part.density_ratios(scores) for part, count in parts], axis=0)


def _squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.maximum(np.vecdot(points, points)[:, None] - 2 * points @ centres.T + np.vecdot(centres, centres), 0.0)


def resampled(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of `count` equally likely points, by systematic resampling."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def _fit(points: np.ndarray, weights: np.ndarray, outposts: np.ndarray) -> _Mixture:
    """Fit a mixture to weighted points.

    Steps of expectation-maximisation with standard normals place the centres. The scatter about those gives the shape
    and the spreads.
    """
    coordinates = points.shape[1]
    centres = np.vstack([points[resampled(weights, _COMPONENTS - len(outposts))], outposts])
    stride = len(points) // _EM_POINTS + 1
    points = points[::stride]
    weights = np.maximum(weights[::stride] / weights.max(), 1e-100)
    if coordinates > _FEW_COORDINATES:  # A centre with few points is mostly noise, so seven in eight start at the mean.
        centres[np.arange(_COMPONENTS) % 8 > 0] = weights @ points / weights.sum()
    for _ in range(_EM_STEPS):
        distances = _squared_distances(points, centres)
        shares = np.exp(np.maximum((distances.min(axis=1, keepdims=True) - distances) / 2, -200))
        shares *= (weights / shares.sum(axis=1))[:, None]
        shares /= shares.sum(axis=0)
        centres = shares.T @ points

    shape = np.eye(coordinates)
    inflation = 1.0
    if coordinates <= _FEW_COORDINATES:
        scatter = ((points.T * shares.sum(axis=1)) @ points - centres.T @ centres) / _COMPONENTS
        variances, axes = np.linalg.eigh(scatter)
        shape = axes * np.sqrt(np.maximum(variances, 1e-12))
        inflation = 1 + 0.5 / math.sqrt(coordinates)  # A proposal that is too wide does less harm than a narrow one.
    whitener = np.linalg.inv(shape).T
    spreads = np.sqrt(np.sum(shares * _squared_distances(points @ whitener, centres @ whitener), axis=0) / coordinates)
    return _Mixture(centres, inflation * np.clip(spreads, 0.5, 2.0), shape)
