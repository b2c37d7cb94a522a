"""Takes one row from each of many Gaussians, all in one call, and measures how curved the model is over each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.window import Window
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.weights import normalised_weights

_LINEAR_AS_NOISE = 0.1  # The iteration copes with a precise sensor, so this share of its linear part counts as noise.
_CHEAP = 256  # pieces times variables squared
_HALF = 0.5  # These are the two spreads at which a piece may take a row for a second time.
_DOUBLE = 2.0


class Pieces(NamedTuple):
    """The Gaussians that have taken a row. Each array has a row for each piece.

    Attributes
    ----------
    log_priors : array
        The logarithms of their weights before the row.
    log_prospects : array
        The log-likelihood that each may turn out to have, once it is split. A curved reading has a heavier tail than
        its Gaussian, so a piece that seems to miss the readings by far may still reach them.
    starts, posteriors : (K, n, 1 + n) arrays
        Their beliefs before and after the row.
    backward : (K, n, 1 + 2n) array
        The germs of the start, as an affine function of the posterior's germs and of n further ones.
    ratios, sensor_ratios : arrays
        The variance of the curved part of a map, over that of the rest. The second is that of the sensors. The first is
        that of the way to the row, or else of the sensors too, if the pieces start at the time of the row.
    points, directions : arrays
        The Gaussian over which the `ratios` were measured, and the direction of its germs that is most curved.
    forecast_shares, sensor_shares : arrays
        The largest nonlinear share of a state's and of a reading's variance.
    noise_ratios : array
        The curvature that the process noise of this interval meets by itself, which no split can remove.
    errors : array
        The linearisation error, in variances of the readings' noise.
    """

    log_priors: np.ndarray
    starts: np.ndarray
    log_likelihoods: np.ndarray
    log_prospects: np.ndarray
    posteriors: np.ndarray
    backward: np.ndarray
    innovations: np.ndarray
    innovation_stds: np.ndarray
    ratios: np.ndarray
    sensor_ratios: np.ndarray
    points: np.ndarray
    directions: np.ndarray
    forecast_shares: np.ndarray
    sensor_shares: np.ndarray
    noise_ratios: np.ndarray
    errors: np.ndarray

    def with_children(self, parents: np.ndarray, children: Pieces) -> Pieces:
        """Return the pieces with `children` in place of those at the places `parents`."""
        stays = np.ones(len(self.ratios), dtype=bool)
        stays[parents] = False
        return Pieces(*[np.concatenate([old[stays], new]) for old, new in zip(self, children, strict=True)])

    @property
    def log_likelihood(self) -> float:
        return float(np.logaddexp.reduce(self.log_priors + self.log_likelihoods))

    @property
    def weights(self) -> np.ndarray:
        """The posterior weights."""
        return normalised_weights(self.log_priors + self.log_likelihoods)

    @property
    def prospects(self) -> np.ndarray:
        """The posterior weights that further splitting may give them."""
        return normalised_weights(self.log_priors + self.log_prospects)


class _Curvature(NamedTuple):
    """The terms of degree 2 and 3 of a map, as ``(K, outputs, terms)`` arrays in the scale of each output.

    They stand for the Gaussians `points`. Where the model failed over one, they were found over a Gaussian that is
    narrower by the factor `widening`, which is otherwise 1.
    """

    squares: np.ndarray
    cubes: np.ndarray
    points: np.ndarray
    widening: np.ndarray

    @classmethod
    def of(
        cls, squares: np.ndarray, changes: np.ndarray, variances: np.ndarray, points: np.ndarray, wanted: np.ndarray
    ) -> _Curvature:
        """Measure a map, whose linearisation `changes` with the spread, against the `variances` of its outputs.

        The `points` are narrower than the `wanted` Gaussians where the model has failed over those.
        """
        n = points.shape[1]
        scales = variances[..., None] ** -0.5
        cubes = changes[..., 1 : 1 + n] @ points[..., 1:]
        widening = np.sqrt(_variances(wanted[..., 1:]).sum(axis=1) / (_variances(points[..., 1:]).sum(axis=1) + 1e-300))
        was_narrowed = (widening > 1.5) & scales.any(axis=(1, 2))
        widening[~was_narrowed] = 1.0
        points = points * widening[:, None, None]
        points[..., 0] = wanted[..., 0]
        return cls(squares * scales, cubes * scales, points, widening)

    def ratios(self) -> np.ndarray:
        """Return the largest curved variance of an output. A point that had to be narrowed counts as curved."""
        ratios = (_variances(self.squares) + _variances(self.cubes)).max(axis=1)
        return np.where(self.widening > 1, ratios + 1, ratios)

    def directions(self, pairs: np.ndarray) -> np.ndarray:
        """Return the principal direction of the Hessians and the cubes. `pairs` has the two germs of each square."""
        count, outputs, n = self.cubes.shape
        if n == 1 or not len(pairs):  # A basis of degree 1 shows no curvature.
            return np.ones((count, n)) / np.sqrt(n)
        first, second = pairs.T
        hessians = np.zeros((count, second.max() + 1, second.max() + 1, outputs))
        entries = self.squares.mT * np.where(first == second, 1.0, 0.5**0.5)[:, None]
        hessians[:, first, second] = hessians[:, second, first] = entries
        factors = np.concatenate([hessians[:, :n].reshape(count, n, -1), self.cubes.mT], axis=-1)
        return np.linalg.eigh(factors @ factors.mT)[1][..., -1]


class _Runs(NamedTuple):
    """The `window` of `WindowFilter.filter_each`, after some pieces have taken a row at one or two spreads.

    Attributes
    ----------
    to_cubes : float
        The factor from the change of a slope between the two spreads to the terms of degree 3.
    has_worked : array of bool
        Whether a piece has reached the row at every spread.
    """

    window: Window
    to_cubes: float
    has_worked: np.ndarray

    @property
    def before(self) -> slice:
        """The epochs from which the pieces start, at their own spread."""
        return slice(0, 2 * len(self.has_worked), 2)

    @property
    def after(self) -> slice:
        """The epochs of the row, at the pieces' own spread."""
        return slice(1, 2 * len(self.has_worked), 2)

    def changes(self, linearisations: np.ndarray) -> np.ndarray:
        """Return how the `linearisations` at the row change with the spread. With one spread, that is zero."""
        at_last_spread = linearisations[1 - 2 * len(self.has_worked) :: 2]
        return self.to_cubes * (linearisations[self.after] - at_last_spread)


class _Sensors(NamedTuple):
    """The `curvature` of the sensors, and the ``(K, sensors)`` variances of the readings with their three parts.

    A reading that is missing has an infinite variance and noise.
    """

    curvature: _Curvature
    variances: np.ndarray
    linear: np.ndarray
    curved: np.ndarray
    noise: np.ndarray


class _Transition(NamedTuple):
    """The `curvature` of the way to the row, and the `forecast_shares` and `noise_ratios` of `Pieces`."""

    curvature: _Curvature
    forecast_shares: np.ndarray
    noise_ratios: np.ndarray


def probe(filter: WindowFilter, log_priors: np.ndarray, starts: np.ndarray, origin: Origin, row: Rows) -> Pieces:
    """Take the `row` from each of the `starts` without iterating, and measure the curvature on the way.

    Degree 2 is blind to an odd function about its centre. So where that is cheap, each goes a second time at half the
    spread, and the change of its slopes gives the terms of degree 3. If a state can set off an event, it goes at twice
    the spread instead, so that it also meets an event in its tails.
    """
    count, n, _ = starts.shape
    other_spread = _DOUBLE if filter.has_narrow_points else _HALF
    spreads = [1.0, other_spread] if count * n**2 <= _CHEAP else [1.0]
    beliefs = np.concatenate([starts] * len(spreads))
    window, out = filter.filter_each(beliefs, origin, row, np.repeat(spreads, count), iterations=0)
    at_each_spread = out.report["log_likelihood"].reshape(-1, count)
    has_worked = np.isfinite(at_each_spread).all(axis=0)
    log_likelihoods = np.where(has_worked, at_each_spread[0], -np.inf)
    # A cube changes a slope in proportion to the square of the spread. This puts either change on the scale of `_HALF`.
    to_cubes = (1 - _HALF**2) / abs(1 - other_spread**2)
    runs = _Runs(window, to_cubes, has_worked)

    sensors = _measure_sensors(filter, runs, out.innovation_stds[:count])
    if origin.time < row.times[0]:
        curvature, forecast_shares, noise_ratios = _measure_transition(filter, runs, starts, origin)
    else:
        curvature = sensors.curvature
        forecast_shares = noise_ratios = np.zeros(count)

    # For a reading ξ + ρ·ξ² at z stds from its forecast, ξ² is about z² / (1 + ρ·z) where the Gaussian has z².
    sensor_shares = (sensors.curved / sensors.variances).max(axis=1)
    nis = np.nan_to_num(out.report["nis"][:count])
    bend = np.sqrt((sensor_shares + forecast_shares) * nis)
    return Pieces(
        log_priors=log_priors,
        starts=starts,
        log_likelihoods=log_likelihoods,
        log_prospects=np.where(has_worked, at_each_spread[0] + nis / 2 * bend / (1 + bend), -np.inf),
        posteriors=out.beliefs[:count],
        backward=window.backward[runs.after],
        innovations=out.innovations[:count],
        innovation_stds=out.innovation_stds[:count],
        ratios=curvature.ratios(),
        sensor_ratios=sensors.curvature.ratios(),
        points=curvature.points,
        directions=curvature.directions(_pairs_of_variables(filter)[:, 1:]),
        forecast_shares=forecast_shares,
        sensor_shares=sensor_shares,
        noise_ratios=noise_ratios,
        errors=((forecast_shares[:, None] * sensors.linear + sensors.curved) / sensors.noise).max(axis=1),
    )


def _pairs_of_variables(filter: WindowFilter) -> np.ndarray:
    """Return those of the filter's `pairs` that have a germ of a variable, and not only germs of the process noise."""
    return filter.pairs[filter.pairs[:, 1] < len(filter.problem.prior)]


def _measure_sensors(filter: WindowFilter, runs: _Runs, innovation_stds: np.ndarray) -> _Sensors:
    """Measure the curvature of the sensors over each forecast, against the noise of the readings."""
    n = len(filter.problem.prior)
    window = runs.window
    readings = window.readings[runs.after]
    variances = innovation_stds**2 + 1e-300
    variances[np.isnan(variances) | ~runs.has_worked[:, None]] = np.inf
    linear = _variances(readings[..., 1 : 1 + n])
    curved = _variances(readings[..., 1 + n :])
    noise = np.maximum(variances - linear - curved, 1e-12 * linear + 1e-300)
    curvature = _Curvature.of(
        squares=readings[..., _pairs_of_variables(filter)[:, 0]],
        changes=runs.changes(window.sensors),
        variances=noise + _LINEAR_AS_NOISE * linear,
        points=window.point[runs.after],
        wanted=window.expansion[runs.after],
    )
    return _Sensors(curvature, variances, linear, curved, noise)


def _measure_transition(filter: WindowFilter, runs: _Runs, starts: np.ndarray, origin: Origin) -> _Transition:
    """Measure the curvature of the way from each of the `starts` to the row, against the linear part of each state."""
    window = runs.window
    points = window.point[runs.before]
    states = window.expansion[runs.after, : len(filter.problem.model.states)]
    linear = _variances(states[..., 1 : 1 + len(filter.basis.families)]) + 1e-300
    linear[~runs.has_worked] = np.inf
    squares = states[..., _pairs_of_variables(filter)[:, 0]]
    changes = runs.changes(window.transition)
    curvature = _Curvature.of(squares, changes, linear, points, starts)
    ratios = curvature.ratios()

    squares_of_noise = states[..., filter.pairs[filter.pairs[:, 1] >= len(filter.problem.prior), 0]]
    noise_ratios = (_variances(squares_of_noise) / linear).max(axis=1)

    # The curvature of dense rows adds up, so the splitting may go by the change of a state in place of its spread.
    if filter.limits.thresholds.least_change < 1 and not origin.at_prior:
        of_change = _variances_of_change(filter, states, points, linear)
        curvature = _Curvature.of(squares, changes, of_change, points, starts)
    return _Transition(curvature, ratios / (1 + ratios), noise_ratios)


def _variances_of_change(
    filter: WindowFilter, states: np.ndarray, points: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the variance of each state's linear change from the `points`, but no more than its own `variances`."""
    _, count, _ = states.shape
    changes = states[..., 1 : 1 + len(filter.basis.families)].copy()
    changes[..., : points.shape[1]] -= points[:, :count, 1:]
    return np.clip(_variances(changes), filter.limits.thresholds.least_change * variances, variances)


def _variances(coefficients: np.ndarray) -> np.ndarray:
    return np.vecdot(coefficients, coefficients)
