"""The expected information gain of one experiment, as a nested integral."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.representations.nodes import check_nodes
from pcefilt.forecasts.route_runs import MOST_WORK
from pcefilt.studies.beliefs import standard_error
from pcefilt.studies.designs.evidence import EvidenceEstimator
from pcefilt.studies.designs.experiment import Experiment
from pcefilt.studies.designs.filtered import FilteredExperiment
from pcefilt.studies.designs.readings import Data
from pcefilt.studies.paths import MOST_REFINEMENT, has_step_error

_MOST_EFFORT = 8
_MOST_DATA_SETS = 2**16
_BIAS_OF_LOST_SET = 2.0  # A data set counts as so many nats off if the model fails at all its nodes.
_HOPELESS_BIAS = 0.75  # No effort would remove it.
_PROBES = 64
_STRAIGHT = 1e-3  # A model counts as linear if it departs from that by so few stds of the noise.
_PILOT_PATHS = 1024
_STEP_TOLERANCE = 0.05  # The steps of noisy paths may move the states by so many stds.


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
        if not self.error:
            return f"{float(self):.4f} nats"
        return f"{float(self):.3f} ± {self.error:.3f} nats"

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


class _Terms(NamedTuple):
    """The gain and the weight of each of some data sets.

    A gain may be off by one of the `biases`, which more nodes would lower, and by one of the `blur_biases`.
    """

    gains: np.ndarray
    biases: np.ndarray
    blur_biases: np.ndarray
    weights: np.ndarray


def expected_gain(experiment: Experiment, accuracy: Accuracy) -> Gain:
    """Return the mean of log p(data | what the gain is about) − log p(data), over the data that may be read."""
    if experiment.is_random:
        return _gain_under_process_noise(experiment, accuracy)
    exact = linear_gain(experiment)
    return _nested_gain(experiment, accuracy) if exact is None else exact


def _gain_under_process_noise(experiment: Experiment, accuracy: Accuracy) -> Gain:
    """Take the likelihood from a filter where that loses little, and else from simulated paths if they are enough."""
    _shorten_steps(experiment)
    filtered = FilteredExperiment(experiment)
    dynamics = experiment.paths.solver.dynamics
    lost = 0.0
    if experiment.noise.is_plain and dynamics.has_linear_drift and dynamics.has_linear_sensors:
        exact = linear_gain(filtered)
        if exact is not None:
            return exact
    elif math.isfinite(accuracy.tolerance):
        lost = filtered.lost_gain()
    if lost > accuracy.tolerance:
        by_paths = _nested_gain(experiment, accuracy)
        # A larger error of the paths would itself be in doubt.
        if by_paths.error < min(lost, _HOPELESS_BIAS / 2):
            return by_paths
        experiment.paths.solver.work = 0.0  # The filter has a budget of its own.
    by_filter = _nested_gain(filtered, accuracy)
    return Gain(by_filter, by_filter.error + lost)


def _shorten_steps(experiment: Experiment) -> None:
    """Halve the steps of the experiment's paths until paths with steps twice as long have the same moments."""
    paths = experiment.paths
    if not has_step_error(paths.solver.dynamics) or not paths.route.intervals:
        return
    nodes = check_nodes(paths.route.start.basis.families, 0, _PILOT_PATHS)
    while paths.refinement < MOST_REFINEMENT:
        pilot = replace(paths)
        pilot(nodes)
        if not np.any(pilot.step_errors() > _STEP_TOLERANCE):
            return
        paths.refinement *= 2


def linear_gain(experiment: Experiment) -> Gain | None:
    """Return the closed form, if the prior and the noise are Gaussian and the readings linear.

    With the whitened Jacobian J it is ½·log det(I + JᵀJ), less the same for the coordinates that it is not about.
    """
    coordinates = experiment.coordinates
    noise = experiment.noise
    if not coordinates.is_standard or not (noise.is_plain or experiment.needs_data):
        return None
    probes = 2 * sobol_normals(coordinates.size, _PROBES + 2 * coordinates.size)
    zeros = np.zeros((noise.size, 1))
    predicted = experiment.predict(probes, Data(zeros, zeros))
    if np.isnan(predicted).any():
        return None
    whitened = np.transpose([predicted[reading] / noise.level(predicted, reading) for reading in range(noise.size)])
    regressors = np.vstack([np.ones(probes.shape[1]), probes]).T
    fitted = np.linalg.lstsq(regressors, whitened)[0]
    if np.abs(regressors @ fitted - whitened).max() > _STRAIGHT:
        return None
    jacobian = fitted[1:].T
    of_all = np.log1p(np.linalg.svdvals(jacobian) ** 2).sum()
    of_others = np.log1p(np.linalg.svdvals(jacobian[:, coordinates.about :]) ** 2).sum()
    return Gain(max(of_all - of_others, 0.0) / 2)


def _nested_gain(experiment: Experiment, accuracy: Accuracy) -> Gain:
    """Double the data sets or the nodes of each, whichever have the larger error, until that is within tolerance."""
    effort = 1
    terms = None
    while True:
        if terms is None:
            conditional = EvidenceEstimator(experiment, experiment.coordinates.about, effort)
            marginal = EvidenceEstimator(experiment, 0, effort)
            terms = _terms(conditional, marginal, 0, accuracy.first_sets)
        count = len(terms.weights)
        sampling = 2 * standard_error(terms.gains, terms.weights)
        bias = float(np.average(terms.biases, weights=terms.weights))
        blur_bias = np.average(terms.blur_biases, weights=terms.weights)
        gain = Gain(max(np.average(terms.gains, weights=terms.weights), 0.0), sampling + bias + blur_bias)
        if sampling + bias <= accuracy.tolerance or accuracy.is_spent_by(experiment):
            return gain
        if accuracy.tolerance / 2 < bias < _HOPELESS_BIAS and effort < _MOST_EFFORT:
            effort *= 2
            terms = None
        elif count < _MOST_DATA_SETS and 2 * sampling >= bias:
            terms = _Terms(*np.hstack([terms, _terms(conditional, marginal, count, count)]))
        else:
            return gain


def _terms(conditional: EvidenceEstimator, marginal: EvidenceEstimator, first: int, count: int) -> _Terms:
    """Return the terms of so many data sets, from number `first` on. One whose run fails has no weight."""
    simulation = marginal.experiment.simulate(first, count)
    numerators = conditional(simulation)
    denominators = marginal(simulation)
    terms = _Terms(*np.zeros((4, count)))
    terms.weights[simulation.has_run] = simulation.weights[simulation.has_run]
    # The bias of each logarithm lies between zero and its gap, so half of that is taken off, and half is the error.
    with np.errstate(invalid="ignore"):
        gains = (numerators.logs + numerators.gaps / 2) - (denominators.logs + denominators.gaps / 2)
    is_lost = ~np.isfinite(gains)
    terms.gains[simulation.has_run] = np.where(is_lost, 0.0, gains)
    terms.biases[simulation.has_run] = np.where(is_lost, _BIAS_OF_LOST_SET, (numerators.gaps + denominators.gaps) / 2)
    terms.blur_biases[simulation.has_run] = np.maximum(numerators.blur_biases, denominators.blur_biases)
    return terms
