"""What decisions and designs have in common: the belief that they start from, and runs of the model from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcefilt.algebra.representations.nodes import REPLICATES
from pcefilt.api.tracker import Tracker
from pcefilt.forecasts.route_runs import LOOSEST
from pcefilt.modelling.base_model import check_model
from pcefilt.results.joint_result import JointResult
from pcefilt.results.result import Result
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.stepping.integrators import RK4


def as_prior(model: Any, belief: Any) -> Mapping[Any, Any]:
    """Check the first two arguments of a call, and return the belief as `propagate` would take it."""
    check_model(model)
    if isinstance(belief, Tracker):
        return belief.state
    if isinstance(belief, Result | JointResult):
        raise ModelError(
            "The belief is a whole result, which has many times. Pass result.final to go on from its end, or "
            "result.initial to begin again."
        )
    if not isinstance(belief, Mapping):
        raise ModelError(f"The belief must be a prior, a State or a Tracker, got {belief!r:.80}.")
    return belief


def with_study_tolerance(dynamics: Dynamics) -> Dynamics:
    """Return the dynamics with the tolerance of a forecast's runs, unless the user has said how to integrate."""
    if isinstance(dynamics.integrator, RK4) or dynamics.has_stated_tolerance:
        return dynamics
    return replace(dynamics, integrator=replace(dynamics.integrator, tolerance=LOOSEST))


def standard_error(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard error of a weighted mean over nodes that take turns among the `REPLICATES`."""
    if len(values) < REPLICATES:
        return 0.0
    deviations = (values - np.average(values, weights=weights)) * weights / weights.mean()
    means = deviations.reshape(-1, REPLICATES).mean(axis=0)
    return float(means.std(ddof=1) / np.sqrt(REPLICATES))
