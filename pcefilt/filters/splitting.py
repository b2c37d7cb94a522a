"""Splits the components of a Gaussian sum, until the model is nearly linear over each piece that a row makes likely."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import IN_FIVE, Components, Split
from pcefilt.numerics.reduction import reduced

NEGLIGIBLE_WEIGHT = 1e-6
_NEGLIGIBLE_COST = 1e-2  # of merging, for all components together
_URGENT = 0.1  # A round splits the pieces whose priority is at least this share of the highest.
_MOST_ROUNDS = 12
_MOST_HALVINGS = 3
_LINEAR_AS_NOISE = 0.1  # The iteration copes with a precise sensor, so this share of its linear part counts as noise.
_ITERATIONS = 8
_FOLDED = 0.3  # Over a piece with this nonlinear share, an iteration might choose one of two modes.
_STRAIGHT = 0.03  # A forecast is split for the sensors only once the way there is this straight, as that fixes it.
_CHEAP = 256  # pieces times variables squared


class Resolution(NamedTuple):
    """How finely a sum follows the posterior.

    Attributes
    ----------
    components : int
        The most that are kept. With none, there is never a sum.
    pieces_each : int
        How many pieces for each of those may be likely at once, while a row is taken.
    ratio : float
        A piece is split where the curved part of a map has more than this times the variance of the rest.
    error : float
        It is iterated where its linearisation error is more than this times the variance of the readings' noise.
    is_coarse : bool
        Whether the pieces are too few to do better than a long window that has the same mode.
    """

    components: int
    pieces_each: int = 8
    ratio: float = 0.03
    error: float = 0.1
    split: Split = IN_FIVE
    is_coarse: bool = False


class Curvature(NamedTuple):
    """How curved a map is over each of some Gaussian `points`, as a `ratio`, and in which `direction` most."""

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
    forecast_shares, sensor_shares : array
        The largest nonlinear share of a state's and of a reading's variance.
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
    forecast_shares: np.ndarray
    sensor_shares: np.ndarray
    noise_ratios: np.ndarray
    errors: np.ndarray

    def take(self, places: np.ndarray) -> Pieces:
        return Pieces(*[array[places] for array in self])

    @property
    def log_likelihood(self) -> float:
        return float(np.logaddexp.reduce(self.log_priors + self.log_likelihoods))

    @property
    def weights(self) -> np.ndarray:
        """The posterior weights."""
        return np.exp(self.log_priors + self.log_likelihoods - self.log_likelihood)

    def posterior(self, resolution: Resolution) -> tuple[Components, float]:
        """Return the likely pieces, merged, and how much of their shape is not resolved, as a share."""
        weights = self.weights
        likely = Components(weights, self.posteriors).select(weights > NEGLIGIBLE_WEIGHT)
        components, displaced = reduced(likely, resolution.components, _NEGLIGIBLE_COST / resolution.components)
        return components, max(weights @ self.sensor_shares, 2 * displaced)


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
        children = _probe(filter, *_split(parents, resolution.split), origin, row)
        children.joints[children.has_moved] = parents.joints.repeat(len(resolution.split.weights), axis=0)[
            children.has_moved
        ]
        others = pieces.take(np.delete(np.arange(len(pieces.ratios)), chosen))
        pieces = Pieces(*map(np.concatenate, zip(others, children, strict=True)))
    _iterate(filter, pieces, origin, row, resolution)
    return [pieces]


def _most_curved(pieces: Pieces, resolution: Resolution) -> np.ndarray:
    """Return the pieces to split next. The weights are posterior ones, so the pieces close in on the readings."""
    weights = pieces.weights
    is_likely = weights > NEGLIGIBLE_WEIGHT
    most_pieces = resolution.pieces_each * resolution.components
    allowed = (most_pieces - is_likely.sum()) // (len(resolution.split.weights) - 1)
    importance = np.sqrt(weights / weights.max())
    is_curved = importance * pieces.ratios > resolution.ratio
    priorities = np.where(is_likely & is_curved, importance * np.log1p(pieces.ratios), 0.0)
    urgent = np.count_nonzero(priorities > _URGENT * priorities.max())
    return np.argsort(-priorities, kind="stable")[: max(min(urgent, allowed), 0)]


def _split(parents: Pieces, split: Split) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the logarithms of the children's weights, their Gaussians, and whether they start at the row."""
    count = len(split.weights)
    along = parents.parents[..., 1:] @ parents.directions[..., None]
    children = np.repeat(parents.parents[:, None], count, axis=1)
    children[..., 0] += along.mT * split.means[:, None]
    children[..., 1:] -= (1 - split.stds[:, None, None]) * (along * parents.directions[:, None])[:, None]
    log_priors = parents.log_priors[:, None] + np.log(split.weights)
    return log_priors.ravel(), np.concatenate(children), parents.splits_forecast.repeat(count)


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

    Degree 2 is blind to an odd function about its centre. So where that is cheap, each goes a second time at half the
    spread, and the change of its slopes gives the terms of degree 3.
    """
    count, n, _ = starts.shape
    spreads = [1.0, 0.5] if count * n**2 <= _CHEAP else [1.0]
    places = np.arange(count * len(spreads)) % count
    origins = _origins(origin, row, has_moved[places])
    window, out = filter.filter_each(starts[places], origins, row, np.repeat(spreads, count), 0)
    has_worked = np.isfinite(out.report["log_likelihood"]).reshape(-1, count).all(axis=0)
    before = slice(0, 2 * count, 2)
    after = slice(1, 2 * count, 2)
    narrow = slice(1 - 2 * count, None, 2)

    forecasts = window.expansion[after]
    states = forecasts[:, : len(filter.problem.model.states)]
    moves = has_worked & (origins.time[:count] < row.times[0])
    scales = np.where(moves[:, None], _squares(states[..., 1 : 1 + len(filter.basis.families)]) + 1e-300, np.inf)
    changes = window.transition[after] - window.transition[narrow]
    transition = _curvature(filter, states, changes, scales, window.point[before], starts)

    readings = window.readings[after]
    variances = out.innovation_stds[:count] ** 2 + 1e-300
    variances[np.isnan(variances) | ~has_worked[:, None]] = np.inf
    linear = _squares(readings[..., 1 : 1 + n])
    curved = _squares(readings[..., 1 + n :])
    noise = np.maximum(variances - linear - curved, 1e-12 * linear + 1e-300)
    changes = window.sensors[after] - window.sensors[narrow]
    sensors = _curvature(filter, readings, changes, noise + _LINEAR_AS_NOISE * linear, window.point[after], forecasts)

    splits_forecast = has_moved | (transition.ratio < np.minimum(sensors.ratio, _STRAIGHT))
    shares = transition.ratio / (1 + transition.ratio)
    joints = np.zeros((count, 2 * n, 1 + 2 * n))
    joints[:, :n, : 1 + n] = out.beliefs[:count]
    joints[:, n:] = starts[..., 1:] @ window.backward[after]
    joints[:, n:, 0] += starts[..., 0]
    in_noise = filter.pairs[filter.pairs[:, 1] >= n, 0]
    return Pieces(
        log_priors,
        starts,
        has_moved,
        np.where(has_worked, out.report["log_likelihood"][:count], -np.inf),
        out.beliefs[:count],
        out.innovations[:count],
        out.innovation_stds[:count],
        joints,
        ratios=np.maximum(transition.ratio, sensors.ratio),
        directions=np.where(splits_forecast[:, None], sensors.direction, transition.direction),
        parents=np.where(splits_forecast[:, None, None], sensors.points, transition.points),
        splits_forecast=splits_forecast,
        forecast_shares=shares,
        sensor_shares=(curved / variances).max(axis=1),
        noise_ratios=(_squares(states[..., in_noise]) / scales).max(axis=1),
        errors=((shares[:, None] * linear + curved) / noise).max(axis=1),
    )


def _squares(coefficients: np.ndarray) -> np.ndarray:
    return np.vecdot(coefficients, coefficients)


def _curvature(
    filter: WindowFilter,
    values: np.ndarray,
    changes: np.ndarray,
    scales: np.ndarray,
    points: np.ndarray,
    wanted: np.ndarray,
) -> Curvature:
    """Measure a map by its ``(K, outputs, terms)`` `values`, and by the `changes` of its linearisation at half spread.

    The variance of each output counts in its `scales`. A point that had to retreat from the expansion that was `wanted`
    is widened again, and counts as curved.
    """
    count, n, _ = points.shape
    terms, first, second = filter.pairs[filter.pairs[:, 1] < n].T
    weights = scales[..., None] ** -0.5
    squares = values[..., terms] * weights
    cubes = changes[..., 1 : 1 + n] @ points[..., 1:] * weights
    ratio = (_squares(squares) + _squares(cubes)).max(axis=1)

    germs = len(filter.basis.families)
    hessians = np.zeros((count, germs, germs, values.shape[1]))
    entries = squares.mT * np.where(first == second, 1.0, 0.5**0.5)[:, None]
    hessians[:, first, second] = hessians[:, second, first] = entries
    factors = np.concatenate([hessians[:, :n].reshape(count, n, -1), cubes.mT], axis=-1)
    direction = np.linalg.eigh(factors @ factors.mT)[1][..., -1]

    widening = np.sqrt(_squares(wanted[..., 1:]).sum(axis=1) / (_squares(points[..., 1:]).sum(axis=1) + 1e-300))
    for piece in np.flatnonzero((widening > 1.5) & np.isfinite(scales).any(axis=1)):
        ratio[piece] += 1.0
        points[piece] = np.column_stack([wanted[piece, :, 0], widening[piece] * points[piece, :, 1:]])
    return Curvature(ratio, direction, points)


def _iterate(filter: WindowFilter, pieces: Pieces, origin: Origin, row: Rows, resolution: Resolution) -> None:
    """Improve in place the posterior of each likely piece whose linearisation error matters beside the noise."""
    has_one_mode = np.maximum(pieces.forecast_shares, pieces.sensor_shares) < _FOLDED
    chosen = np.flatnonzero((pieces.errors > resolution.error) & (pieces.weights > NEGLIGIBLE_WEIGHT) & has_one_mode)
    if not len(chosen):
        return
    origins = _origins(origin, row, pieces.has_moved[chosen])
    _, out = filter.filter_each(pieces.starts[chosen], origins, row, 1.0, _ITERATIONS)
    has_worked = np.isfinite(out.report["log_likelihood"]) & out.report["converged"]
    pieces.posteriors[chosen[has_worked]] = out.beliefs[has_worked]
    pieces.log_likelihoods[chosen[has_worked]] = out.report["log_likelihood"][has_worked]
