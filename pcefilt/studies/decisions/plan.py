"""`Plan`: what `decide` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from pcefilt.forecasts.forecast import Demands
from pcefilt.forecasts.start import initial_state, started
from pcefilt.modelling.symbols import name_of, symbol_names
from pcefilt.numerics.check import Check
from pcefilt.results.plots.canvas import ALARM, INK, add_legend, literal, stacked
from pcefilt.results.plots.time_axis import TimeAxis
from pcefilt.results.result import Result, carry
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.studies.decisions.choices import Candidate, Choices


class ByName(dict[str, Any]):
    """A dict by name, in which a symbol finds the entry of its name."""

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, str):
            raise KeyError(f"{key!r} was not chosen. The plan has {', '.join(self)}.")
        return self[name_of(key)]

    def lines(self) -> list[str]:
        """Return each entry as an equation."""
        return [f"{name} = {_shown(value)}" for name, value in self.items()]


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The choices that `decide` has made, and what they lead to.

    Attributes
    ----------
    values : dict
        Each choice by name: a number, or for an input an array with a value for each interval.
    cost, cost_error : float
        The expected cost, and its standard error.
    probabilities, probability_errors : dict
        For each condition of `require`, the probability that it holds at all the later times, and its standard error.
    check : Check
        Its `method` is what the search ran on, and its `error` the largest standard error of a probability.
    """

    values: ByName
    cost: float
    cost_error: float
    probabilities: dict[Any, float]
    probability_errors: dict[Any, float]
    check: Check
    _choices: Choices = field(kw_only=True)
    _candidate: Candidate = field(kw_only=True)

    @cached_property
    def forecast(self) -> Result:
        """The forecast under the plan, as `propagate` makes it. It is computed when it is first asked for."""
        prior = self._choices.prior_with(self._candidate.values)
        timeline = self._candidate.timeline
        dynamics = replace(self._choices.stated_dynamics, known=prior.known).along(timeline)
        start = started(dynamics, initial_state(dynamics.model, prior, timeline.start), timeline.start_inputs)
        return carry(dynamics, start, timeline, Discretisation(), Demands())

    @property
    def inputs(self) -> pd.DataFrame:
        """All the inputs by time, chosen or given, as ``inputs=`` of `propagate` and `simulate` takes them."""
        timeline = self._candidate.timeline
        index = timeline.start.clock.to_index(timeline.times).rename("time")
        return pd.DataFrame(timeline.given_inputs(), index, list(timeline.model.inputs))

    def plot(self, variables: Any = None, *, axes: Any = None) -> np.ndarray:
        """Plot the forecast with the limits that are required of it, and below it each chosen input. Returns the axes.

        By default the `variables` are the states and outputs in the requirements, or all if there are none.
        """
        forecast = self.forecast
        model = forecast.model
        shown = [*model.states, *model.outputs]
        if variables is None:
            variables = [name for name in shown if name in symbol_names(self.probabilities)] or shown
        names = [variables] if isinstance(variables, str | sp.Basic) else list(variables)
        inputs = self._choices.inputs
        axes = stacked(axes, len(names) + len(inputs))
        forecast.plot(names, axes=axes[: len(names)])
        for ax, name in zip(axes, names, strict=False):
            for limit in self._limits(name_of(name)):
                ax.axhline(limit, color=ALARM, linestyle="--", linewidth=1.0, label="limit")
        time = TimeAxis.of(forecast)
        for ax, name in zip(axes[len(names) :], inputs, strict=True):
            values = self.values[name]
            if name in model.triggers:
                ax.vlines(time.values[:-1], 0.0, values, color=INK, linewidth=3.0)
            else:
                ax.step(time.values, np.append(values, values[-1]), where="post", color=INK)
            ax.set_ylabel(literal(name))
        time.annotate(axes)
        add_legend(axes)
        return axes

    def _limits(self, name: str) -> list[float]:
        """Return the numbers that the requirements compare one variable with."""
        limits = []
        for condition in self.probabilities:
            for comparison in condition.atoms(sp.Rel):
                for side, other in (comparison.args, comparison.args[::-1]):
                    if getattr(side, "name", None) == name and other.is_number:
                        limits.append(float(other))
        return limits

    def __repr__(self) -> str:
        lines = [f"Plan with the expected cost {_with_error(self.cost, self.cost_error)}", *self.values.lines()]
        for condition, probability in self.probabilities.items():
            lines.append(f"P({condition}) = {_with_error(probability, self.probability_errors[condition])}")
        verdict = "Verified" if self.check.verified else "Not verified"
        lines.append(f"{verdict}: {self.check.form}.")
        if self.check.doubt:
            lines.append(f"Doubt: {self.check.doubt}")
        return "\n".join(lines)


def _shown(value: Any) -> str:
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.5g}".format})


def _with_error(value: float, error: float) -> str:
    """Return a value with its standard error, in as many decimals as that needs, up to about six digits."""
    if not error > 1e-6 * abs(value):
        return f"{value:.6g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
