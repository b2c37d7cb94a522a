"""Van Dijk's Gauss-Newton iteration over a window: smooth, linearise over the result, and filter again."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.filters.readable.bias_correction import correct_sensors, correct_transition
from pcefilt.filters.readable.epoch import Epoch, Setup, log_likelihood
from pcefilt.filters.readable.iteration import Gaussian, turned_back
from pcefilt.filters.readable.kalman import refilter, smooth
from pcefilt.filters.readable.linearisation import linearise_sensors, linearise_transition, sharp_curvatures
from pcefilt.runtime.errors import DivergenceError


class Outcome(NamedTuple):
    """The `epochs` after some `iterations`. Unless the outcome `is_accepted`, the iterations were undone."""

    epochs: list[Epoch]
    iterations: int
    converged: bool
    is_accepted: bool = True


def iterate(setup: Setup, epochs: list[Epoch], most: int, floor: float = -math.inf) -> Outcome:
    """Iterate until no point moves. Give up if the log-likelihood is below the `floor`, and falling."""
    thresholds = setup.limits.thresholds
    damps_overshoot = setup.limits.corrects_bias and thresholds.damps_overshoot
    trail: list[Gaussian] = []
    oldest_trail = [epochs[0].point]
    step = 1.0
    fit = math.inf
    for count in range(1, most + 1):
        epochs = smooth(setup, epochs)
        trail.append(epochs[-1].smoothed)
        oldest_trail.append(epochs[0].smoothed)
        has_overshot = damps_overshoot and step == 1 and turned_back(oldest_trail)
        if has_overshot or (count >= thresholds.full_steps and turned_back(trail)):
            step = max(step / 2, thresholds.shortest_step)
        stale = [k for k in range(len(epochs)) if _is_stale(setup, epochs, k, step, is_first=count == 1 < most)]
        if not stale or count == most:
            return Outcome(epochs, count, converged=not stale)
        for k in stale:
            epochs = _relinearise(setup, epochs, k, step)
        epochs = refilter(setup, epochs, max(stale[0], 1))
        last_fit = fit
        fit = log_likelihood(epochs)
        if fit < last_fit < floor:
            return Outcome(epochs, count, converged=False)
    return Outcome(epochs, 0, converged=True)


def _has_curved_sensors(setup: Setup, epochs: list[Epoch], k: int) -> bool:
    return k > 0 and epochs[k].is_measured and (epochs[k].at_prior or not setup.limits.has_linear_sensors)


def _is_stale(setup: Setup, epochs: list[Epoch], k: int, step: float, is_first: bool) -> bool:
    """Return whether a point is too far from its posterior. The straighter its maps, the further it may be."""
    limits = setup.limits
    thresholds = limits.thresholds
    epoch = epochs[k]
    errors = [later.transition_error for later in epochs[k + 1 : k + 2]]
    if _has_curved_sensors(setup, epochs, k):
        errors.append(epoch.sensor_error)
    if limits.is_linear or not errors:
        return False
    may_leave = limits.lag > 0 or max(errors) < limits.linear_error
    if is_first and may_leave and limits.corrects_bias and thresholds.renews_leavers:
        return True
    curvature = 1.0 if limits.is_blind else thresholds.curvature_weight * math.sqrt(max(errors))
    weight = min(max(curvature, thresholds.least_weight), 1.0)
    distance = epoch.point.distance(epoch.smoothed, epoch.filtered.std, epoch.spread, thresholds.spread_weight)
    is_far = step * weight * distance > limits.tolerance * (epoch.spread if thresholds.tightens else 1.0)
    return is_far and not _is_better_wide(setup, epochs, k)


def _is_better_wide(setup: Setup, epochs: list[Epoch], k: int) -> bool:
    """Return whether the last row says little, and a point covers a posterior over which the model is still curved.

    The iteration would close in on one mode, which the data have not chosen. The point as it is matches the moments.
    """
    thresholds = setup.limits.thresholds
    epoch = epochs[k]
    last = epochs[-1]
    if epoch is last or not last.is_measured or setup.problem.to_match(last.values, last.details).any():
        return False
    is_faint = (1 - thresholds.faint_share) * last.innovation_stds**2 < last.levels**2
    stds = np.where(epoch.point.std > 0, epoch.point.std, np.inf)
    covers = np.all(np.abs(epoch.smoothed.mean - epoch.point.mean) <= stds)
    share = np.mean((epoch.smoothed.std / stds) ** 2) * epochs[k + 1].nonlinear_share
    return bool(is_faint[~np.isnan(last.values)].all() and covers and share > thresholds.wide_share)


def _relinearise(setup: Setup, epochs: list[Epoch], k: int, step: float) -> list[Epoch]:
    """Move a point a `step` towards its posterior, and fit there. Where the model fails, the last fit is kept."""
    epochs = epochs.copy()
    old = epochs[k]
    safe = old.point.mean
    epochs[k] = replace(old, point=old.point.towards(old.smoothed.narrowed(old.spread), step, old.filtered.std))
    if _has_curved_sensors(setup, epochs, k):
        with suppress(DivergenceError):
            epochs[k] = linearise_sensors(setup, epochs[k], safe)
            if setup.limits.corrects_bias:
                epochs[k] = correct_sensors(setup, old, epochs[k], step)
    if k + 1 < len(epochs):
        later = epochs[k + 1]
        with suppress(DivergenceError):
            epochs[k : k + 2] = linearise_transition(setup, epochs[k], later, safe)
            if setup.limits.corrects_bias and later.time > old.time:
                epochs[k + 1] = correct_transition(setup, epochs[k], later, epochs[k + 1], step)
    return epochs


def try_iteration(setup: Setup, epochs: list[Epoch], most: int, loss: float, shrink: float = 1.0) -> Outcome:
    """Iterate, and undo that if the log-likelihood falls by `loss`, or falls without convergence.

    The likelihood before is that of a wide linearisation, and the one after that of a single mode. If it is lower,
    that mode is a minor one, and its narrow posterior would lose the truth for good.
    """
    thresholds = setup.limits.thresholds
    fit = log_likelihood(epochs)
    shrunk = [replace(epoch, spread=shrink * epoch.spread) for epoch in epochs]
    outcome = iterate(setup, shrunk, most, floor=fit - thresholds.hopeless * (len(epochs) + abs(fit)))
    is_accepted = log_likelihood(outcome.epochs) > fit - (loss if outcome.converged else min(loss, 0.0))
    before = np.sum([sharp_curvatures(setup, epoch) for epoch in epochs[1:]], axis=0)
    if shrink < 1 and before.any():
        after = np.sum([sharp_curvatures(setup, epoch) for epoch in outcome.epochs[1:]], axis=0)
        is_accepted &= bool(np.any(after / thresholds.curvature_left < before))
    if is_accepted:
        return outcome

    # The compiled twin keeps only the points, and so has to linearise over them again.
    undone = epochs.copy()
    for k in range(1, len(epochs)):
        with suppress(DivergenceError):
            undone[k - 1 : k + 1] = linearise_transition(setup, undone[k - 1], undone[k], undone[k - 1].point.mean)
            undone[k] = linearise_sensors(setup, undone[k], undone[k].point.mean)
    return Outcome(smooth(setup, refilter(setup, undone, 1)), outcome.iterations, converged=False, is_accepted=False)


def narrow(setup: Setup, outcome: Outcome, most: int) -> Outcome:
    """Leave the false fixed point at which a wide posterior makes Ω large, and a large Ω keeps the posterior wide.

    Ω counts as fresh noise in each row, though it is one smooth function of the unknowns. So the data then follow
    their forecasts far too well. The points shrink for as long as that makes the data clearly likelier, and new
    epochs inherit their spread until the model is nearly linear over the whole posterior.
    """
    thresholds = setup.limits.thresholds
    while _is_too_wide(setup, outcome.epochs):
        if setup.limits.lag:  # The iterations then bound all the work of a row.
            most -= outcome.iterations
        if most < 2:
            break
        attempt = try_iteration(setup, outcome.epochs, most, -thresholds.clear_gain, thresholds.shrink)
        if not attempt.is_accepted:
            return outcome._replace(epochs=attempt.epochs)
        outcome = attempt
    return outcome


def _is_too_wide(setup: Setup, epochs: list[Epoch]) -> bool:
    """Return whether Ω matters, and the later values lie close to forecasts that are much wider than the noise."""
    thresholds = setup.limits.thresholds
    if max(epoch.error * epoch.spread**2 for epoch in epochs[1:]) < setup.limits.linear_error:
        return False
    later = epochs[(len(epochs) + 1) // 2 :]
    innovations = np.array([epoch.innovations for epoch in later])
    variances = np.array([epoch.innovation_stds for epoch in later]) ** 2 + 1e-150
    surplus = np.nansum(innovations**2 / variances - thresholds.small_nis, axis=0)
    most_gain = np.nansum(np.log(variances / (setup.problem.noise.constant.variances + 1e-150)), axis=0) / 2
    return bool(most_gain[surplus < -thresholds.small_nis].sum() > thresholds.clear_gain)
