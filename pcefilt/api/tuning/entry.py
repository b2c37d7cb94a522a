"""`tune` itself: it checks the arguments, chooses the free values, and repeats the search while a gate rejects rows."""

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
from pcefilt.api.tuning.free_values import Filled, FreeValue, StatedProblem, Values, noise_by_sensor
from pcefilt.api.tuning.likelihood import FilterPasses, TuningDensity
from pcefilt.api.tuning.outcome import Tuned
from pcefilt.api.tuning.search import Scan, find_maximum
from pcefilt.api.tuning.uncertainty import Estimate, estimate_at_start
from pcefilt.filters.gauss_newton import GaussNewton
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
from pcefilt.runtime.errors import ModelError, check_choice, check_count, suggestion, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.discretisation import Discretisation

# At the default tolerance, an iteration more or less leaves steps in the likelihood of a nonlinear model.
_SMOOTH_METHOD = GaussNewton(tolerance=1e-3)
_MOST_ROUNDS = 5  # Tuning is repeated at most so many times while a gate rejects other rows than before.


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
    the prior are integrated out. The standard errors come from its curvature at the maximum. Without `search`, that
    is the local maximum to which the starting values lead. The data must be one record.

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
        ``(low, high)`` for each parameter that is to be found anywhere in that range, such as a switching time or a
        frequency.
    hybrid : {"serial", "parallel"}
        With "serial", the `search` scores the whole record at once. With "parallel", it first scores an eighth, a
        quarter and half of the record, on which the maxima of a frequency are wider.
    seed : int
        It scrambles the points with which the search scans the ranges.
    progress : bool, optional
        Whether to count the passes of the filter. By default only on a terminal.
    **options
        Those of `assimilate`. A `noise_cov` is held fixed. Rows that a `gate` rejects at the maximum are left out.

    Returns
    -------
    Tuned
        With `values`, `standard_errors`, `covariance`, `log_likelihood`, `summary()` and `result`; and the `model`,
        `prior` and `noise_std` to pass on.

    Warns
    -----
    AccuracyWarning
        If a value ends at a bound or is not identifiable, if the search did not converge, or if the filter's own
        diagnostics raise a doubt at the tuned values.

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
    options["method"] = checked_method(options.get("method") or _SMOOTH_METHOD, "step")
    if isinstance(data, str | os.PathLike):
        data = read_data(data, time_unit=options.get("time_unit"))
    ranges = _ranges(model, prior, search or {})
    fixed = names_of(fixed, "fixed names")
    if noise_std is None and options.get("noise_cov") is None and any(name.startswith("noise_std") for name in fixed):
        raise ModelError("A sensor's noise cannot be held fixed without a value. State noise_std.")

    def assimilated(filled: Filled) -> Result:
        return assimilate(filled.model, filled.prior, data, noise_std=filled.noise_std, progress=False, **options)

    with recorded_warnings(), progress_bar(None, progress, " passes") as advance:
        stated, record = _read(model, _with_searched(prior, ranges), data, noise_std, shared_noise, options)
        free = _without_fixed(stated, _tunable(stated, record.rows, names_of(parameters, "parameters"), ranges), fixed)
        compiled = stated.compiled_once([each.name for each in free])

        def problem_at(values: Values) -> Problem:
            # The problem has no gate, or the likelihood would be highest where every row is rejected.
            discretisation = record.problem.discretisation
            noise_cov = options.get("noise_cov")
            problem = Problem.read(*compiled.filled(values), noise_cov, discretisation, options.get("integrator"))
            return problem.along(record.timeline)

        passes = FilterPasses(problem_at, options["method"], record, advance)
        density = TuningDensity(passes, record.rows, free)
        scan = None
        if density.is_searched.any():
            scan = Scan(int(density.is_searched.sum()), seed, follows_record=hybrid == "parallel")
        estimate, result = _without_outliers(density, scan, lambda values: assimilated(stated.filled(values)))
    doubts = estimate.doubts + result.doubts
    if doubts:
        warn_accuracy(" ".join(doubts))
    filled = stated.filled(estimate.values)
    return Tuned(pd.Series(estimate.values), estimate.covariance, *filled, result, estimate.doubts, passes.count, free)


def _without_outliers(
    density: TuningDensity, scan: Scan | None, run: Callable[[Values], Result]
) -> tuple[Estimate, Result]:
    """Maximise, and again without the rows that the gate of `run` then rejects, until those stay the same."""
    rows = density.rows
    for _ in range(_MOST_ROUNDS):
        density, has_converged = find_maximum(density, scan)
        estimate = estimate_at_start(density)
        if not has_converged:
            estimate.doubts.append("The likelihood was still rising when tuning stopped. Tune again from these values.")
        result = run(estimate.values)
        kept = np.where(rejections(result._history, result._history.sensor_limit), np.nan, rows.values)
        if np.array_equal(kept, density.rows.values, equal_nan=True):
            return estimate, result
        density = TuningDensity(density.passes, rows._replace(values=kept), density.free)
    estimate.doubts.append("The gate keeps changing which rows it rejects. Set the outliers to NaN yourself.")
    return estimate, result


def _check_options(options: Mapping[str, Any], hybrid: str, seed: int) -> None:
    allowed = [*inspect.signature(assimilate).parameters, *inspect.signature(tune).parameters]
    for name in options:
        if name not in allowed:
            raise TypeError(f"tune has no option {name!r}. {suggestion(name, dict.fromkeys(allowed))}")
    check_choice("hybrid", hybrid, ("serial", "parallel"))
    check_count("seed", seed, least=0)


def _ranges(model: BaseModel, prior: Any, search: Any) -> dict[str, Transform]:
    """Check the ranges to search, and return the map onto each."""
    names = model.states + model.parameters + start_parameters(model, prior)
    ranges = {}
    for name, pair in by_name(search, names, "search").items():
        mistake = ModelError(f"The range of {name!r} must be finite (low, high), inside its bounds, got {pair!r}.")
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            raise mistake from None
        link = model.link(name)
        if not (link.lower <= low < high <= link.upper and math.isfinite(high - low)):
            raise mistake
        ranges[name] = Transform(low, high)
    return ranges


def _with_searched(prior: Any, ranges: Mapping[str, Transform]) -> Any:
    """Return the prior with an entry for each searched parameter, which the user may leave out."""
    if not hasattr(prior, "items"):
        return prior
    given = set(map(name_of, single_keys(dict(prior))))
    return dict(prior) | {name: float(link(0.0)) for name, link in ranges.items() if name not in given}


def _read(
    model: BaseModel, prior: Any, data: Any, noise_std: Any, shared_noise: bool, options: Mapping[str, Any]
) -> tuple[StatedProblem, Record]:
    """Check all that the user gave, once, and guess the noise if there is none."""
    checked = Prior.read(model, prior)
    prior = {name: _number_if_known(value) for name, value in checked.entries.items()}
    is_guessed = noise_std is None and options.get("noise_cov") is None
    if is_guessed:
        noise_std = {name: 1.0 for name in model.sensors if name not in count_levels(model)}
    problem = Problem.read(
        model,
        prior,
        noise_std,
        options.get("noise_cov"),
        Discretisation(options.get("degree"), options.get("q", 1.0), options.get("propagator")),
        options.get("integrator"),
        options.get("gate"),
        options.get("gate_by", "row"),
    )
    record = Record.read(problem, prior, data, Timing(*map(options.get, Timing._fields)))
    if is_guessed:
        columns = dict(zip(model.sensors, record.rows.values.T, strict=True))
        noise_std = {name: _scatter(columns[name]) for name in noise_std}
    levels = None if noise_std is None else noise_by_sensor(model, noise_std)
    return StatedProblem(model, prior, levels, shared_noise, checked.origin), record


def _number_if_known(entry: Any) -> Any:
    """Return a random variable without spread as a plain number, and any other entry of a prior as it is."""
    is_certain = isinstance(entry, RandomVariable) and not entry.std() and setting_of(entry) is None
    return float(entry.mean()) if is_certain else entry


def _scatter(values: np.ndarray) -> float:
    """Return the noise that a sensor would have if its signal stood still from one reading to the next."""
    values = values[~np.isnan(values)]
    spread = math.sqrt(np.mean(np.diff(values) ** 2) / 2) if len(values) > 1 else 0.0
    return spread or 0.1 * np.abs(values).max(initial=0.0) or 1.0


def _tunable(
    stated: StatedProblem, rows: Rows, parameters: tuple[str, ...], ranges: Mapping[str, Transform]
) -> dict[str, FreeValue]:
    """Return the noise levels, the noise parameters and the constants that the user has named."""
    model = stated.model
    entries = {name: entry for name, entry in stated.prior.items() if not is_start(entry)}
    starts = {name: float(entry if isinstance(entry, float) else entry.mean()) for name, entry in entries.items()}
    measured = [name for name, column in zip(model.sensors, rows.values.T, strict=True) if not np.isnan(column).all()]
    tunable = {name: FreeValue.level(name, start) for name, start in stated.levels(measured).items()}
    for name in by_name(dict.fromkeys([*stated.noise_parameters, *parameters]), starts, "parameters"):
        is_level = name in stated.noise_parameters and name not in model.bounds and starts[name] >= 0
        if not is_level:
            tunable[name] = FreeValue.constant(name, starts[name], model.link(name))
        elif starts[name]:
            tunable[name] = FreeValue.level(name, starts[name])
        elif name in parameters:
            raise ModelError(f"The noise level {name!r} cannot start at zero. Give it a rough positive value.")
    return tunable | {name: FreeValue.searched(name, starts[name], link) for name, link in ranges.items()}


def _without_fixed(stated: StatedProblem, tunable: dict[str, FreeValue], fixed: tuple[str, ...]) -> list[FreeValue]:
    """Return the tunable values that are not `fixed`, either by their name or by their kind."""
    held = by_name(dict.fromkeys(fixed), [*tunable, "noise_std", "diffusion"], "fixed")
    free = []
    for name, each in tunable.items():
        kind = "diffusion" if name in stated.noise_parameters else name.partition("[")[0]
        if name not in held and kind not in held:
            free.append(each)
    if not free:
        raise ModelError("There is nothing to tune: every noise is zero or fixed. Name constants with parameters=.")
    return free
