"""What `tune` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.api.tuning.free_values import FreeValue
from pcefilt.modelling.base_model import BaseModel
from pcefilt.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """The values of greatest likelihood, and the problem with them filled in.

    Attributes
    ----------
    values : Series
        By name: a parameter's own, ``noise_std[sensor]`` or ``diffusion[state]``.
    covariance : DataFrame
        The inverse of the observed information. NaN for a value that is at a bound or not identifiable.
    model, prior, noise_std
        To pass on to `assimilate`, `smooth` or `Tracker`. The model is new if a number in its `diffusion` was tuned.
    result : Result
        What `assimilate` gives with these values.
    doubts : list of str
        The reasons, if any, not to trust the values. They were issued as one `AccuracyWarning`.
    passes : int
        How often the filter was run.
    """

    values: pd.Series
    covariance: pd.DataFrame
    model: BaseModel
    prior: dict[str, Any]
    noise_std: dict[str, Any] | None
    result: Result
    doubts: list[str]
    passes: int
    _free: list[FreeValue]

    @property
    def standard_errors(self) -> pd.Series:
        """The standard error of each value. It is NaN for one that is at a bound or not identifiable."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index)

    @property
    def log_likelihood(self) -> float:
        """The filter's log-likelihood of the data at the tuned values."""
        return self.result.log_likelihood

    def summary(self) -> pd.DataFrame:
        """Return each value with its standard error and a 95% interval that stays inside its bounds."""
        errors = self.standard_errors
        ends = [each.interval(self.values[each.name], errors[each.name]) for each in self._free]
        lower, upper = np.transpose(ends)
        return pd.DataFrame({"value": self.values, "std_error": errors, "2.5%": lower, "97.5%": upper})

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.5g}".format, max_rows=30)
        lines = [f"Tuned in {self.passes} passes of the filter", table, f"log-likelihood {self.log_likelihood:.6g}"]
        return "\n".join(lines + [f"Doubt: {doubt}" for doubt in self.doubts])
