"""Plots against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pcefilt.modelling.black_box import absent_function
from pcefilt.modelling.sensor import Sensor, nearest_turn
from pcefilt.results.plots.bands import (
    Band,
    Bands,
    SensorBand,
    envelope_rows,
    measured_sensors,
    variable_read_by,
)
from pcefilt.results.plots.canvas import ALARM, COLOURS, INK, MUTED, add_legend, chosen, draw_estimate, literal, stacked
from pcefilt.results.plots.experiments import draw_by_experiment, experiments_of
from pcefilt.results.plots.source import Plottable
from pcefilt.results.plots.time_axis import TimeAxis
from pcefilt.runtime.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LOG_AXIS_RATIO = 100.0
_MARKERS = "os^Dv"
_MOST_POINTS = 3000


class _Panel(NamedTuple):
    """The `variable` that a panel shows, and the `sensors` that read it. Without one, it shows its only sensor."""

    variable: str | None
    sensors: list[str]


def trajectories(result: Plottable, variables: Any = None, *, axes: Any = None, residuals: bool = False) -> np.ndarray:
    """Plot the mean, the central 50% and 95% bands, and the data, in one panel per variable.

    The bands are those of the quantity itself. With the sensor's noise, 95% of the readings should lie between the
    dashed lines. Between sparse rows the curves are the model's, and a filter's estimate jumps at each reading. Angles
    are drawn on the turn nearest the estimate, gated outliers as crosses, and readings past a limit as triangles. The
    axis is logarithmic for a log-scale sensor or a positive parameter that spans more than two decades. Binomial
    counts are drawn as proportions.

    Parameters
    ----------
    result : Result
        A fit or a forecast.
    variables : name, symbol or sequence of them, optional
        States, outputs, uncertain parameters and sensors. By default the states, the outputs and each sensor that is
        not simply one of those, up to 40. If the result stores no expansions, such a sensor shows its forecast one
        step ahead.
    axes : Axes, array of Axes or Figure, optional
        Where to draw. On the axes of an earlier plot, the result is added in a new colour.
    residuals : bool
        Add a panel of the readings' distances from the fit, in stds of the noise. For a filter, under process noise
        and beyond 1,000 rows, they are those of `innovations`.

    Returns
    -------
    ndarray of Axes
        One per variable. For several experiments, those of one after another; by default of what was measured.

    Examples
    --------
    >>> from pcefilt.models.random_walk import model, noise_std, prior
    >>> result = pf.assimilate(model, prior, pf.example_data("nile"), noise_std=noise_std)
    >>> axes = pf.plotting.trajectories(result)
    >>> axes = result.forecast(range(1970, 1991)).plot(axes=axes)
    >>> axes[0].get_ylabel()
    'level'
    """
    return draw_trajectories(result, trajectory_panels(result, variables), axes, residuals, thinned=False)


def draw_trajectories(result: Plottable, names: list[str], axes: Any, residuals: bool, thinned: bool) -> np.ndarray:
    """Draw the panels with these `names`. If `thinned`, only as much is drawn as shows without zooming in."""
    if residuals and result.kind == "forecast":
        raise ModelError("A forecast has no data, so it has no residuals. Leave out residuals=True.")
    count = len(names) + 1 if residuals else len(names)
    experiments = experiments_of(result)
    if experiments:
        return draw_by_experiment(
            experiments, count, axes, lambda each, own: draw_trajectories(each, names, own, residuals, thinned)
        )
    time = TimeAxis.of(result)
    possible = _panels(result)
    panels = [possible[name] for name in names]
    variables = [panel.variable for panel in panels if panel.variable]
    bands = Bands(result, variables, [panel.sensors[0] for panel in panels if not panel.variable], thinned)
    shown = [bands.of_variable(variable) if variable else bands.of_sensor(sensors[0]) for variable, sensors in panels]

    axes = stacked(axes, count)
    for ax, name, panel, band in zip(axes, names, panels, shown, strict=False):
        _draw_data(ax, result, panel.sensors, time.values, band, thinned)
        noisy = [bands.sensor_band(each) for each in panel.sensors if not result._readings[each].bars.any()]
        _draw_band(ax, time, band, [each for each in noisy if each and np.isfinite(each.ends).any()], result.kind)
        if _needs_log_axis(result, panel, band):
            ax.set_yscale("log")
        ax.set_ylabel(literal(name))
    if residuals:
        _draw_residuals(axes[-1], result, bands, time.values, thinned)
    time.annotate(axes)
    add_legend(axes)
    return axes


def _panels(result: Plottable) -> dict[str, _Panel]:
    """Return every panel that can be drawn, by each name that may be given for it."""
    panels = {name: _Panel(name, []) for name in result.mean.columns}
    by_sensor = {}
    for sensor in result.model.sensors:
        variable = variable_read_by(result.model, sensor)
        if variable is None:
            panels[_panel_name(result, sensor)] = _Panel(None, [sensor])
        else:
            by_sensor[sensor] = panels.setdefault(variable, _Panel(variable, []))
            by_sensor[sensor].sensors.append(sensor)
    return panels | {sensor: panel for sensor, panel in by_sensor.items() if sensor not in panels}


def _panel_name(result: Plottable, sensor: str) -> str:
    return f"{sensor} (sensor)" if sensor in result.mean else sensor


def _can_draw(result: Plottable, sensor: str) -> bool:
    """Tell whether a sensor has data, or a function. A black box that was loaded from a file has none."""
    return sensor in result.data or result.model.sensors[sensor].expression is not absent_function


def _needs_log_axis(result: Plottable, panel: _Panel, band: Band) -> bool:
    """Tell whether a parameter, or a variable that is read on a log scale, spans more than two decades."""
    is_parameter = panel.variable is not None and not result.model._changes_in_time(panel.variable)
    if not is_parameter and all(result.model.sensors[each].scale != "log" for each in panel.sensors):
        return False
    is_row = band.places % 1 == 0
    quantiles = band.quantiles[:, is_row]
    spanned = quantiles if is_parameter else band.mean[is_row]
    return bool(quantiles.size and quantiles.min() > 0 and spanned.max() > _LOG_AXIS_RATIO * spanned.min())


def trajectory_panels(result: Plottable, variables: Any = None) -> list[str]:
    """Return the names of the panels to draw. By default, several experiments show what was measured in any."""
    panels = _panels(result)
    outputs = [name for name in result.model.outputs if name in result.mean]
    sensors = [name for name, panel in panels.items() if panel.variable is None and _can_draw(result, *panel.sensors)]
    default = [*result.model.states, *outputs, *sensors]
    if experiments_of(result):
        measured = set(measured_sensors(result))
        default = [name for name in default if measured.intersection(panels[name].sensors)] or default
    return chosen(variables, list(panels), default)


def parameters(result: Plottable, variables: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot how the estimate of each uncertain parameter narrows as the data arrive.

    A smoothed parameter is the same at all times, so this plot is for the result of `assimilate`. `variables` are
    the parameters to show, by default all up to 40. `axes` and the returned axes are as in `trajectories`.
    """
    uncertain = [name for name in result.mean.columns if not result.model._changes_in_time(name)]
    if not uncertain:
        raise ModelError("No parameter is uncertain, so there is none to plot. Give one a distribution in the prior.")
    return trajectories(result, chosen(variables, uncertain, uncertain), axes=axes)


def innovations(result: Plottable, variables: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot each sensor's distances from its forecasts, in standard deviations, and below them each row's NIS.

    With a sound model and noise, 95% of the points lie in the grey bands and they follow no pattern. The normalised
    innovation squared (NIS) takes all of a row's sensors together.

    Parameters
    ----------
    result : Result
        The result of `assimilate` or `smooth`.
    variables : name or sequence of names, optional
        The sensors. By default those with data, up to 39.
    axes : Axes, array of Axes or Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes
        One per sensor, then that of the NIS.
    """
    if result.kind == "forecast":
        raise ModelError("A forecast has no data, so it has no innovations. Plot those of pf.assimilate's result.")
    measured = measured_sensors(result)
    names = chosen(variables, measured, measured, most=39)
    experiments = experiments_of(result)
    if experiments:
        return draw_by_experiment(experiments, len(names) + 1, axes, lambda each, own: _innovations(each, names, own))
    return _innovations(result, names, axes)


def _innovations(result: Plottable, names: list[str], axes: Any) -> np.ndarray:
    time = TimeAxis.of(result)
    table = result.diagnostics
    axes = stacked(axes, len(names) + 1)
    for ax, name in zip(axes[:-1], names, strict=True):
        _draw_expected(ax, label="95% expected")
        _draw_points(
            ax, time.values, _scaled_innovations(result, name), result._readings[name].is_rejected, "innovation"
        )
        ax.set_ylabel(f"{literal(name)} (std)")
    rows = table["measured"].to_numpy() > 0
    lower, upper, nis = table.loc[rows, ["nis_lower", "nis_upper", "nis"]].to_numpy().T
    axes[-1].fill_between(time.values[rows], lower, upper, step="mid", color=MUTED, alpha=0.2, linewidth=0)
    _draw_points(axes[-1], time.values[rows], nis, table["rejected"].to_numpy()[rows], "innovation")
    axes[-1].set(ylabel="NIS", yscale="log")
    time.annotate(axes)
    add_legend(axes)
    return axes


def _scaled_innovations(result: Plottable, name: str) -> np.ndarray:
    """Return a sensor's innovations, each divided by its std."""
    table = result.diagnostics
    return (table[f"innovation_{name}"] / table[f"innovation_std_{name}"]).to_numpy()


def _draw_expected(ax: Axes, label: str | None = None) -> None:
    """Shade where 95% of standard normal values lie."""
    ax.axhspan(-1.96, 1.96, color=MUTED, alpha=0.2, linewidth=0, label=label)
    ax.axhline(0.0, color=MUTED, linewidth=0.8)


def _draw_band(ax: Axes, time: TimeAxis, band: Band, readings: list[SensorBand], kind: str) -> None:
    """Draw the mean and the 50% and 95% bands, and as dashed lines the ends of the bands of the `readings`."""
    times = time.at(band.places)
    lowest, low, high, highest = band.quantiles
    is_instant = len(times) and times[0] == times[-1]
    earlier_limits = ax.dataLim.intervaly.copy()
    colour = draw_estimate(ax, times, band.mean, band.label, marker="_" if is_instant else None, zorder=3)
    style: dict[str, Any] = {"color": colour, "linewidth": 6 if is_instant else 0}
    ax.fill_between(times, lowest, highest, alpha=0.18, label="50% and 95%", **style)
    ax.fill_between(times, low, high, alpha=0.25, **style)
    for each in readings:
        for end, label in zip(each.ends, ("95% of readings", None), strict=True):
            ax.plot(time.at(each.places), end, color=colour, linewidth=0.7, dashes=(4, 2), label=label)
    if kind == "filtered" and (band.places % 1).any():  # The far tails of a first forecast would flatten all else.
        at_rows = [band.quantiles[:, band.places % 1 == 0], *(each.ends[:, each.places % 1 == 0] for each in readings)]
        kept = np.concatenate([earlier_limits, low, high, *at_rows], axis=None)
        kept = kept[np.isfinite(kept)]
        ax.dataLim.intervaly = (kept.min(), kept.max())


def _draw_residuals(ax: Axes, result: Plottable, bands: Bands, times: np.ndarray, thinned: bool) -> None:
    """Draw the residuals of all sensors if the result has one fitted curve, and otherwise their innovations."""
    sensors = list(result.model.sensors)
    fits = {name: bands.sensor_band(name) for name in measured_sensors(result)}
    from_fit = result.kind == "smoothed" and not result.model.diffusion and bands.is_sparse and all(fits.values())
    _draw_expected(ax)
    for name, fit in fits.items():
        scores = _residuals(result, name, fit) if from_fit and fit else _scaled_innovations(result, name)
        colour = INK
        label = "data"
        if 1 < len(sensors) <= len(COLOURS):
            colour = COLOURS[(sensors.index(name) + 1) % len(COLOURS)]
            label = literal(name)
        _draw_points(ax, times, scores, result._readings[name].is_rejected, label, thinned=thinned, color=colour)
    ax.set_ylabel("residual (std)" if from_fit else "innovation (std)")


@np.errstate(all="ignore")
def _residuals(result: Plottable, name: str, fit: SensorBand) -> np.ndarray:
    """Return each reading's distance from the `fit`, in stds of the noise. It is NaN for one past a limit."""
    sensor = result.model.sensors[name]
    law = sensor.noise
    readings = result._readings[name]
    is_row = fit.places % 1 == 0
    centres = fit.centre[is_row]
    levels = np.where(readings.bars > 0, readings.bars, fit.level[is_row])
    stds = np.sqrt(law.variance(centres, levels)) / law.exposure(levels) if law.is_count else levels
    distances = nearest_turn(readings.values, centres, sensor.period or 0.0) - centres
    return np.where((stds > 0) & (readings.sides == 0), distances / stds, np.nan)


def _draw_data(ax: Axes, result: Plottable, sensors: list[str], times: np.ndarray, band: Band, thinned: bool) -> None:
    """Draw the readings of the `sensors`, with their error bars. An angle is put on the turn nearest the `band`."""
    for number, name in enumerate(sensors):
        sensor = result.model.sensors[name]
        readings = result._readings[name]
        values = readings.values
        if sensor.scale == "log":  # Only a limit is converted back, so that the data are drawn exactly.
            values = np.where(readings.sides, np.exp(values), result.data.get(name, np.nan))
        if sensor.period and len(band.places):
            estimate = np.interp(np.arange(len(values)), band.places, band.mean)
            state = variable_read_by(result.model, name)
            if thinned and state:
                estimate = result.mean[state].to_numpy()
            values = nearest_turn(values, estimate, sensor.period)
        within_limits = np.where(readings.sides, np.nan, values)
        label = "data" if len(sensors) == 1 else f"data: {literal(name)}"
        _draw_points(ax, times, within_limits, readings.is_rejected, label, number, thinned=thinned)
        for side, marker in ((-1, "v"), (1, "^")):
            past = readings.sides == side
            if past.any():
                ax.plot(times[past], values[past], marker, color=INK, fillstyle="none", label="past a limit", zorder=4)
        if readings.bars.any():
            ax.vlines(times, *_error_bar_ends(sensor, within_limits, readings.bars), color=INK, linewidth=0.7, zorder=2)


@np.errstate(all="ignore")
def _error_bar_ends(sensor: Sensor, values: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """Return the ends of bars of one std. Those of a proportion are Wilson's interval, which stays within [0, 1]."""
    if sensor.noise.is_count:
        trials = sensor.noise.exposure(bars)
        spans = np.outer([-1, 1], np.sqrt(trials * values * (1 - values) + 0.25))
        return (trials * values + 0.5 + spans) / (trials + 1)
    spans = np.outer([-1, 1], bars)
    return values * np.exp(spans) if sensor.scale == "log" else values + spans


def _draw_points(
    ax: Axes,
    times: np.ndarray,
    values: np.ndarray,
    rejected: np.ndarray,
    label: str,
    number: int = 0,
    *,
    thinned: bool = False,
    color: str = INK,
) -> None:
    """Draw values as points, and the `rejected` ones as crosses. Each `number` in a panel has its own marker."""
    used = np.flatnonzero(~np.isnan(values) & ~rejected)
    if thinned and len(used) > _MOST_POINTS:
        extremes = used[envelope_rows(values[used], _MOST_POINTS // 3)]  # No outlier may be lost.
        others = np.random.default_rng(0).choice(used, _MOST_POINTS, replace=False)  # A stride would alias.
        used = np.union1d(extremes, others)
    if len(used):
        size = 0.5 + float(np.clip(28 / np.sqrt(len(used)), 1.2, 4.0))
        fill = {"markerfacecolor": "white", "markeredgewidth": 0.7} if number else {"markeredgewidth": 0}
        layer = 4 if len(used) < 200 else 2  # Dense data would hide the estimate.
        marker = _MARKERS[number % len(_MARKERS)]
        ax.plot(times[used], values[used], marker, color=color, markersize=size, label=label, zorder=layer, **fill)
    gated = ~np.isnan(values) & rejected
    if gated.any():
        ax.plot(times[gated], values[gated], "x", color=ALARM, markersize=6, label="rejected", zorder=5)
