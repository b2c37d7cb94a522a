"""Splits the components of a Gaussian sum, until the model is nearly linear over each piece that a row makes likely.

The way to the row comes first. If the sensors are curved too, the forecasts are merged, and then split for those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.filters.pieces import Pieces, probe
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import IN_NINE, Components, Split
from pcefilt.numerics.reduction import reduced

NEGLIGIBLE_WEIGHT = 1e-5
_NEGLIGIBLE_COST = 0.3  # of merging, for all components together
_URGENT = 0.1  # A round splits the pieces whose priority is at least this share of the highest.
_TEMPERING = 1 / 3  # A minor mode must be resolved too, as later rows may prove it right.
_MOST_ROUNDS = 12
_CURVED_NOISE = 0.03  # An interval is halved if its process noise meets this much curvature by itself.
_MOST_HALVINGS = 3
_ITERATIONS = 8
_FOLDED = 0.3  # Over a piece with this nonlinear share, an iteration might choose one of two modes.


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
    split: Split = IN_NINE
    is_coarse: bool = False

    def merge(self, components: Components, probabilities: np.ndarray) -> tuple[Components, float]:
        """Merge as `reduced` does, down to the number of components that is allowed."""
        return reduced(components, probabilities, self.components, _NEGLIGIBLE_COST / self.components)


class Link(NamedTuple):
    """Pieces that have crossed a part of an interval, for the smoother: their `ends`, and the rest as in `Pieces`."""

    ends: Components
    starts: np.ndarray
    backward: np.ndarray


class Crossing(NamedTuple):
    """The `posterior` after a row, the `pieces` that have taken its readings, and the `links` of the way there.

    Attributes
    ----------
    displaced : float
        The probability that had to be merged into components far away from it.
    nonlinear_share : float
        That of a typical piece's forecast.
    was_split : bool
        Whether the model was too curved over any component.
    """

    posterior: Components
    pieces: Pieces
    links: list[Link]
    displaced: float
    nonlinear_share: float
    was_split: bool


def cross(
    filter: WindowFilter,
    components: Components,
    origin: Origin,
    row: Rows,
    resolution: Resolution,
    halvings: int = _MOST_HALVINGS,
) -> Crossing:
    """Take one `row` from the `components` at an `origin`.

    Process noise that meets curvature within the interval is in no component yet, so the interval is then halved.
    """
    pieces = probe(filter, np.log(components.weights), components.gaussians, origin, row)
    if halvings and components.weights @ pieces.noise_ratios > _CURVED_NOISE:
        middle = filter.problem.on_the_way(origin.time, origin.inputs, row, 0.5)
        if origin.time < middle.times[0] < row.times[0]:
            first = cross(filter, components, origin, middle, resolution, halvings - 1)
            second = cross(filter, first.posterior, origin.after(middle, 0), row, resolution, halvings - 1)
            return second._replace(links=first.links + second.links, was_split=True)

    pieces = _refined(filter, pieces, origin, row, resolution)
    nonlinear_share = float(pieces.weights @ pieces.forecast_shares)
    if origin.time < row.times[0] and _priorities(pieces.prospects, pieces.sensor_ratios, resolution).any():
        link, probabilities = _forecasts(filter, pieces, origin, row)
        forecast = _merged_where_likely(link.ends, probabilities, resolution)
        update = cross(filter, forecast, origin.after(row, 0), row, resolution)
        return update._replace(links=[link], nonlinear_share=nonlinear_share, was_split=True)

    _iterate(filter, pieces, origin, row, resolution)
    weights = pieces.weights
    is_likely = weights > NEGLIGIBLE_WEIGHT
    likely = Components(weights, pieces.posteriors).select(is_likely)
    posterior, displaced = resolution.merge(likely, likely.weights)
    link = Link(likely, pieces.starts[is_likely], pieces.backward[is_likely])
    return Crossing(posterior, pieces, [link], displaced, nonlinear_share, len(weights) > len(components.weights))


def _refined(filter: WindowFilter, pieces: Pieces, origin: Origin, row: Rows, resolution: Resolution) -> Pieces:
    """Split the most curved pieces, round by round. They count by their prospects, and so close in on the readings."""
    split = resolution.split
    most_pieces = resolution.pieces_each * resolution.components
    for _ in range(_MOST_ROUNDS):
        if not math.isfinite(pieces.log_likelihood):
            raise filter.system.failure(row.times[0])
        weights = pieces.prospects
        priorities = _priorities(weights, pieces.ratios, resolution)
        urgent = int(np.count_nonzero(priorities > _URGENT * priorities.max()))
        allowed = math.ceil((most_pieces - np.count_nonzero(weights > NEGLIGIBLE_WEIGHT)) / len(split.weights))
        if min(urgent, allowed) <= 0:
            break
        parents = np.argsort(-priorities, kind="stable")[: min(urgent, allowed)]
        log_priors = pieces.log_priors[parents, None] + np.log(split.weights)
        starts = split.children(pieces.points[parents], pieces.directions[parents])
        pieces = pieces.with_children(parents, probe(filter, log_priors.ravel(), starts, origin, row))
    return pieces


def _priorities(weights: np.ndarray, ratios: np.ndarray, resolution: Resolution) -> np.ndarray:
    """Return how much each piece needs splitting, or zero if it does not."""
    importance = (weights / weights.max()) ** _TEMPERING
    needs_split = (weights > NEGLIGIBLE_WEIGHT) & (importance * ratios > resolution.ratio)
    return np.where(needs_split, importance * np.log1p(ratios), 0.0)


def _forecasts(filter: WindowFilter, pieces: Pieces, origin: Origin, row: Rows) -> tuple[Link, np.ndarray]:
    """Return the pieces at the row before its readings, and roughly the probabilities that those will give them."""
    is_kept = np.isfinite(pieces.log_likelihoods) & (pieces.log_priors > math.log(1e-100))
    starts = pieces.starts[is_kept]
    window, out = filter.filter_each(starts, origin, row._replace(values=row.values * np.nan), 1.0, iterations=0)
    forecasts = Components(np.exp(pieces.log_priors[is_kept]), out.beliefs)
    return Link(forecasts, starts, window.backward[1::2]), pieces.prospects[is_kept]


def _merged_where_likely(forecasts: Components, probabilities: np.ndarray, resolution: Resolution) -> Components:
    """Merge the forecasts that the readings favour. The others might add up to a wide Gaussian that reaches them."""
    is_likely = probabilities > NEGLIGIBLE_WEIGHT
    merged, _ = resolution.merge(forecasts.select(is_likely), probabilities[is_likely])
    weights = np.append(merged.weights * forecasts.weights[is_likely].sum(), forecasts.weights[~is_likely])
    return Components(weights, np.concatenate([merged.gaussians, forecasts.gaussians[~is_likely]]))


def _iterate(filter: WindowFilter, pieces: Pieces, origin: Origin, row: Rows, resolution: Resolution) -> None:
    """Improve in place the posterior of each likely piece whose linearisation error matters beside the noise."""
    has_one_mode = np.maximum(pieces.forecast_shares, pieces.sensor_shares) < _FOLDED
    chosen = np.flatnonzero((pieces.errors > resolution.error) & (pieces.weights > NEGLIGIBLE_WEIGHT) & has_one_mode)
    if not len(chosen):
        return
    window, out = filter.filter_each(pieces.starts[chosen], origin, row, 1.0, _ITERATIONS)
    has_worked = np.isfinite(out.report["log_likelihood"]) & out.report["converged"]
    improved = chosen[has_worked]
    pieces.posteriors[improved] = out.beliefs[has_worked]
    pieces.backward[improved] = window.backward[1::2][has_worked]
    pieces.log_likelihoods[improved] = out.report["log_likelihood"][has_worked]
