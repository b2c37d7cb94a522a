"""What `tune` returns, and how the top of the likelihood is judged."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.api.tuning.free_values import FreeValue
from pcefilt.api.tuning.likelihood import Values
from pcefilt.api.tuning.optimiser import NEGLIGIBLE, Objective, refine_maximum
from pcefilt.modelling.base_model import BaseModel
from pcefilt.results.result import Result

_FAR = 10.0  # in a coordinate: a factor of 22,000
_Z = 1.959964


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
        Of `assimilate` with these values.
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
    _free: tuple[FreeValue, ...]

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index)

    @property
    def log_likelihood(self) -> float:
        return self.result.log_likelihood

    def summary(self) -> pd.DataFrame:
        """Each value with its standard error and a 95% interval that stays inside its bounds."""
        errors = self.standard_errors
        ends = [_interval(each, self.values[each.name], errors[each.name]) for each in self._free]
        lower, upper = np.transpose(ends)
        return pd.DataFrame({"value": self.values, "std_error": errors, "2.5%": lower, "97.5%": upper})

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.5g}".format, max_rows=30)
        lines = [f"Tuned in {self.passes} passes of the filter", table, f"log-likelihood {self.log_likelihood:.6g}"]
        return "\n".join(lines + [f"Doubt: {doubt}" for doubt in self.doubts])


def _interval(each: FreeValue, value: float, error: float) -> tuple[float, float]:
    if each.link.is_identity or math.isnan(error):
        return value - _Z * error, value + _Z * error
    centre = each.coordinate(value)
    reach = _Z * error / each.slope(centre)
    return each.value(centre - reach), each.value(centre + reach)


class Maximum(NamedTuple):
    values: dict[str, float]
    covariance: pd.DataFrame
    doubts: list[str]


def examine_maximum(objective: Objective, values: Values) -> Maximum:
    """Set aside the values that sit at a bound, and find the covariance of the others."""
    values, names, doubts, free = dict(values), [each.name for each in objective.free], [], []
    for each in objective.free:
        if (end := _end_reached(objective, each, values)) is None:
            free.append(each)
        else:
            values[each.name], doubt = end
            doubts.append(doubt)
    covariance = pd.DataFrame(np.nan, names, names)
    if not free:
        return Maximum(values, covariance, doubts)
    inner = replace(objective, free=tuple(free), others=values)
    values, spread, unknown = refine_maximum(inner, values)
    slopes = np.array([each.slope(u) for each, u in zip(free, inner.point(values), strict=True)])
    slopes[unknown], names = np.nan, [each.name for each in free]
    covariance.loc[names, names] = spread * np.outer(slopes, slopes)
    if unknown.any():
        listed = ", ".join(repr(name) for name, lost in zip(names, unknown, strict=True) if lost)
        doubts.append(
            f"Not identifiable, and so without a standard error: {listed}. Other values fit the data as well. Hold "
            f"{'one of them' if unknown.sum() > 1 else 'it'} fixed, or measure more."
        )
    return Maximum(values, covariance, doubts)


def _end_reached(objective: Objective, each: FreeValue, values: Values) -> tuple[float, str] | None:
    """A value by the bound and a doubt, if the likelihood is as high there, and lower far from there."""
    if each.link.is_identity:
        return None
    top, centre = objective.likelihood(values).log_likelihood, each.coordinate(values[each.name])

    def as_good(shift: float) -> bool:
        trial = {**values, each.name: each.value(centre + shift)}
        return objective.likelihood(trial).log_likelihood > top - NEGLIGIBLE

    for direction, bound in ((-1, each.link.lower), (1, each.link.upper)):
        if direction > 0 and each.name.startswith("noise_std"):
            continue  # the likelihood always falls that way, where a filter that has no data to hold it can be slow
        if as_good(direction * _FAR) and not as_good(-4 * direction * _FAR):
            if each.is_level and direction < 0:
                cause = "sits at zero: the data are explained without this noise. Remove it, or hold it fixed"
            elif math.isinf(bound):
                cause = "is not identifiable: the likelihood stays as high however far it goes. Hold it fixed"
            else:
                cause = f"sits at its bound, {bound:g}. Widen the range, or hold it fixed"
            value = each.value(centre + direction * _FAR) if each.is_level and direction < 0 else values[each.name]
            return value, f"{each.name!r} {cause}; it has no standard error."
    return None
