"""The log-posterior as a plain function of the unknowns, for the samplers and optimisers of other libraries."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.names import listing
from pcefilt.modelling.symbols import by_name
from pcefilt.posteriors.point.objective import Objective
from pcefilt.runtime.errors import ModelError, check_count


class LogPosterior:
    """What `log_density` returns: the log-prior plus the log-likelihood, with all constants, in the user's units.

    Call it with the values in the order of `names`, or with a mapping by name. An array with a row for each of many
    points gives a value for each, and is much faster than as many calls. Outside the prior, and where the model fails,
    the value is -inf. Its methods take the same arguments. It can be pickled, for a pool of processes.

    Attributes
    ----------
    names : tuple of str
        The unknowns. One that the prior makes a function of earlier ones is left out.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._named = objective.named
        self.names = tuple(self._named.names[row] for row in self._named.free)
        objective.sharpen_runs(np.zeros(objective.density.size))

    def __reduce__(self) -> tuple[Any, ...]:
        return LogPosterior, (self._objective,)

    def __call__(self, values: Any) -> Any:
        return self._evaluate(self._objective, values)

    def log_likelihood(self, values: Any) -> Any:
        """Return the log-likelihood alone."""
        return self._evaluate(self._objective.without_prior(), values)

    def gradient(self, values: Any) -> np.ndarray:
        """Return the gradient, in the order of `names`. It is NaN where the value is -inf.

        It comes from the model's exact sensitivities, which the first call compiles. A model without those, such as a
        black box, gets central differences.
        """
        return self._differentiate(self._objective, values)

    def likelihood_gradient(self, values: Any) -> np.ndarray:
        """Return the gradient of the log-likelihood alone."""
        return self._differentiate(self._objective.without_prior(), values)

    def _differentiate(self, objective: Objective, values: Any) -> np.ndarray:
        array = self._as_array(values)
        points = self._points(array)
        gradients = np.full(points.shape[::-1], np.nan)
        inside = np.flatnonzero(np.isfinite(points).all(axis=0))
        if len(inside):
            found = objective.fine_derivatives(points[:, inside])
            for place, value, gradient in zip(inside, found.values, found.gradients, strict=True):
                if np.isfinite(value):
                    jacobian = self._named.jacobian(points[:, place])[self._named.free]
                    gradients[place] = np.linalg.solve(jacobian.T, gradient)
        return gradients.reshape(array.shape)

    def prior_points(self, count: int) -> np.ndarray:
        """Return `count` rows of values that are spread evenly over the prior, such as the starts of some chains."""
        check_count("count", count)
        points = self._objective.density.prior.nodes(count)
        return self._named.values(points)[self._named.free].T

    def _evaluate(self, objective: Objective, values: Any) -> Any:
        array = self._as_array(values)
        points = self._points(array)
        is_inside = np.isfinite(points).all(axis=0)
        results = np.full(len(is_inside), -np.inf)
        if is_inside.any():
            results[is_inside] = objective(points[:, is_inside])
        results[np.isnan(results)] = -np.inf
        return float(results[0]) if array.ndim == 1 else results.reshape(array.shape[:-1])

    @np.errstate(all="ignore")
    def _points(self, array: np.ndarray) -> np.ndarray:
        return self._named.points(array.reshape(-1, len(self.names)).T)

    def _as_array(self, values: Any) -> np.ndarray:
        if isinstance(values, Mapping | pd.Series | pd.DataFrame):
            given = by_name(values, self._named.names, "values")
            missing = [name for name in self.names if name not in given]
            if missing:
                raise ModelError(f"values has no entry for {listing(missing)}. Give one for each of the names.")
            values = np.stack(np.broadcast_arrays(*(given[name] for name in self.names)), axis=-1)
        array = np.atleast_1d(values)
        if array.dtype.kind not in "iuf" or array.shape[-1] != len(self.names):
            raise ModelError(
                f"values must have a number for each of {listing(self.names)}, along its last axis. It has the shape "
                f"{array.shape} and the type {array.dtype}."
            )
        return array.astype(float)

    def __repr__(self) -> str:
        return f"The log-density of the posterior of {listing(self.names)}"
