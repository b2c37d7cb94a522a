"""What `optimize` returns."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.forecasts.summary import as_text
from pcefilt.modelling.symbols import name_of
from pcefilt.posteriors.point.objective import Objective
from pcefilt.posteriors.point.profiles import Profile
from pcefilt.posteriors.point.search import Optima, covariance
from pcefilt.runtime.errors import ModelError, suggestion, warn_accuracy

SAME_FIT = 0.1
"""Two fits whose log-likelihoods differ by less than this count as equally good."""

_FAR = 3.0  # An equally good fit is mentioned if it lies more than so many standard errors away.


class BestFit:
    """What `optimize` returns: the best values of the unknowns, with standard errors and profile likelihoods.

    Attributes
    ----------
    values, standard_errors : dict
        The estimate of each unknown, and its standard error, by name. An error is infinite if the data do not
        determine the unknown, or if it is on a bound.
    covariance : DataFrame
        The inverse of Fisher's information. If the likelihood was maximised over a noise level too, it has the
        factor n / (n - p) of least squares, for n readings and p other unknowns.
    log_likelihood : float
        The log-likelihood at the best fit, as a density in the units of the data.
    aic, bic : float
        The information criteria of Akaike and of Schwarz. Of two models, the one with the lower is better.
    objective : {"log_likelihood", "log_posterior"}
        What was maximised. This is the name of a column of `starts` and of a profile.
    starts : DataFrame
        A row for each start, the best first, with the objective and the values at which it ended. A start at which
        the model failed has NaN.
    is_complete : bool
        Whether the search had stopped finding better fits when it ended.
    """

    def __init__(self, objective: Objective, optima: Optima, noise_names: Collection[str]) -> None:
        self._objective = objective
        self._optima = optima
        self._profiles: dict[tuple[str, float], Profile] = {}
        names = objective.named.names
        point = optima.points[:, 0]
        size = len(point)
        readings = objective.density.likelihood.readings

        self.objective = "log_posterior" if objective.has_prior else "log_likelihood"
        self.values = dict(zip(names, objective.named.values(point[:, None])[:, 0].tolist(), strict=True))
        self.log_likelihood = float(objective.without_prior()(point[:, None])[0])
        self.aic = 2 * size - 2 * self.log_likelihood
        self.bic = math.log(max(readings, 1)) * size - 2 * self.log_likelihood

        matrix = covariance(objective.at(point), objective.named.jacobian(point))
        # The maximum-likelihood noise level is too small, so the factor n / (n - p) of least squares corrects it.
        levels = [name for name in names if name in noise_names]
        if levels and not objective.has_prior:
            freedom = readings - (size - len(levels))
            matrix = matrix * readings / freedom if freedom > 0 else np.where(np.eye(len(names)), np.inf, np.nan)
        self.covariance = pd.DataFrame(matrix, index=names, columns=names)
        self.standard_errors = dict(zip(names, np.sqrt(np.diag(matrix)).tolist(), strict=True))

        ends = self._table(optima.points, optima.values)
        self.starts = ends.loc[ends.index.repeat(optima.hits)].reset_index(drop=True)
        self.starts = self.starts.reindex(pd.RangeIndex(optima.starts, name="rank"))
        self.is_complete = optima.is_complete

    @property
    def hits(self) -> int:
        """How many starts reached the best fit, or one as good."""
        return int(self._optima.hits[self._optima.values > self._optima.values[0] - SAME_FIT].sum())

    def summary(self) -> pd.DataFrame:
        """Return a table of the values and their standard errors."""
        return pd.DataFrame({"value": self.values, "standard error": self.standard_errors})

    def profile(self, name: Any, probability: float = 0.95) -> pd.DataFrame:
        """Return the profile likelihood of one unknown: the best fit with that unknown held at each of some values.

        The index has those values, which reach a little beyond the `interval` with this `probability`. The first column
        is the `objective`, and the others are the values of the other unknowns. It warns if it finds a point that is
        better than the best fit.
        """
        _, values, points = zip(*self._profile(name, probability).curve, strict=True)
        return self._table(np.transpose(points), np.array(values)).set_index(name_of(name))

    def interval(self, name: Any, probability: float = 0.95) -> tuple[float, float]:
        """Return the profile-likelihood interval of an unknown, with the confidence level `probability`.

        It holds the values that a likelihood-ratio test does not reject. An end is infinite if the data do not close
        the interval on that side, within the bounds of the prior.
        """
        profile = self._profile(name, probability)
        named = self._objective.named
        ends = []
        for sign in (-1, 1):
            point = profile.end(sign)
            if point is None:
                ends.append(sign * math.inf)
            else:
                ends.append(float(named.values(point[:, None])[named.names.index(name_of(name)), 0]))
        return ends[0], ends[1]

    def _profile(self, key: Any, probability: float) -> Profile:
        name = name_of(key)
        if name not in self.values:
            raise ModelError(f"{name!r} was not estimated. {suggestion(name, self.values)}")
        loss = loss_at(probability)
        if (name, loss) not in self._profiles:
            profile = Profile(self._objective, self._optima, list(self.values).index(name), loss)
            gain = max(entry.value for entry in profile.curve) - self._optima.values[0]
            if gain > SAME_FIT:
                warn_accuracy(
                    f"The profile of {name!r} has a point that is better than the best fit by {gain:.3g}, so the "
                    "search had too few starts. Repeat it with more."
                )
            self._profiles[name, loss] = profile
        return self._profiles[name, loss]

    def _table(self, points: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        table = pd.DataFrame(self._objective.named.values(points).T, columns=self._objective.named.names)
        table.insert(0, self.objective, values, allow_duplicates=True)
        return table

    def __repr__(self) -> str:
        maximised = self.objective.removeprefix("log_")
        lines = [
            f"The maximum of the {maximised}, which {self.hits} of {len(self.starts)} starts reached",
            as_text(self.summary()),
            f"log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}",
        ]
        as_good = self.starts.iloc[: self.hits, 1:]
        is_far = (as_good - pd.Series(self.values)).abs() > _FAR * pd.Series(self.standard_errors)
        if is_far.any(axis=None):
            rank = is_far.any(axis=1).idxmax()
            lines.append(f"Other values fit as well, such as those of starts.loc[{rank}]. The errors ignore them.")
        return "\n".join(lines)


def loss_at(probability: float) -> float:
    """Return how far below its maximum a profile is at the ends of an interval with this probability."""
    from scipy.special import chdtri

    if not (isinstance(probability, float | np.floating) and 0 < probability < 1):
        raise ModelError(f"probability must lie between 0 and 1, such as 0.95, got {probability!r}.")
    return float(chdtri(1, 1 - probability) / 2)
