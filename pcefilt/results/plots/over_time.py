"""Plots against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pcefilt.io.censoring import sign_column
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.results.plots.bands import Band, Bands, Readings, as_drawn, outline, trials_of, variable_read_by
from pcefilt.results.plots.canvas import ALARM, COLOURS, INK, MUTED, add_legend, chosen, draw_estimate, literal, stacked
from pcefilt.results.plots.experiments import by_experiment, experiments_of
from pcefilt.results.plots.source import Plottable
from pcefilt.results.plots.time_axis import TimeAxis
from pcefilt.runtime.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LOG_AXIS_RATIO = 100.0
_MARKERS = "os^Dv"
_MOST_POINTS = 3000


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
    variables : name, symbol or sequence of them, optional
        States, outputs, uncertain parameters and sensors. By default the states, the outputs and each sensor that is
        not simply one of those, up to 40. If the result stores no expansions, such a sensor shows its forecast one
        step ahead.
    axes : Axes, array of Axes or Figure, optional
        Where to draw. On the axes of an earlier plot, the result is added in a new colour.
    residuals : bool
        Add a panel of the readings' distances from the fit, in stds of the noise. For a filter, under process noise
        and beyond 1,000 rows, they are the misses of `innovations`.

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
    """If `thinned`, of a long record only as much is drawn as shows without zooming in."""
    if residuals and result.kind == "forecast":
        raise ModelError("A forecast has no data, so it has no residuals. Leave out residuals=True.")
    if experiments := experiments_of(result):
        return by_experiment(
            experiments,
            len(names) + residuals,
            axes,
            lambda each, own: draw_trajectories(each, names, own, residuals, thinned),
        )
    model, estimated, time = result.model, list(result.mean.columns), TimeAxis.of(result)
    read, derived = _sensor_panels(result)
    variables = {name: name if name in estimated else str(read[name]) for name in names if name not in derived}
    bands = Bands(result, list(variables.values()), [derived[name] for name in names if name in derived], thinned)
    contents = [
        (bands.of_sensor(derived[name]), [derived[name]])
        if name in derived
        else (bands.of_variable(variables[name]), [sensor for sensor in read if read[sensor] == variables[name]])
        for name in names
    ]
    axes = stacked(axes, len(names) + residuals)
    for ax, name, (band, sensors) in zip(axes, names, contents, strict=False):
        _draw_data(ax, result, [sensor for sensor in sensors if sensor in result.data], time.values, band, thinned)
        noisy = [bands.readings(sensor) for sensor in sensors if result._error_bars(sensor) is None]
        _draw_band(ax, time, band, [each for each in noisy if each and np.isfinite(each.ends).any()], result.kind)
        is_parameter = name in estimated and not model._changes_in_time(name)
        multiplicative = is_parameter or any(model.sensors[each].scale == "log" for each in sensors)
        at_rows = band.quantiles[:, band.places % 1 == 0]
        span = at_rows if is_parameter else band.mean[band.places % 1 == 0]
        if multiplicative and at_rows.size and at_rows.min() > 0 and span.max() > _LOG_AXIS_RATIO * span.min():
            ax.set_yscale("log")
        ax.set_ylabel(literal(name))
    if residuals:
        _draw_residuals(axes[-1], result, bands, time.values, thinned)
    time.annotate(axes)
    add_legend(axes)
    return axes


def _sensor_panels(result: Plottable) -> tuple[dict[str, str | None], dict[str, str]]:
    """The state that each sensor reads, if any; and the others by the names of their panels."""
    read = {sensor: variable_read_by(result.model, sensor) for sensor in result.model.sensors}
    return read, {f"{name} (sensor)" if name in result.mean else name: name for name in read if read[name] is None}


def trajectory_panels(result: Plottable, variables: Any = None) -> list[str]:
    """Of several experiments, each shows by default what was measured in any."""
    read, derived = _sensor_panels(result)
    outputs = [name for name in result.model.outputs if name in result.mean]
    default = [*result.model.states, *outputs, *derived]
    if experiments_of(result):
        measured = [name for name in read if name in result.data and result.data[name].notna().any()]
        default = [
            name for name in default if any(derived.get(name) == s or read[s] == name for s in measured)
        ] or default
    return chosen(variables, list(dict.fromkeys([*result.mean.columns, *read, *derived])), default)


def parameters(result: Plottable, variables: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot how the estimate of each uncertain parameter narrows as the data arrive.

    It takes and returns what `trajectories` does. A smoothed parameter is the same at all times, so this plot is for
    the result of `assimilate`.
    """
    uncertain = [name for name in result.mean.columns if not result.model._changes_in_time(name)]
    if not uncertain:
        raise ModelError("No parameter is uncertain, so there is none to plot. Give one a distribution in the prior.")
    return trajectories(result, chosen(variables, uncertain, uncertain), axes=axes)


def innovations(result: Plottable, variables: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot each sensor's misses of its forecasts, in standard deviations, and below them each row's NIS.

    With a sound model and noise, 95% of the points lie in the grey bands and they follow no pattern. The normalised
    innovation squared (NIS) takes all of a row's sensors together.

    Parameters
    ----------
    result : Result
    variables : name or sequence of names, optional
        The sensors. By default those with data, up to 39.
    axes : Axes, array of Axes or Figure, optional

    Returns
    -------
    ndarray of Axes
        One per sensor, then that of the NIS.
    """
    if result.kind == "forecast":
        raise ModelError("A forecast has no data, so it has no innovations. Plot those of pf.assimilate's result.")
    measured = [name for name in result.model.sensors if result.data[name].notna().any()]
    names = chosen(variables, measured, measured, most=39)
    if experiments := experiments_of(result):
        return by_experiment(experiments, len(names) + 1, axes, lambda each, own: _innovations(each, names, own))
    return _innovations(result, names, axes)


def _innovations(result: Plottable, names: list[str], axes: Any) -> np.ndarray:
    time, table = TimeAxis.of(result), result.diagnostics
    axes, rejected = stacked(axes, len(names) + 1), table["rejected"].to_numpy()
    for ax, name in zip(axes[:-1], names, strict=True):
        ax.axhspan(-1.96, 1.96, color=MUTED, alpha=0.2, linewidth=0, label="95% expected")
        ax.axhline(0.0, color=MUTED, linewidth=0.8)
        misses = table[f"innovation_{name}"] / table[f"innovation_std_{name}"]
        _draw_points(ax, time.values, misses.to_numpy(), _rejected(result, name), "innovation")
        ax.set_ylabel(f"{literal(name)} (std)")
    rows = table["measured"].to_numpy() > 0
    lower, upper, nis = table.loc[rows, ["nis_lower", "nis_upper", "nis"]].to_numpy().T
    axes[-1].fill_between(time.values[rows], lower, upper, step="mid", color=MUTED, alpha=0.2, linewidth=0)
    _draw_points(axes[-1], time.values[rows], nis, rejected[rows], "innovation")
    axes[-1].set(ylabel="NIS", yscale="log")
    time.annotate(axes)
    add_legend(axes)
    return axes


def _draw_band(ax: Axes, time: TimeAxis, band: Band, readings: list[Readings], kind: str) -> None:
    times, (lowest, low, high, highest) = time.at(band.places), band.quantiles
    instant, seen = len(times) and times[0] == times[-1], ax.dataLim.intervaly.copy()
    colour = draw_estimate(ax, times, band.mean, band.label, marker="_" if instant else None, zorder=3)
    style: dict[str, Any] = {"color": colour, "linewidth": 6 if instant else 0}
    ax.fill_between(times, lowest, highest, alpha=0.18, label="50% and 95%", **style)
    ax.fill_between(times, low, high, alpha=0.25, **style)
    for each in readings:
        for end, label in zip(each.ends, ("95% of readings", None), strict=True):
            ax.plot(time.at(each.places), end, color=colour, linewidth=0.7, dashes=(4, 2), label=label)
    if kind == "filtered" and (band.places % 1).any():  # the far tails of a first forecast would flatten all else
        wide = [(band.places, band.quantiles), *((each.places, each.ends) for each in readings)]
        kept = np.concatenate([seen, low, high, *(ends[:, places % 1 == 0].ravel() for places, ends in wide)])
        ax.dataLim.intervaly = kept[np.isfinite(kept)].min(), kept[np.isfinite(kept)].max()


def _draw_residuals(ax: Axes, result: Plottable, bands: Bands, times: np.ndarray, thinned: bool) -> None:
    table, names = result.diagnostics, [name for name in result.model.sensors if result.data[name].notna().any()]
    fits = {name: found for name in names if (found := bands.readings(name))}
    from_fit = result.kind == "smoothed" and not result.model.diffusion and bands.is_sparse and len(fits) == len(names)
    ax.axhspan(-1.96, 1.96, color=MUTED, alpha=0.2, linewidth=0)
    ax.axhline(0.0, color=MUTED, linewidth=0.8)
    for name in names:
        values, sides = _censored(result, name, result.data[name].to_numpy())
        if from_fit:
            misses = np.where(sides, np.nan, _residuals(result, name, values, fits[name]))
        else:
            misses = (table[f"innovation_{name}"] / table[f"innovation_std_{name}"]).to_numpy()
        colour = INK
        if 1 < len(result.model.sensors) <= len(COLOURS):
            colour = COLOURS[(list(result.model.sensors).index(name) + 1) % len(COLOURS)]
        label = literal(name) if colour != INK else "data"
        _draw_points(ax, times, misses, _rejected(result, name), label, thinned=thinned, color=colour)
    ax.set_ylabel("residual (std)" if from_fit else "innovation (std)")


@np.errstate(all="ignore")
def _residuals(result: Plottable, name: str, values: np.ndarray, found: Readings) -> np.ndarray:
    sensor, bars, at_rows = result.model.sensors[name], result._error_bars(name), found.places % 1 == 0
    values, fit = np.log(values) if sensor.scale == "log" else values, found.fit[at_rows]
    misses = (nearest_turn(values, fit, sensor.period) if sensor.period else values) - fit
    width = found.width[at_rows] if bars is None else bars
    trials = trials_of(result, name)
    if trials is not None:
        width = np.sqrt(fit * (1 - fit) / trials)
    return np.where(width > 0, misses / width, np.nan)


def _draw_data(ax: Axes, result: Plottable, sensors: list[str], times: np.ndarray, band: Band, thinned: bool) -> None:
    for number, name in enumerate(sensors):
        values = result.data[name].to_numpy()
        if (period := result.model.sensors[name].period) and len(band.places):
            estimate = np.interp(np.arange(len(values)), band.places, band.mean)
            if thinned and (state := variable_read_by(result.model, name)):
                estimate = result.mean[state].to_numpy()
            values = nearest_turn(values, estimate, period)
        label = "data" if len(sensors) == 1 else f"data: {literal(name)}"
        values, sides = _censored(result, name, values)
        _draw_points(
            ax, times, np.where(sides, np.nan, values), _rejected(result, name), label, number, thinned=thinned
        )
        for side, marker in ((-1, "v"), (1, "^")):
            if (past := sides == side).any():
                ax.plot(times[past], values[past], marker, color=INK, fillstyle="none", label="past a limit", zorder=4)
        bars = result._error_bars(name)
        if bars is not None:
            ends = _error_bar_ends(result, name, np.where(sides, np.nan, values), bars)
            ax.vlines(times, *ends, color=INK, linewidth=0.7, zorder=2)


def _error_bar_ends(result: Plottable, name: str, values: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """Return the ends of bars of one std. Those of a proportion are Wilson's interval, which stays within [0, 1]."""
    trials = trials_of(result, name)
    if trials is not None:
        spans = np.outer([-1, 1], np.sqrt(trials * values * (1 - values) + 0.25))
        return (trials * values + 0.5 + spans) / (trials + 1)
    spans = np.outer([-1, 1], bars)
    return values * np.exp(spans) if result.model.sensors[name].scale == "log" else values + spans


def _rejected(result: Plottable, name: str) -> np.ndarray:
    return np.asarray(result.diagnostics.get(f"rejected_{name}", result.diagnostics["rejected"]))


def _censored(result: Plottable, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values as they are drawn, with those past a limit at it, and the side of each."""
    lower, upper = result.model.sensors[name].range
    signs = np.sign(np.nan_to_num(result.data.get(sign_column(name), 0.0))) * ~np.isnan(values)
    sides = np.where(signs, signs, 1.0 * (values >= upper) - (values <= lower))
    return as_drawn(result, name, np.where(signs, values, np.clip(values, lower, upper))), sides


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
    present = ~np.isnan(values)
    if thinned and len(rows := np.flatnonzero(present & ~rejected)) > _MOST_POINTS:
        present &= rejected
        present[rows[outline(values[rows], _MOST_POINTS // 3)]] = True  # so that no outlier is lost
        present[np.random.default_rng(0).choice(rows, _MOST_POINTS, replace=False)] = True  # a stride would alias
    if (used := present & ~rejected).any():
        size = float(np.clip(28 / np.sqrt(used.sum()), 1.2, 4.0))
        fill = {"markerfacecolor": "white", "markeredgewidth": 0.7} if number else {"markeredgewidth": 0}
        layer = 4 if used.sum() < 200 else 2  # dense data would hide the estimate
        marker = _MARKERS[number % len(_MARKERS)]
        ax.plot(
            times[used], values[used], marker, color=color, markersize=size + 0.5, label=label, zorder=layer, **fill
        )
    if (gated := present & rejected).any():
        ax.plot(times[gated], values[gated], "x", color=ALARM, markersize=6, label="rejected", zorder=5)
