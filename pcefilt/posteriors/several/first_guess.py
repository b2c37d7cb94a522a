"""Finds a first maximum for several experiments, and tells which of them are fitted far better alone.

A filter follows a record where runs from a poor guess would not. It is slow to compile and to run, so an experiment
is filtered only if the runs leave more than noise in its residuals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.filters.record import Record
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import centres_of, highest, maximise
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.posteriors.gaussian import FirstFit, first_fit
from pcefilt.posteriors.inference import follows, sharpened
from pcefilt.posteriors.lengthening import beginning, lengthened_guesses
from pcefilt.posteriors.likelihoods import likelihood_of
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_unknowns import Experiment
from pcefilt.runtime.errors import DivergenceError

ALWAYS_FAILS = (
    "The model fails in some experiment at all the values that were tried, or cannot give one of its readings, as "
    "when the noise is in proportion to a prediction of 0. Mend that, or narrow or move the priors."
)

_SAMPLE = 8  # Where treating every experiment would be too slow, so many are chosen.
_STEPS_ALONE = 20  # An experiment that is fitted alone gets so many steps from the joint best fit.


class FirstGuess(NamedTuple):
    """A first `maximum` of a joint density.

    Attributes
    ----------
    fits : dict
        The Gaussian smoother's answer for each experiment that needed one, by the experiment's number.
    is_guided : bool
        Whether the maximum is known to be good: smoothers led to it, or its residuals are only noise. With random
        effects it is enough that two thirds of the experiments leave only noise, as each is searched again later.
    """

    maximum: Maximum
    fits: dict[int, FirstFit]
    is_guided: bool


def first_guess(joint: JointDensity, records: Sequence[Record], budget: Budget, runs_are_cheap: bool) -> FirstGuess:
    """Optimise from the centre of the prior, then from what filters find, and then from fits to shorter records.

    If the model fails at all those, the search starts from nodes of the prior. Without the `records` of the
    experiments, none is filtered or shortened.
    """
    guesses = joint.prior.centre
    doubtful = list(range(len(joint.experiments)))
    if runs_are_cheap:
        maxima = local_maxima(joint, guesses, budget.up_to_work(budget.most_work / 2))
        if maxima:
            guesses = maxima[0].centre[:, None]
            doubtful = _with_more_than_noise(joint, guesses)

    fits = {}
    if records:
        # The own unknowns of each doubtful experiment need its smoother. For the shared ones, a sample will do.
        sample = _sample_of(doubtful)
        numbers = [number for number in doubtful if joint.experiments[number].size or number in sample]
        attempts = {number: first_fit(records[number], patient=False) for number in numbers}
        fits = {number: fit for number, fit in attempts.items() if fit is not None}
    if fits:
        guesses = np.hstack([guesses, _guesses_from(joint, fits, guesses[:, 0])])
    maxima = local_maxima(joint, guesses, budget)
    if records and runs_are_cheap and maxima and _with_more_than_noise(joint, centres_of([highest(maxima)])):
        lengthened = lengthened_guesses(joint, partial(_shortened, joint, records))
        if lengthened.size:
            maxima += local_maxima(joint, lengthened, budget)
    if not maxima:  # The model fails at every guess, so the search starts from the prior alone.
        maxima = maximise(joint, guesses[:, :0], budget).maxima
    if not maxima:
        raise DivergenceError(ALWAYS_FAILS)
    most_doubtful = 0 if records else len(joint.experiments) / 3
    is_guided = bool(fits) or len(doubtful) <= most_doubtful
    return FirstGuess(highest(sharpened(joint, maxima, budget)), fits, is_guided)


def _shortened(joint: JointDensity, records: Sequence[Record], share: float) -> JointDensity:
    """Return the density that is given only this `share` of each record."""
    experiments = []
    for experiment, record in zip(joint.experiments, records, strict=True):
        likelihood = likelihood_of(record.problem, beginning(record.rows_from_start, share), experiment.names)
        experiments.append(replace(experiment, likelihood=likelihood))
    return JointDensity(joint.unknowns.of_some(experiments))


def _sample_of(items: list) -> list:
    """Return at most `_SAMPLE` of the items, evenly spaced."""
    return items[:: max(math.ceil(len(items) / _SAMPLE), 1)]


def _with_more_than_noise(joint: JointDensity, point: np.ndarray) -> list[int]:
    """Return the numbers of the experiments whose residuals at a ``(d, 1)`` point do not look like noise."""
    numbers = []
    for number, values in enumerate(joint.unknowns.by_experiment(point)):
        likelihood = joint.experiments[number].likelihood
        assert isinstance(likelihood, RunLikelihood)
        if likelihood.readings and not likelihood.leaves_only_noise(values):
            numbers.append(number)
    return numbers


def _guesses_from(joint: JointDensity, fits: dict[int, FirstFit], point: np.ndarray) -> np.ndarray:
    """Return guesses with the median of the shared values that the `fits` found, and with those of a few of them.

    What no fit has found is taken from a `point`.
    """
    shared = joint.unknowns.shared
    at_point = shared.values(point[joint.shared, None])[:, 0]
    own = point[: joint.unknowns.own_size].copy()
    found = np.ma.masked_all((len(fits), len(at_point)))
    for row, (number, fit) in enumerate(fits.items()):
        experiment = joint.experiments[number]
        values = np.array([fit.centre[name] for name in experiment.names])
        own_count = experiment.own.variable_count
        is_own = experiment.sources < own_count
        if experiment.size:
            own[experiment.span] = experiment.own.locate(values[is_own])
        found[row, experiment.sources[~is_own] - own_count] = values[~is_own]
    median = np.ma.median(np.ma.masked_invalid(found), axis=0).filled(at_point)
    rows = [median, *(row.filled(median) for row in _sample_of(list(found)))]
    return np.transpose([np.append(own, shared.locate(row)) for row in rows])


def fitted_better_alone(
    joint: JointDensity, point: np.ndarray, fits: dict[int, FirstFit], runs_are_cheap: bool
) -> list[int]:
    """Return the numbers of the experiments that are far less likely at a joint `point` than their evidence alone.

    That evidence comes from the smoothers' `fits` and, if `runs_are_cheap`, from a fit of each of the worst few.
    """
    experiments = joint.experiments
    at_point = [joint.experiment_fit(each, point[joint.coordinates_of(each), None]) for each in experiments]
    log_evidences = {number: fit.log_evidence for number, fit in fits.items()}
    if runs_are_cheap:
        excesses = [np.sum((fit.residuals / fit.stds) ** 2 - 1) for fit in at_point]
        for number in np.argsort(excesses)[-_SAMPLE:].tolist():
            if number not in fits:
                log_evidences[number] = _log_evidence_alone(joint, experiments[number], point)
    numbers = []
    for number, log_evidence in sorted(log_evidences.items()):
        readings = experiments[number].likelihood.readings
        if not follows(at_point[number].log_likelihood[0], log_evidence, joint.runs_per_gradient, readings):
            numbers.append(number)
    return numbers


def _log_evidence_alone(joint: JointDensity, experiment: Experiment, point: np.ndarray) -> float:
    """Return Laplace's estimate of the evidence of one experiment, at the maximum to which a joint `point` leads."""
    alone = JointDensity(joint.unknowns.of_some([experiment]))
    ends = local_maxima(alone, point[joint.coordinates_of(experiment), None], Budget(alone), steps=_STEPS_ALONE)
    return ends[0].log_mass if ends else -math.inf
