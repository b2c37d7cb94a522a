"""Small probabilities in several coordinates, by adaptive importance sampling on fixed quasi-random points.

This is the cross-entropy method with a Gaussian mixture. Each round fits the mixture to the lowest values so far, until
it reaches the threshold. Widely spread points in every round find the regions that this descent passes by.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.series.program import Program

PRECISE, DOUBTFUL = 0.015, 0.04
"""Relative standard errors of a probability: at which to stop, and past which 10% is no longer assured."""

NEGLIGIBLE = 1e-13
"""A region that lies beyond one of this probability counts as empty."""

_CENTRES, _SCOUTS = 48, 16  # mixture components placed by weight, and at the best of the widely spread points
_WIDE_SPREADS, _WIDE_POINTS = (1.8, 2.6), 4096
_FEW_COORDINATES = 16
_ELITE = 1000
_ROUNDS = 24


class Tail(NamedTuple):
    """Weighted points in ascending order of their values. They resolve the probability up to about `level`."""

    scores: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    level: float = math.inf

    def below(self, threshold: float) -> tuple[float, float]:
        """The probability of a value up to `threshold`, and its relative standard error."""
        weights = self.weights[self.values <= threshold]
        if not (total := float(weights.sum())):
            # Without a hit, all that is known is the probability of the last level.
            return 0.0, float(self.weights[self.values <= self.level].sum() > NEGLIGIBLE)
        return total, float(np.linalg.norm(weights / total))

    def quantile(self, probability: float) -> float:
        return float(self.values[np.searchsorted(np.cumsum(self.weights[:-1]), probability)])


class _Mixture(NamedTuple):
    """Two normals at each centre: one with the root ``spread * shape``, and a standard one that bounds the weights."""

    centres: np.ndarray
    spreads: np.ndarray
    shape: np.ndarray


def explore(program: Program, sign: float, threshold: Callable[[Tail], float], precision: float = PRECISE) -> Tail:
    """Points that resolve where ``sign * value`` is below a threshold, which may depend on the points so far."""
    count = len(program.families)
    mixture = _Mixture(np.zeros((_CENTRES + _SCOUTS, count)), np.ones(_CENTRES + _SCOUTS), np.eye(count))
    each, arrivals = 128, 0
    for number in range(_ROUNDS):
        scores, weights = _draw(mixture, each, number)
        values = np.nan_to_num(sign * program.at_scores(scores.T)[0], nan=np.inf, posinf=np.inf, neginf=-np.inf)
        order, adapted = np.argsort(values, kind="stable"), 2 * len(mixture.centres) * each
        tail = Tail(scores[order], values[order], weights[order])
        goal = threshold(tail)
        level = max(goal, np.partition(values[:adapted], _ELITE)[_ELITE])
        tail, elite = tail._replace(level=level), values <= level
        if level == goal:
            arrivals += 1
            if arrivals > 2 and (tail.below(goal)[1] < precision or arrivals > 7):
                break
            if arrivals > 2 and each * count < 2**15:
                each = min(2 * each, 1024)
        elif np.count_nonzero(values == level) > _ELITE / 10:  # a plateau, as of a clipped variable
            if not (elite := values < level).any():
                return tail._replace(level=-math.inf)
        elif tail.values[0] > goal and weights[elite].sum() < NEGLIGIBLE:
            break
        if not weights[elite].any():
            break
        hits = adapted + np.flatnonzero(values[adapted:] <= goal)
        scouts = hits[np.argsort(-weights[hits], kind="stable")[:_SCOUTS]]
        mixture = _fit(scores[elite], weights[elite], scores[scouts])
    return tail


def _draw(mixture: _Mixture, each: int, number: int) -> tuple[np.ndarray, np.ndarray]:
    """``(Q, coordinates)`` points from the mixture and then the wide normals, with weights that sum to about 1."""
    (components, count), wide = mixture.centres.shape, np.array(_WIDE_SPREADS)
    parts = [
        (mixture, each),
        (_Mixture(mixture.centres, np.ones(components), np.eye(count)), each),
        (_Mixture(np.zeros((len(wide), count)), wide, np.eye(count)), _WIDE_POINTS),
    ]
    ends = np.cumsum([len(part.centres) * size for part, size in parts])
    scores = sobol_normals(count, int(ends[-1]), number).T
    for ((centres, spreads, shape), size), block in zip(parts, np.split(scores, ends[:-1]), strict=True):
        block[:] = np.repeat(centres, size, axis=0) + np.repeat(spreads, size)[:, None] * (block @ shape.T)
    odds = np.zeros(len(scores))
    for (centres, spreads, shape), size in parts:
        whitener, volumes = np.linalg.inv(shape).T, count * np.log(spreads) + np.linalg.slogdet(shape)[1]
        for start in range(0, len(scores), 2048):
            block = scores[start : start + 2048]
            distances = _squared_distances(block @ whitener, centres @ whitener) / spreads**2
            logs = (np.vecdot(block, block)[:, None] - distances) / 2 - volumes
            odds[start : start + 2048] += size * np.exp(np.clip(logs, -200, 600)).sum(axis=1)
    return scores, 1 / odds


def _squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.maximum(np.vecdot(points, points)[:, None] - 2 * points @ centres.T + np.vecdot(centres, centres), 0.0)


def resampled(weights: np.ndarray, count: int) -> np.ndarray:
    """The positions of `count` equally likely points, taken at even steps of the weight."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def _fit(points: np.ndarray, weights: np.ndarray, scouts: np.ndarray) -> _Mixture:
    """A few EM steps with standard normals place the centres. What is left over gives the shape and the spreads."""
    count, stride = points.shape[1], len(points) // 8192 + 1
    centres = np.vstack([points[resampled(weights, _CENTRES + _SCOUTS - len(scouts))], scouts])
    points, weights = points[::stride], np.maximum(weights[::stride] / weights.max(), 1e-100)
    if count > _FEW_COORDINATES:  # here a centre that owns few points is mostly noise, so most start from the mean
        centres[np.arange(len(centres)) % 8 > 0] = weights @ points / weights.sum()
    for _ in range(4):
        distances = _squared_distances(points, centres)
        owned = np.exp(np.maximum((distances.min(axis=1, keepdims=True) - distances) / 2, -200))
        owned *= (weights / owned.sum(axis=1))[:, None]
        owned /= owned.sum(axis=0)
        centres = owned.T @ points
    shape = np.eye(count)
    if count <= _FEW_COORDINATES:
        values, vectors = np.linalg.eigh(((points.T * owned.sum(axis=1)) @ points - centres.T @ centres) / len(centres))
        shape = vectors * np.sqrt(np.maximum(values, 1e-12))
    whitener = np.linalg.inv(shape).T
    spreads = np.sqrt(np.sum(owned * _squared_distances(points @ whitener, centres @ whitener), axis=0) / count)
    return _Mixture(
        centres, (1 + 0.5 / math.sqrt(count) * (count <= _FEW_COORDINATES)) * np.clip(spreads, 0.5, 2.0), shape
    )
