"""Where a series is cut off, and a warning when that visibly loses variance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.errors import warn_accuracy

VISIBLE_LOSS = 0.01
"""The share of the variance that truncation may drop without a warning."""


class Cap(NamedTuple):
    """Where products and functions are truncated: at a q-norm of `degree`."""

    degree: int
    q: float = 1.0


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
