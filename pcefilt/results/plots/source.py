"""The part of a `Result` that the plots read. They cannot import that class, as it imports them."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd

from pcefilt.forecasts.state import State
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.curves import Curves
from pcefilt.results.parts import FittedReadings


class Plottable(Protocol):
    """The tables and states of a result."""

    @property
    def kind(self) -> str: ...
    @property
    def model(self) -> BaseModel: ...
    @property
    def data(self) -> pd.DataFrame: ...
    @property
    def mean(self) -> pd.DataFrame: ...
    @property
    def diagnostics(self) -> pd.DataFrame: ...
    @property
    def prior(self) -> State: ...
    @property
    def initial(self) -> State: ...
    @property
    def final(self) -> State: ...
    @property
    def _timeline(self) -> Timeline: ...
    @property
    def _curves(self) -> Curves: ...
    def _quantiles(self, probabilities: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray: ...
    @property
    def _readings(self) -> dict[str, FittedReadings]: ...
