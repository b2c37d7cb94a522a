"""Chooses the likelihood of a record, and the unknowns that it takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record
from pcefilt.modelling.rows import BAR, Rows
from pcefilt.modelling.unknown_noise import rough_levels
from pcefilt.numerics.check import Check
from pcefilt.posteriors.filtered import FilteredLikelihood, with_parameters_known
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.runtime.warning_capture import recorded_warnings

RecordLikelihood = RunLikelihood | FilteredLikelihood


def names_on_nodes(problem: Problem, is_transformed_normal: np.ndarray) -> Sequence[str]:
    """Return the variables that the nodes integrate over. Under process noise, a filter integrates out the others.

    The initial values are left to that filter only where it is exact. If no parameter is uncertain, there are no nodes.
    """
    dynamics = problem.dynamics
    if not problem.model.diffusion:
        return dynamics.variables
    if not dynamics.uncertain:
        return ()
    states_suit_a_filter = is_transformed_normal[: len(problem.model.states)].all()
    if states_suit_a_filter and with_parameters_known(problem, dynamics.uncertain).is_linear:
        return dynamics.uncertain
    return dynamics.variables


def likelihood_of(problem: Problem, rows: Rows, names: Sequence[str]) -> RecordLikelihood:
    """Return the likelihood of these rows, as a function of the variables with these names."""
    if problem.model.diffusion:
        with recorded_warnings():  # The first fit has warned of the same degree.
            return FilteredLikelihood(problem, rows, names, GaussNewton(lag=1, iterations=1))
    stated = np.sqrt(problem.noise.variances(list(problem.model.sensors), rows.details[:, BAR]))
    return RunLikelihood(problem, rows, np.where(stated > 0, stated, rough_levels(rows)))


def is_exactly_read(record: Record) -> bool:
    """Return whether some reading has no noise at all, so that the likelihood is zero at almost every node."""
    model = record.problem.model
    noise = record.problem.noise
    is_read = ~np.isnan(record.rows.values).all(axis=0) & noise.constant_only(model)
    return bool(not model.diffusion and is_read.any() and noise.constant.select(is_read).is_singular)


def with_filter_noted(check: Check, likelihoods: Sequence[RecordLikelihood]) -> Check:
    """Return a check that is not verified if one of the likelihoods rests on a filter that is not exact."""
    inexact = [each.rest for each in likelihoods if isinstance(each, FilteredLikelihood) and not each.rest.is_exact]
    if not inexact:
        return check
    states = "whose readings are not Gaussian" if inexact[0].is_linear else "that are not linear"
    form = f"{check.form}, only approximate because a Gaussian filter has integrated out states {states}"
    return replace(check, verified=False, form=form)
