"""Finds a zero of some rates, at many points at once. This gives the initial values of a plain `steady`.

Linearly implicit Euler steps follow the motion, and grow until they are Newton's (Kelley and Keyes's pseudo-transient
continuation). Where the motion never settles, Newton's method alone looks for an unstable state of rest.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcefilt.numerics import linalg

Rates = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function of ``(points, n)`` states and those points' numbers, which gives their rates and their Jacobians."""

_MOST_STEPS = 300
_FIRST_STEP = 0.1  # a step is measured in the fastest time scale of its point
_LONGEST_STEP = 1e14
_SHORTEST_STEP = 1e-12
_BEND = 0.03  # the share of a state that the curvature may change in one step
_CONVERGED = 1e-8  # of a state, for a last Newton step, which squares it


@np.errstate(all="ignore")
def come_to_rest(rates: Rates, guess: np.ndarray) -> np.ndarray:
    """Return the states at rest that have the conserved totals of `guess`, or NaN where there are no isolated ones."""
    totals = _conserved(rates, guess)
    found = np.full(guess.shape, np.nan)
    for follows_motion in (True, False):
        left = np.flatnonzero(np.isnan(found[:, 0]))
        found[left] = _relax(rates, guess, totals, left, follows_motion)[left]
    return found


def _conserved(rates: Rates, guess: np.ndarray) -> np.ndarray:
    """Return Σ c·cᵀ for each point, over the directions c in which nothing moves at a few states near `guess`."""
    count, n = guess.shape
    largest = np.abs(guess).max(axis=1, keepdims=True)
    sizes = np.abs(guess) + 0.1 * np.where(largest, largest, 1.0)
    probes = [guess + 0.3 * sizes * np.sin(np.arange(1, n + 1) * turn) ** 2 for turn in (0.0, 1.0, 2.3)]
    moves = [np.dstack(rates(probe, np.arange(count))) for probe in probes]
    motion = np.nan_to_num(np.dstack(moves), posinf=0.0, neginf=0.0)
    motion /= np.abs(motion).max(axis=1, keepdims=True) + 1e-300
    scales = np.abs(motion).max(axis=2, keepdims=True)
    scales[scales == 0] = 1.0
    axes, spreads, _ = linalg.svd(motion / scales, full_matrices=False)
    axes = axes / scales
    axes = np.where(spreads[:, None] < 1e-12, axes / np.linalg.norm(axes, axis=1, keepdims=True), 0.0)
    return axes @ axes.mT


def _relax(rates: Rates, guess: np.ndarray, totals: np.ndarray, live: np.ndarray, follows_motion: bool) -> np.ndarray:
    """Step the points numbered `live` from their `guess` until they rest. All other rows of the result are NaN."""
    found = np.full(guess.shape, np.nan)
    x = guess[live]
    peak = np.abs(x)  # the largest size that each state has had
    f, slopes = rates(x, live)
    length = np.full(len(live), _FIRST_STEP if follows_motion else _LONGEST_STEP)
    done = ~f.any(axis=1)
    found[live[done]] = x[done]
    for _ in range(_MOST_STEPS):
        going = ~done & np.isfinite(f).all(axis=1) & (length > _SHORTEST_STEP)
        live, x, peak, f, slopes, length = (each[going] for each in (live, x, peak, f, slopes, length))
        if not len(live):
            break

        # Take a linearly implicit Euler step.
        slopes[~np.isfinite(slopes)] = 0.0
        fastest = np.abs(slopes).max(axis=(1, 2))
        fastest[fastest == 0] = 1.0
        regular = slopes - fastest[:, None, None] * totals[live]  # the same steps, but no longer singular
        modes = linalg.eigvals(regular) / fastest[:, None]
        damping = 1 / length
        if follows_motion:  # growth must not be turned round
            damping += 2 * np.maximum(modes.real.max(axis=1), 0.0)
        inverse = linalg.pinv((damping * fastest)[:, None, None] * np.eye(x.shape[1]) - regular, rcond=0.0)
        step = _times(inverse, f)
        trial = x + step
        trial_f, trial_slopes = rates(trial, live)

        # Judge it by the curvature that it has met.
        size = np.maximum(np.abs(x), np.abs(trial))
        largest = size.max(axis=1, keepdims=True)
        bend = np.abs(_times(inverse, trial_f - f - _times(slopes, step)))
        error = np.max(bend / (size + 1e-3 * largest + 1e-300), axis=1) / _BEND
        accepted = error <= (1.0 if follows_motion else 10.0)
        negligible = _CONVERGED * (size + 1e-6 * peak + 1e-12 * largest)
        is_still = (np.abs(step) <= negligible) & (np.abs(f) <= 10 * _times(np.abs(slopes), negligible))
        done = is_still.all(axis=1) & (length >= _LONGEST_STEP)

        # Keep it, and choose the length of the next.
        x[accepted] = trial[accepted]
        f[accepted] = trial_f[accepted]
        slopes[accepted] = trial_slopes[accepted]
        peak = np.maximum(peak, np.abs(x))
        is_isolated = done & (np.abs(modes).min(axis=1) > 10 / _LONGEST_STEP)
        found[live[is_isolated]] = x[is_isolated]
        longer = np.minimum(length * np.clip(0.8 / np.sqrt(error), 1.0, 100.0), _LONGEST_STEP)
        length = np.where(accepted, longer, 0.2 / damping)
    return found


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(matrices, vectors[:, None])
