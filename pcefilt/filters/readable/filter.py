"""The one-pass filter: forecast, update, rebase."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.compiled import one_pass
from pcefilt.filters.innovation import Innovation, sensor_taper
from pcefilt.filters.method import Arrays, Filtered, keep_rows
from pcefilt.filters.moment_matching import with_moments
from pcefilt.filters.problem import Problem
from pcefilt.filters.readable.inflation import Inflation, check_inflation
from pcefilt.filters.readable.rebase import REBASES, gaussian_rebase, leading_directions, low_rank_prior
from pcefilt.filters.tolerance import allowed_errors, tighten
from pcefilt.filters.updates.measurement import Method as Update
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.errors import DivergenceError, ModelError, check_choice, check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.solver import Interval

_MOST_COMPILED_SENSORS = 16  # With more, LAPACK wins back the cost of Python.
_MOST_DROPPED_PRIOR = 0.05


class Setup:
    """What a one-pass filter keeps for all rows: a `problem` from the time `t0`, on a basis in `rank` germs."""

    def __init__(self, problem: Problem, t0: float, rank: int, taper: np.ndarray | None) -> None:
        self.problem = problem
        self.t0 = float(t0)
        self.rank = rank
        self.taper = taper
        self.basis = problem.hermite_basis(rank)
        self.system = problem.system(self.basis)
        self.germs = new_germs(self.basis.families)
        self.allowed_errors = allowed_errors(problem)

    @cached_property
    def constants(self) -> one_pass.Constants | None:
        """The constants of the compiled loop, or None if the sensors need more than that has."""
        problem = self.problem
        noise = problem.noise.constant
        if not noise.is_diagonal or noise.is_singular or problem.noise.expressions or problem.gate_by == "sensor":
            return None
        if not JIT_ENABLED or not problem.has_gaussian_readings or noise.size > _MOST_COMPILED_SENSORS:
            return None
        return one_pass.Constants(
            t0=self.t0,
            germs=len(self.germs),
            noise_root=noise.root(),
            periods=problem.periods,
            gate_limits=problem.gate_limits,
            allowed_errors=self.allowed_errors,
            is_transformed=np.array([not transform.is_identity for transform in problem.transforms]),
        )

    def variable(self, coefficients: np.ndarray) -> RandomVariable:
        return RandomVariable.from_coefficients(coefficients, self.basis, self.germs)

    def innovation(self, x: RandomVariable, row: Rows) -> Innovation:
        """Set the readings of one `row` against their prediction from `x`."""
        time = row.times[0]
        readings = self.system.observe(x.coefficients, time, row.inputs[0], at_prior=time == self.t0)
        return Innovation.of(self.problem, row.values[0], row.details[0], readings, self.taper)


class OnePassState(NamedTuple):
    """An `expansion` at some `time`, and the share of variance that its rank has `dropped` since the last report."""

    setup: Setup
    expansion: np.ndarray
    time: float
    inputs: np.ndarray
    tolerance: float
    inflation: Inflation
    dropped: float = 0.0

    @property
    def basis(self) -> Basis:
        return self.setup.basis

    def arrays(self) -> Arrays:
        return {
            "expansion": self.expansion,
            "times": np.array([self.setup.t0, self.time]),
            "inputs": self.inputs,
            "tolerance": np.array(self.tolerance),
            "dropped": np.array(self.dropped),
            "inflation": np.array(self.inflation.exponents),
            "pace": np.array([self.inflation.time, self.inflation.intervals]),
        }

    def restored(self, arrays: Arrays) -> OnePassState:
        time, intervals = arrays["pace"]
        return OnePassState(
            self.setup,
            np.array(arrays["expansion"]).reshape(self.expansion.shape),
            float(arrays["times"][1]),
            np.array(arrays["inputs"]).reshape(self.inputs.shape),
            np.asarray(arrays.get("tolerance", self.tolerance)).item(),
            self.inflation._replace(exponents=tuple(arrays["inflation"]), time=time, intervals=intervals),
            arrays["dropped"].item(),
        )

    def advance(self, expansion: np.ndarray, row: Rows) -> RandomVariable:
        """Carry an expansion from the time of this state to that of one `row`."""
        setup = self.setup
        if row.times[0] > self.time:
            interval = Interval(self.time, row.times[0], self.inputs, row.inputs[0])
            expansion = setup.system.advance(expansion, interval, at_prior=self.time == setup.t0)
        return setup.variable(expansion)

    def forecast(self, row: Rows, *, is_rebased: bool) -> RandomVariable:
        """Return the forecast of one `row`. New process noise needs the first-order terms of its germs to itself."""
        expansion = self.expansion.copy()
        if self.setup.problem.model.diffusion and not is_rebased and row.times[0] > self.time:
            affine = slice(1 + len(self.setup.germs))
            expansion[:, affine] = gaussian_rebase(expansion[:, affine], self.basis)[:, affine]
        return self.advance(expansion, row)


def step_by_rows(
    take_row: Callable[[OnePassState, Rows, Filtered, int], OnePassState],
    state: OnePassState,
    rows: Rows,
    keeps_forecasts: bool = False,
) -> tuple[OnePassState, Filtered]:
    """Assimilate `rows` one by one. `take_row` writes the belief and the shape of each into a `Filtered`.

    The shape is the belief itself, or the forecast if it `keeps_forecasts`.
    """
    setup = state.setup
    problem = setup.problem
    workspace = setup.system.workspace
    out = Filtered.empty(rows, len(state.expansion), setup.basis.size, setup.basis.size, keeps_forecasts)
    workspace.control.set(tolerance=state.tolerance)
    try:
        for row, time in enumerate(rows.times.tolist()):
            tighten(workspace.record, rows.values[row], setup.allowed_errors)
            state = take_row(state, rows.part(row, row + 1), out, row)._replace(time=time, inputs=rows.inputs[row])
            out.tally.rows = row + 1
            out.note_effort(setup.system)
    except BaseException as error:
        keep_rows(error, out)
        raise
    is_plain = all(each.is_identity for each in problem.transforms + problem.prior_transforms)
    if is_plain and not keeps_forecasts:
        out = out._replace(shapes=None)
    return state._replace(tolerance=workspace.control["tolerance"]), out


def nonlinear_share(x: RandomVariable) -> float:
    """Return the largest share of a component's variance that is beyond first order."""
    anomalies = x.coefficients[:, 1:]
    curved = anomalies[:, len(x.germs) :]
    return float(np.max(np.vecdot(curved, curved) / (np.vecdot(anomalies, anomalies) + 1e-300)))


@plain_numbers
@dataclass(frozen=True)
class Filter:
    """One pass: carry the expansion to the next row, update it once, and rebase it.

    It is several times faster than the default filter and, where the model bends between rows, less accurate.

    Parameters
    ----------
    update : callable
        `SquareRootUpdate` (the default), `LinearUpdate`, `PolynomialUpdate`, or your own function
        ``update(x, y, z, noise)`` that returns the posterior of the random vector `x`.
    rebase : {"gaussian", "nataf", None}
        What is carried on from a posterior: its mean and covariance, on fresh first-order terms; those and the
        shape of each marginal; or, as in the papers, the expansion as it is, which decays over a long record.
    inflation : float or "adaptive"
        The factor on the forecast's spread before an update, for an average interval between updates.
        ``"adaptive"`` learns it from the innovations. It is the ``inflation`` of `Result.diagnostics`.
    rank : int, optional
        Carry only this many germs: the principal directions of the posterior's correlation. The share lost is the
        ``dropped_variance`` of `Result.diagnostics`. Far below the number of states, localise the update too.

    Examples
    --------
    >>> def linear(x, y, z, noise):
    ...     gain = pf.solve_gain(pf.cov(x, y), y.cov() + noise.cov())
    ...     return x + gain @ (z - y - noise.variable())
    >>> x = sp.Symbol("x")
    >>> data = pd.DataFrame({"x": [1.0, 2.0]}, index=[0, 1])
    >>> result = pf.assimilate(pf.Model({x: 0}), {x: pf.normal()}, data, noise_std=1.0, method=pf.Filter(linear))
    >>> result.mean["x"].round(6).tolist()
    [0.5, 1.0]
    """

    update: Update = field(default_factory=SquareRootUpdate)
    _: KW_ONLY
    rebase: str | None = "gaussian"
    inflation: float | str = 1.0
    rank: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.update, type) or not callable(self.update):
            raise ModelError(f"update must be one such as pf.SquareRootUpdate(), or a function, got {self.update!r}.")
        check_choice("rebase", self.rebase, REBASES)
        check_inflation(self.inflation)
        if self.rank is not None:
            check_count("rank", self.rank)
            if self.rebase != "gaussian":
                raise ModelError(f"rank needs rebase='gaussian', got {self.rebase!r}. Leave out one of the two.")

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> OnePassState:
        n = len(problem.prior)
        setup = Setup(problem, time, min(self.rank or n, n), sensor_taper(self.update, problem))
        prior, dropped = low_rank_prior(problem.prior, setup.rank)
        if dropped > _MOST_DROPPED_PRIOR and problem.dynamics.uncertain and setup.taper is None:
            warn_accuracy(
                f"rank={setup.rank} leaves out {dropped:.0%} of the prior's variance, which ties the parameters to "
                "each other and to the states, so their intervals may be far too narrow. Raise the rank."
            )
        inflation = Inflation.start(self.inflation, problem, time, is_full_rank=setup.rank == n)
        expansion = _padded(prior, setup.basis)
        return OnePassState(
            setup, expansion, setup.t0, np.array(inputs), problem.dynamics.tolerance, inflation, dropped
        )

    def step(self, state: OnePassState, rows: Rows) -> tuple[OnePassState, Filtered]:
        if self._has_defaults and state.setup.constants is not None and not np.count_nonzero(rows.details):
            return _step_compiled(state, state.setup.constants, rows)
        return step_by_rows(partial(take_row, self), state, rows, _dilutes_skew(self, state.basis))

    @cached_property
    def _has_defaults(self) -> bool:
        return self == Filter()


def take_row(method: Filter, state: OnePassState, row: Rows, out: Filtered, place: int) -> OnePassState:
    """Forecast one `row`, update by its readings, and rebase. The posterior goes to this `place` of `out`."""
    setup = state.setup
    time = row.times[0]
    report = out.report[place]
    forecast = state.forecast(row, is_rebased=method.rebase is not None)
    report.nonlinear_share = nonlinear_share(forecast)
    report.dropped_variance = state.dropped
    out.beliefs[place] = out.shapes[place] = forecast.coefficients
    state = state._replace(expansion=forecast.coefficients, dropped=0.0)
    if np.isnan(row.values).all():
        return state

    widened, factor = state.inflation.widen(forecast.coefficients, time)
    x = setup.variable(widened)
    innovation = setup.innovation(x, row).record(setup.problem, out, place)
    if innovation is None:
        return state
    updated = _update(method.update, x, innovation, time)
    posterior = updated.coefficients_on(setup.basis, setup.germs)
    if updated.basis != setup.basis or updated.germs != setup.germs:
        # The update added germs. Their variance moves onto the old ones, so the basis does not grow.
        moments, _ = leading_directions(updated.coefficients, setup.basis.size - 1)
        posterior = with_moments(posterior, moments, len(setup.germs))
    out.beliefs[place] = out.shapes[place] = posterior
    if out.shapes_are_forecasts:
        out.shapes[place] = widened

    if setup.rank == len(posterior):
        carried = REBASES[method.rebase](posterior, setup.basis)
    else:
        leading, dropped = leading_directions(updated.coefficients, setup.rank)
        carried = _padded(leading, setup.basis)
        report.dropped_variance += (1 - report.dropped_variance) * dropped
    report.iterations = report.lag = 1
    report.inflation = factor
    return state._replace(expansion=carried, inflation=state.inflation.learn(innovation, time))


def _dilutes_skew(method: Filter, basis: Basis) -> bool:
    """Return whether to report less skew than the update has left.

    The square-root update keeps all of the forecast's, which is too much. With another rebase that shape is carried on,
    as in the papers, and so it is reported too.
    """
    return isinstance(method.update, SquareRootUpdate) and method.rebase == "gaussian" and basis.degree > 1


def _update(update: Update, x: RandomVariable, innovation: Innovation, time: float) -> RandomVariable:
    if not innovation.measured.all() and hasattr(update, "for_sensors"):
        update = update.for_sensors(innovation.measured)
    posterior = update(x, x.with_coefficients(innovation.predicted), innovation.values, innovation.noise)
    if not isinstance(posterior, RandomVariable) or posterior.shape != x.shape:
        raise ModelError(f"The update must return a random variable of shape {x.shape}, got {posterior!r}.")
    if not np.isfinite(posterior.var() + posterior.mean()).all():
        raise DivergenceError("The update returned values that are not finite.", time)
    return posterior


def _padded(gaussian: np.ndarray, basis: Basis) -> np.ndarray:
    """Return ``[mean | root]`` as the coefficients of an expansion on `basis`."""
    coefficients = np.zeros((len(gaussian), basis.size))
    coefficients[:, : gaussian.shape[1]] = gaussian
    return coefficients


def _step_compiled(state: OnePassState, constants: one_pass.Constants, rows: Rows) -> tuple[OnePassState, Filtered]:
    """Assimilate `rows` by the compiled twin of `take_row`."""
    setup = state.setup
    system = setup.system
    contexts = system.workspace.contexts
    control = system.workspace.control.record
    expansion = state.expansion.copy()
    out = Filtered.empty(rows, *expansion.shape)
    control["tolerance"] = state.tolerance
    try:
        if not one_pass.filter_rows(contexts, constants, expansion, state.time, state.inputs, rows, out):
            raise system.failure(rows.times[out.tally.rows])
    except BaseException as error:
        keep_rows(error, out)
        raise
    finally:
        out.note_effort(system)
    after = OnePassState(setup, expansion, rows.times[-1], rows.inputs[-1], control["tolerance"], state.inflation)
    return after, out
