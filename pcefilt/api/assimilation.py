"""`assimilate` and `smooth`: from a model, a prior and a record to a `Result`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pcefilt.api.full_bayes import FullBayes
from pcefilt.api.joint_fit import joint_posterior
from pcefilt.api.sum_fit import posterior_by_sum
from pcefilt.filters.driver import Feed
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.gaussian_sum import GaussianSum
from pcefilt.filters.method import Method, Smoother
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing, read_table, unchecked
from pcefilt.forecasts.driver import in_blocks
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.population import refuse_population
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.readings import scaled_readings
from pcefilt.modelling.sensor_noise import SensorNoise, error_columns, with_unknown_levels
from pcefilt.posteriors.gaussian import smooth_record
from pcefilt.posteriors.several.study import Study, experiments_in
from pcefilt.results.from_record import result_of, smoothed_result
from pcefilt.results.joint_result import joint_result
from pcefilt.results.result import Result, finish
from pcefilt.runtime.errors import ModelError, warn_accuracy
from pcefilt.runtime.memory import explains_memory
from pcefilt.runtime.parallel import current_executor, run_each, using_executor
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.propagators import Propagator
from pcefilt.solvers.stepping.integrators import Integrator


@explains_memory
def assimilate(
    model: BaseModel,
    prior: Mapping[Any, Any],
    data: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    t0: Any = None,
    degree: int | None = None,
    q: float = 1.0,
    method: Method | None = None,
    propagator: Propagator | None = None,
    integrator: Integrator | None = None,
    gate: float | None = None,
    gate_by: str = "row",
    times: Any = None,
    time_unit: str | None = None,
    store_expansions: bool = True,
    progress: bool | None = None,
) -> Result:
    """Estimate the states and parameters at each row from the data up to that row.

    Parameters
    ----------
    model : Model or BlackBox
    prior : mapping
        For each state and parameter, by symbol or name: a number if it is known, else a `RandomVariable` or a
        chaospy or scipy.stats distribution. A parameter stays inside the support of its prior.
    data : DataFrame, array or path
        Indexed by time, with a column per sensor and input. NaN means not measured, and ``"<0.1"`` below 0.1.
    noise_std : number, array or mapping
        The std of each sensor's noise. In a mapping by sensor name it may be an expression of the state.
        A name is that of a data column of error bars. A count takes none. The filters cannot learn it; `smooth` can.
    noise_cov : array
        Instead, the covariance of the sensors' noise.
    t0 : number or date, optional
        When the prior holds. By default it is the time of the state that the prior continues, or else the first time.
        It must be given if an initial value is a number or a formula, and the first time is not 0.
    degree : int, optional
        Of the expansions. By default 2, or 1 with a warning where that basis would be very large.
    q : float
        Below 1, truncate the basis hyperbolically, which drops interactions first.
    method : optional
        `GaussianSum` (the default), `GaussNewton`, `Filter`, or a baseline such as `EnKF`.
    propagator : optional
        `Galerkin` (the default for a `Model`), `Quadrature` or `Regression`.
    integrator : optional
        `Adaptive` (the default), `Implicit` or `RK4`.
    gate : float, optional
        Leave out a row that lies outside this probability of its forecast, such as 0.999.
    gate_by : {"row", "sensor"}
        With ``"sensor"``, each reading is judged against its own forecast, and the rest of its row is kept.
    times : array_like, optional
        The time of each row, if `data` is a plain array.
    time_unit : str, optional
        The model's unit of time, such as ``"day"``, if the times are dates.
    store_expansions : bool
        Whether to keep every row's random variables for `Result.at`. Without, memory is flat but for the tables.
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal, after a second.

    Raises
    ------
    DivergenceError
        With the rows so far as its `result`. So has a `KeyboardInterrupt`.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> data = pd.DataFrame({"x": [1.02, 0.59, 0.38, 0.21]}, index=[0, 1, 2, 3])
    >>> prior = {x: pf.normal(1.0, 0.5), k: pf.lognormal(0.0, 1.0)}
    >>> result = pf.assimilate(pf.Model({x: -k * x}), prior, data, noise_std=0.02)
    >>> print(f"{result.final['k'].mean():.2f} ± {result.final['k'].std():.2f}")
    0.52 ± 0.02
    """
    discretisation = Discretisation(degree, q, propagator)
    timing = Timing(t0, times, time_unit)

    def filtered(record: Record) -> Result:
        return filter_record(record, checked_method(method, "step"), store_expansions, progress)

    tables = experiments_in(model, prior, data)
    if tables is None:
        problem = Problem.read(model, prior, noise_std, noise_cov, discretisation, integrator, gate, gate_by)
        return filtered(Record.read(problem, prior, data, timing))
    study = Study.read(
        model,
        prior,
        tables,
        (noise_std, noise_cov),
        (discretisation, integrator, gate, gate_by),
        timing,
    )
    study.check_apart("A filter")
    return joint_result(tables, lambda label: filtered(study.records[label]), study.shared)


def filter_record(record: Record, method: Method, store: bool, progress: bool | None) -> Result:
    """Run a filter through a record, and warn of any doubts."""
    record = replace(record, problem=for_method(record.problem, method))
    state = method.init(record.problem, record.t0, record.start_inputs)
    history = record.history(state.basis, store)
    history.check = unchecked(method)
    feed = Feed(method, record.problem, state, history)
    return finish(
        lambda: in_blocks(history, feed, record.rows, progress), lambda: result_of(record, "filtered", history)
    )


def for_method(problem: Problem, method: Method) -> Problem:
    """Return the problem with the shape of its prior, if the method can keep that."""
    return problem.with_prior_as_sum() if isinstance(method, GaussianSum) and method.components > 1 else problem


@explains_memory
def smooth(
    model: BaseModel,
    prior: Mapping[Any, Any],
    data: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    t0: Any = None,
    degree: int | None = None,
    q: float = 1.0,
    method: FullBayes | GaussianSum | Smoother | None = None,
    propagator: Propagator | None = None,
    integrator: Integrator | None = None,
    gate: float | None = None,
    gate_by: str = "row",
    times: Any = None,
    time_unit: str | None = None,
    store_expansions: bool = True,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """The posterior of the states and parameters at each row, and at `t0`, from all the data.

    The state at `t0` is ``result.initial``, and ``result.check`` says how far the answer was verified. It takes the
    arguments of `assimilate`, with these differences.

    Parameters
    ----------
    data : also a mapping of tables by experiment, or a DataFrame indexed by (experiment, time)
        Several experiments are fitted together, into a `JointResult`. They share all that is not marked by `each`.
    noise_std : number, distribution, expression, array or mapping, optional
        A distribution is the prior of an unknown level, ``noise_std[sensor]`` in the result, with an independent copy
        for each sensor. An expression may have symbols of its own, with entries in `prior`. A level that is left out
        is unknown, with a wide prior set from the spread of the readings.
    method : optional
        `FullBayes` (the default). With known noise, also `GaussNewton` for the Gaussian answer alone, or `GaussianSum`.
    degree, q, propagator
        Those of the Gaussian answer that `FullBayes` starts from.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Takes the runs of the model, and experiments that share no unknown. The answer has the same bits.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = pd.DataFrame({"x": [1.0, 3.0]}, index=[0, 1])
    >>> result = pf.smooth(pf.Model({x: 0}), {x: pf.normal(0, 1e3)}, data, noise_std=1.0)
    >>> result.mean["x"].round(3).tolist()
    [2.0, 2.0]
    """
    method = FullBayes() if method is None else method
    numerics = Discretisation(degree, q, propagator), integrator, gate, gate_by
    timing = Timing(t0, times, time_unit)
    with using_executor(executor):
        tables = experiments_in(model, prior, data)
        if tables is not None:
            study = Study.read(model, prior, tables, (noise_std, noise_cov), numerics, timing)
            return _smooth_together(study, method, store_expansions, progress)
        if not isinstance(method, FullBayes):
            record = Record.read(Problem.read(model, prior, noise_std, noise_cov, *numerics), prior, data, timing)
            return _smooth_by(checked_method(method, "smooth"), record, store_expansions, progress)
        record, checked = read_with_unknown_noise(model, prior, data, (noise_std, noise_cov), numerics, timing)
        return method.posterior(record, checked, store_expansions, progress)


def read_with_unknown_noise(
    model: BaseModel,
    prior: Mapping[Any, Any],
    data: Any,
    noise: tuple[Any, Any],
    numerics: tuple[Discretisation, Integrator | None, float | None, str],
    timing: Timing,
) -> tuple[Record, Prior]:
    """Read one record, as `Study.read` reads several. A noise level that is not given becomes an unknown."""
    noise_std, noise_cov = noise
    refuse_population(prior)
    table = read_table(model, prior, data, error_columns(model, noise_std), timing)
    readings, _ = scaled_readings(model, table.times, table.values, table.details)
    levels = with_unknown_levels(model, noise_std, readings, table.times)
    sensor_noise = SensorNoise.read(model, levels if noise_cov is None else noise_std, noise_cov)
    checked = Prior.read(model, prior, sensor_noise)
    return Record.of(Problem.of(model, checked, sensor_noise, *numerics), table, timing.t0), checked


def _smooth_together(
    study: Study, method: FullBayes | GaussianSum | Smoother, store: bool, progress: bool | None
) -> Result:
    """Experiments that share no unknown are smoothed one by one."""
    if (study.coupling or study.is_population) and isinstance(method, FullBayes | GaussNewton):
        return joint_posterior(study, method if isinstance(method, FullBayes) else None, store, progress)
    if not isinstance(method, FullBayes):
        study.check_apart(type(checked_method(method, "smooth")).__name__)
    calls = {label: (record, study.priors[label]) for label, record in study.records.items()}
    is_costly = any(record.problem.dynamics.equations is None for record in study.records.values())
    executor = current_executor()
    if executor is None or is_costly:  # A black box sends its runs, which are many more.
        return joint_result(calls, lambda at: _smooth_one(method, store, progress, *calls[at]), study.shared)
    outcomes = run_each(partial(_smooth_elsewhere, method, store), calls.values(), executor, progress=progress)
    by_label = dict(zip(calls, outcomes, strict=True))
    return joint_result(calls, lambda at: _received(by_label[at]), study.shared)


def _smooth_one(
    method: FullBayes | GaussianSum | Smoother, store: bool, progress: bool | None, record: Record, prior: Prior
) -> Result:
    if isinstance(method, FullBayes):
        return method.posterior(record, prior, store, progress)
    return _smooth_by(method, record, store, progress)


def _smooth_by(method: Smoother | GaussianSum, record: Record, store: bool, progress: bool | None) -> Result:
    if isinstance(method, GaussianSum):
        return posterior_by_sum(record, method, store, progress)
    return smoothed_result(record, smooth_record(record, method), store, unchecked(method))


def _smooth_elsewhere(
    method: FullBayes | GaussianSum | Smoother, store: bool, record: Record, prior: Prior
) -> tuple[Result, list[str]]:
    with recorded_warnings() as said:
        return _smooth_one(method, store, False, record, prior), said


def _received(outcome: tuple[Result, list[str]] | Exception) -> Result:
    if isinstance(outcome, Exception):
        raise outcome
    for message in outcome[1]:
        warn_accuracy(message)
    return outcome[0]


def checked_method(method: Any, ability: str) -> Any:
    """Return a user's `method`, which must have the function named `ability`. The default is `GaussianSum`."""
    if method is None or isinstance(method, GaussianSum):
        return method or GaussianSum()
    if isinstance(method, type) or not hasattr(method, ability):
        remedy = ""
        if callable(method) and not isinstance(method, type):
            remedy = " An update goes into a filter: pf.Filter(update=...)."
        example = "pf.GaussianSum() or pf.Filter()" if ability == "step" else "pf.FullBayes() or pf.GaussNewton()"
        raise ModelError(f"{method!r} is not a method that can do this. Use one such as {example}.{remedy}")
    return method
