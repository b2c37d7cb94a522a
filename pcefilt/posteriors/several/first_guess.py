"""Finds a first maximum for several experiments, and tells which of them are fitted far better alone.

A filter follows a record where runs from a poor guess would not. It is slow to compile and to run, so an experiment
is filtered only if the runs leave more than noise in its residuals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.filters.record import Record
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import highest, maximise
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.posteriors.gaussian import FirstFit, first_fit
from pcefilt.posteriors.inference import follows, sharpened
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.joint_target import JointTarget, Part
from pcefilt.runtime.errors import DivergenceError

ALWAYS_FAILS = (
    "The model fails in some experiment at all the values that were tried, or cannot give one of its readings, as "
    "when the noise is in proportion to a prediction of 0. Mend that, or narrow or move the priors."
)

_SAMPLE = 8  # So many experiments stand for all.
_STEPS_ALONE = 20


class FirstGuess(NamedTuple):
    """A `maximum`, and the `fits` of the experiments that were filtered, by their number.

    It `is_guided` if filters led to it, or if it leaves only noise. Of experiments with random effects, which are not
    filtered but searched one by one later on, most will do.
    """

    maximum: Maximum
    fits: dict[int, FirstFit]
    is_guided: bool


def first_guess(target: JointTarget, records: Sequence[Record], budget: Budget, runs_are_cheap: bool) -> FirstGuess:
    """Optimise from the centre of the prior, then from what filters find, and failing those from nodes of the prior.

    Without the `records` of the experiments, none is filtered.
    """
    guesses = target.prior.means[target.prior.weights.argmax(), :, None]
    doubtful = list(range(len(target.parts)))
    if runs_are_cheap:
        maxima = local_maxima(target, guesses, budget.up_to_work(budget.most_work / 2))
        if maxima:
            guesses = maxima[0].centre[:, None]
            doubtful = _with_more_than_noise(target, guesses)

    sample = _sample_of(doubtful)
    numbers = [number for number in doubtful if records and (target.parts[number].size or number in sample)]
    attempts = {number: first_fit(records[number], patient=False) for number in numbers}
    fits = {number: fit for number, fit in attempts.items() if fit is not None}
    if fits:
        guesses = np.hstack([guesses, _guesses_from(target, fits, guesses[:, 0])])
    maxima = local_maxima(target, guesses, budget) or maximise(target, guesses[:, :0], budget).maxima
    if not maxima:
        raise DivergenceError(ALWAYS_FAILS)
    is_guided = bool(fits) or len(doubtful) <= (0 if records else len(target.parts) / 3)
    return FirstGuess(highest(sharpened(target, maxima, budget)), fits, is_guided)


def _sample_of(items: list) -> list:
    return items[:: max(math.ceil(len(items) / _SAMPLE), 1)]


def _with_more_than_noise(target: JointTarget, point: np.ndarray) -> list[int]:
    """Return the numbers of the experiments whose residuals at a ``(d, 1)`` point do not look like noise."""
    numbers = []
    for number, values in enumerate(target.unknowns.by_experiment(point)):
        likelihood = target.parts[number].likelihood
        assert isinstance(likelihood, RunLikelihood)
        if likelihood.readings and not likelihood.leaves_only_noise(values):
            numbers.append(number)
    return numbers


def _guesses_from(target: JointTarget, fits: dict[int, FirstFit], point: np.ndarray) -> np.ndarray:
    """Return guesses with the median of the shared values that the `fits` found, and with those of a few of them.

    What no fit has found is taken from a `point`.
    """
    shared = target.unknowns.shared
    at_point = shared.values(point[target.shared, None])[:, 0]
    own = point[: target.unknowns.own_size].copy()
    found = np.ma.masked_all((len(fits), len(at_point)))
    for row, (number, fit) in enumerate(fits.items()):
        part = target.parts[number]
        values = np.array([fit.centre[name] for name in part.names])
        own_count = len(part.own.is_plain)
        is_own = part.picks < own_count
        if part.size:
            own[part.span] = part.own.locate(values[is_own])
        found[row, part.picks[~is_own] - own_count] = values[~is_own]
    median = np.ma.median(np.ma.masked_invalid(found), axis=0).filled(at_point)
    rows = [median, *(row.filled(median) for row in _sample_of(list(found)))]
    return np.transpose([np.append(own, shared.locate(row)) for row in rows])


def fitted_better_alone(
    target: JointTarget, point: np.ndarray, fits: dict[int, FirstFit], runs_are_cheap: bool
) -> list[int]:
    """Return the numbers of the experiments that are far less likely at a joint `point` than their evidence alone."""
    parts = target.parts
    at_point = [target.part_fit(part, point[target.coordinates_of(part), None]) for part in parts]
    log_evidences = {number: fit.log_evidence for number, fit in fits.items()}
    if runs_are_cheap:
        excesses = [np.sum((fit.residuals / fit.stds) ** 2 - 1) for fit in at_point]
        for number in np.argsort(excesses)[-_SAMPLE:].tolist():
            if number not in fits:
                log_evidences[number] = _log_evidence_alone(target, parts[number], point)
    return [
        number
        for number, log_evidence in sorted(log_evidences.items())
        if not follows(
            at_point[number].log_likelihood[0],
            log_evidence,
            target.runs_per_gradient,
            parts[number].likelihood.readings,
        )
    ]


def _log_evidence_alone(target: JointTarget, part: Part, point: np.ndarray) -> float:
    """Return Laplace's estimate of the evidence of one experiment, at the maximum to which a joint `point` leads."""
    alone = JointTarget(target.unknowns.of_some([part]), int)
    ends = local_maxima(alone, point[target.coordinates_of(part), None], Budget(alone), steps=_STEPS_ALONE)
    return ends[0].log_mass if ends else -math.inf
