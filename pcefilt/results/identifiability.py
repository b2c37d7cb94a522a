"""Notes under a summary which parameters the data say little about, or bound on one side only.

The ratio of a parameter's posterior to its prior is its marginal likelihood. It is estimated from how much of the prior
lies between the posterior's quantiles.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pcefilt.forecasts.state import State
from pcefilt.forecasts.summary import NotedTable

_LEVELS = np.array([0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995])
_SCORES = np.linspace(-4.0, 4.0, 161)
_UNMOVED = 0.08  # The posterior is about the prior if their cdfs differ by less than this.
# A side is open if the likelihood has levelled off there: beyond the outermost quantile it exceeds the first
# share of its maximum, and the second share of what it was just inside. It is closed below the third share.
_OPEN = 0.25
_LEVEL = 0.75
_CLOSED = 0.05
_NOTES = {
    "prior": "The data say little of {}: the posterior is still about the prior.",
    "below": "Within the prior's range, the data bound {} from below only: the upper end is the prior's.",
    "above": "Within the prior's range, the data bound {} from above only: the lower end is the prior's.",
}


def noted(summary: pd.DataFrame, names: Sequence[str], prior: State, posterior: State) -> pd.DataFrame:
    """Return the `summary`, with a note on those of the parameters with these `names` that need one."""
    from scipy.special import ndtr

    if not names:
        return summary
    quantiles = dict(zip(posterior.names, posterior.quantiles(_LEVELS).T, strict=True))
    knots = dict(zip(prior.names, prior.quantiles(ndtr(_SCORES)).T, strict=True))
    found: dict[str, list[str]] = {}
    for name in names:
        if knots[name][0] < quantiles[name][0] < quantiles[name][-1] < knots[name][-1]:
            shares = ndtr(np.interp(quantiles[name], knots[name], _SCORES))
            found.setdefault(_kind(shares), []).append(repr(name))
    notes = [note.format(", ".join(found[kind])) for kind, note in _NOTES.items() if kind in found]
    if not notes:
        return summary
    table = NotedTable(summary)
    table.attrs["note"] = "\n".join([*summary.attrs.values(), *notes])
    return table


def _kind(shares: np.ndarray) -> str:
    """Return the key of the note that is due, or "", from the prior's `shares` below the posterior's quantiles."""
    if np.abs(shares - _LEVELS).max() < _UNMOVED:
        return "prior"
    likelihoods = np.diff(_LEVELS, prepend=0, append=1) / (np.diff(shares, prepend=0, append=1) + 1e-300)
    likelihoods /= likelihoods.max()
    if _is_open_above_only(likelihoods):
        return "below"
    if _is_open_above_only(likelihoods[::-1]):
        return "above"
    return ""


def _is_open_above_only(likelihoods: np.ndarray) -> bool:
    """Tell whether a likelihood, which is given between quantiles, vanishes at its start and levels off at its end."""
    return bool(likelihoods[0] < _CLOSED and likelihoods[-1] > max(_OPEN, _LEVEL * likelihoods[-2]))
