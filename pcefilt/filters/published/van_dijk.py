"""The filters and smoothers of van Dijk, Hakvoort and Rosić (2024), as published."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcefilt.algebra.variable import RandomVariable, cov
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.method import Filtered
from pcefilt.filters.problem import Problem
from pcefilt.filters.published.gauss_markov import Analysis, check_gaussian_readings
from pcefilt.filters.readable.filter import Filter, OnePassState, nonlinear_share, step_by_rows
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gain import require_finite, solve_gain
from pcefilt.runtime.errors import DivergenceError, ModelError, check_choice, check_count, check_positive
from pcefilt.runtime.options import plain_numbers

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

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> OnePassState:
        if self.smoother and problem.model.diffusion:
            raise ModelError(
                "van Dijk's smoother needs each state to be a function of the one before, so it takes no process "
                "noise. Use pf.VanDijk(smoother=False) or the default method."
            )
        return Filter(rebase=None).init(problem, time, inputs)

    def step(self, state: OnePassState, rows: Rows) -> tuple[OnePassState, Filtered]:
        check_gaussian_readings(state.setup.problem, rows)
        return step_by_rows(self._take_row, state, rows)

    def _take_row(self, state: OnePassState, row: Rows, out: Filtered, place: int) -> OnePassState:
        report = out.report[place]
        q = state.forecast(row, is_rebased=False)
        report.nonlinear_share = nonlinear_share(q)
        kept = None
        if not np.isnan(row.values).all():
            kept = state.setup.innovation(q, row).record(state.setup.problem, out, place)
        if kept is not None:
            row = row._replace(values=np.where(kept.measured, row.values, np.nan))
            try:
                q, report.iterations, report.converged = self._assimilate(state, q, row)
                require_finite(q.mean(), q.var())
            except DivergenceError as error:
                raise DivergenceError(
                    "An iterate left the range in which the model can be run: pf.VanDijk, as published, never "
                    f"shortens a step. The default method does. {error}",
                    row.times[0],
                ) from None
            report.lag = 1
        out.beliefs[place] = out.shapes[place] = q.coefficients
        return state._replace(expansion=q.coefficients)

    def _assimilate(self, state: OnePassState, q_f: RandomVariable, row: Rows) -> Analysis:
        """Update as in §3.4. A row at the time of the one before has nothing to smooth, and is used once."""
        measure = partial(state.setup.innovation, row=row)
        if not self.smoother or row.times[0] == state.time:
            return self.analyse(q_f, measure)
        q_before = state.setup.variable(state.expansion)
        earlier = self.analyse(q_before, lambda q: measure(state.advance(q.coefficients, row)))
        q_f = state.advance(earlier.x.coefficients, row)
        if not self.second_update:
            return earlier._replace(x=q_f)
        later = self.analyse(q_f, measure)
        return Analysis(later.x, max(earlier.iterations, later.iterations), earlier.converged and later.converged)

    def analyse(self, q_f: RandomVariable, measure: Callable[[RandomVariable], Innovation]) -> Analysis:
        """Update by Eqs. 13 to 20. `measure` sets the measurement against its prediction from a state."""
        q_a = q_f
        H = None
        for count in range(1, self.iterations + 1):
            innovation = measure(q_a)
            y = q_f.with_coefficients(innovation.predicted)
            z = innovation.values
            if not self.linearise:
                return Analysis(_PCTU(q_f, y, z, innovation.noise), count, True)
            H = _slope(y, q_a, H)  # Eq. 18
            point = q_a.mean()  # Eq. 16
            s = H @ (q_f - point) + y.mean()  # Eqs. 13 and 19
            q_a = _PCTU(q_f, s, z, innovation.noise)  # Eq. 14
            if np.linalg.norm(q_a.mean() - point) <= self.tolerance * np.linalg.norm(point):  # Eq. 20
                return Analysis(q_a, count, True)
        return Analysis(q_a, self.iterations, self.iterations == 1)


def _slope(y: RandomVariable, q: RandomVariable, last: np.ndarray | None) -> np.ndarray:
    """Return ``C_yq C_q⁻¹``. Along a direction that a perfect sensor has fixed, that is undefined, and `last` stays."""
    return solve_gain(cov(y, q), q.cov()) if last is None else last + _slope(y - last @ q, q, None)
