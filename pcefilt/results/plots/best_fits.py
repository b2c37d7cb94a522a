"""Plots of a best fit: where its starts ended, and its profile likelihoods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pcefilt.results.best_fit import BestFit, loss_at
from pcefilt.results.plots.canvas import INK, MUTED, add_legend, chosen, draw_estimate, literal, panels, side_by_side
from pcefilt.runtime.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SKEWED = 30.0  # Values that span a larger ratio get a logarithmic axis.


def starts(best: BestFit, *, axes: Any = None) -> Axes:
    """Plot how far below the best fit each start ended, in the order of their ranks. This is a waterfall plot.

    A long level stretch at zero shows that the best fit was found again and again.

    Parameters
    ----------
    best : BestFit
        The result of `optimize`.
    axes : Axes or Figure, optional
        Where to draw. By default a new figure is made.
    """
    _require_best_fit(best)
    (ax,) = panels(axes, 1, 1, (6.0, 3.4))
    values = best.starts.iloc[:, 0].dropna().to_numpy()
    draw_estimate(ax, 1 + np.arange(len(values)), values[0] - values, "starts", marker=".", linewidth=0.8)
    failed = len(best.starts) - len(values)
    worst = values[0] - values[-1]
    if worst > _MOST_SKEWED:
        ax.set_yscale("symlog", linthresh=1.0)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(-0.09, max(1.0, 1.2 * worst))
    ax.set_xlabel("starts, by rank" + (f" ({failed} more failed)" if failed else ""))
    ax.set_ylabel(f"{_label(best)} below the best")
    return ax


def profiles(best: BestFit, variables: Any = None, *, probability: float = 0.95, axes: Any = None) -> np.ndarray:
    """Plot the profile likelihood of each unknown. Its interval is where the profile is above the dashed line.

    Parameters
    ----------
    best : BestFit
        The result of `optimize`.
    variables : name, symbol or sequence of them, optional
        By default all that were estimated, up to 40.
    probability : float
        The confidence level of the interval that the dashed line marks.
    axes : Axes, array of Axes or Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes
        One per unknown.
    """
    _require_best_fit(best)
    names = chosen(variables, list(best.values), list(best.values))
    loss = loss_at(probability)
    top = best.starts.iloc[0, 0]
    axes = side_by_side(axes, len(names))
    for ax, name in zip(axes, names, strict=True):
        profile = best.profile(name, probability).iloc[:, 0] - top
        draw_estimate(ax, profile.index, profile, "profile")
        ax.plot(best.values[name], 0.0, "o", color=INK, markersize=4, label="best fit")
        ax.axhline(-loss, linestyle="--", color=MUTED, linewidth=1.0, label=f"{100 * probability:g}% limit")
        if profile.index[-1] > _MOST_SKEWED * profile.index[0] > 0:
            ax.set_xscale("log")
        else:
            ax.locator_params(axis="x", nbins=4)
        ax.set_ylim(-1.29 * loss, max(profile.max(), 0.0) + 0.1 * loss)
        ax.set_xlabel(literal(name))
    axes[0].set_ylabel(f"change of {_label(best)}")
    add_legend(axes)
    return axes


def _label(best: BestFit) -> str:
    return best.objective.replace("_", "-")


def _require_best_fit(best: Any) -> None:
    if not isinstance(best, BestFit):
        raise ModelError(f"This plot takes what pf.optimize returns, got a {type(best).__name__}.")
