"""The table of a posterior's modes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pcefilt.algebra.representations.mixture import Mixture
from pcefilt.forecasts.state import ModelState
from pcefilt.modelling.base_model import PLACEHOLDER
from pcefilt.solvers.dynamics import Dynamics


def mode_frame(table: np.ndarray, dynamics: Dynamics, states: Sequence[str]) -> pd.DataFrame:
    """Label the probability and the medians of each mode, and keep those of the parameters and of some `states`."""
    frame = pd.DataFrame(table, columns=["probability", *dynamics.variables]).rename_axis("mode")
    return frame[["probability", *dynamics.uncertain, *states]]


def modes_of_state(state: ModelState, dynamics: Dynamics) -> pd.DataFrame:
    """Return the modes of a filter's estimate."""
    if isinstance(state.distribution, Mixture):
        table = state.distribution.mode_table()
    else:
        table = np.append(1.0, state.quantiles(np.array([0.5])))[None]
    return mode_frame(table, dynamics, [name for name in dynamics.model.states if name != PLACEHOLDER])
