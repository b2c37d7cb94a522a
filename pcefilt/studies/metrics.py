"""Scores of estimates against a known truth. Arrays have the axes ``(runs, times, variables)``."""

from __future__ import annotations

import numpy as np

from pcefilt.algebra.series.transforms import by_row
from pcefilt.forecasts.state import State
from pcefilt.numerics.gain import unit_scales

_NORMAL_95 = 1.959963984540054


def scores(errors: np.ndarray, stds: np.ndarray, truths: np.ndarray, nees: np.ndarray) -> dict[str, float]:
    """Return the columns of `TwinResult.table`, which defines them. `nees` has no axis of variables."""
    squares = errors**2
    posterior = np.hypot(errors, stds).mean(axis=2)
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
    """Return the variance over runs, the first axis, relative to the squared mean (Pajonk's thesis, Eq. 4.36)."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return values.var(axis=0, ddof=1) / (values.mean(axis=0) ** 2 + 1e-300)


def normalised_errors(states: list[State], names: list[str], truth: np.ndarray) -> np.ndarray:
    """Return ``eᵀ P⁻¹ e / n`` at each time, in Gaussian coordinates. A singular P counts the directions it spans."""
    rows = [states[0].names.index(name) for name in names]
    coefficients = [state.coefficients[rows] for state in states]
    true_coordinates = [
        by_row([state.series.transforms[row].inverse for row in rows], values)
        for state, values in zip(states, truth, strict=True)
    ]
    errors = np.array([each[:, 0] for each in coefficients]) - true_coordinates
    covs = np.array([each[:, 1:] @ each[:, 1:].T for each in coefficients])
    is_impossible = ~np.isfinite(errors).all(axis=1)  # The truth is outside the support.
    errors[is_impossible] = 0.0

    scales = unit_scales(np.diagonal(covs, axis1=1, axis2=2))
    variances, axes = np.linalg.eigh(covs / scales[:, None] / scales[..., None])
    is_spanned = variances > 1e-12
    squares = np.einsum("tij,ti->tj", axes, errors / scales) ** 2 / np.where(is_spanned, variances, np.inf)
    return np.where(is_impossible, np.inf, squares.sum(axis=1) / np.maximum(is_spanned.sum(axis=1), 1))
