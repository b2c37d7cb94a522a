"""The filters and smoothers of van Dijk, Hakvoort and Rosić (2024), as published."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcefilt.algebra.variable import RandomVariable, cov
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.problem import Problem
from pcefilt.filters.published.gauss_markov import Analysis, check_gaussian_readings
from pcefilt.filters.readable.filter import Filter, FilterRun
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gain import require_finite, solve_gain
from pcefilt.runtime.errors import DivergenceError, ModelError, check_choice, check_count, check_positive
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.solver import Interval

_PCTU = SquareRootUpdate(form="transform")


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class VanDijk:
    """GN-PCTU (van Dijk et al. 2024, §3) and the variants that the paper compares it with.

    Each iteration fits ``y ≈ H (q − q̂) + h`` over the latest posterior and updates the forecast again, by PCTU::

        q_a = q_f + K (z − H (q_f − q̂) − h − e)

    The defaults are the paper's smoother, which the paper runs with ``degree=3``. It uses each measurement twice,
    so its intervals are too narrow, and it never shortens a step or renews its basis, so it can blow up. Use it
    to compare with the paper, and `GaussNewton` to estimate.

    Parameters
    ----------
    smoother : bool
        Whether to update the state of the row before, through the model, and forecast again (§3.4). That needs a
        model without process noise. Otherwise only the sensors are linearised (§3.1).
    second_update : bool
        Whether the smoother then updates its new forecast with the same measurement.
    linearise : bool
        Without, each update is one PCTU on the predicted measurement as it is (§4.2).
    iterations : int
        The most for one update. With 1, the only fit is that over the forecast.
    tolerance : float
        The change of the mean, relative to its norm, at which to stop (Eq. 20).

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> arguments = pf.Model({x: 0}), {x: pf.normal()}, pd.DataFrame({"x": [1.5]}, index=[1.0])
    >>> for method in pf.VanDijk(smoother=False), pf.VanDijk():
    ...     posterior = pf.assimilate(*arguments, noise_std=1.0, t0=0, method=method).final[x]
    ...     print(f"{posterior.mean():.3f} {posterior.var():.3f}")
    0.750 0.500
    1.000 0.333
    """

    smoother: bool = True
    second_update: bool = True
    linearise: bool = True
    iterations: int = 100
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        for name in ("smoother", "second_update", "linearise"):
            check_choice(name, getattr(self, name), (False, True))
        check_count("iterations", self.iterations)
        check_positive("tolerance", self.tolerance)

    def start(self, problem: Problem, t0: float, inputs: np.ndarray) -> _VanDijkRun:
        if self.smoother and problem.model.diffusion:
            raise ModelError(
                "van Dijk's smoother needs each state to be a function of the one before, so it takes no process "
                "noise. Use pf.VanDijk(smoother=False) or the default method."
            )
        return _VanDijkRun(self, problem, t0, inputs)

    def analyse(self, q_f: RandomVariable, measure: Callable[[RandomVariable], Innovation]) -> Analysis:
        """Eqs. 13 to 20. `measure` sets the measurement against its prediction from a state."""
        q_a, H = q_f, None
        for count in range(1, self.iterations + 1):
            innovation = measure(q_a)
            y, z, e = q_f.with_coefficients(innovation.predicted), innovation.values, innovation.noise
            if not self.linearise:
                return Analysis(_PCTU(q_f, y, z, e), count, True)
            H, point = _slope(y, q_a, H), q_a.mean()  # Eqs. 18 and 16
            s = H @ (q_f - point) + y.mean()  # Eqs. 13 and 19
            q_a = _PCTU(q_f, s, z, e)  # Eq. 14
            if np.linalg.norm(q_a.mean() - point) <= self.tolerance * np.linalg.norm(point):  # Eq. 20
                return Analysis(q_a, count, True)
        return Analysis(q_a, self.iterations, self.iterations == 1)


def _slope(y: RandomVariable, q: RandomVariable, last: np.ndarray | None) -> np.ndarray:
    """``C_yq C_q⁻¹``. Along a direction that a perfect sensor has fixed, that is undefined, and `last` stays."""
    return solve_gain(cov(y, q), q.cov()) if last is None else last + _slope(y - last @ q, q, None)


class _VanDijkRun(FilterRun):
    """A filter without rebasing, whose update may reach back by one row."""

    def __init__(self, algorithm: VanDijk, problem: Problem, t0: float, inputs: np.ndarray) -> None:
        super().__init__(Filter(rebase=None), problem, t0, inputs)
        self.algorithm = algorithm

    def _process(self, rows: Rows, out: Estimates) -> None:
        check_gaussian_readings(self.problem, rows)
        for row, (time, values, inputs, details) in enumerate(zip(*rows, strict=True)):
            q = self._variable(self._forecast(time, inputs))
            out.report[row].nonlinear_share = self._nonlinear_share(q.coefficients)
            measure = partial(self._measure, time, values, inputs, details)
            if not np.isnan(values).all() and (kept := measure(q).record(self.problem, out, row)):
                measure = partial(self._measure, time, np.where(kept.measured, values, np.nan), inputs, details)
                interval = Interval(self.times[1], time, self.inputs, inputs)
                try:
                    q, count, converged = self._assimilate(q, interval, measure)
                    require_finite(q.mean(), q.var())
                except DivergenceError as error:
                    raise DivergenceError(
                        "An iterate left the range in which the model can be run: pf.VanDijk, as published, never "
                        f"shortens a step. The default method does. {error}",
                        time,
                    ) from None
                out.report[["iterations", "converged", "lag"]][row] = count, converged, 1
            self.expansion[:], self.times[1], self.inputs[:] = q.coefficients, time, inputs
            out.coefficients[row], out.tally.rows = q.coefficients, row + 1

    def _assimilate(
        self, q_f: RandomVariable, interval: Interval, measure: Callable[[RandomVariable], Innovation]
    ) -> Analysis:
        """§3.4. A row at the time of the one before has nothing to smooth, and is used once."""
        algorithm, forward = self.algorithm, partial(self._forward, interval)
        if not algorithm.smoother or interval.stop == interval.start:
            return algorithm.analyse(q_f, measure)
        earlier = algorithm.analyse(self._variable(self.expansion), lambda q: measure(forward(q)))
        q_f = forward(earlier.x)
        if not algorithm.second_update:
            return earlier._replace(x=q_f)
        later = algorithm.analyse(q_f, measure)
        return Analysis(later.x, max(earlier.iterations, later.iterations), earlier.converged and later.converged)

    def _forward(self, interval: Interval, q: RandomVariable) -> RandomVariable:
        return self._variable(self.system.advance(q.coefficients, interval, at_prior=interval.start == self.times[0]))

    def _measure(
        self, time: float, values: np.ndarray, inputs: np.ndarray, details: np.ndarray, q: RandomVariable
    ) -> Innovation:
        readings = self.system.observe(q.coefficients, time, inputs, at_prior=time == self.times[0])
        return Innovation.of(self.problem, values, details, readings)

    def _variable(self, coefficients: np.ndarray) -> RandomVariable:
        return RandomVariable.from_coefficients(coefficients, self.basis, self.germs)
