"""Checks a posterior whose likelihood rests on a quick filter, by the default filter at some of its nodes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.filters.gaussian_sum import GaussianSum
from pcefilt.numerics.check import Check
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.numerics.verification import TOLERANCE
from pcefilt.numerics.weights import log_sum, resample
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.inference import VISIBLE_ERROR
from pcefilt.posteriors.tables import whitened
from pcefilt.runtime.warning_capture import recorded_warnings

_NODES_PER_UNKNOWN = 3
_FEWEST_NODES = 12
_MINOR_MODE = 0.025
_LARGEST_SHIFT = 1.0  # in stds. A longer one would leave too few effective nodes.


class Corrected(NamedTuple):
    """A `cloud` that follows the finer filter but for an `error` in stds. That is infinite at several modes."""

    cloud: Cloud
    error: float

    def noted_in(self, check: Check) -> Check:
        """Return the check of the nodes, with the error of their filter."""
        doubt = check.doubt
        if self.error > VISIBLE_ERROR and doubt is None:
            doubt = (
                "The states were integrated out by a Gaussian filter, and a finer one disagrees with it, so the "
                "intervals may be wrong. Give the noise levels as numbers, and pass method=pf.GaussianSum()."
            )
        verified = check.verified and self.error <= TOLERANCE
        form = f"{check.form}, whose filter was compared with a finer one"
        return replace(check, verified=verified, error=max(check.error or 0.0, self.error), form=form, doubt=doubt)


def corrected(density: PosteriorDensity, quick: FilteredLikelihood, cloud: Cloud) -> Corrected:
    """Weigh the nodes again by a plane that is fitted to the difference of the two log-likelihoods.

    No mean moves by more stds than the std of what the plane leaves, so that is the error.
    """
    with recorded_warnings():  # The first fit has warned of the same degree.
        finer = quick.by(GaussianSum())
    places = resample(cloud.weights, _FEWEST_NODES + _NODES_PER_UNKNOWN * density.size)
    values = density.unknowns.values(cloud.points[:, places])
    differences = -quick(values).log_likelihood
    for node, filtered in enumerate(finer.estimates(values)):
        if filtered is None or _has_several_modes(filtered.estimates.mixtures.values()):
            return Corrected(cloud, math.inf)
        differences[node] += filtered.estimates.report["log_likelihood"].sum()

    terms = np.vstack([np.ones(len(cloud.weights)), whitened(cloud.points, cloud.weights)])
    plane = np.linalg.lstsq(terms[:, places].T, differences)[0]
    shift = float(np.linalg.norm(plane[1:]))
    if not shift < _LARGEST_SHIFT:
        return Corrected(cloud, shift if math.isfinite(shift) else math.inf)
    residuals = differences - plane @ terms[:, places]
    with np.errstate(divide="ignore"):
        log_weights = np.log(cloud.weights) + plane @ terms
    gain = float(log_sum(log_weights))
    cloud = cloud._replace(weights=np.exp(log_weights - gain), log_evidence=cloud.log_evidence + gain)
    return Corrected(cloud, math.sqrt(residuals @ residuals / (len(places) - len(plane))))


def _has_several_modes(sums: Iterable[Components]) -> bool:
    return any(each.weights[each.modes()[0]].sum() < 1 - _MINOR_MODE for each in sums)
