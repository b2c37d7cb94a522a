"""What the plots read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pcefilt.forecasts.state import State
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel


class Cloud(NamedTuple):
    """The ``(places, variables, points)`` values of a result. A place is a row, or part of the way to the next."""

    places: np.ndarray
    times: np.ndarray
    inputs: np.ndarray
    values: np.ndarray


class Clouds(Protocol):
    @property
    def times(self) -> np.ndarray: ...
    @property
    def has_rows(self) -> bool: ...
    def at_rows(self, rows: np.ndarray) -> Iterator[Cloud]: ...
    def between_rows(self) -> Iterator[Cloud]: ...
    def variable(self, name: str, cloud: Cloud) -> np.ndarray: ...
    def sensor(self, name: str, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]: ...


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
    @property
    def _curves(self) -> Clouds: ...
    def _quantiles(self, probabilities: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray: ...
    def _error_bars(self, name: str) -> np.ndarray | None: ...
