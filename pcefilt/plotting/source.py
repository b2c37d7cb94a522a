"""What the plots read."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd

from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.timeline.state import State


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
    def _clock(self) -> Clock: ...
    def _quantiles(self, probabilities: np.ndarray) -> np.ndarray: ...
    def _sensor_values(self, name: str, rows: np.ndarray) -> np.ndarray: ...
