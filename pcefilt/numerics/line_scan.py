"""Scans a density along each axis through a maximum, for rivals whose basins are too narrow for starts to find.

The usual rival is an alias of a frequency. Starts from the prior reach it about as seldom as its mass is small, so one
with 3% of the mass would take hundreds of hits on the main maximum. But on the way along the frequency's axis the
density swings there about as far as it does at the maximum itself, even while the amplitudes and phases are wrong. This
is the idea of a periodogram, and it takes one run for each point, where a start takes dozens.
"""

from __future__ import annotations

import numpy as np

from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.trust_region import Maximum

_PRIOR_DROP = 5.0  # A line ends where the log-prior is this far below that of the maximum, as a rival would be light.
_FINEST = 1.0  # Its points are at least so many stds apart, where a std is the posterior's along that line.
_LEAST_SWING = 0.1  # A peak on a line counts if its swing is at least this share of that of the maximum.


def rival_starts(density: LogDensity, maximum: Maximum, runs: float) -> np.ndarray:
    """Return the ``(d, S)`` other peaks on the axes through a `maximum`, the most promising first.

    The axes share the `runs` so that their points are equally many stds apart. A frequency then gets nearly all.
    """
    centre = maximum.centre
    reaches = np.sqrt(centre**2 + 2 * _PRIOR_DROP)
    lengths = 2 * reaches * np.sqrt(np.diag(maximum.precision))
    counts = (lengths / max(lengths.sum() / runs, _FINEST)).astype(int)
    lines = [_line(centre, axis, reaches[axis], counts[axis]) for axis in range(density.size)]
    points = np.hstack(lines)
    by_line = np.split(density(points), np.cumsum(counts + 1)[:-1])
    by_axis = [_promises(lines[axis][axis], by_line[axis], centre[axis]) for axis in range(density.size)]
    promises = np.concatenate(by_axis)
    return points[:, np.argsort(-promises, kind="stable")[: np.count_nonzero(promises)]]


def _line(centre: np.ndarray, axis: int, reach: float, count: int) -> np.ndarray:
    """Return the `centre` and `count` points on one `axis` through it, in order from ``-reach`` to ``reach``."""
    points = np.repeat(centre[:, None], count + 1, axis=1)
    points[axis] = np.sort(np.append(np.linspace(-reach, reach, count), centre[axis]))
    return points


def _promises(coordinates: np.ndarray, values: np.ndarray, own_coordinate: float) -> np.ndarray:
    """Return a rough mass for each point of a line that may lead to a rival, as a share of the maximum's, or else 0.

    The *swing* of a peak is its height above the deeper valley beside it. A peak with a larger swing next to it is
    only a side lobe of that one. Failed runs are passed over.
    """
    promises = np.zeros(len(values))
    usable = np.flatnonzero(np.isfinite(values))
    valleys = usable[_not_below_neighbours(-values[usable])]
    peaks = usable[_not_below_neighbours(values[usable])]
    if len(peaks) < 2:
        return promises
    following = np.searchsorted(valleys, peaks)
    left = valleys[np.maximum(following - 1, 0)]
    right = valleys[np.minimum(following, len(valleys) - 1)]
    swings = values[peaks] - np.minimum(values[left], values[right])
    prior_masses = (coordinates[right] - coordinates[left]) * np.exp(-0.5 * coordinates[peaks] ** 2)
    # Without the square, wide ripples near the prior's centre would crowd out the rivals.
    masses = prior_masses * swings**2

    own = np.abs(coordinates[peaks] - own_coordinate).argmin()
    is_rival = _not_below_neighbours(swings) & (swings > _LEAST_SWING * swings[own])
    is_rival[own] = False
    if masses[own] > 0:  # Otherwise the line is level there.
        promises[peaks[is_rival]] = masses[is_rival] / masses[own]
    return promises


def _not_below_neighbours(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, 1, constant_values=-np.inf)
    return (values >= padded[:-2]) & (values >= padded[2:])
