"""Every empirical number of the Gauss-Newton filter and of the sum of such filters, with its reason.

``benchmarks/guards.py`` switches each safeguard off in turn, and names the problem that gets worse.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.runtime.compilation import internal

# The model is linearised over at least this spread, so that rounding leaves a slope. The belief is not changed.
LEAST_OF_POSTERIOR = 1e-4  # times the smoothed std
LEAST_OF_FILTERED = 1e-8  # times the filtered std
LEAST_OF_MEAN = 1e-11


class Thresholds(NamedTuple):
    """A *share* is a part of a variance, and a *loss* or a *gain* is a change of the log-likelihood."""

    # Forecast
    cut_share: float = 0.3  # If more of a forecast is nonlinear, one polynomial cannot span the interval.
    mostly_nonlinear: float = 0.5  # A part of the interval is halved again while this much of it is.
    most_epochs_per_row: int = 8

    # Linearise
    many_states: float = 24  # From here on the mixed terms of degree 2 are nearly all the work, so squares stand in,
    rows_of_many: int = 2  # and the window is this long, unless there are parameters to learn.
    attempts: int = 10  # The tails of a wide point may leave the model's domain, so it is narrowed.
    event_spread: float = 0.01  # A point on both sides of an event blurs its time, which the data tell best.
    spread_weight: float = 0.1  # A change of spread moves a linearisation much less than a shift does.
    curvature_weight: float = 3.0  # The straighter a map, the further its point may be from the posterior,
    least_weight: float = 0.05  # but a map that is straight over its point may bend elsewhere.

    # Iterate
    full_steps: int = 4  # The first moves are large and may well turn back, so only later ones are shortened.
    shortest_step: float = 1 / 16  # A shorter one would pass for convergence.
    curved_share: float = 0.02  # A forecast that is less nonlinear has one mode, so a poor fit is the model's own.
    faint_share: float = 0.7  # A row whose forecast has less of its innovation's variance cannot choose a mode,
    wide_share: float = 0.2  # so after it, a point stays wide if its forecast would remain this nonlinear.
    clear_loss: float = 5.0  # An iteration that loses this has found a minor mode, and is undone. So are finer cuts.
    hopeless: float = 300.0  # Past this multiple of the log-likelihood it stops, as a model is slow far from its data.

    # Narrow the points, where the linearisation error holds the posterior wide
    small_nis: float = 0.5  # A sensor's NIS must average less than this in the later half of the window.
    shrink: float = 0.1  # The spread shrinks by this factor at each attempt,
    clear_gain: float = 3.0  # which must gain this much, as a narrow point sees a single mode.

    # A sensor that is more precise than it is straight. Two tangents to one curve cross, which passes for information.
    repeat_share: float = 0.1  # A repeated value is left out if this much of its forecast's variance is curvature.
    sharp_error: float = 1.0  # Past this, each row revisits the whole window, so that all tangents move together.
    tightens: bool = True  # Narrowed points have less error to hide behind, so the tolerance shrinks with them.
    curvature_left: float = 0.5  # Narrowing must take the rest away, or it only hides a curve that the posterior spans.

    # Correct the bias under process noise
    largest_correction: float = 1.0  # In stds. Far from the posterior, its covariance belongs to another map.
    damps_overshoot: bool = True  # A corrected full step overshoots, which the oldest epoch shows first.
    renews_leavers: bool = True  # Corrections are unbiased only if the data do not choose which are made.

    # Drop epochs from the window
    linear_error: float = 0.02  # An epoch whose linearisations miss less may leave, as the states forget their errors,
    linear_error_with_parameters: float = 0.001  # but an error that is frozen into a parameter stays for good.
    least_rows: int = 48  # Without process noise, states forget slowly, and later rows still narrow an epoch's point,
    negligible_error: float = 1e-5  # which gains nothing below this error.
    still_share: float = 1e-8  # A transition's error counts against the change it makes, or dense rows would hide it.
    noise_share: float = 0.01  # A sensor's error matters little where it is far below the noise.
    neighbours: int = 8  # If most of these are linear, one epoch that stays curved does not hold up the rest.
    most_epochs: int = 500  # This bounds the work of a row,
    most_numbers: int = 2**15  # and so does this size of one n × n matrix for each epoch of a large model.

    # A long window is revisited only now and then
    always_full: int = 24  # Up to so many measured rows, every pass takes in the whole window.
    full_passes: int = 6  # Beyond that, a full pass is due when a sixth of the window is new.
    recent_epochs: int = 4  # The rows in between revisit so many.

    # Give up one Gaussian for a sum of them
    sensor_share: float = 0.05  # A sensor that is this nonlinear has its turning point within three stds.
    fold_share: float = 0.3  # A forecast that is this nonlinear may fold over, so that two parameters fit the data,
    collapse: float = 0.03  # and if the iteration leaves only this part of that share, it has chosen one of them.
    few_variables: int = 2  # So few are cheap to split. Any forecast past the `sensor_share` is then enough,
    posterior_share: float = math.inf  # and this is set to that share, for the forecast over the posterior.
    finely_split: int = 4  # So many are split likewise if some are parameters, since those keep their shape.
    least_change: float = 1e-4  # Dense rows add up, so curvature then counts against the change, down to this share.
    coarse_share: float = 1.0  # A coarse sum waits until the curved parts of a cut interval add up to this much.
    coarse_error: float = 5.0  # If the pieces' errors are this large beside the noise, a long window does better.


@internal
def needs_sum(thresholds: Thresholds, forecast: float, posterior: float, sensor: float, converged: bool) -> bool:
    """Return whether one Gaussian cannot follow a row. Both forms of the filter call this.

    The arguments are nonlinear shares: of the way to the row over the belief before it and over the posterior, and of
    the sensors.
    """
    if sensor > thresholds.sensor_share or (forecast > thresholds.curved_share and not converged):
        return True
    if forecast > thresholds.fold_share and posterior < thresholds.collapse * forecast:
        return True
    return posterior > thresholds.posterior_share


@internal
def share_of_change(thresholds: Thresholds, nonlinear_share: float, transition_error: float) -> float:
    """Return the nonlinear share that a run of such intervals would reach, as their curvatures add up.

    That is the curved share of one interval's change, which is its `transition_error`. A change counts as having at
    least the share `least_change` of the state's variance, so that a state at rest does not seem curved.
    """
    return min(transition_error, nonlinear_share / thresholds.least_change)


class Limits(NamedTuple):
    """The user's options and the thresholds, as they apply to one problem.

    Attributes
    ----------
    iterations : int
        With none, a row is linearised once, over its forecast.
    lag : int
        It is zero if the window chooses its own length.
    longest : int
        The most epochs in the window, with or without data.
    widest : float
        The spread of a point that has not been narrowed.
    is_blind : bool
        Whether the errors miss some curvature, as they do at degree 1, or if the noise depends on the state.
    watches_curvature : bool
        Whether to stop after a row that one Gaussian cannot follow.
    turn : array
        The rotation of the germs, if their squares stand for all terms of degree 2. Otherwise it is empty.
    allowed_errors : (sensors,) array
        See `filters.tolerance`.
    """

    thresholds: Thresholds
    iterations: int
    tolerance: float
    lag: int
    longest: int
    linear_error: float
    widest: float
    is_linear: bool
    has_linear_sensors: bool
    is_blind: bool
    corrects_bias: bool
    watches_curvature: bool
    turn: np.ndarray
    allowed_errors: np.ndarray
    gate_limits: np.ndarray
    sensor_limit: float

    def without_faint_rows(self) -> Limits:
        """Return limits under which each point goes to its posterior, however little the last row says."""
        return self._replace(thresholds=self.thresholds._replace(faint_share=0.0))
