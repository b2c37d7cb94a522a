"""`compare`: which of several models the data support."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.results.result import Result
from pcefilt.runtime.errors import DataError, ModelError


def compare(fits: Mapping[Hashable, Result]) -> pd.DataFrame:
    """Return the evidence of several fits to the same readings, and the probability of each model, the best first.

    The evidence is the likelihood averaged over the prior, so a needless parameter or a needlessly wide prior lowers
    it. The models count as equally likely before the data.

    Parameters
    ----------
    fits : mapping
        A result of `smooth` or `assimilate` for each name. All must have used the same readings, so a gate must not
        have rejected different ones. Compare the best fits of `optimize` by their ``aic`` instead.

    Returns
    -------
    DataFrame
        It has a row for each name. The columns are ``log_evidence``, ``log_bayes_factor`` against the best model,
        ``probability``, and ``verified``, which is that of the fit's check.

    Examples
    --------
    >>> x, v = sp.symbols("x v")
    >>> data = pd.DataFrame({"x": [0.1, 1.0, 1.9]})
    >>> still = pf.smooth(pf.Model({x: 0}), {x: pf.normal(0, 2)}, data, noise_std=0.5)
    >>> moving = pf.smooth(pf.Model({x: v}), {x: pf.normal(0, 2), v: pf.normal(0, 2)}, data, noise_std=0.5)
    >>> pf.compare({"still": still, "moving": moving})["probability"].round(2).to_dict()
    {'moving': 0.82, 'still': 0.18}
    """
    from scipy.special import softmax

    if not isinstance(fits, Mapping) or not fits:
        raise ModelError(f"compare takes the fits by name, as in {{'one': fit1, 'two': fit2}}, got {fits!r:.80}.")
    for name, fit in fits.items():
        _require_fit(name, fit)
    _require_same_readings(fits)
    evidences = np.array([fit.log_likelihood for fit in fits.values()])
    columns = {
        "log_evidence": evidences,
        "log_bayes_factor": evidences - evidences.max(),
        "probability": softmax(evidences),
        "verified": [fit.check.verified for fit in fits.values()],
    }
    table = pd.DataFrame(columns, index=pd.Index(list(fits), name="model", tupleize_cols=False))
    return table.sort_values("log_evidence", ascending=False, kind="stable")


def _require_fit(name: Hashable, fit: Any) -> None:
    if not isinstance(fit, Result) or fit.kind == "forecast":
        kind = "forecast" if isinstance(fit, Result) else type(fit).__name__
        raise ModelError(
            f"{name!r} is a {kind}, which has no evidence. Pass results of pf.smooth or pf.assimilate. The best fits "
            "of pf.optimize are compared by their aic."
        )


def _require_same_readings(fits: Mapping[Hashable, Result]) -> None:
    readings = {name: _used_readings(fit) for name, fit in fits.items()}
    first, *others = readings
    for other in others:
        counts = (len(readings[first]), len(readings[other]))
        if counts[0] != counts[1] or not np.allclose(readings[first], readings[other], rtol=1e-9, atol=0):
            raise DataError(
                f"{first!r} and {other!r} were fitted to different readings ({counts[0]} and {counts[1]} of them), so "
                "their evidences cannot be compared. Fit both to the same data, without a gate. To fit logarithms, "
                "keep the data and use pf.Sensor(..., scale='log')."
            )


def _used_readings(fit: Result) -> np.ndarray:
    """Return the readings that were not rejected, in ascending order, as models may name their sensors differently."""
    used = []
    for record in fit._records.values():
        used += [record.data[name].to_numpy(float)[each.used_rows] for name, each in record._readings.items()]
    return np.sort(np.concatenate(used))
