"""The expected information gain of one experiment, as a nested integral."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_cdf, sobol_normals
from pcefilt.algebra.representations.nodes import check_nodes
from pcefilt.forecasts.findings import DIVERGING
from pcefilt.forecasts.route_runs import MOST_WORK
from pcefilt.numerics.check import percent
from pcefilt.runtime.errors import DivergenceError
from pcefilt.studies.beliefs import standard_error
from pcefilt.studies.designs.evidence import Integrator, predict
from pcefilt.studies.designs.experiment import Experiment
from pcefilt.studies.designs.unknowns import Unknowns

_MOST_EFFORT = 8
_MOST_DATA_SETS = 2**16
_MOST_BIAS = 2.0  # that is put down to one data set. Past this, Laplace's estimate has taken the place of the nodes'.
_HOPELESS = 1.5  # A mean bias that no effort would remove.
_PROBES = 64
_STRAIGHT = 1e-3  # the largest departure from a linear model, in stds of the noise


class Gain(float):
    """An expected information gain in nats. It is a float that knows its `error`.

    Attributes
    ----------
    error : float
        Two standard errors, plus the bias that the inner integrals may leave. It is 0 for a closed form.
    """

    error: float

    def __new__(cls, value: Any, error: float = 0.0) -> Self:
        gain = super().__new__(cls, value)
        gain.error = float(error)
        return gain

    def __repr__(self) -> str:
        return f"{float(self):.4f} ± {self.error:.2g} nats"

    def __str__(self) -> str:
        return repr(self)


class Accuracy(NamedTuple):
    """The `tolerance` in nats, the number of data sets to begin with, and the runs after which no more are added."""

    tolerance: float
    first_sets: int
    most_runs: int | None = None

    def is_spent_by(self, experiment: Experiment) -> bool:
        """Return whether the next refinement would take too many runs. Without `most_runs`, their work counts."""
        if self.most_runs is None:
            return 4 * experiment.work > MOST_WORK  # A higher effort takes up to four times as long.
        return 2 * experiment.runs > self.most_runs


def linear_gain(unknowns: Unknowns, experiment: Experiment) -> Gain | None:
    """Return the closed form, if the prior and the noise are Gaussian and the readings linear."""
    if not experiment.is_plain or len(unknowns.prior.weights) > 1:
        return None
    probes = 2 * sobol_normals(unknowns.size, _PROBES + 2 * unknowns.size)
    predicted = experiment.whitened(predict(unknowns, experiment, probes)).T
    if np.isnan(predicted).any():
        return None
    regressors = np.vstack([np.ones(probes.shape[1]), probes]).T
    fitted = np.linalg.lstsq(regressors, predicted)[0]
    if np.abs(regressors @ fitted - predicted).max() > _STRAIGHT:
        return None
    slopes = fitted[1:]
    of_all, of_others = (np.log1p(np.linalg.svdvals(each) ** 2).sum() for each in (slopes, slopes[unknowns.about :]))
    return Gain(max(of_all - of_others, 0.0) / 2)


def expected_gain(unknowns: Unknowns, experiment: Experiment, accuracy: Accuracy) -> Gain:
    """Return the mean of log p(data | what it is about) − log p(data), over data sets at quasi-random nodes.

    The outer or the inner nodes are doubled, whichever have the larger error, until that is within the tolerance.
    """
    exact = linear_gain(unknowns, experiment)
    if exact is not None:
        return exact
    effort = 1
    while True:
        integrators = [Integrator(unknowns, experiment, given, effort) for given in (unknowns.about, 0)]
        found = _terms(integrators, 0, accuracy.first_sets)
        while True:
            terms, gaps, weights = found
            sampling = 2 * standard_error(terms, weights)
            bias = float(np.average(gaps, weights=weights))
            is_spent = accuracy.is_spent_by(experiment)
            needs_effort = accuracy.tolerance / 2 < bias < _HOPELESS and effort < _MOST_EFFORT
            is_futile = not needs_effort and (len(terms) >= _MOST_DATA_SETS or 2 * sampling < bias)
            if sampling + bias <= accuracy.tolerance or is_spent or is_futile:
                return Gain(max(np.average(terms, weights=weights), 0.0), sampling + bias)
            if needs_effort:
                break
            found = np.hstack([found, _terms(integrators, len(terms), len(terms))])
        effort *= 2


def _terms(integrators: list[Integrator], first: int, count: int) -> np.ndarray:
    """Return for each of `count` data sets its gain, the bias that this may have, and its weight."""
    unknowns = integrators[0].unknowns
    experiment = integrators[0].experiment
    nodes = check_nodes((HERMITE,) * (unknowns.size + 1 + experiment.size), first, count)
    of_prior, of_noise = np.split(normal_cdf(nodes.points), [unknowns.size + 1])
    truths = unknowns.draw(of_prior)
    predicted = predict(unknowns, experiment, truths)
    is_fine = ~np.isnan(predicted[0])
    failing = np.average(~is_fine, weights=nodes.weights)
    if failing >= DIVERGING:
        raise DivergenceError(
            f"The model or a sensor fails, with a probability of {percent(failing)} under this belief. Narrow the "
            "belief to where they are defined, or choose other times. A log-scale sensor must be positive at each."
        )
    data = experiment.draw(predicted[:, is_fine], of_noise[:, is_fine])
    given, marginal = (integrate(data, truths[:, is_fine]) for integrate in integrators)
    found = np.zeros((3, count))
    # The bias of each logarithm lies between zero and its gap, so half of that is taken off, and half is in doubt.
    found[0, is_fine] = given.logs - marginal.logs + (given.gaps - marginal.gaps) / 2
    found[1, is_fine] = np.minimum((given.gaps + marginal.gaps) / 2, _MOST_BIAS)
    found[2, is_fine] = nodes.weights[is_fine]
    is_lost = ~np.isfinite(found[0])
    found[:2, is_lost] = np.array([[0.0], [_MOST_BIAS]])
    return found
