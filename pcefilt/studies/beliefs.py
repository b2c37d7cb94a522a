"""The belief that decisions and designs start from, and the error of a mean over its nodes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcefilt.algebra.representations.nodes import REPLICATES
from pcefilt.api.tracker import Tracker
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import check_model
from pcefilt.results.joint_result import JointResult
from pcefilt.results.result import Result
from pcefilt.runtime.errors import ModelError


def read_belief(model: Any, belief: Any) -> Mapping[Any, Any]:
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


def shown_time(clock: Clock, time: float) -> str:
    """Return a time as the user writes it, which may be a date."""
    if clock.is_dated:
        return str(clock.to_index([time])[0])
    return f"{time:.15g}"


def standard_error(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard error of a weighted mean over nodes that take turns among the `REPLICATES`."""
    if len(values) < REPLICATES:
        return 0.0
    deviations = (values - np.average(values, weights=weights)) * weights / weights.mean()
    means = deviations.reshape(-1, REPLICATES).mean(axis=0)
    return float(means.std(ddof=1) / np.sqrt(REPLICATES))
