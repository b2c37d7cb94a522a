"""The Gaussian that a filter uses in place of a reading which is censored, or whose noise has another law.

With the forecast y ~ N(m, P) of the sensor's value, the exact posterior is N(m, P) times the likelihood. The matched
Gaussian is the reading and the noise with which Kalman's update gives that posterior's mean and variance (assumed
density filtering; Maybeck 1982, §12.7).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.modelling.noise_laws import NoiseLaw, normal_score

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(6)) + np.array([[1], [0]])) / 2
_ABOUT_FORECAST = np.array([-8.5, -6, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 6, 8.5])
_ABOUT_READING = np.array([-400, -80, -20, -8, -4, -2, -1, 0, 1, 2, 4, 8, 20, 80, 400])
_STEEP, _MATTERS, _MOST_CUTS = 8.0, 6.0, 6  # in log-density: over one piece, and below the highest
_FURTHEST, _SMALL_GAIN, _LEAST_GAIN = 5.0, 0.02, 1e-10


class Match(NamedTuple):
    """A Gaussian reading's `difference` from the forecast and its noise `variance`, and how to report the real one.

    Attributes
    ----------
    innovation, std : float
        Their ratio is the normal score of the real reading under its forecast.
    log_excess : float
        The log-density of the real reading, less that of the Gaussian one.
    """

    difference: float
    variance: float
    innovation: float
    std: float
    log_excess: float


@np.errstate(all="ignore")
def match(law: NoiseLaw, z: float, side: float, level: float, mean: float, variance: float) -> Match:
    """For a forecast of this `mean` and `variance`."""
    level = level if law.is_count else max(level, 1e-7 * math.sqrt(variance), 1e-14 * abs(z), 1e-140)
    width = float(law.width(z, z, level))
    spread = max(math.sqrt(variance), 1e-9 * width)
    ends = (np.append(z + width * _ABOUT_READING, 0.0 if law.is_count else z) - mean) / spread
    ends = np.sort(np.append(ends, _ABOUT_FORECAST))
    for _ in range(_MOST_CUTS):
        lengths = np.diff(ends)[:, None]
        germs = ends[:-1, None] + lengths * _NODES
        logarithms = law.log_likelihood(z, mean + spread * germs, level, side) - germs**2 / 2
        tops, highest = logarithms.max(axis=1), logarithms.max()
        steep = (tops > highest - _MATTERS) & (tops - logarithms.min(axis=1) > _STEEP)
        if not steep.any():
            break
        ends = np.sort(np.append(ends, germs[steep]))
    rule, germs = (lengths * _WEIGHTS).ravel(), germs.ravel()
    before, after = rule * np.exp(-(germs**2) / 2), rule * np.exp(logarithms.ravel() - highest)
    log_evidence = highest + np.log(after.sum() / before.sum())
    before, after = before / before.sum(), after / after.sum()
    # Against the same rule's moments of the forecast, its errors cancel where the reading says little.
    shift, kept = (after - before) @ germs, (after @ (germs - after @ germs) ** 2) / (before @ germs**2)
    # An outlier can widen the forecast, which no Gaussian reading does; and a reading must stay in reach of it.
    kept = min(kept, 1 - min(max((shift / _FURTHEST) ** 2, _LEAST_GAIN), _SMALL_GAIN))
    difference, noise = spread * shift / (1 - kept), spread**2 * kept / (1 - kept)
    direction = 1 if z > mean else -1
    score = direction * normal_score(before @ law.chance_beyond(z, mean + spread * germs, level, side, direction))
    std, total = np.sqrt(variance + law.width(mean, mean, level) ** 2), variance + noise
    log_gaussian = -0.5 * (difference**2 / total + np.log(2 * math.pi * total))
    return Match(difference, noise, score * std, std, log_evidence - log_gaussian)
