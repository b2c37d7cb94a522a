"""Plots that judge the fit of a population."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pcefilt.results.plots.bands import measured_sensors
from pcefilt.results.plots.canvas import ALARM, COLOURS, INK, MUTED, add_legend, chosen, literal, panels
from pcefilt.results.population_result import PopulationResult
from pcefilt.results.replicas import Replicas, replicas_of
from pcefilt.runtime.errors import ModelError, check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENTILES = (10, 50, 90)
_READINGS_PER_BIN = 12
_MOST_BINS = 12
_MOST_SKEWED = 100.0  # Positive readings that span a larger ratio get a logarithmic axis.


def predictive_check(
    result: PopulationResult, sensor: Any = None, *, bins: int | None = None, corrected: bool = False, axes: Any = None
) -> np.ndarray:
    """Compare the percentiles of the readings over time with those of simulated studies (a visual predictive check).

    The lines are the 10th, 50th and 90th percentiles of the data in bins of time. Each should mostly lie within its
    band, which holds 95% of the studies that the posterior gives with new subjects, at the same times and doses.

    Parameters
    ----------
    result : PopulationResult
        The result of `smooth` with a `population` in its prior. The model must have no process noise.
    sensor : name, symbol or sequence of them, optional
        By default, each sensor that has readings gets a panel.
    bins : int, optional
        The number of bins of time. By default there are up to 12, with about a dozen readings or more in each.
    corrected : bool
        Whether to scale each reading by its bin's median typical prediction over its own. This takes out what different
        doses and covariates explain, and needs positive predictions.
    axes : Axes, array of Axes or Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes
        One per sensor.
    """
    if bins is not None:
        check_count("bins", bins)
    names = _sensors(result, sensor)
    axes = panels(axes, len(names), 1, (8.0, 0.9 + 3.1 * len(names)), share_time=True)
    for ax, name in zip(axes, names, strict=True):
        _draw_check(ax, replicas_of(result, name), bins, corrected)
        ax.set_ylabel(literal(name) + (", corrected" if corrected else ""))
    axes[-1].set_xlabel(_time_label(result))
    add_legend(axes)
    return axes


def _draw_check(ax: Axes, replicas: Replicas, bins: int | None, corrected: bool) -> None:
    table = replicas.table
    times = table["time"].to_numpy()
    groups = _bins(times, bins or int(np.clip(len(times) // _READINGS_PER_BIN, 1, _MOST_BINS)))
    studies = np.column_stack([table["value"], replicas.censored])  # The real study is the first.
    if corrected:
        typical = table["typical"].to_numpy()
        if (typical < 0).any():
            raise ModelError(f"corrected=True needs positive predictions, not {typical.min():.3g}. Leave it out.")
        for group in groups:
            own = typical[group]
            studies[group] *= np.divide(np.median(own), own, out=np.ones(len(own)), where=own > 0)[:, None]

    centres = np.array([np.median(times[group]) for group in groups])
    percentiles = np.array([np.nanpercentile(studies[group], _PERCENTILES, axis=0) for group in groups])
    if len(groups) == 1:  # One bin is drawn across all its times.
        centres = np.array([times.min(), times.max()]) + (0.0 if np.ptp(times) else np.array([-0.5, 0.5]))
        percentiles = np.repeat(percentiles, 2, axis=0)
    ax.plot(times, studies[:, 0], ".", color=MUTED, markersize=3, alpha=0.6, label="data")
    for place, percentile in enumerate(_PERCENTILES):
        is_median = percentile == 50
        what = "median" if is_median else "10%, 90%"
        lower, upper = np.nanpercentile(percentiles[:, place, 1:], [2.5, 97.5], axis=1)
        colour = COLOURS[1] if is_median else COLOURS[0]
        ax.fill_between(centres, lower, upper, color=colour, alpha=0.25, linewidth=0, label=f"simulated {what}")
        style = "-" if is_median else "--"
        ax.plot(centres, percentiles[:, place, 0], style, color=INK, linewidth=1.3, label=f"observed {what}")
    if _is_skewed(studies[:, 0]) and np.nanmin(percentiles) > 0:
        ax.set_yscale("log")


def _bins(times: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the places of the readings in about `count` bins of like size. Each cut is at the widest gap near it."""
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    size = len(times) / count
    cuts = set()
    for middle in size * np.arange(1, count):
        near = np.arange(max(int(middle - size / 2), 0), min(int(middle + size / 2), len(gaps)))
        if len(near) and gaps[near].max() > 0:
            nearness = size - 1.9 * np.abs(near + 1 - middle)  # It falls almost to zero half a bin away.
            cuts.add(near[np.argmax(gaps[near] * nearness)] + 1)
    return np.split(order, sorted(cuts))


def goodness_of_fit(result: PopulationResult, sensor: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot the readings against the typical and the individual predictions, and the residuals against time and size.

    A residual is the normal score of a reading among those of simulated new subjects. So it is standard normal under
    any noise law, if the model is right. Readings past a limit are drawn at that limit, in red.

    Parameters
    ----------
    result : PopulationResult
        The result of `smooth` with a `population` in its prior. The model must have no process noise.
    sensor : name, symbol or sequence of them, optional
        By default, each sensor that has readings gets four panels.
    axes : array of Axes or Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes
        Four per sensor.
    """
    names = _sensors(result, sensor)
    axes = panels(axes, 4 * len(names), 2, (7.0, 0.2 + 5.6 * len(names)))
    for own, name in zip(axes.reshape(-1, 4), names, strict=True):
        replicas = replicas_of(result, name)
        table = replicas.table
        style = {"c": np.where(table["side"], ALARM, COLOURS[0]), "s": 9, "alpha": 0.6, "linewidths": 0}
        both = table[["value", "typical", "individual"]].to_numpy()
        scale = "log" if _is_skewed(both) else "linear"
        for ax, kind in zip(own, ["typical", "individual"], strict=False):
            ax.scatter(table[kind], table["value"], **style)
            ends = [np.nanmin(both), np.nanmax(both)]
            ax.plot(ends, ends, color=INK, linewidth=0.8)
            ax.set(xlabel=f"{kind} prediction", ylabel=literal(name), xscale=scale, yscale=scale)
        for ax, column in zip(own[2:], ["time", "typical"], strict=True):
            ax.scatter(table[column], replicas.residuals, **style)
            ax.axhline(0.0, color=INK, linewidth=0.8)
            for level in (-1.96, 1.96):
                ax.axhline(level, color=MUTED, linewidth=0.8, linestyle="--")
            ax.set_ylabel("residual")
        own[2].set_xlabel(_time_label(result))
        own[3].set(xlabel="typical prediction", xscale=scale)
    return axes


def _sensors(result: Any, sensor: Any) -> list[str]:
    if not isinstance(result, PopulationResult):
        raise ModelError(
            f"This plot takes the result of pf.smooth with a pf.population, got a {type(result).__name__}. "
            "For any other result, use result.plot(residuals=True)."
        )
    return chosen(sensor, list(result.model.sensors), measured_sensors(result))


def _time_label(result: PopulationResult) -> str:
    """Label the time axis in the model's unit, as the subjects may begin on different dates."""
    unit = next(iter(result.experiments.values()))._clock.unit
    return f"time ({unit})" if unit else "time"


def _is_skewed(values: np.ndarray) -> bool:
    return bool(np.nanmax(values) > _MOST_SKEWED * np.nanmin(values) > 0)
