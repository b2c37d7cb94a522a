"""Runs the user's function of a static problem, on random variables or on plain numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.filters.updates.measurement import Measurement
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.solvers.propagators import NonIntrusive
from pcefilt.solvers.runs import run_or_nan


@dataclass
class Forward:
    """The user's `function`, which takes an argument of this `shape`, reduced to the outputs that were measured.

    Attributes
    ----------
    propagator : NonIntrusive or None
        It expands the function to `degree`, as a black box. Without one, the function gets a random variable.
    runs : int
        How often the function has been called.
    is_affine : bool
        Whether arithmetic has shown the last expansion to be exactly of the first degree.
    """

    function: Callable[[Any], Any]
    shape: tuple[int, ...]
    measurement: Measurement
    degree: int
    propagator: NonIntrusive | None
    runs: int = 0
    is_affine: bool = False

    @property
    def has_stated_runs(self) -> bool:
        """Whether the user has limited the runs of an expansion, which says that they are very costly."""
        return getattr(self.propagator, "runs", None) is not None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(readings, Q)`` predictions at ``(components, Q)`` values, with NaN where a call fails."""
        # The empty index turns an array without axes into a plain number.
        calls = [(column.reshape(self.shape)[()],) for column in values.T.copy()]
        self.runs += len(calls)
        run = partial(_predict, self.function, self.measurement)
        executor = None if self.propagator is None else self.propagator.executor
        predictions, _ = run_or_nan(run, calls, self.measurement.noise.size, executor)
        return predictions

    def expand(self, x: RandomVariable) -> RandomVariable:
        """Return the series of the predictions for a random argument."""
        if self.propagator is None:
            self.runs += 1
            y = self.measurement.measured_part(self._in_arithmetic(x))
            self.is_affine = is_affine(y)
            y = checked_series(y, "forward")
        else:
            design = self.propagator.design(total_degree_basis(x.basis.families, self.degree))
            self.runs += len(design.weights)
            y = self.measurement.measured_part(self.propagator.expand(self.function, x, self.degree))
        if not (np.isfinite(y.mean()).all() and np.isfinite(y.var()).all()):
            raise DivergenceError(f"forward is not finite for {x!r}. Check the model, or narrow the prior.")
        return y

    def _in_arithmetic(self, x: RandomVariable) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.function(x)
        except (TypeError, AttributeError) as error:
            raise ModelError(
                f"forward raised {error!r} on a random variable. If it works on plain arrays only, pass "
                "propagator=pf.Quadrature() or pf.Regression()."
            ) from error


def is_affine(variable: RandomVariable) -> bool:
    """Return whether a variable is exactly of the first degree in its germs."""
    return variable._formulas is None and not variable.coefficients[..., variable.basis.degrees > 1].any()


def _predict(function: Callable[[Any], Any], measurement: Measurement, x: np.ndarray) -> np.ndarray:
    """Call the function at one point, and return its measured outputs as a flat array."""
    try:
        prediction = function(x)
    except (TypeError, AttributeError):  # It may use the methods of a random variable.
        prediction = function(as_variable(x))
    if isinstance(prediction, Mapping | RandomVariable) or np.asarray(prediction).dtype == object:
        return measurement.measured_part(prediction).mean()
    return np.ravel(prediction)[measurement.mask]
