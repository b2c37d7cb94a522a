"""Every empirical number of the Gauss-Newton method, with its reason.

``benchmarks/guards.py`` switches each off in turn, and names the problem that gets worse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

PROBE_FLOORS = 1e-4, 1e-8, 1e-11
"""The least spread to linearise over, so that rounding leaves a slope: times the posterior's std, the filtered std and
the mean. It changes where the model is probed, and never the belief."""


class Thresholds(NamedTuple):
    """A *share* is of a forecast's variance, and a *loss* or *gain* is of log-likelihood."""

    # Forecast
    split_share: float = 0.3  # more nonlinear than this, one polynomial cannot span an interval, so it is halved
    mostly_nonlinear: float = 0.5  # if a half still is, the interval is cut finer
    most_epochs_per_row: int = 8
    split_loss: float = (
        5.0  # each cut restarts Gaussian tails, which a model may blow up on: keep no cuts that lose this
    )

    # Linearise
    many_states: float = 24  # from here on, the mixed terms of degree 2 are nearly all the work, so squares stand in
    rows_of_many: int = 2  # and the window is this long, unless there are parameters to learn
    attempts: int = 10  # the tails of a wide point may leave the model's domain, so it is narrowed
    event_spread: float = 0.01  # a point that lies on both sides of an event blurs its time, which the data tell best
    spread_weight: float = 0.1  # a change of spread moves a linearisation much less than a shift does
    curvature_weight: float = 3.0  # times the root of its error: the straighter a map, the further its point may be off
    least_weight: float = 0.05  # but a map that is straight over its point may bend elsewhere

    # Iterate
    full_steps: int = 4  # the first moves are large and may well turn back, so halve the step only from this one on
    shortest_step: float = 1 / 16  # a shorter one would pass for convergence
    regrowth: float = 1.0  # of a step that did not turn back
    curved_share: float = 0.02  # a forecast that is less nonlinear has one mode, so a poor fit is the model's own
    faint_share: float = 0.7  # a row whose forecast has less of its innovation's variance cannot choose among modes
    wide_share: float = 0.2  # so after it, a point stays if its forecast would remain as nonlinear as this
    clear_loss: float = 5.0  # an iteration that loses this has found a minor mode, and is undone
    unsettled_loss: float = 0.0  # likewise, if it did not settle
    retires_undone: bool = True  # the next row would only lead the same epochs astray again
    hopeless: float = 300.0  # times the size of the log-likelihood: give up, as a model is slow far from its data

    # Narrow the points, where the linearisation error holds the posterior wide
    small_nis: float = 0.5  # a sensor's NIS must average less in the later half of the window, with a value to spare
    shrink: float = 0.1  # of the spread, at each attempt
    clear_gain: float = 3.0  # what an attempt must gain, as a narrow point sees a single mode

    # A sensor that is more precise than it is straight. Two tangents to one curve cross, which passes for information
    repeat_share: float = 0.1  # a repeated value is left out if this much of its forecast's variance is curvature
    sharp_error: float = 1.0  # past this, each row revisits the whole window, so that all tangents move together
    tightens: bool = True  # narrowed points have less error to hide behind, so the tolerance shrinks with them
    curvature_left: float = 0.5  # narrowing must take the rest away, or it only hides a curve that the posterior spans

    # Correct the bias under process noise
    largest_correction: float = 1.0  # in stds: far from the posterior, its covariance belongs to another map
    damps_overshoot: bool = True  # a corrected full step overshoots, which the oldest epoch shows first
    renews_leavers: bool = True  # corrections are unbiased only if the data do not choose which are made

    # Retire
    settled_error: float = 0.02  # an epoch whose linearisations miss less may leave, as the states forget their errors
    settled_error_with_parameters: float = 0.001  # an error frozen into a parameter stays for good
    least_rows: int = 48  # without process noise, states forget slowly, and later rows still narrow an epoch's point
    negligible_error: float = 1e-5  # but below this, that gains nothing
    still_share: float = 1e-8  # a transition's error counts against the change it makes, or dense rows would hide it
    noise_share: float = 0.01  # a sensor's error matters little where it is far below the noise
    neighbours: int = 8  # if most of these are settled, one epoch that stays curved does not hold up the rest
    most_epochs: int = 500  # bounds the work per row
    most_numbers: int = 2**15  # for one n × n matrix of each epoch, which shortens the window of a large model

    # A long window is revisited only now and then, so that the work per row stays bounded
    always_full: int = 24  # measured rows
    full_passes: int = 6  # beyond that, a full pass is due when a sixth of the window is new
    recent_epochs: int = 4  # what the rows in between revisit, and the fewest new ones that call for a full pass

    def for_states(self) -> Thresholds:
        """Without parameters or process noise, rows stay long, and later ones mend a mode that was chosen too soon."""
        return self._replace(faint_share=0.0, recent_epochs=max(self.recent_epochs, self.least_rows // 3))


INVERSION = Thresholds(full_steps=3, shortest_step=0.0, regrowth=1.5)
"""`invert` judges convergence by the full step, so a shortened one cannot pass for it, and must grow back."""


class Limits(NamedTuple):
    """The user's options and the thresholds, as they apply to one problem."""

    thresholds: Thresholds
    iterations: int
    tolerance: float
    lag: int  # zero if it chooses itself
    longest: int  # the most epochs in the window, with or without data
    settled_error: float
    widest: float  # the spread of a point, unless it has been narrowed
    linear: bool
    linear_sensors: bool
    blind: bool  # the errors do not show all curvature: at degree 1, or if the noise depends on the state
    corrects_bias: bool
    turn: np.ndarray  # of the germs, if their squares stand for all terms of degree 2; otherwise empty

    def for_last_pass(self) -> Limits:
        """A smoother has all the data, so its points go to the mode however faint the last row was."""
        return self._replace(thresholds=self.thresholds._replace(faint_share=0.0))
