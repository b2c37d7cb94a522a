"""Divides equally weighted points into modes, at the valleys of their marginal densities."""

from __future__ import annotations

import numpy as np

LEVELS = (np.arange(400) + 0.5) / 400
"""The probabilities of the quantiles from which a density is judged."""

# A valley has less than this share of the typical density on each side. Two equal Gaussians are then 5 stds apart.
_DEPTH = 0.1
_FEWEST_POINTS = 10  # A mode needs so many distinct points, or it could be a few copies left by resampling.


def deepest_valley(quantiles: np.ndarray) -> float | None:
    """Return the position of the deepest valley in a variable's density, or None if it has one mode.

    The `quantiles` are those at the `LEVELS`. The density is inversely proportional to the step between two of them.
    """
    below = np.arange(1, len(quantiles))
    above = len(quantiles) - below
    # Each side's density is that between its quartiles. In a tail, it is less than in any step before it.
    widths_below = quantiles[3 * below // 4] - quantiles[below // 4]
    widths_above = quantiles[-1 - above // 4] - quantiles[-1 - 3 * above // 4]
    typical_steps = np.maximum(2 * widths_below / below, 2 * widths_above / above)
    ratios = np.diff(quantiles) / np.where(np.minimum(widths_below, widths_above) > 0, typical_steps, np.inf)
    step = ratios.argmax()
    return float(quantiles[step : step + 2].mean()) if ratios[step] > 1 / _DEPTH else None


def modes_of(points: np.ndarray) -> list[np.ndarray]:
    """Split ``(variables, Q)`` points at valleys, recursively. Return the indices of each mode, the largest first."""
    for values in points:
        valley = deepest_valley(np.quantile(values, LEVELS))
        if valley is None:
            continue
        sides = [np.flatnonzero(values < valley), np.flatnonzero(values >= valley)]
        if min(len(np.unique(values[side])) for side in sides) >= _FEWEST_POINTS:
            modes = [side[mode] for side in sides for mode in modes_of(points[:, side])]
            return sorted(modes, key=len, reverse=True)
    return [np.arange(points.shape[1])]
