"""The one-pass filter: forecast, update, rebase."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.compiled import one_pass
from pcefilt.filters.innovation import Innovation, sensor_taper
from pcefilt.filters.moment_matching import with_moments
from pcefilt.filters.problem import InPlaceRun, Problem
from pcefilt.filters.readable.inflation import Inflation, check_inflation
from pcefilt.filters.readable.rebase import REBASES, gaussian_rebase, leading_directions, low_rank_prior
from pcefilt.filters.updates.measurement import Method as Update
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.filters.updates.transform import whitened_transform
from pcefilt.forecasts.estimates import (
    Estimates,
)
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.errors import DivergenceError, ModelError, check_choice, check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.solver import Interval

_MOST_FUSED_SENSORS = 16  # with more, LAPACK wins back the cost of Python
_MOST_DROPPED_PRIOR = 0.05


@plain_numbers
@dataclass(frozen=True)
class Filter:
    """One pass: carry the expansion to the next row, update it once, and rebase it.

    It is several times faster than `GaussNewton` and, where the model bends between rows, less accurate.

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

    def start(self, problem: Problem, t0: float, inputs: np.ndarray) -> FilterRun:
        noise = problem.noise.constant
        plain_noise = noise.is_diagonal and not noise.is_singular and not problem.noise.expressions
        plain_noise &= problem.has_gaussian_readings and problem.gate_by == "row"
        fusable = JIT_ENABLED and self == Filter() and plain_noise and noise.size <= _MOST_FUSED_SENSORS
        return (_FusedRun if fusable else FilterRun)(self, problem, t0, inputs)


class FilterRun(InPlaceRun):
    """The filter as its equations read."""

    def __init__(self, method: Filter, problem: Problem, t0: float, inputs: np.ndarray) -> None:
        self.method, self.problem = method, problem
        self.rank = min(method.rank or len(problem.prior), len(problem.prior))
        self.basis = problem.hermite_basis(self.rank)
        self.system, self.germs = problem.system(self.basis), new_germs(self.basis.families)
        self.taper = sensor_taper(method.update, problem)
        self.inflation = Inflation(method.inflation, problem, t0, is_full_rank=self.rank == len(problem.prior))
        prior, dropped = low_rank_prior(problem.prior, self.rank)
        if dropped > _MOST_DROPPED_PRIOR and problem.dynamics.uncertain and self.taper is None:
            warn_accuracy(
                f"rank={self.rank} leaves out {dropped:.0%} of the prior's variance, which ties the parameters to "
                "each other and to the states, so their intervals may be far too narrow. Raise the rank."
            )
        self.expansion = np.zeros((len(prior), self.basis.size))
        self.expansion[:, : prior.shape[1]] = prior
        self.times = np.array([t0, t0])  # the prior's time, and the expansion's
        self.inputs = np.array(inputs)
        self.dropped = np.array(dropped)  # the share of variance lost since the last row
        self.memory = {
            "expansion": self.expansion,
            "times": self.times,
            "inputs": self.inputs,
            "dropped": self.dropped,
            "inflation": self.inflation.exponents,
            "pace": self.inflation.pace,
        }

    def process(self, rows: Rows, out: Estimates) -> None:
        try:
            self._process(rows, out)
        finally:
            out.note_effort(self.system)
            if not all(each.is_identity for each in self.problem.transforms + self.problem.prior_transforms):
                done = out.coefficients[: out.done]
                done[:] = with_moments(done, done, len(self.germs), self.problem.transforms)

    def _process(self, rows: Rows, out: Estimates) -> None:
        for row, (time, values, inputs, details) in enumerate(zip(*rows, strict=True)):
            posterior = carried = forecast = self._forecast(time, inputs)
            out.report[row].nonlinear_share = self._nonlinear_share(forecast)
            if not np.isnan(values).all():
                forecast, factor = self.inflation.widen(forecast, time)
                readings = self.system.observe(forecast, time, inputs, at_prior=time == self.times[0])
                innovation = Innovation.of(self.problem, values, details, readings, self.taper)
                if kept := innovation.record(self.problem, out, row):
                    posterior, carried = self._rebase(self._update(forecast, kept, time))
                    self.inflation.learn(kept, time)
                    out.report[["iterations", "lag", "inflation"]][row] = 1, 1, factor
            out.report[row].dropped_variance, self.dropped[...] = self.dropped, 0.0
            self.expansion[:], self.times[1], self.inputs[:] = carried, time, inputs
            out.coefficients[row], out.tally.rows = posterior, row + 1

    def _forecast(self, time: float, inputs: np.ndarray) -> np.ndarray:
        t0, last = self.times
        if time == last:
            return self.expansion.copy()
        if self.problem.model.diffusion and self.method.rebase is None:
            affine = slice(1 + len(self.germs))  # new noise needs the first-order terms of its germs to itself
            self.expansion[:, affine] = gaussian_rebase(self.expansion[:, affine], self.basis)[:, affine]
        return self.system.advance(self.expansion, Interval(last, time, self.inputs, inputs), at_prior=last == t0)

    def _nonlinear_share(self, forecast: np.ndarray) -> float:
        curved, anomalies = forecast[:, 1 + len(self.germs) :], forecast[:, 1:]
        return float(np.max(np.vecdot(curved, curved) / (np.vecdot(anomalies, anomalies) + 1e-300)))

    def _update(self, forecast: np.ndarray, innovation: Innovation, time: float) -> RandomVariable:
        update = self.method.update
        if not innovation.measured.all() and hasattr(update, "for_sensors"):
            update = update.for_sensors(innovation.measured)
        x = RandomVariable.from_coefficients(forecast, self.basis, self.germs)
        posterior = update(x, x.with_coefficients(innovation.predicted), innovation.values, innovation.noise)
        if not isinstance(posterior, RandomVariable) or posterior.shape != x.shape:
            raise ModelError(f"The update must return a random variable of shape {x.shape}, got {posterior!r}.")
        if not np.isfinite(posterior.var() + posterior.mean()).all():
            raise DivergenceError("The update returned values that are not finite.", time)
        return posterior

    def _rebase(self, updated: RandomVariable) -> tuple[np.ndarray, np.ndarray]:
        """The posterior to report and the one to carry on, both on the basis."""
        posterior, moments = updated.coefficients_on(self.basis, self.germs), updated.coefficients
        if updated.basis != self.basis or updated.germs != self.germs:
            # The update added germs. Their variance moves onto the old ones, so the basis does not grow.
            posterior = with_moments(posterior, leading_directions(moments, self.basis.size - 1)[0], len(self.germs))
        if self.rank == len(posterior):
            return posterior, REBASES[self.method.rebase](posterior, self.basis)
        leading, dropped = leading_directions(moments, self.rank)
        self.dropped += (1 - self.dropped) * dropped
        carried = np.zeros(posterior.shape)
        carried[:, : leading.shape[1]] = leading
        return posterior, carried


class _FusedRun(FilterRun):
    """The same with the default update and rebase, in one compiled loop."""

    def _process(self, rows: Rows, out: Estimates) -> None:
        if rows.details.any():  # a tracker is not told of censored readings beforehand
            super()._process(rows, out)
            return
        problem, memory = self.problem, (self.expansion, self.times, self.inputs)
        sensors = one_pass.Sensors(problem.noise.constant.root(), problem.periods, problem.gate_limits)
        whitened = np.zeros((*rows.values.shape, self.basis.size))
        try:
            if not one_pass.filter_rows(
                self.system.workspace.record, memory, len(self.germs), sensors, rows, out, whitened
            ):
                raise self.system.failure(rows.times[out.done])
        finally:  # the loop carries moments alone, while the posterior that is reported keeps the forecast's shape
            anomalies, used = out.coefficients[: out.done, :, 1:], whitened[: out.done]
            anomalies[:] = whitened_transform(anomalies, used[..., 1:], used[..., 0])[1]
