"""The posterior of states under process noise: by a Gaussian sum, checked by a finer one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.gauss_newton import smooth_by_one_gaussian
from pcefilt.filters.gaussian_sum import GaussianSum
from pcefilt.filters.method import Filtered, Smoothed
from pcefilt.filters.record import Record
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_filter import SumState
from pcefilt.filters.sum_smoother import forward_pass
from pcefilt.forecasts.driver import located_in_a_fit
from pcefilt.forecasts.history import History
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.check import Check
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.valleys import modes_of
from pcefilt.numerics.verification import TOLERANCE, verify
from pcefilt.posteriors.tables import history_of_paths
from pcefilt.results.from_record import result_of, smoothed_result
from pcefilt.results.result import Result, finish
from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.warning_capture import recorded_warnings

_MOST_VARIABLES = 12
_LONG_RECORD = 2000  # rows, of which a sum takes a millisecond or more each
_FINER = 3  # The second pass has so many times the components, and splits at so many times less curvature.
_COMPARED_ROWS = 100
_SAME_EVIDENCE = 3.0
_LEVELS = np.array([0.025, 0.5, 0.975])
_VISIBLE_PROBABILITIES = np.array([0.02, 0.12, 0.02])  # A Gaussian that is 0.3 stds off moves about so much.


class SumPaths(NamedTuple):
    """Equally likely ``(rows, variables, Q)`` `paths`, and what the filter found at each row."""

    paths: np.ndarray
    filtered: Filtered


def suits_a_sum(record: Record) -> bool:
    """Return whether a sum is affordable unasked."""
    problem = record.problem
    return not problem.dynamics.is_black_box and len(problem.prior) <= _MOST_VARIABLES


def is_split_by_events(record: Record) -> bool:
    """Return whether the default filter has to split on a record with process noise and events that a state sets off.

    One Gaussian at each node would then pick a side of each event. Its likelihood has steps, which mislead a search.
    """
    problem = record.problem
    if not (problem.model.diffusion and problem.has_state_events):
        return False
    if problem.dynamics.noise_only_parameters:  # A sum cannot learn those.
        return False
    method = GaussianSum()
    rows = record.rows_from_start
    with recorded_warnings(), suppress(DivergenceError):  # The fit that follows reports either.
        state = method.init(problem, record.t0, record.start_inputs)
        for row in range(len(rows.times)):
            state, filtered = method.step(state, rows.part(row, row + 1))
            if filtered.mixtures:
                return True
    return False


def posterior_by_sum(record: Record, method: GaussianSum, store: bool, progress: bool | None) -> Result:
    """Return the first of these that the next one confirms: one Gaussian, a sum, and a finer sum."""
    record = replace(record, problem=record.problem.with_prior_as_sum())
    try:
        found, check = _first_confirmed(record, method, progress)
    except DivergenceError as error:
        raise located_in_a_fit(error) from None
    if isinstance(found, Smoothed):
        return smoothed_result(record, found, store, replace(check, method="the Gauss-Newton smoother"))
    history = _history(record, found, store)
    assert history.modes is not None
    history.check = replace(check, method="a Gaussian sum", modes=len(history.modes))
    return finish(lambda: None, lambda: result_of(record, "smoothed", history))


def _first_confirmed(record: Record, method: GaussianSum, progress: bool | None) -> tuple[Smoothed | SumPaths, Check]:
    rows = record.rows_from_start
    state = method.init(record.problem, record.t0, record.start_inputs)
    gaussian = smooth_by_one_gaussian(state.filter, rows)
    is_long = len(rows.times) > _LONG_RECORD
    if not state.filter.sees_curvature and record.problem.prior_components is None:
        return gaussian, Check(form="a Gaussian approximation, as the expansions do not show where to split")
    if is_long and not method.step(state, rows)[1].mixtures:
        return gaussian, Check(form="a Gaussian approximation, as the record is too long for a second pass")

    resolution = method.fine_resolution(record.problem)
    coarse = _smooth_by_sum(state, rows, resolution, progress)
    compared = np.unique(np.linspace(0, len(rows.times) - 1, _COMPARED_ROWS).astype(int))
    count = coarse.paths.shape[-1]
    series = gaussian.estimates.coefficients[compared]
    scores = normal_quantile((np.arange(count) + 0.5) / count)
    error = _disagreement(
        coarse.paths[compared], series[..., :1] + np.linalg.norm(series[..., 1:], axis=-1)[..., None] * scores
    )
    if error <= TOLERANCE:
        return gaussian, _verified("a Gaussian posterior, which a Gaussian sum confirms", error, modes=1)
    lead = gaussian.estimates.report["log_likelihood"].sum() - coarse.filtered.report["log_likelihood"].sum()
    if lead > _SAME_EVIDENCE and all(len(modes_of(values)) == 1 for values in coarse.paths[compared]):
        return gaussian, Check(form="a Gaussian approximation, as the sensors are too precise for a sum to check it")
    coarse = coarse._replace(paths=_in_own_units(state, rows, coarse.paths))
    if is_long:
        return coarse, Check(form="paths from a Gaussian sum, as the record is too long for a second pass")
    if record.problem.has_state_events and record.problem.model.diffusion:  # A finer sum would share this error.
        return coarse, Check(
            form="paths from a Gaussian sum, which takes the process noise as Gaussian across an event"
        )

    return _refined(state, rows, coarse, resolution, compared, progress)


def _refined(
    state: SumState, rows: Rows, coarse: SumPaths, resolution: Resolution, compared: np.ndarray, progress: bool | None
) -> tuple[SumPaths, Check]:
    """Smooth by a finer sum than the `coarse` one, and compare the two."""
    finer = resolution._replace(components=_FINER * resolution.components, ratio=resolution.ratio / _FINER)
    with recorded_warnings():
        fine = _smooth_by_sum(state, rows, finer, progress)
    fine = fine._replace(paths=_in_own_units(state, rows, fine.paths))
    error = _disagreement(fine.paths[compared], coarse.paths[compared])
    form = f"{fine.paths.shape[-1]:,} paths from a Gaussian sum"
    if error <= TOLERANCE:
        return fine, _verified(f"{form}, which a coarser one confirms", error)
    if not _moves_probability(fine.paths[compared], coarse.paths[compared]):
        return fine, Check(error=error, tolerance=TOLERANCE, form=form)
    doubt = (
        f"Sums of {resolution.components} and of {finer.components} components differ by {error:.2g} stds in a "
        "quantile, so the intervals may be wrong. Pass "
        f"method=pf.GaussianSum(components={finer.components}), or narrow the priors."
    )
    return fine, Check(error=error, tolerance=TOLERANCE, form=form, doubt=doubt)


def _smooth_by_sum(state: SumState, rows: Rows, resolution: Resolution, progress: bool | None) -> SumPaths:
    """Smooth a record from the prior, which holds at its first row. The paths are in the coordinates."""
    problem = state.filter.problem
    prior = problem.prior_components or Components.single(problem.prior)
    forward = forward_pass(state.filter, prior, state.origin, rows, resolution, progress)
    return SumPaths(forward.paths(forward.last)[1:], forward.filtered)


def _in_own_units(state: SumState, rows: Rows, paths: np.ndarray) -> np.ndarray:
    """Return ``(rows, variables, Q)`` paths in the user's units."""
    problem = state.filter.problem
    transforms = [problem.prior_transforms if time == rows.times[0] else problem.transforms for time in rows.times]
    return np.array([by_row(own, values) for own, values in zip(transforms, paths, strict=True)])


def _verified(form: str, error: float, modes: int | None = None) -> Check:
    return Check(verified=True, error=error, tolerance=TOLERANCE, form=form, modes=modes)


def _disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest difference of a quantile, in stds, between two sets of equally likely paths."""
    weights = np.full(first.shape[-1], 1 / first.shape[-1])
    varies = first.std(axis=-1) > 1e-12 * np.abs(first[..., 0])
    if not varies.any():
        return 0.0
    return verify(Weighted(first[varies], weights), Weighted(second[varies], weights)).disagreement


def _moves_probability(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether the `second` paths put visibly more or less probability below the quantiles of the `first`.

    In a thin tail, a quantile moves far for a probability that matters to no interval.
    """
    varies = first.std(axis=-1) > 1e-12 * np.abs(first[..., 0])
    quantiles = np.quantile(first[varies], _LEVELS, axis=-1)
    below = np.mean(second[varies] < quantiles[..., None], axis=-1)
    return bool(np.any(np.abs(below - _LEVELS[:, None]) > _VISIBLE_PROBABILITIES[:, None]))


def _history(record: Record, found: SumPaths, store: bool) -> History:
    history = history_of_paths(record, found.paths, store)
    filtered = found.filtered
    history.innovations = filtered.innovations[1:]
    history.innovation_stds = filtered.innovation_stds[1:]
    history.report = filtered.report[1:]
    history.tally.model_runs = filtered.tally.model_runs
    history.tally.forced_steps = filtered.tally.forced_steps
    return history
