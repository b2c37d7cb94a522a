"""Tells the user when a series has visibly lost variance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pcefilt.errors import warn_accuracy

if TYPE_CHECKING:
    from pcefilt.algebra.series.expansion import Cap, Expansion

VISIBLE_LOSS = 0.01
"""The share of the variance that truncation may drop without a warning."""


def lost_shares(coefficients: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The share of each component's variance that `lost` stands for; rounding does not count."""
    kept = np.vecdot(coefficients[:, 1:], coefficients[:, 1:])
    whole = kept + lost + (1e-12 * coefficients[:, 0]) ** 2
    return lost / np.where(whole > 0, whole, 1.0)


def report_loss(shares: np.ndarray, name: str, cap: Cap) -> None:
    if (share := shares.max(initial=0.0)) > VISIBLE_LOSS:
        where = f"degree {cap.degree}" + (f" and q = {cap.q:g}" if cap.q < 1 else "")
        warn_accuracy(
            f"truncating {name} at {where} loses {share:.1%} of its variance; raise `degree=` where the "
            f"inputs are made, or use `x.truncate({2 * max(cap.degree, 1)})` on one of them"
        )


def check_series(*variables: Expansion) -> None:
    """Call before reading a series. That of a named distribution is reported only then, as a prior never reads it."""
    for x in variables:
        if x._exact is not None and (share := x._exact.lost.max(initial=0.0)) > VISIBLE_LOSS:
            warn_accuracy(
                f"the series of a wide distribution loses {share:.1%} of its variance; raise `degree=` where it is "
                "made. Its quantiles, its samples and its use as a prior are exact"
            )
