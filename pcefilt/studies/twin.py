"""`twin_experiment`: methods compared on simulated data, where the truth is known."""

from __future__ import annotations

import dataclasses
import math
import numbers
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.forecasts.simulation import simulate
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.modelling.outlook import Outlook
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.sensor_noise import error_columns
from pcefilt.modelling.symbols import name_of, single_keys
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.times import as_times
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, check_count, suggestion, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.parallel import one_thread, run_each
from pcefilt.studies.fitting import check_options, fit_quietly
from pcefilt.studies.metrics import normalised_errors
from pcefilt.studies.twin_result import Trial, TwinResult

PriorSource = Mapping[Any, Any] | Callable[[np.random.Generator], Mapping[Any, Any]]


@plain_numbers
def twin_experiment(
    model: BaseModel,
    prior: PriorSource,
    times: Any,
    methods: Mapping[str, Any] | None = None,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    truth: Mapping[Any, Any] | None = None,
    seeds: int | Iterable[int] = 20,
    inputs: Any = None,
    variables: Iterable[Any] | None = None,
    after: float = -math.inf,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> TwinResult:
    """Simulate a record for each seed, run every method on it, and score the estimates against the truth.

    Parameters
    ----------
    model : Model or BlackBox
    prior : mapping or callable
        As in `assimilate`; or a function from a `numpy.random.Generator` to a prior, to draw one for each run.
    times : array_like
        When to measure.
    methods : mapping, optional
        By name, a method such as ``pf.EnSRF(40)``, or a dict of arguments for `assimilate`. A dict may also hold
        ``smooth=True``, or a `model`, `prior` or `noise_std` other than the one that made the data. A method with a
        `seed` gets a different one in each run. By default, the default method alone.
    noise_std, noise_cov
        The noise on the data, which the methods are told too.
    truth : mapping, optional
        The true initial states and parameters, as numbers or distributions. The rest is drawn from the prior.
    seeds : int or iterable of int
        A run for each. A number n means ``range(n)``.
    inputs : DataFrame, optional
        A column for each input, indexed by time.
    variables : list, optional
        The states and uncertain parameters to score. By default the states.
    after : float, optional
        Score only the times after this one.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to make the runs. It changes no score.
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.
    **options
        Arguments of `assimilate` for all methods. `t0` and `integrator` also apply to the truth.

    Returns
    -------
    TwinResult
        With ``table`` and ``failures``, and for each method ``by_run``, ``by_time``, ``errors``, ``means``, ``stds``
        and ``truths``.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> methods = {"default": {}, "exact": pf.KalmanFilter()}
    >>> twin = pf.twin_experiment(pf.Model({x: 0}), {x: pf.normal()}, [0, 1, 2], methods, noise_std=1.0, seeds=5)
    >>> bool(np.isclose(*twin.table["rmse"])), twin.table["failed"].tolist()
    (True, [0, 0])
    """
    times = as_times(times, Clock())
    seed_list = _as_seeds(seeds)
    if not isinstance(after, numbers.Real) or not after < times[-1]:
        raise DataError(f"after must be a time before the last, {times[-1]:g}, got {after!r}.")
    if noise_std is None and noise_cov is None and not all(each.noise.is_count for each in model.sensors.values()):
        raise DataError("Give the noise on the simulated data, as noise_std or noise_cov.")
    check_options(options)
    shared = {"model": model, "prior": prior, "noise_std": noise_std, "noise_cov": noise_cov, **options}
    # One prior is read here, so that a mistake in it is raised before any run.
    first_prior = _drawn(prior, np.random.default_rng(seed_list[0]))
    truth = {} if truth is None else truth
    Prior.read(model, _true_prior(model, first_prior, truth))
    scored = _scored(model, first_prior, variables)
    runner = _Runner(shared, _as_settings(methods), times, truth, inputs, scored)
    outcomes = run_each(runner, [(seed,) for seed in seed_list], executor, progress=progress)
    trials: dict[str, dict[int, Trial | Exception]] = {name: {} for name in runner.methods}
    for seed, outcome in zip(seed_list, outcomes, strict=True):
        for name, by_seed in trials.items():
            # If the data of a seed could not be simulated, that error counts for every method.
            by_seed[seed] = outcome if isinstance(outcome, Exception) else outcome[name]
    result = TwinResult(trials, scored, float(after))
    _report_mistakes(result, len(seed_list) * len(trials))
    return result


def _as_seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        check_count("seeds", seeds)
        return list(range(seeds))
    seeds = list(seeds)
    for seed in seeds:
        check_count("Each seed", seed, 0)
    if not seeds or len(set(seeds)) < len(seeds):
        raise ModelError(f"seeds must hold at least one seed, and none twice, got {seeds}.")
    return list(map(int, seeds))


def _as_settings(methods: Any) -> dict[str, dict[str, Any]]:
    if methods is None:
        return {"default": {}}
    if not isinstance(methods, Mapping) or not methods:
        raise ModelError(f"methods must map names to methods, as in {{'one pass': pf.Filter()}}, got {methods!r}.")
    settings = {name: dict(each) if isinstance(each, Mapping) else {"method": each} for name, each in methods.items()}
    for options in settings.values():
        check_options(options)
    return settings


def _drawn(prior: PriorSource, rng: np.random.Generator) -> Mapping[Any, Any]:
    return prior(rng) if callable(prior) else prior


def _true_prior(model: BaseModel, prior: Mapping[Any, Any], truth: Any) -> dict[str, Any]:
    """Return the prior from which a truth is drawn: the entries of `truth`, and else those of `prior`."""
    if not isinstance(truth, Mapping):
        raise ModelError(f"truth must map states and parameters to their values, got {truth!r}.")
    checked = Prior.read(model, prior)
    replaced = set(map(name_of, single_keys(truth)))
    drawn = {name: value for name, value in checked.entries.items() if name not in replaced}
    return {**drawn, **truth}


def _scored(model: BaseModel, prior: Mapping[Any, Any], variables: Any) -> list[str]:
    """Check the `variables` to score, and return their names."""
    estimated = [name for name in (*Prior.read(model, prior).names, *model.outputs) if name != PLACEHOLDER]
    if variables is None:
        return list(model.states) or estimated
    if isinstance(variables, str) or not isinstance(variables, Iterable):
        variables = [variables]
    names = list(dict.fromkeys(map(name_of, variables)))
    if not names:
        raise ModelError(f"variables is empty. Name some of {', '.join(estimated)}, or leave it out.")
    for name in names:
        if name not in estimated:
            raise ModelError(
                f"{name!r} is not a state, an output or an uncertain parameter. {suggestion(name, estimated)}"
            )
    return names


def _report_mistakes(result: TwinResult, trials: int) -> None:
    """Report the errors that point at the set-up. Divergence is not one: it is a finding, and has its column."""
    mistakes = {key: error for key, error in result.failures.items() if not isinstance(error, DivergenceError)}
    if not mistakes:
        return
    (method, seed), error = next(iter(mistakes.items()))
    if len(mistakes) == trials:
        raise error
    warn_accuracy(
        f"{len(mistakes)} of {trials} runs raised an error and are left out of the scores; see `failures`. The first "
        f"was {method!r} at seed {seed}: {error!r}"
    )


@dataclass(frozen=True)
class _Runner:
    """Makes the run of any seed, and holds all that a worker needs for that."""

    shared: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    times: np.ndarray
    truth: Mapping[Any, Any]
    inputs: Any
    variables: list[str]

    def __call__(self, seed: int) -> dict[str, Trial | Exception]:
        with one_thread():  # The number of threads can change the rounding.
            rng = np.random.default_rng(seed)
            prior = _drawn(self.shared["prior"], rng)
            timeline = self._timeline(prior)
            data, truth = self._simulate(prior, timeline.start.time, rng)
            # The data have rows for the inputs too, and perhaps one more at the start.
            measured = timeline.reported + len(data) - len(timeline.times)
            trials: dict[str, Trial | Exception] = {}
            for name, own in self.methods.items():
                try:
                    trials[name] = self._trial(self._options(own, prior, seed), data, measured, truth)
                except Exception as error:
                    trials[name] = error
            return trials

    def _simulate(
        self, prior: Mapping[Any, Any], t0: float, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the data of one run, and the true states and parameters behind them."""
        model = self.shared["model"]
        noise_std = self.shared["noise_std"]
        noise_cov = self.shared["noise_cov"]
        integrator = self.shared.get("integrator")
        given = _true_prior(model, prior, self.truth)
        outlook = Outlook(self.times, t0, self.inputs)
        data, truth = simulate(model, given, outlook, noise_std, noise_cov, rng, integrator)
        return data, pd.concat([truth, pd.DataFrame(Prior.read(model, given).known, truth.index)], axis=1)

    def _timeline(self, prior: Mapping[Any, Any]) -> Timeline:
        model = self.shared["model"]
        columns = error_columns(model, self.shared["noise_std"]).values()
        outlook = Outlook(self.times, self.shared.get("t0"), self.inputs)
        return outlook.timeline(model, Prior.read(model, prior), other_columns=columns)

    def _options(self, own: dict[str, Any], prior: Mapping[Any, Any], seed: int) -> dict[str, Any]:
        """Return the arguments of one method in one run."""
        options = self.shared | own
        if "noise_std" in own or "noise_cov" in own:  # Either replaces both.
            options["noise_std"] = own.get("noise_std")
            options["noise_cov"] = own.get("noise_cov")
        options["prior"] = _drawn(own["prior"], np.random.default_rng(seed)) if "prior" in own else prior
        method: Any = options.get("method")
        if dataclasses.is_dataclass(type(method)) and hasattr(method, "seed"):
            mixed = np.random.SeedSequence([method.seed, seed], spawn_key=[1]).generate_state(1)[0]
            options["method"] = dataclasses.replace(method, seed=int(mixed))
        return options

    def _trial(self, options: dict[str, Any], data: pd.DataFrame, measured: np.ndarray, truth: pd.DataFrame) -> Trial:
        started = time.thread_time()
        result, warnings = fit_quietly(data, **options)
        seconds = time.thread_time() - started
        missing = [name for name in self.variables if name not in result.mean]
        if missing:
            raise ModelError(f"{missing[0]!r} is scored, but this method does not estimate it. Change variables=.")
        nees = np.full(len(self.times), np.nan)
        if options.get("store_expansions", True):
            states = [result.at(each) for each in self.times]
            nees = normalised_errors(states, self.variables, truth[self.variables].to_numpy())
        mean = result.mean.iloc[measured]
        std = result.std.iloc[measured]
        return Trial(mean, std, truth.reindex(columns=mean.columns), nees, seconds, warnings)
