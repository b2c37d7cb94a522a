"""`tune`: noise levels and constants by maximum likelihood."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.api.assimilation import assimilate, checked_method
from pcefilt.api.tuning.evolution import EvolutionSearch, import_cma
from pcefilt.api.tuning.free_values import FreeValue, StatedProblem, noise_by_sensor
from pcefilt.api.tuning.likelihood import Likelihood, Values
from pcefilt.api.tuning.optimiser import NEGLIGIBLE, Objective, maximise
from pcefilt.api.tuning.outcome import Maximum, Tuned, examine_maximum
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing
from pcefilt.io.reader.reading import read_data
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.prior import Prior, start_parameters
from pcefilt.modelling.provenance import setting_of
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor_noise import count_levels
from pcefilt.modelling.starts import is_start
from pcefilt.modelling.symbols import by_name, name_of, names_of, single_keys
from pcefilt.results.diagnostics import rejections
from pcefilt.results.result import Result
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, suggestion, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.discretisation import Discretisation

# At the default tolerance, an iteration more or less leaves steps in the likelihood of a nonlinear model.
_SMOOTH_METHOD = GaussNewton(tolerance=1e-3)
_MOST_ROUNDS = 5

Evolve = Callable[[Values], Values]


@plain_numbers
def tune(
    model: BaseModel,
    prior: Mapping[Any, Any],
    data: Any,
    *,
    noise_std: Any = None,
    parameters: Any = (),
    fixed: Any = (),
    shared_noise: bool = False,
    search: Mapping[Any, tuple[float, float]] | None = None,
    hybrid: Literal["serial", "parallel"] = "serial",
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Tuned:
    """Find the sensor noise, the process noise and chosen constants that make the data most likely.

    The likelihood is the filter's, ``Π p(z_k | z_1, …, z_k−1)``, so states and parameters that have a distribution in
    the prior are integrated out. The standard errors come from its curvature at the top.

    Parameters
    ----------
    model, prior, data
        As in `assimilate`. Their numbers are where tuning starts.
    noise_std : number, array or mapping, optional
        Where the sensors' noise starts; by default it is guessed from the data. Zero stays zero. Of an expression,
        the leading number is tuned, as it is for a process noise.
    parameters : sequence of names or symbols
        Constants or initial states to tune too. They stay inside the model's bounds. A parameter that only sets a
        noise level is tuned without being named.
    fixed : sequence of str
        What to leave as it is: ``"noise_std"`` or ``"diffusion"`` for all of that kind, or one name such as
        ``"noise_std[x]"``.
    shared_noise : bool
        Whether all sensors have the same noise, under the name ``noise_std``.
    search : mapping, optional
        ``(low, high)`` for each parameter that is to be found anywhere in that range by an evolution strategy, such
        as a switching time or a frequency. It needs the ``tune`` extra.
    hybrid : {"serial", "parallel"}
        Whether the strategy scores the whole record, or moves through it beside the filter (Pajonk's thesis, §6.2).
    seed : int
        Of the search.
    progress : bool, optional
        Whether to count the passes of the filter. By default only on a terminal.
    **options
        Those of `assimilate`. A `noise_cov` is held fixed. Rows that a `gate` rejects at the top are left out.

    Returns
    -------
    Tuned
        With `values`, `standard_errors`, `covariance`, `log_likelihood`, `summary()` and `result`; and the `model`,
        `prior` and `noise_std` to pass on.

    Examples
    --------
    >>> from pcefilt.models.random_walk import model, prior
    >>> tuned = pf.tune(model, {**prior, "volatility": 5.0}, pf.example_data("nile"))
    >>> tuned.values.round().to_dict()
    {'noise_std[flow]': 123.0, 'volatility': 38.0}
    >>> result = pf.smooth(tuned.model, tuned.prior, pf.example_data("nile"), noise_std=tuned.noise_std)
    """
    check_model(model)
    _check_options(options, hybrid, seed)
    options["method"] = checked_method(options.get("method") or _SMOOTH_METHOD, "start")
    if isinstance(data, str | os.PathLike):
        data = read_data(data, time_unit=options.get("time_unit"))
    ranges, fixed = _ranges(model, prior, search or {}), names_of(fixed, "fixed names")
    if noise_std is None and options.get("noise_cov") is None and any(name.startswith("noise_std") for name in fixed):
        raise ModelError("A sensor's noise cannot be held fixed without a value. State noise_std.")
    with recorded_warnings(), progress_bar(None, progress, " passes") as advance:
        stated, record = _read(model, _searched_prior(prior, ranges), data, noise_std, shared_noise, options)
        free = _free_values(stated, record.rows, names_of(parameters, "parameters"), ranges, fixed)
        problem_at = _problems(stated.compiled_once([each.name for each in free]), record, options)
        likelihood = Likelihood(problem_at, options["method"], record.rows, record.t0, record.start_inputs, advance)
        evolve = getattr(EvolutionSearch(likelihood, ranges, np.random.default_rng(seed)), hybrid) if ranges else None

        def run(values: Values) -> Result:
            model, prior, noise_std = stated.filled(values)
            return assimilate(model, prior, data, noise_std=noise_std, progress=False, **options)

        maximum, result = _without_outliers(Objective(likelihood, free, {}), evolve, run)
    if doubts := maximum.doubts + result.doubts:
        warn_accuracy(" ".join(doubts))
    values = pd.Series({each.name: maximum.values[each.name] for each in free})
    filled = stated.filled(maximum.values)
    return Tuned(values, maximum.covariance, *filled, result, maximum.doubts, likelihood.passes, free)


def _check_options(options: Mapping[str, Any], hybrid: str, seed: int) -> None:
    allowed = [*inspect.signature(assimilate).parameters, *inspect.signature(tune).parameters]
    for name in options:
        if name not in allowed:
            raise TypeError(f"tune has no option {name!r}. {suggestion(name, dict.fromkeys(allowed))}")
    if hybrid not in ("serial", "parallel"):
        raise ModelError(f"hybrid must be 'serial' or 'parallel', got {hybrid!r}.")
    check_count("seed", seed, least=0)


def _ranges(model: BaseModel, prior: Any, search: Any) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, pair in by_name(
        search, model.states + model.parameters + start_parameters(model, prior), "search"
    ).items():
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            low = high = math.nan
        link = model.link(name)
        if not (link.lower <= low < high <= link.upper and math.isfinite(high - low)):
            raise ModelError(f"The range of {name!r} must be finite (low, high), inside its bounds, got {pair!r}.")
        ranges[name] = low, high
    if ranges:
        import_cma()
    return ranges


def _searched_prior(prior: Any, ranges: Mapping[str, tuple[float, float]]) -> Any:
    """The prior, in which a searched parameter need not have an entry."""
    if not hasattr(prior, "items"):
        return prior
    given = set(map(name_of, single_keys(dict(prior))))
    return dict(prior) | {name: sum(pair) / 2 for name, pair in ranges.items() if name not in given}


def _read(
    model: BaseModel, prior: Any, data: Any, noise_std: Any, shared_noise: bool, options: Mapping[str, Any]
) -> tuple[StatedProblem, Record]:
    """Check all that the user gave, once, and guess the noise if there is none."""
    checked, noise_cov = Prior.read(model, prior), options.get("noise_cov")
    prior = {name: _number_if_known(value) for name, value in checked.entries.items()}
    guessing = noise_std is None and noise_cov is None
    discretisation = Discretisation(options.get("degree"), options.get("q", 1.0), options.get("propagator"))
    scaled = [name for name in model.sensors if name not in count_levels(model)]
    noise = (dict.fromkeys(scaled, 1.0) if guessing else noise_std, noise_cov)
    gate = options.get("gate"), options.get("gate_by", "row")
    problem = Problem.read(model, prior, *noise, discretisation, options.get("integrator"), *gate)
    record = Record.read(problem, prior, data, Timing(*map(options.get, Timing._fields)))
    if guessing:
        columns = dict(zip(model.sensors, record.rows.values.T, strict=True))
        noise_std = {name: _scatter(columns[name]) for name in scaled}
    levels = None if noise_std is None else noise_by_sensor(model, noise_std)
    return StatedProblem(model, prior, levels, shared_noise, checked.origin), record


def _number_if_known(entry: Any) -> Any:
    is_certain = isinstance(entry, RandomVariable) and not entry.std() and setting_of(entry) is None
    return float(entry.mean()) if is_certain else entry


def _scatter(values: np.ndarray) -> float:
    """The noise of a sensor whose signal stood still from one reading to the next."""
    values = values[~np.isnan(values)]
    spread = math.sqrt(np.mean(np.diff(values) ** 2) / 2) if len(values) > 1 else 0.0
    return spread or 0.1 * np.abs(values).max(initial=0.0) or 1.0


def _free_values(
    stated: StatedProblem,
    rows: Rows,
    parameters: tuple[str, ...],
    ranges: Mapping[str, tuple[float, float]],
    fixed: Any,
) -> tuple[FreeValue, ...]:
    model = stated.model
    plain = {name: value for name, value in stated.prior.items() if not is_start(value)}
    starts = {name: float(value if isinstance(value, float) else value.mean()) for name, value in plain.items()}
    measured = [name for name, column in zip(model.sensors, rows.values.T, strict=True) if not np.isnan(column).all()]
    found = {name: FreeValue.level(name, start) for name, start in stated.levels(measured).items()}
    for name in by_name(dict.fromkeys([*stated.noise_parameters, *parameters]), starts, "parameters"):
        if name in stated.noise_parameters and name not in model.bounds and starts[name] >= 0:
            if not starts[name] and name in parameters:
                raise ModelError(f"The noise level {name!r} cannot start at zero. Give it a rough positive value.")
            found |= {name: FreeValue.level(name, starts[name])} if starts[name] else {}
        else:
            found[name] = FreeValue.constant(name, starts[name], model.link(name))
    for name, (low, high) in ranges.items():
        start = starts[name] if low < starts[name] < high else (low + high) / 2
        found[name] = FreeValue.constant(name, start, Transform(low, high))
    kinds = {name: "diffusion" if name in stated.noise_parameters else name.partition("[")[0] for name in found}
    held = by_name(dict.fromkeys(fixed), [*found, "noise_std", "diffusion"], "fixed")
    if not (free := tuple(each for name, each in found.items() if name not in held and kinds[name] not in held)):
        raise ModelError("There is nothing to tune: every noise is zero or fixed. Name constants with parameters=.")
    return free


def _problems(stated: StatedProblem, record: Record, options: Mapping[str, Any]) -> Callable[[Values], Problem]:
    """The problem at any values. It has no gate, since rejecting every row would be the likeliest thing to do."""

    def problem_at(values: Values) -> Problem:
        noise_cov, integrator = options.get("noise_cov"), options.get("integrator")
        trial = Problem.read(*stated.filled(values), noise_cov, record.problem.discretisation, integrator)
        return trial.along(record.timeline)

    return problem_at


def _without_outliers(
    objective: Objective, evolve: Evolve | None, run: Callable[[Values], Result]
) -> tuple[Maximum, Result]:
    """Maximise, and again without the rows that the gate of `run` then rejects, until those stay the same."""
    likelihood, rows = objective.likelihood, objective.likelihood.rows
    values = {each.name: each.start for each in objective.free}
    for _ in range(_MOST_ROUNDS):
        maximum = _search_and_maximise(objective, values, evolve)
        values, result = maximum.values, run(maximum.values)
        kept = np.where(rejections(result._history, result._history.sensor_limit), np.nan, rows.values)
        if np.array_equal(kept, likelihood.rows.values, equal_nan=True):
            return maximum, result
        likelihood.rows = rows._replace(values=kept)
    maximum.doubts.append("The gate keeps changing which rows it rejects. Set the outliers to NaN yourself.")
    return maximum, result


def _search_and_maximise(objective: Objective, values: Values, evolve: Evolve | None) -> Maximum:
    likelihood = objective.likelihood
    values = _running_start(objective, values, evolve)
    values, reached = maximise(objective, values)
    for _ in range(_MOST_ROUNDS):  # a search depends on the noise, and the noise on its outcome
        found = evolve(values) if evolve else values
        if likelihood(found).log_likelihood < likelihood(values).log_likelihood + 100 * NEGLIGIBLE:
            break
        values, reached = maximise(objective, found)
    if (rescaled := objective.rescaled(values)) is not objective:
        values, reached = maximise(rescaled, values)
    maximum = examine_maximum(rescaled, values)
    if not reached:
        maximum.doubts.insert(0, "The likelihood was still rising when tuning stopped. Tune again from these values.")
    return maximum


def _running_start(objective: Objective, values: Values, evolve: Evolve | None) -> Values:
    """The start after a first search, with more noise if the filter needs that to get through the record."""
    levels = [each.name for each in objective.free if each.is_level]
    for factor in (1.0, 10.0, 1e2, 1e4):
        trial: Values = {**values, **{name: factor * values[name] for name in levels}}
        trial = evolve(trial) if evolve else trial
        if not objective.likelihood(trial).failed:
            return trial
    error = objective.likelihood.last_error
    if error is not None and not isinstance(error, DivergenceError):
        raise error
    message = "Tuning cannot begin: the filter diverges at the starting values, even with more noise. Change them."
    raise DivergenceError(f"{message} {error or ''}".strip(), getattr(error, "time", None))
