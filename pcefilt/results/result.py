"""What `assimilate`, `smooth` and `propagate` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.checking.error_estimator import DEFAULT_TOLERANCE
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.choice import complete
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.forecast import Demands, Forecast
from pcefilt.forecasts.onward import completed, route_along, timeline_from
from pcefilt.forecasts.outputs import Outputs
from pcefilt.forecasts.random_path import RandomPath, normal_scores
from pcefilt.forecasts.reported import ReportedHistory, reported_state
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import ModelState, State
from pcefilt.forecasts.summary import Table, as_text
from pcefilt.io.archive import write_archive
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.timeline import Timeline
from pcefilt.numerics.check import Check
from pcefilt.results.curves import Curves
from pcefilt.results.diagnostics import doubts, report_columns
from pcefilt.results.identifiability import noted
from pcefilt.results.inference_data import inference_data
from pcefilt.results.modes import mode_frame, modes_of_state
from pcefilt.results.parts import ResultParts
from pcefilt.results.plots.over_time import trajectories
from pcefilt.results.predictive import Predictive
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.result_file import encode_result, load_parts
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.wording import worded
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultParts):
    """Estimates of the states, uncertain parameters and outputs over time, in the user's units.

    A forecast or a smoothed result is a random path: its variables at different times are correlated as the truth
    is, and ``result[x]`` is ``x`` at all of them. A filter's rows rest on different data, and cannot be combined.

    Attributes
    ----------
    kind : {"filtered", "smoothed", "forecast"}
        Whether each row rests on the data up to it, on all the data, or on none after the start.
    data : DataFrame
        The measurements and inputs that were used.
    """

    _joint_doubts: tuple[str, ...] = ()  # These arise only when several experiments are tested together.

    __iter__ = None  # Python would otherwise try result[0], result[1], ...

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_states_by_row", "_path")}

    @property
    def model(self) -> BaseModel:
        """The model that was used. If the user's has been changed since, this is a copy of it as it was."""
        return self._dynamics.users_model

    @property
    def known(self) -> dict[str, float]:
        """The parameters that were given as numbers."""
        return dict(self._dynamics.known)

    @cached_property
    def _reported(self) -> ReportedHistory:
        return ReportedHistory(self._history, Outputs(self._dynamics))

    @cached_property
    def prior(self) -> State:
        """The random variables at `t0`, before any data."""
        return reported_state(self._history.prior, self._reported.outputs)

    @property
    def initial(self) -> State:
        """The random variables at `t0`: the prior, or for `smooth` the posterior given all the data."""
        return self.prior if self._history.start is None else self._state_of_row(-1)

    @property
    def final(self) -> State:
        """The random variables at the last time."""
        return self._state_of_row(len(self.data) - 1)

    def at(self, time: Any) -> State:
        """Return the `State` at one of the result's times, which may be a number or a date.

        Where several rows share that time, it is the last of them. Any other time is an error: add a row of NaN to the
        data, or use `forecast`.
        """
        row = int(self._rows_at(time)[-1])
        return self.initial if row < 0 else self._state_of_row(row)

    def before(self, time: Any) -> State:
        """Return a filter's state just before its update at `time`, which is the forecast from the row before."""
        if self.kind != "filtered":
            raise ModelError(
                f"Only a filter has a state before an update, and this result is {self.kind!r}. Use pf.assimilate, or "
                "at(time)."
            )
        rows = self._rows_at(time)
        is_read = (rows >= 0) & ~np.isnan(self._history.innovations[rows]).all(axis=1)
        if not is_read.any():
            return self.at(time)
        row = int(rows[is_read.argmax()])
        all_rows, places = self._timeline.route()
        first = places[row - 1] if row else 0
        route = Route(self._history.state(row - 1), all_rows.part(first, places[row] + 1), places[[row]] - first)
        state = completed(Forecast(self._dynamics, route, self._discretisation, Demands())).state(0)
        return self._shown(replace(state, setting=self._timeline.setting(self._timeline.reported[row])))

    @cached_property
    def _states_by_row(self) -> dict[int, State]:
        """The states that were asked for. Asked for again, each has the same random variables."""
        return {}

    def _state_of_row(self, row: int) -> State:
        if row not in self._states_by_row:
            self._states_by_row[row] = self._shown(self._history.state(row))
        return self._states_by_row[row]

    def _shown(self, state: ModelState) -> State:
        """Return a state as the user gets it: with the model's outputs, and with this result's doubts."""
        return reported_state(state.with_doubts(self._passed_doubts), self._reported.outputs)

    @property
    def _passed_doubts(self) -> tuple[str, ...]:
        """The doubts that pass to anything that is computed from this result."""
        return (*self.doubts, *self._joint_doubts)

    @cached_property
    def _path(self) -> RandomPath:
        return RandomPath(self._reported, self._passed_doubts)

    def __getitem__(self, key: Any) -> RandomVariable:
        """Return a state, a parameter or an output at all the result's times, as one random vector.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> walk = pf.propagate(pf.Model({x: 0}, diffusion={x: 1}), {x: 0.0}, range(11))[x]
        >>> print(f"{walk[-1].std():.2f} {(walk[-1] - walk[-2]).std():.2f} {(np.max(walk) > 3).probability():.2f}")
        3.16 1.00 0.26
        """
        return self._path.variable(key)

    def first_time(self, condition: Any) -> RandomVariable:
        """Return the first of the result's times at which a condition holds, or infinity if it holds at none.

        The condition is an inequality in the model's symbols, such as ``x > 3``, or one on paths, such as
        ``result[x] > limit``. The answer is a number in the model's unit of time, counted from time 0, also where the
        rows have dates. The number of a row's date is ``result.at(date).time``.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> forecast = pf.propagate(pf.Model({x: k}), {x: 0.0, k: pf.uniform(0, 1)}, range(11))
        >>> print(f"{(forecast.first_time(x > 3) <= 4).probability():.2f}")
        0.25
        """
        return self._path.first_time(condition)

    @plain_numbers
    def sample(self, size: int, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Draw `size` whole paths, as a table indexed by (sample, time). `rng` is a seed or a NumPy generator.

        This needs a forecast or a smoothed result, as a filter's rows have no joint distribution.
        """
        check_count("size", size, 0)
        return self._sample_tables(size, rng)

    def _sample_tables(self, size: int, rng: Any) -> pd.DataFrame:
        return self._drawn(normal_scores([self._path], size, rng), size)

    def _drawn(self, normals: Mapping[Germ, np.ndarray], size: int) -> pd.DataFrame:
        """Return the table of `sample`, from these normal scores of the germs."""
        names = list(self._reported.outputs.reported_names)
        values = self._path.values(normals, size).transpose(2, 0, 1).reshape(-1, len(names))
        times = self.data.index
        index = pd.MultiIndex.from_product([range(size), times], names=["sample", times.name or "time"])
        return Table(values, index, names)

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return Table(values, index=self.data.index, columns=list(self._reported.outputs.reported_names))

    @cached_property
    def mean(self) -> pd.DataFrame:
        """The means, with a row for each time and a column for each state, uncertain parameter and output."""
        return self._table(self._reported.moments.means)

    @cached_property
    def std(self) -> pd.DataFrame:
        """The standard deviations, in a table like `mean`."""
        return self._table(self._reported.moments.stds)

    def quantile(self, probability: float | Sequence[float]) -> pd.DataFrame:
        """Return the quantile with this `probability`, in a table like `mean`.

        For a list of probabilities, the columns are (name, probability). With ``store_expansions=False``, a filter's
        quantiles are those of a Gaussian in each variable's coordinate.
        """
        probabilities = _as_probabilities(probability, "probability")
        quantiles = self._quantiles(probabilities)
        if np.ndim(probability) == 0:
            return self._table(quantiles[0])
        columns = pd.MultiIndex.from_product([self._reported.outputs.reported_names, probabilities])
        return Table(quantiles.transpose(1, 2, 0).reshape(len(self.data), -1), self.data.index, columns)

    def _quantiles(self, probabilities: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        return self._reported.quantiles(probabilities, np.arange(len(self.data)) if rows is None else rows)

    @cached_property
    def log_likelihood(self) -> float:
        """The log-density of the data, in their own units, given the model, prior and noise: the evidence."""
        return float(self._history.report["log_likelihood"].sum())

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """A table with a row for each time, which shows how well the model and the method did.

        ``innovation_<sensor>``, ``innovation_std_<sensor>``
            A reading minus its forecast, on the sensor's scale, and the expected size of that. For `smooth`, they are
            those of its forward pass. 95% should lie within two stds.
        ``nis``, ``nis_lower``, ``nis_upper``, ``measured``
            The normalised innovation squared of a row, its 95% chi-square bounds, and the number of its readings.
        ``log_likelihood``
            The row's share of the result's.
        ``iterations``, ``converged``, ``lag``
            The number of Gauss-Newton iterations, whether they converged, and how many rows they covered.
        ``nonlinear_share``
            The largest share of a state's forecast variance that is beyond first order. It should be below a half.
        ``components``, ``unresolved``
            The number of Gaussians in a `GaussianSum`, and the share of the posterior's shape that they miss.
        ``rejected``, ``rejected_<sensor>``
            Whether the gate left out a reading of the row and, with ``gate_by="sensor"``, which.
        ``inflation``, ``dropped_variance``
            The inflation factor of a `Filter`, and the share of the variance that its ``rank`` left out.
        """
        return pd.DataFrame(report_columns(self._history, self.model, self._history.sensor_limit), self.data.index)

    @cached_property
    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust this result or one that it comes from. They were issued as a warning."""
        own = doubts(self._history, self._dynamics, self.kind, self.data.columns, self._noise_variances)
        return list(dict.fromkeys([*self._timeline.start.doubts, *own]))

    @property
    def check(self) -> Check:
        """How far the answer was checked against runs of the model, and what that found."""
        check = self._history.check
        inherited = self._timeline.start.doubts
        if not inherited:
            return check
        doubt = check.doubt or f"It goes on from a result that was in doubt. {' '.join(inherited)}"
        return replace(check, verified=False, doubt=doubt, form=f"{check.form}, from a start that is in doubt")

    @property
    def model_runs(self) -> int:
        """The number of runs of the model at a point, from one time to the next. A Galerkin system takes none."""
        return int(self._history.tally.model_runs)

    def summary(self) -> pd.DataFrame:
        """Return the mean, std and 95% interval of each variable at the last time.

        A note below it names the parameters that the data say little of, or bound on one side only.
        """
        return self._noted(self.final.summary())

    def _noted(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Add the notes on what the data leave open to a `summary`."""
        if self.kind == "forecast":
            return summary
        return noted(summary, self._unknowns(with_starts=False), self.prior, self.final)

    def _unknowns(self, *, with_starts: bool) -> list[str]:
        """Return the uncertain parameters and, `with_starts`, the states whose initial values have their own priors."""
        if not with_starts:
            return list(self._dynamics.uncertain)
        derived = {start.name for start in self._dynamics.starts}
        return [*self._dynamics.uncertain, *(name for name in self._uncertain_states if name not in derived)]

    @property
    def _uncertain_states(self) -> list[str]:
        """The states that are uncertain at the start."""
        stds = self._history.prior.moments.stds
        return [name for name, std in zip(self._dynamics.model.states, stds, strict=False) if std]

    @property
    def _records(self) -> Mapping[Hashable, Result]:
        """The result of each experiment by its label. A single record has the label None."""
        return {None: self}

    @plain_numbers
    def to_arviz(self, *, draws: int = 4096) -> Any:
        """Convert for ArviZ's summary, plots and ``loo``, in its version 0.x or 1.x. It needs ``pcefilt[arviz]``.

        The groups ``posterior`` and ``prior`` hold the uncertain parameters, and for `smooth` also the uncertain
        initial values. ``observed_data`` holds one variable, ``readings``, with the sensor and the time of each as
        coordinates. ``log_likelihood`` and ``posterior_predictive`` hold that variable too. They exist only for a
        result of `smooth` whose readings have independent errors. A forecast cannot be converted.

        The `draws` are fixed, evenly scattered points of the answer, and no chain. So ``r_hat``, ``ess`` and ``mcse``
        mean nothing here: go by `check`.
        """
        smoothed = self.kind == "smoothed"
        posterior = self.initial if smoothed else self.final
        return inference_data(self._records, posterior, self.prior, self._unknowns(with_starts=smoothed), draws)

    def modes(self) -> pd.DataFrame:
        """Return a row for each mode of the posterior, with its ``probability`` and the medians within it.

        They are those of each uncertain parameter, then of each uncertain state at `t0`. For a filter, they are those
        of the parameters and of all states at the last time. A Gaussian answer has one row.
        """
        dynamics = self._dynamics
        if self.kind == "filtered":
            return modes_of_state(self._final, dynamics)
        table = self._history.modes
        if table is None:
            states = len(dynamics.model.states)
            median = np.array([0.5])
            at_start = self._initial.quantiles(median)[0, :states]
            table = np.concatenate([[1.0], at_start, self._final.quantiles(median)[0, states:]])[None]
        return mode_frame(table, dynamics, self._uncertain_states)

    def forecast(
        self, times: Any, *, inputs: Any = None, tolerance: float = DEFAULT_TOLERANCE, max_runs: int | None = None
    ) -> Result:
        """Carry the final state on to later `times`, checked as in `propagate`.

        The degree of a filter's expansions is raised if the check finds it too low.

        Parameters
        ----------
        times : array
            The times to report, as numbers or dates in order. None may be before the last row.
        inputs : DataFrame or mapping, optional
            The later inputs, as a table by time or as constants. An input keeps its last value until it is given
            another, and sets off no further event without one.
        tolerance, max_runs
            The accuracy that is asked for, and a limit on the runs of the model; see `propagate`.
        """
        history = self._history
        demands = Demands(tolerance, max_runs, history.as_stated)
        # A route that is taken again is checked again, so only the doubts from before it still hold.
        start = self._final if history.route else self._final.with_doubts(self._passed_doubts)
        timeline = timeline_from(self._dynamics.model, start, times, inputs, self._error_columns.values())
        carried = carry(self._dynamics, start, timeline, self._discretisation, demands, history.route)
        return carried._with_noise(self._dynamics, self._noise_variances)

    def _with_noise(self, dynamics: Dynamics, variances: np.ndarray | None) -> Result:
        """Return the same result with the sensors' noise of other `dynamics`, whose constant part has `variances`."""
        noisy = replace(self._dynamics, sensor_noise=dynamics.sensor_noise, error_columns=dynamics.error_columns)
        return replace(self, _dynamics=noisy, _noise_variances=variances)

    def predictive(
        self,
        times: Any = None,
        *,
        inputs: Any = None,
        noise_std: Any = None,
        probabilities: Sequence[float] = (0.025, 0.5, 0.975),
    ) -> pd.DataFrame:
        """Return bands of the readings, noise included: under each sensor, a ``mean``, a ``std`` and some quantiles.

        Parameters
        ----------
        times : array, optional
            The times to report, by default those of the rows. Any other is forecast from the row before it. A time that
            several rows share means the last of them or, if it is repeated, each in turn.
        inputs : optional
            As in `forecast`, for times after the last row. It may also hold a column of error bars or binomial trials.
            Without one, a row has its own, and any other time has the median of those that were fitted. The table of
            a binomial count has the further column ``trials``.
        noise_std : optional
            The noise of the sensors, as numbers, formulas or columns; see `assimilate`. By default it is the fit's.
            A result of `propagate` needs it, except for counts.
        probabilities : sequence of float
            The probabilities of the quantiles, whose columns have names such as ``2.5%``.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> result = pf.smooth(pf.Model({x: 1}), {x: pf.normal(0, 1e3)}, pd.DataFrame({"x": [1.0]}), noise_std=1.0)
        >>> result.predictive([2.0])["x"].round(1)
              mean  std  2.5%  50%  97.5%
        time
        2.0    3.0  1.4   0.2  3.0    5.8
        """
        result = self if noise_std is None else self._with_stated_noise(noise_std)
        return Predictive(result).table(times, inputs, _as_probabilities(probabilities, "probabilities"))

    def _with_stated_noise(self, noise_std: Any) -> Result:
        """Return the same result with the `noise_std` that a user passed to `predictive`."""
        dynamics = self._dynamics
        noise = SensorNoise.read(self.model, noise_std, None)
        if noise.priors:
            raise ModelError(
                "noise_std holds a distribution, but predictive takes only numbers, formulas and columns. Give a "
                "number, such as its median. A level that pf.smooth has inferred is used if noise_std is left out."
            )
        for name in set(noise.parameters(self.model)) - {*dynamics.variables, *dynamics.known}:
            raise ModelError(
                f"noise_std needs {name!r}, which this result lacks. Give numbers, or formulas of its variables."
            )
        sensors = list(self.model.sensors)
        noisy = replace(dynamics, sensor_noise=noise.expressions, error_columns=noise.columns)
        return self._with_noise(noisy, noise.variances(sensors, np.zeros((0, len(sensors)))))

    def plot(self, variables: Any = None, *, axes: Any = None, residuals: bool = False) -> Any:
        """Plot the estimates with their bands and the data, and return the axes.

        The options are those of `pcefilt.plotting.trajectories`.
        """
        return trajectories(self, variables, axes=axes, residuals=residuals)

    @property
    def _curves(self) -> Curves:
        return Curves(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one file, which `load` reads in this and every later release.

        It replaces only a file that pcefilt saved, or an empty one. The file does not hold the functions of a black
        box.
        """
        write_archive(path, "result", *encode_result(self))

    def __repr__(self) -> str:
        index = self.data.index
        extent = f"{len(index)} rows from {index[0]} to {index[-1]}" if len(index) else "no rows"
        return self._printout(extent, as_text(self.summary()))

    def _printout(self, extent: str, tables: str) -> str:
        lines = [f"Result: {self.kind}, {extent}", tables]
        if self.kind != "forecast":
            lines.append(f"log-likelihood {self.log_likelihood:.6g}")
        return "\n".join([*lines, str(self.check), *(f"Doubt: {doubt}" for doubt in self.doubts)])


def _as_probabilities(given: Any, name: str) -> np.ndarray:
    probabilities = np.atleast_1d(np.asarray(given))
    is_list = probabilities.ndim == 1 and probabilities.dtype.kind == "f"
    if not is_list or not np.all((probabilities > 0) & (probabilities < 1)):
        raise ModelError(
            f"{name} must lie between 0 and 1, as one number or a list, got {given!r}. For 95%, give 0.95."
        )
    return probabilities.astype(float)


def finish(work: Callable[[], None], result_so_far: Callable[[], Result]) -> Result:
    """Do `work`, and warn of any doubts. A divergence or Ctrl-C carries the result so far as ``.result``."""
    try:
        work()
    except DivergenceError as error:
        error.result = result = result_so_far()
        advice = worded(python=f" The {len(result.data)} rows before it are in this error's `result`.", command="")
        raise located(error, advice) from None
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = result_so_far()
        interrupt.add_note("The rows done so far are in this exception's `result`; at a prompt, sys.last_value.result.")
        raise
    result = result_so_far()
    if result.doubts:
        warn_accuracy(" ".join(result.doubts))
    return result


def carry(
    dynamics: Dynamics,
    start: ModelState,
    timeline: Timeline,
    discretisation: Discretisation,
    demands: Demands,
    earlier: Route | None = None,
) -> Result:
    """Return the checked forecast from a state along a timeline. The state may be the end of an `earlier` route."""
    forecast = Forecast(dynamics.along(timeline), route_along(timeline, start), discretisation, demands, earlier)

    def result_so_far() -> Result:
        history = forecast.history.so_far()
        history.timeline = timeline
        rows = timeline.reported[: history.done]
        index = timeline.start.clock.to_index(timeline.times[rows]).rename("time")
        data = pd.DataFrame(timeline.given_inputs()[rows], index, list(dynamics.model.inputs))
        return Result("forecast", data, history, forecast.dynamics, discretisation)

    return finish(lambda: complete(forecast), result_so_far)


def load_result(header: dict[str, Any], arrays: Arrays, model: BaseModel) -> Result:
    return Result(**vars(load_parts(header, arrays, model)))
