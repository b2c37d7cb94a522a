"""Finds where equations come to rest, at many points at once.

Linearly implicit Euler steps follow the motion, and grow until they are Newton's (Kelley and Keyes's pseudo-transient
continuation). Where the motion never settles, Newton's method alone looks for an unstable state of rest.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Rates = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From ``(points, n)`` states and the numbers of those points, to their rates and ``(points, n, n)`` Jacobians."""

_MOST_STEPS = 300
_LONGEST = 1e14  # a step, against the fastest time scale
_BEND = 0.03  # the share of a state that the curvature may change in one step
_SETTLED = 1e-8  # of a state, for a last Newton step, which squares it


@np.errstate(all="ignore")
def come_to_rest(rates: Rates, guess: np.ndarray) -> np.ndarray:
    """The states at rest with the conserved totals of `guess`; NaN where there are none, or no isolated ones."""
    totals, found = _conserved(rates, guess), np.full(guess.shape, np.nan)
    for follows in (True, False):
        left = np.flatnonzero(np.isnan(found[:, 0]))
        found[left] = _relax(rates, guess, totals, left, follows)[left]
    return found


def _conserved(rates: Rates, guess: np.ndarray) -> np.ndarray:
    """For each point Σ c·cᵀ over the directions c in which nothing moves, as seen at a few states near `guess`."""
    count, n = guess.shape
    sizes = np.abs(guess) + 0.1 * (np.abs(guess).max(axis=1, keepdims=True) + ~guess.any(axis=1, keepdims=True))
    probes = [guess + 0.3 * sizes * np.sin(np.arange(1, n + 1) * turn) ** 2 for turn in (0.0, 1.0, 2.3)]
    moves = [np.dstack(rates(probe, np.arange(count))) for probe in probes]
    motion = np.nan_to_num(np.dstack(moves), posinf=0.0, neginf=0.0)
    motion /= np.abs(motion).max(axis=1, keepdims=True) + 1e-300
    scales = np.abs(motion).max(axis=2, keepdims=True)
    scales[scales == 0] = 1.0
    axes, spreads, _ = np.linalg.svd(motion / scales, full_matrices=False)
    axes = axes / scales
    axes *= (spreads < 1e-12)[:, None] / np.linalg.norm(axes, axis=1, keepdims=True)
    return axes @ axes.mT


def _relax(rates: Rates, guess: np.ndarray, totals: np.ndarray, live: np.ndarray, follows: bool) -> np.ndarray:
    found, x, peak = np.full(guess.shape, np.nan), guess[live], np.abs(guess[live])
    (f, slopes), reach = rates(x, live), np.full(len(live), 0.1 if follows else _LONGEST)
    done = ~f.any(axis=1)
    found[live[done]] = x[done]
    for _ in range(_MOST_STEPS):
        going = ~done & np.isfinite(f).all(axis=1) & (reach > 1e-12)
        live, x, peak, f, slopes, reach = (each[going] for each in (live, x, peak, f, slopes, reach))
        if not len(live):
            break
        slopes[~np.isfinite(slopes)] = 0.0
        fastest = np.abs(slopes).max(axis=(1, 2))
        fastest[fastest == 0] = 1.0
        held = slopes - fastest[:, None, None] * totals[live]  # the same steps, but no longer singular
        modes = np.linalg.eigvals(held) / fastest[:, None]
        damping = 1 / reach + 2 * follows * np.maximum(modes.real.max(axis=1), 0.0)  # growth must not be turned round
        inverse = np.linalg.pinv((damping * fastest)[:, None, None] * np.eye(x.shape[1]) - held, rcond=0.0)
        step = _times(inverse, f)
        later, later_slopes = rates(x + step, live)
        size = np.maximum(np.abs(x), np.abs(x + step))
        bend = np.abs(_times(inverse, later - f - _times(slopes, step)))
        ratio = np.max(bend / (size + 1e-3 * size.max(axis=1, keepdims=True) + 1e-300), axis=1) / _BEND
        taken = ratio <= (1.0 if follows else 10.0)
        scale = size + 1e-6 * peak + 1e-12 * size.max(axis=1, keepdims=True)
        still = (np.abs(step) <= _SETTLED * scale) & (np.abs(f) <= 10 * _SETTLED * _times(np.abs(slopes), scale))
        done = still.all(axis=1) & (reach >= _LONGEST)
        x[taken], f[taken], slopes[taken] = (x + step)[taken], later[taken], later_slopes[taken]
        isolated = done & (np.abs(modes).min(axis=1) > 10 / _LONGEST)
        found[live[isolated]], peak = x[isolated], np.maximum(peak, np.abs(x))
        reach = np.where(taken, reach * np.clip(0.8 / np.sqrt(ratio), 1.0, 100.0), 0.2 * np.minimum(reach, 1 / damping))
        reach = np.minimum(reach, _LONGEST)
    return found


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(matrices, vectors[:, None])
