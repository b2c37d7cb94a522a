"""Takes one row from each of many Gaussians, all in one call, and measures how curved the model is over each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows

_LINEAR_AS_NOISE = 0.1  # The iteration copes with a precise sensor, so this share of its linear part counts as noise.
_CHEAP = 256  # pieces times variables squared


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
        return _normalised(self.log_priors + self.log_likelihoods)

    @property
    def prospects(self) -> np.ndarray:
        """The posterior weights that further splitting may give them."""
        return _normalised(self.log_priors + self.log_prospects)


class _Curvature(NamedTuple):
    """The terms of degree 2 and 3 of a map, as ``(K, outputs, terms)`` arrays in the scale of each output.

    They were found over some `points`, each of which had to retreat by the factor `widening`, or else that is 1.
    """

    squares: np.ndarray
    cubes: np.ndarray
    points: np.ndarray
    widening: np.ndarray

    @classmethod
    def of(
        cls, squares: np.ndarray, changes: np.ndarray, variances: np.ndarray, points: np.ndarray, wanted: np.ndarray
    ) -> _Curvature:
        """Measure a map, whose linearisation `changes` with the spread, over `points` that may have retreated."""
        n = points.shape[1]
        scales = variances[..., None] ** -0.5
        cubes = changes[..., 1 : 1 + n] @ points[..., 1:]
        widening = np.sqrt(_variances(wanted[..., 1:]).sum(axis=1) / (_variances(points[..., 1:]).sum(axis=1) + 1e-300))
        has_retreated = (widening > 1.5) & scales.any(axis=(1, 2))
        widening[~has_retreated] = 1.0
        points = points * widening[:, None, None]
        points[..., 0] = wanted[..., 0]
        return cls(squares * scales, cubes * scales, points, widening)

    def ratios(self) -> np.ndarray:
        """Return the largest curved variance of an output. A point that had to retreat counts as curved."""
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


def probe(filter: WindowFilter, log_priors: np.ndarray, starts: np.ndarray, origin: Origin, row: Rows) -> Pieces:
    """Take the `row` from each of the `starts` without iterating, and measure the curvature on the way.

    Degree 2 is blind to an odd function about its centre. So where that is cheap, each goes a second time at half the
    spread, and the change of its slopes gives the terms of degree 3. If a state can set off an event, it goes at twice
    the spread instead, so that it also meets an event in its tails.
    """
    count, n, _ = starts.shape
    other_spread = 2.0 if filter.has_narrow_points else 0.5
    spreads = [1.0, other_spread] if count * n**2 <= _CHEAP else [1.0]
    to_cubes = 0.75 / abs(1 - other_spread**2)
    beliefs = np.concatenate([starts] * len(spreads))
    window, out = filter.filter_each(beliefs, origin, row, np.repeat(spreads, count), iterations=0)
    log_likelihoods = out.report["log_likelihood"].reshape(-1, count)
    has_worked = np.isfinite(log_likelihoods).all(axis=0)
    before = slice(0, 2 * count, 2)
    after = slice(1, 2 * count, 2)
    after_at_other_spread = slice(1 - 2 * count, None, 2)
    in_variables = filter.pairs[:, 1] < n
    squares = filter.pairs[in_variables, 0]

    forecasts = window.expansion[after]
    readings = window.readings[after]
    variances = out.innovation_stds[:count] ** 2 + 1e-300
    variances[np.isnan(variances) | ~has_worked[:, None]] = np.inf
    linear = _variances(readings[..., 1 : 1 + n])
    curved = _variances(readings[..., 1 + n :])
    noise = np.maximum(variances - linear - curved, 1e-12 * linear + 1e-300)
    changes = to_cubes * (window.sensors[after] - window.sensors[after_at_other_spread])
    scales = noise + _LINEAR_AS_NOISE * linear
    curvature = _Curvature.of(readings[..., squares], changes, scales, window.point[after], forecasts)
    ratios = sensor_ratios = curvature.ratios()
    forecast_shares = noise_ratios = np.zeros(count)

    if origin.time < row.times[0]:
        states = forecasts[:, : len(filter.problem.model.states)]
        scales = _variances(states[..., 1 : 1 + len(filter.basis.families)]) + 1e-300
        scales[~has_worked] = np.inf
        changes = to_cubes * (window.transition[after] - window.transition[after_at_other_spread])
        curvature = _Curvature.of(states[..., squares], changes, scales, window.point[before], starts)
        ratios = curvature.ratios()
        forecast_shares = ratios / (1 + ratios)
        noise_ratios = (_variances(states[..., filter.pairs[~in_variables, 0]]) / scales).max(axis=1)
        if filter.limits.thresholds.least_change < 1 and not origin.at_prior:
            scales = _variances_of_change(filter, states, window.point[before], scales)
            curvature = _Curvature.of(states[..., squares], changes, scales, window.point[before], starts)
            ratios = curvature.ratios()

    # For a reading ξ + ρ·ξ² at z stds from its forecast, ξ² is about z² / (1 + ρ·z) where the Gaussian has z².
    sensor_shares = (curved / variances).max(axis=1)
    nis = np.nan_to_num(out.report["nis"][:count])
    bend = np.sqrt((sensor_shares + forecast_shares) * nis)
    return Pieces(
        log_priors=log_priors,
        starts=starts,
        log_likelihoods=np.where(has_worked, log_likelihoods[0], -np.inf),
        log_prospects=np.where(has_worked, log_likelihoods[0] + nis / 2 * bend / (1 + bend), -np.inf),
        posteriors=out.beliefs[:count],
        backward=window.backward[after],
        innovations=out.innovations[:count],
        innovation_stds=out.innovation_stds[:count],
        ratios=ratios,
        sensor_ratios=sensor_ratios,
        points=curvature.points,
        directions=curvature.directions(filter.pairs[in_variables, 1:]),
        forecast_shares=forecast_shares,
        sensor_shares=sensor_shares,
        noise_ratios=noise_ratios,
        errors=((forecast_shares[:, None] * linear + curved) / noise).max(axis=1),
    )


def _variances_of_change(
    filter: WindowFilter, states: np.ndarray, points: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the variance of each state's linear change from the `points`, but no more than its own `variances`."""
    _, count, _ = states.shape
    changes = states[..., 1 : 1 + len(filter.basis.families)].copy()
    changes[..., : points.shape[1]] -= points[:, :count, 1:]
    return np.clip(_variances(changes), filter.limits.thresholds.least_change * variances, variances)


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _variances(coefficients: np.ndarray) -> np.ndarray:
    return np.vecdot(coefficients, coefficients)
