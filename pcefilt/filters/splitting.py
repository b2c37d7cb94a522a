"""One row of a Gaussian sum. Its components are split until the model is nearly linear over each likely piece."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.numerics.reduction import reduced
from pcefilt.numerics.weights import log_sum

_PIECES_PER_COMPONENT = 4  # that may be likely at once
_CHILDREN = 5
_NEGLIGIBLE_WEIGHT = 1e-6
_NEGLIGIBLE_COST = 1e-3
_MOST_ROUNDS = 12
_MOST_HALVINGS = 3
_ITERATIONS = 8
_LINEAR_AS_NOISE = 0.1
_BATCH = 0.25


class Resolution(NamedTuple):
    """How many `components` are kept, and the `ratio` of curvature to noise at which a piece is split."""

    components: int
    ratio: float = 0.03


class Curvature(NamedTuple):
    """The curved part of a map over each of some Gaussian `points`, as a `ratio`, and the germ `direction` with most."""

    ratio: np.ndarray
    direction: np.ndarray
    points: np.ndarray


class Pieces(NamedTuple):
    """The Gaussians that take a row. Each array has a row for each piece.

    Attributes
    ----------
    log_priors : array
        The logarithms of their weights before the row.
    starts : (K, n, 1 + n) array
        Their beliefs at the row before. If a piece `has_moved`, it was split from a forecast, and starts at the row.
    joints : (K, 2n, 1 + 2n) array
        A Gaussian of the variables at this row and at the one before, for the smoother.
    ratios, directions, parents, splits_forecast
        How much a piece needs splitting, and how: along which germs of which Gaussian, and at which of the two rows.
    shares : array
        The largest nonlinear share of a state's or a reading's variance.
    noise_ratios : array
        The curvature that the process noise of this interval meets by itself, which no split can remove.
    errors : array
        The linearisation error, in variances of the readings' noise.
    """

    log_priors: np.ndarray
    starts: np.ndarray
    has_moved: np.ndarray
    log_likelihoods: np.ndarray
    posteriors: np.ndarray
    innovations: np.ndarray
    innovation_stds: np.ndarray
    joints: np.ndarray
    ratios: np.ndarray
    directions: np.ndarray
    parents: np.ndarray
    splits_forecast: np.ndarray
    shares: np.ndarray
    noise_ratios: np.ndarray
    errors: np.ndarray

    def take(self, places: np.ndarray) -> Pieces:
        return Pieces(*[array[places] for array in self])

    @property
    def log_likelihood(self) -> float:
        return float(log_sum(self.log_priors + self.log_likelihoods))

    @property
    def weights(self) -> np.ndarray:
        """The posterior weights."""
        return np.exp(self.log_priors + self.log_likelihoods - self.log_likelihood)

    def posterior(self, resolution: Resolution) -> tuple[Components, float]:
        """Return the likely pieces, merged, and how much of their shape is not resolved, as a share."""
        weights = self.weights
        likely = Components(weights, self.posteriors).select(weights > _NEGLIGIBLE_WEIGHT)
        components, displaced = reduced(likely, resolution.components, _NEGLIGIBLE_COST / resolution.components)
        return components, max(weights @ self.shares, 2 * displaced)


def cross(
    filter: WindowFilter,
    components: Components,
    origin: Origin,
    row: Rows,
    resolution: Resolution,
    halvings: int = _MOST_HALVINGS,
) -> list[Pieces]:
    """Take one `row`, and return the pieces of each part of the interval. The last ones hold the posterior.

    Process noise that meets curvature within the interval is in no component yet, so the interval is then halved.
    """
    has_moved = np.zeros(len(components.weights), dtype=bool)
    pieces = _probe(filter, np.log(components.weights), components.gaussians, has_moved, origin, row)
    if halvings and components.weights @ pieces.noise_ratios > resolution.ratio:
        middle = filter.problem.on_the_way(origin.time, origin.inputs, row, 0.5)
        if origin.time < middle.times[0] < row.times[0]:
            first_half = cross(filter, components, origin, middle, resolution, halvings - 1)
            components, _ = first_half[-1].posterior(resolution)
            return first_half + cross(filter, components, origin.after(middle, 0), row, resolution, halvings - 1)

    for _ in range(_MOST_ROUNDS):
        if not math.isfinite(pieces.log_likelihood):
            raise filter.system.failure(row.times[0])
        chosen = _most_curved(pieces, resolution)
        if not len(chosen):
            break
        parents = pieces.take(chosen)
        children = _probe(filter, *_split(parents), origin, row)
        children.joints[children.has_moved] = parents.joints.repeat(_CHILDREN, axis=0)[children.has_moved]
        others = pieces.take(np.delete(np.arange(len(pieces.ratios)), chosen))
        pieces = Pieces(*map(np.concatenate, zip(others, children, strict=True)))
    _iterate(filter, pieces, origin, row, resolution)
    return [pieces]


def _most_curved(pieces: Pieces, resolution: Resolution) -> np.ndarray:
    """Return the pieces to split next. The weights are posterior ones, so the pieces close in on the readings."""
    weights = pieces.weights
    is_likely = weights > _NEGLIGIBLE_WEIGHT
    allowed = (_PIECES_PER_COMPONENT * resolution.components - is_likely.sum()) // (_CHILDREN - 1)
    is_curved = pieces.ratios * (weights / weights.max()) ** 0.25 > resolution.ratio
    priorities = np.sqrt(weights) * np.log1p(pieces.ratios) * (is_likely & is_curved)
    urgent = np.count_nonzero(priorities > _BATCH * priorities.max())
    return np.argsort(-priorities, kind="stable")[: max(min(urgent, allowed), 0)]


def _split(parents: Pieces) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the logarithms of the children's weights, their Gaussians, and whether they start at the row.

    N children with binomial weights, two of their own stds apart, each have 1/N of the variance in one direction. Their
    sum has the parent's mean and covariance, and follows its density to about 1%.
    """
    places = np.arange(_CHILDREN)
    log_weights = np.log([math.comb(_CHILDREN - 1, place) / 2 ** (_CHILDREN - 1) for place in range(_CHILDREN)])
    std = _CHILDREN**-0.5
    along = parents.parents[..., 1:] @ parents.directions[..., None]
    children = np.repeat(parents.parents[:, None], _CHILDREN, axis=1)
    children[..., 0] += along.mT * (std * (2 * places + 1 - _CHILDREN))[:, None]
    children[..., 1:] -= (1 - std) * (along * parents.directions[:, None])[:, None]
    log_priors = parents.log_priors[:, None] + log_weights
    return log_priors.ravel(), np.concatenate(children), parents.splits_forecast.repeat(_CHILDREN)


def _origins(origin: Origin, row: Rows, has_moved: np.ndarray) -> Origin:
    at_row = origin.after(row, 0)
    return origin._replace(
        time=np.where(has_moved, at_row.time, origin.time),
        at_prior=np.where(has_moved, at_row.at_prior, origin.at_prior),
    )


def _probe(
    filter: WindowFilter, log_priors: np.ndarray, starts: np.ndarray, has_moved: np.ndarray, origin: Origin, row: Rows
) -> Pieces:
    """Take the row from each of the `starts` without iterating, and measure the curvature on the way.

    Degree 2 is blind to an odd function about its centre. So each goes a second time at half the spread, and the
    change of the slopes gives the terms of degree 3.
    """
    count, n, _ = starts.shape
    states = len(filter.problem.model.states)
    origins = _origins(origin, row, np.tile(has_moved, 2))
    window, out = filter.filter_each(np.tile(starts, (2, 1, 1)), origins, row, np.repeat([1.0, 0.5], count), 0)
    before = slice(0, 2 * count, 2)
    after = slice(1, 2 * count, 2)
    narrow = slice(2 * count + 1, None, 2)
    has_worked = np.isfinite(out.report["log_likelihood"]).reshape(2, count).all(axis=0)

    forecasts = window.expansion[after]
    linear = forecasts[:, :states, 1 : 1 + len(filter.basis.families)]
    moves = has_worked & (origins.time[:count] < row.times[0])
    scales = np.where(moves[:, None], np.vecdot(linear, linear) + 1e-300, np.inf)
    transition = _curvature(
        filter, forecasts[:, :states], window.expansion[narrow, :states], scales, window.point[before], starts
    )
    in_noise = forecasts[:, :states, filter.pairs[filter.pairs[:, 1:].min(axis=1) >= n, 0]]

    readings = window.readings[after]
    of_readings = np.vecdot(readings[..., 1:], readings[..., 1:])
    variances = np.where(has_worked[:, None], np.nan_to_num(out.innovation_stds[:count] ** 2, nan=np.inf), np.inf)
    noise = np.maximum(variances - of_readings, 1e-12 * of_readings) + 1e-300
    scales_of_sensors = noise + _LINEAR_AS_NOISE * np.vecdot(readings[..., 1 : 1 + n], readings[..., 1 : 1 + n])
    # Where the forecast is curved, the narrow one has other germs. So the slopes are compared, and not the terms.
    narrow_readings = window.sensors[narrow, :, 1 : 1 + n] @ window.point[after, :, 1:] / 2
    sensors = _curvature(
        filter,
        readings,
        np.pad(narrow_readings, [(0, 0), (0, 0), (1, 0)]),
        scales_of_sensors,
        window.point[after],
        forecasts,
    )
    curved = np.vecdot(readings[..., 1 + n :], readings[..., 1 + n :])

    splits_forecast = has_moved | (transition.ratio < np.minimum(sensors.ratio, Resolution._field_defaults["ratio"]))
    shares = transition.ratio / (1 + transition.ratio)
    posteriors = out.beliefs[:count]
    joints = np.zeros((count, 2 * n, 1 + 2 * n))
    joints[:, :n, : 1 + n] = posteriors
    joints[:, n:] = starts[..., 1:] @ window.backward[after]
    joints[:, n:, 0] += starts[..., 0]
    return Pieces(
        log_priors,
        starts,
        has_moved,
        np.where(has_worked, out.report["log_likelihood"][:count], -np.inf),
        posteriors,
        out.innovations[:count],
        out.innovation_stds[:count],
        joints,
        ratios=np.maximum(transition.ratio, sensors.ratio),
        directions=np.where(splits_forecast[:, None], sensors.direction, transition.direction),
        parents=np.where(splits_forecast[:, None, None], sensors.points, transition.points),
        splits_forecast=splits_forecast,
        shares=np.maximum(shares, np.max(curved / (variances + 1e-300), axis=1)),
        noise_ratios=np.max(np.vecdot(in_noise, in_noise) / scales, axis=1),
        errors=np.max((shares[:, None] * of_readings + curved) / noise, axis=1),
    )


def _curvature(
    filter: WindowFilter,
    wide: np.ndarray,
    narrow: np.ndarray,
    scales: np.ndarray,
    points: np.ndarray,
    wanted: np.ndarray,
) -> Curvature:
    """Measure a map by its ``(K, outputs, terms)`` expansions over the `points` and over half of their spread.

    The variance of each output counts in its `scales`. A point that had to retreat from the expansion that was `wanted`
    is widened again, and counts as curved.
    """
    count, n, _ = points.shape
    terms, first, second = filter.pairs[filter.pairs[:, 1:].min(axis=1) < n].T
    weights = scales[..., None] ** -0.5
    squares = wide[..., terms] * weights
    cubes = (wide[..., 1 : 1 + n] - 2 * narrow[..., 1 : 1 + n]) * weights
    germs = len(filter.basis.families)
    hessians = np.zeros((count, germs, germs, wide.shape[1]))
    hessians[:, first, second] = hessians[:, second, first] = (
        squares.mT * np.where(first == second, 1.0, 0.5**0.5)[:, None]
    )
    factors = np.concatenate([hessians[:, :n].reshape(count, n, -1), cubes.mT], axis=-1)
    direction = np.linalg.eigh(factors @ factors.mT)[1][..., -1]
    ratio = np.max(np.vecdot(squares, squares) + np.vecdot(cubes, cubes), axis=1)

    widening = np.linalg.norm(wanted[..., 1:], axis=(1, 2)) / (np.linalg.norm(points[..., 1:], axis=(1, 2)) + 1e-300)
    has_retreated = (widening > 1.5) & np.isfinite(scales).any(axis=1)
    restored = np.concatenate([wanted[..., :1], points[..., 1:] * widening[:, None, None]], axis=-1)
    return Curvature(ratio + has_retreated, direction, np.where(has_retreated[:, None, None], restored, points))


def _iterate(filter: WindowFilter, pieces: Pieces, origin: Origin, row: Rows, resolution: Resolution) -> None:
    """Improve in place the posterior of each likely piece whose linearisation error matters beside the noise."""
    chosen = np.flatnonzero((pieces.errors > resolution.ratio) & (pieces.weights > _NEGLIGIBLE_WEIGHT))
    if not len(chosen):
        return
    origins = _origins(origin, row, pieces.has_moved[chosen])
    _, out = filter.filter_each(pieces.starts[chosen], origins, row, 1.0, _ITERATIONS)
    has_worked = np.isfinite(out.report["log_likelihood"])
    pieces.posteriors[chosen[has_worked]] = out.beliefs[has_worked]
    pieces.log_likelihoods[chosen[has_worked]] = out.report["log_likelihood"][has_worked]
