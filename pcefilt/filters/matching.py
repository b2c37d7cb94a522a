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
_STEEP = 8.0  # A piece of the rule is cut if the log-density changes by more over it,
_MATTERS = 6.0  # and comes this near to the highest.
_MOST_CUTS = 6
_FURTHEST = 5.0  # The Gaussian reading stays within so many stds of the forecast,
_SMALL_GAIN = 0.02  # as far as a gain up to this can keep it there.
_LEAST_GAIN = 1e-10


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
    """Return the Gaussian reading that replaces z, given a forecast of the sensor with this mean and variance."""
    if not law.is_count:
        level = max(level, 1e-7 * math.sqrt(variance), 1e-14 * abs(z), 1e-140)
    width = float(law.width(z, z, level))
    spread = max(math.sqrt(variance), 1e-9 * width)

    # A composite Gauss-Legendre rule in the forecast's germ. Pieces where the posterior is steep are cut further.
    kinks = [end for end in law.value_range if math.isfinite(end)]
    ends = (np.append(z + width * _ABOUT_READING, kinks) - mean) / spread
    ends = np.sort(np.append(ends, _ABOUT_FORECAST))
    for _ in range(_MOST_CUTS):
        lengths = np.diff(ends)[:, None]
        germs = ends[:-1, None] + lengths * _NODES
        log_posterior = law.log_likelihood(z, mean + spread * germs, level, side) - germs**2 / 2
        tops = log_posterior.max(axis=1)
        is_steep = (tops > tops.max() - _MATTERS) & (tops - log_posterior.min(axis=1) > _STEEP)
        if not is_steep.any():
            break
        ends = np.sort(np.append(ends, germs[is_steep]))
    weights = (lengths * _WEIGHTS).ravel()
    germs = germs.ravel()
    prior = weights * np.exp(-(germs**2) / 2)
    posterior = weights * np.exp(log_posterior.ravel() - tops.max())
    log_evidence = tops.max() + np.log(posterior.sum() / prior.sum())
    prior /= prior.sum()
    posterior /= posterior.sum()

    # Against the same rule's moments of the forecast, its errors cancel where the reading says little.
    shift = (posterior - prior) @ germs
    variance_ratio = (posterior @ (germs - posterior @ germs) ** 2) / (prior @ germs**2)
    # An outlier can widen the forecast, which no Gaussian reading does; and a reading must stay in reach of it.
    least_gain = min(max((shift / _FURTHEST) ** 2, _LEAST_GAIN), _SMALL_GAIN)
    variance_ratio = min(variance_ratio, 1 - least_gain)
    difference = spread * shift / (1 - variance_ratio)
    noise = spread**2 * variance_ratio / (1 - variance_ratio)

    direction = 1 if z > mean else -1
    score = direction * normal_score(prior @ law.tail_probability(z, mean + spread * germs, level, side, direction))
    std = np.sqrt(variance + law.width(mean, mean, level) ** 2)
    log_gaussian = -0.5 * (difference**2 / (variance + noise) + np.log(2 * math.pi * (variance + noise)))
    return Match(difference, noise, score * std, std, log_evidence - log_gaussian)
