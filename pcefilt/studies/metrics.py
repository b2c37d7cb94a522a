"""Scores of estimates against a known truth. Arrays have the axes ``(runs, times, variables)``."""

from __future__ import annotations

import numpy as np

from pcefilt.forecasts.state import State
from pcefilt.numerics.gain import unit_scales

_NORMAL_95 = 1.959963984540054


def scores(errors: np.ndarray, stds: np.ndarray, truths: np.ndarray, nees: np.ndarray) -> dict[str, float]:
    """The columns of `TwinResult.table`, which defines them. `nees` has no axis of variables."""
    squares, posterior = errors**2, np.hypot(errors, stds).mean(axis=2)
    sizes = np.linalg.norm(truths, axis=2)
    relative = np.linalg.norm(errors, axis=2)[sizes > 0] / sizes[sizes > 0]
    return {
        "rmse": float(np.sqrt(squares.mean())),
        "rmse_over_runs": float(np.sqrt(squares.mean(axis=0)).mean()),
        "rmse_over_variables": float(np.sqrt(squares.mean(axis=2)).mean()),
        "rmse_posterior": float(posterior.mean()),
        "relative_error": float(relative.mean()) if relative.size else np.nan,
        "reliability": float(reliability(posterior).mean()),
        "coverage": float(np.mean(np.abs(errors) <= _NORMAL_95 * stds + 1e-12 * np.abs(truths))),
        "nees": float(nees.mean()),
    }


def reliability(values: np.ndarray) -> np.ndarray:
    """The variance over runs, the first axis, relative to the squared mean (Pajonk's thesis, Eq. 4.36)."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return values.var(axis=0, ddof=1) / (values.mean(axis=0) ** 2 + 1e-300)


def normalised_errors(states: list[State], names: list[str], truth: np.ndarray) -> np.ndarray:
    """``eᵀ P⁻¹ e / n`` at each time, in Gaussian coordinates. A singular P counts only the directions it spans."""
    rows = [states[0].names.index(name) for name in names]
    errors, covs = np.empty(truth.shape), np.empty((*truth.shape, len(names)))
    for time, state in enumerate(states):
        coefficients = state.coefficients[rows]
        coordinates = [
            state.series.transforms[row].inverse(value) for row, value in zip(rows, truth[time], strict=True)
        ]
        errors[time], covs[time] = coefficients[:, 0] - coordinates, coefficients[:, 1:] @ coefficients[:, 1:].T
    impossible = ~np.isfinite(errors).all(axis=1)  # the truth is outside the support
    errors[impossible] = 0.0
    scales = unit_scales(np.diagonal(covs, axis1=1, axis2=2))
    variances, axes = np.linalg.eigh(covs / scales[:, None] / scales[..., None])
    spanned = variances > 1e-12
    squares = np.einsum("tij,ti->tj", axes, errors / scales) ** 2 / np.where(spanned, variances, np.inf)
    return np.where(impossible, np.inf, squares.sum(axis=1) / np.maximum(spanned.sum(axis=1), 1))
