"""`GaussianSum`: the default filter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcefilt.filters import sum_filter
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.method import Filtered
from pcefilt.filters.problem import Problem
from pcefilt.filters.running_sum import RunningSum
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_filter import SumState
from pcefilt.filters.thresholds import Thresholds
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import IN_THREE, IN_TWENTY_FIVE
from pcefilt.runtime.errors import ModelError, check_choice, check_count
from pcefilt.runtime.options import plain_numbers

MOST_COMPONENTS = 1024


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class GaussianSum:
    """The default filter: a weighted sum of `GaussNewton` filters, which splits by itself and keeps every mode.

    It is one Gaussian, at the cost of one, for as long as the model is nearly linear over that. Where the curved part
    of an expansion matters beside the noise, the belief is split along its most curved direction (Alspach and Sorenson
    1972). After each row the pieces are weighted by their likelihoods, and merged (Runnalls 2007). Once the model is
    nearly linear over each mode, a `GaussNewton` filter for each takes over, and revisits the rows that the sum has
    taken. It uses no random numbers.

    Parameters
    ----------
    components : int
        The most that are kept from one row to the next. Eight times as many may take a row. A model with
        linear sensors and more than four variables gains little from so many, and keeps an eighth of them.
    compiled : bool
        As in `GaussNewton`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = pf.Model({x: 0}, observe={"y": x**2})
    >>> result = pf.assimilate(model, {x: pf.normal(0.5, 1)}, pd.DataFrame({"y": [1.0]}), noise_std=0.05)
    >>> result.modes().round(1)
          probability    x
    mode
    0             0.7  1.0
    1             0.3 -1.0
    """

    components: int = 32
    compiled: bool = True

    def __post_init__(self) -> None:
        check_count("components", self.components)
        check_choice("compiled", self.compiled, (True, False))
        if self.components > MOST_COMPONENTS:
            raise ModelError(
                f"components={self.components:,} is past the limit of {MOST_COMPONENTS:,}, at which merging them takes "
                "about a second for each row. Ask for fewer, or narrow the priors."
            )

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> SumState:
        state = GaussNewton(compiled=self.compiled).init(problem, time, inputs)
        if problem.prior_components is None:
            return state
        return state._replace(belief=RunningSum.start(state.filter, problem.prior_components, state.origin))

    def step(self, state: SumState, rows: Rows) -> tuple[SumState, Filtered]:
        return sum_filter.step(state, rows, self.resolution(state.filter.problem))

    def resolution(self, problem: Problem) -> Resolution:
        """Return how finely the filter follows a problem.

        Dynamics in many variables bend in more directions than any sum can split. If the sensors are linear, a few
        components then gain nearly all that many would.
        """
        is_small = len(problem.prior) <= Thresholds().finely_split
        if is_small or not problem.has_linear_sensors or problem.prior_components:
            return self.fine_resolution(problem)
        return Resolution(math.ceil(self.components / 8), pieces_each=4, error=1.0, split=IN_THREE, is_coarse=True)

    def fine_resolution(self, problem: Problem) -> Resolution:
        """Return the resolution that has all the components.

        One variable is split finely, and at once, unless that would only multiply the integrations of an equation.
        """
        if len(problem.prior) == 1 and (problem.model.is_discrete or not problem.has_linear_sensors):
            return Resolution(self.components, ratio=0.01, split=IN_TWENTY_FIVE)
        return Resolution(self.components)
