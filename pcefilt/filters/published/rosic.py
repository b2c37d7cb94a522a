"""The smoothers of Rosić (2019, §6): direct, and by steps in pseudo-time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.method import Smoothed
from pcefilt.filters.problem import Problem
from pcefilt.filters.published.forward_pass import ForwardPass
from pcefilt.filters.published.gauss_markov import GaussMarkov, independent_gaussian, projected_slope
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import ModelError, check_choice, check_positive
from pcefilt.runtime.options import plain_numbers


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class DirectSmoother(GaussMarkov):
    """Update the state at each row with all later measurements at once (Rosić 2019, Algorithms 1 and 2).

    Each iteration runs the model from that row to the end, fits ``z ≈ H (x − x̌) + h``, and sets::

        x_a = x_f + K (y_mes − H (x_f − x̌) − h − ε)

    The cost grows with the square of the record, and over a long chaotic stretch the iteration fails to settle.
    The model must have no process noise.

    Parameters
    ----------
    linearisation : {"projection", "jacobian", "regression"}
        H from the covariances of the expansions (Eq. 47), from the symbolic Jacobian at the mean (Eq. 38), or by
        sparse Bayesian regression (§7.3).
    gain : {"projection", "regression"}
        Likewise K.
    linearisation_error : bool
        Whether the error of the affine map counts as noise (the ϵ of Eq. 77), which steadies the iteration.
    iterations : int
        The most for one update.
    tolerance : float
        The change of mean and spread, in posterior standard deviations, below which the iteration stops.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> arguments = pf.Model({x: -(x**2)}), {x: pf.normal(1.5, 0.2)}, pd.DataFrame({"x": [0.5]}, index=[1.0])
    >>> result = pf.smooth(*arguments, noise_std=0.002, t0=0, method=pf.DirectSmoother())
    >>> print(f"{result.initial[x].mean():.2f} ± {result.initial[x].std():.3f}")
    1.00 ± 0.008
    """

    def smooth(self, problem: Problem, rows: Rows) -> Smoothed:
        if problem.model.diffusion:
            raise ModelError(
                "Direct smoothing needs the later states to be functions of the earlier, so it takes no process "
                "noise. Use pf.PseudoTimeSmoother() or the default method."
            )
        chain = ForwardPass(self, problem, rows)
        last = max((place for place, epoch in enumerate(chain.epochs) if epoch.values is not None), default=0)
        smoothed = [epoch.filtered for epoch in chain.epochs]
        for place, epoch in enumerate(chain.epochs[:last]):
            forward = partial(chain.sensor_forecast, epoch, chain.epochs[place + 1 : last + 1])
            smoothed[place] = chain.analyse(epoch, forward, self.update)
        return Smoothed(chain.basis, chain.estimates(smoothed))


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class PseudoTimeSmoother(GaussMarkov):
    """Step back through time, with each posterior as the measurement of the state before (Rosić 2019, §6.1, §6.2).

    One hard update becomes many nearly linear ones, at a cost linear in the record. With the defaults this is
    Algorithms 4 and 5, which on a linear model equal the Rauch-Tung-Striebel smoother::

        x_a(t − Δτ) = x_f + K (x_a(t) − H (x_f − x̌) − h)

    Parameters
    ----------
    step : float, optional
        The longest Δτ, in the model's time. By default it steps from row to row.
    measurement : {"random-variable", "gaussian"}
        The later posterior as it is (Eq. 76); or its mean, with its covariance as noise (Algorithm 3). That counts
        the prior again at each step, so the mean is biased and the spread too narrow.
    corrector : bool
        Whether to remove the bias of the mean from ``measurement="gaussian"`` (Eq. 75). The other form has none.
    linearisation, gain, linearisation_error, iterations, tolerance
        As in `DirectSmoother`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> arguments = pf.Model({x: -(x**2)}), {x: pf.normal(1.5, 0.2)}, pd.DataFrame({"x": [0.5]}, index=[1.0])
    >>> result = pf.smooth(*arguments, noise_std=0.002, t0=0, method=pf.PseudoTimeSmoother(step=0.25))
    >>> print(f"{result.initial[x].mean():.2f} ± {result.initial[x].std():.3f}")
    1.00 ± 0.008
    """

    step: float | None = None
    measurement: Literal["random-variable", "gaussian"] = "random-variable"
    corrector: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None:
            check_positive("step", self.step)
        check_choice("measurement", self.measurement, ("random-variable", "gaussian"))
        check_choice("corrector", self.corrector, (False, True))

    def smooth(self, problem: Problem, rows: Rows) -> Smoothed:
        chain = ForwardPass(self, problem, rows, self.step or math.inf)
        update = self._gaussian_update if self.measurement == "gaussian" else self.update
        smoothed = [chain.epochs[-1].filtered]
        informed = False
        for later, epoch in pairwise(reversed(chain.epochs)):
            informed |= later.values is not None
            if not informed:  # past the last measurement, the forecast is all there is
                smoothed.append(epoch.filtered)
            elif later.time == epoch.time:
                smoothed.append(smoothed[-1])
            else:
                smoothed.append(chain.analyse(epoch, partial(chain.state_forecast, epoch, later, smoothed[-1]), update))
        return Smoothed(chain.basis, chain.estimates(smoothed[::-1]))

    def _gaussian_update(self, x_f: RandomVariable, y: RandomVariable, later: RandomVariable) -> RandomVariable:
        measured = later.mean()
        noisy = y + independent_gaussian(later)
        x_a = self.update(x_f, noisy, measured)  # Eq. 64
        if not self.corrector:
            return x_a
        # Eq. 75. A second update would move the forecast of x_a by K·(measured − forecast), so K cancels, and the
        # bias is H⁻¹ times that residual. The gain without ε is H⁻¹, and stays right with process noise.
        residual: np.ndarray = self.update(y, noisy, measured).mean() - measured
        return x_a - projected_slope(x_f, y) @ residual
