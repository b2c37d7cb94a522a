"""Plots of the distribution at one time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.results.plots.canvas import (
    MUTED,
    add_legend,
    chosen,
    draw_estimate,
    labels_of,
    literal,
    panels,
    side_by_side,
)
from pcefilt.results.plots.fonts import choose_fonts
from pcefilt.results.plots.source import Plottable
from pcefilt.runtime.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pcefilt.forecasts.state import State

_MOST_PAIRED = 8
_PAIR_POINTS = 1024
_WIDEST_VIEW = 3.0  # in widths of the posterior, to either side of it
_MOST_SKEWED = 10.0  # the 97.5% point over the median, past which a linear axis shows only a spike


def densities(result: Plottable, variables: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot each variable's posterior density against its prior.

    A state is shown at `t0` if the result is smoothed. Otherwise it is shown at the last time, and without its
    prior, which holds at another time. Where the prior is far wider than the posterior, only its nearby part is shown.
    A posterior that spans decades gets a logarithmic axis, and the density of its logarithm.

    Parameters
    ----------
    result : Result
        A fit or a forecast.
    variables : name, symbol or sequence of them, optional
        By default the uncertain parameters or, if there are none, the states; up to 40.
    axes : Axes, array of Axes or Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes
        One per variable.
    """
    names = chosen(
        variables, list(dict.fromkeys([*result.final, *result.initial])), _default_variables(result, least=1)
    )
    axes = side_by_side(axes, len(names))
    is_smoothed = result.kind == "smoothed"
    for ax, name in zip(axes, names, strict=True):
        if not _is_state(result, name):
            states = [result.final, result.prior]
            when = ""
        elif is_smoothed:
            states = [result.initial, result.prior]
            when = " at the start"
        else:
            states = [result.final]
            when = " at the end"
        curves = [_Marginal.of(each, name) for each in states]
        median, upper = curves[0].quantile([0.5, 0.975])
        if upper > _MOST_SKEWED * median and all(each.quantile([0.0005]) > 0 for each in curves):
            curves = [_Marginal.of(each, name, logarithmic=True) for each in states]
        _draw_density(ax, curves[0], "forecast" if result.kind == "forecast" else "posterior", *curves[1:])
        ax.set_xlabel(literal(name) + when)
    add_legend(axes)
    return axes


def pairs(result: Plottable, variables: Any = None, *, axes: Any = None) -> np.ndarray:
    """Plot the joint distribution at the last time: densities on the diagonal, points and correlations below it.

    A thin cloud shows two quantities that the data cannot tell apart.

    Parameters
    ----------
    result : Result
        A fit or a forecast.
    variables : sequence of names or symbols, optional
        By default the uncertain parameters, with the states if there are fewer than two; up to 8.
    axes : square array of Axes, or Figure, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    (variables, variables) ndarray of Axes
        Those above the diagonal are switched off.
    """
    state = result.final
    names = chosen(variables, list(state), _default_variables(result, least=2), _MOST_PAIRED)
    count = len(names)
    points = state.scattered(_PAIR_POINTS)
    grid = panels(axes, count**2, count, (1.4 + 1.7 * count, 1.0 + 1.6 * count)).reshape(count, count)
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            _draw_density(ax, _Marginal.of(state, names[row]), names[row])
        else:
            _draw_cloud(ax, points[names[column]], points[names[row]])
            ax.sharex(grid[column, column])
            ax.tick_params(labelleft=column == 0)
            ax.set_ylabel(literal(names[row]) if column == 0 else "")
        ax.tick_params(labelbottom=row == count - 1)
        ax.set_xlabel(literal(names[column]) if row == count - 1 else "")
    choose_fonts(labels_of(grid))
    return grid


def _is_state(result: Plottable, name: str) -> bool:
    return result.model._changes_in_time(result.initial._source(name)[1])


def uncertain_parameters(result: Plottable) -> list[str]:
    """Return the names of the uncertain parameters, without those that subjects draw from a population."""
    drawn = getattr(result, "_drawn_names", ())
    return [name for name in result.final if not _is_state(result, name) and result.final._source(name)[1] not in drawn]


def _default_variables(result: Plottable, least: int) -> list[str]:
    """Return the uncertain parameters, followed by the states if there are fewer than `least` of those."""
    uncertain = uncertain_parameters(result)
    states = [name for name in result.final if result.final._source(name)[1] in result.model.states]
    names = uncertain if len(uncertain) >= least else [*uncertain, *states]
    if not result.final.coefficients[:, 1:].any():
        raise ModelError("Nothing in this result is uncertain, so it has no density. Give the prior a distribution.")
    return names


class _Marginal(NamedTuple):
    """The marginal distribution of one variable, as far as a plot needs it."""

    mean: float
    is_certain: bool
    quantile: Callable[[list[float]], np.ndarray]
    pdf: Callable[[np.ndarray], np.ndarray]
    logarithmic: bool  # whether the quantiles and the density are those of the logarithm

    @classmethod
    def of(cls, state: State, name: str, logarithmic: bool = False) -> _Marginal:
        state, name = state._source(name)
        place = state.names.index(name)
        mean, std = (each[place] for each in state.moments)
        is_certain = bool(std <= 1e-13 * abs(mean))
        scaled = np.log if logarithmic else np.asarray

        def quantile(probabilities: list[float]) -> np.ndarray:
            if not state.is_series:
                return scaled(state.quantiles(np.array(probabilities))[:, place])
            # Good enough for the ends of an axis, without the second that it takes to resolve a tail.
            return scaled(next(marginals(state[name]))[1].at_score(normal_quantile(np.array(probabilities))))

        def pdf(points: np.ndarray) -> np.ndarray:
            return state[name].pdf(np.exp(points)) * np.exp(points) if logarithmic else state[name].pdf(points)

        if state.is_series or len(state.basis.families) == 1 or is_certain:
            return cls(mean, is_certain, quantile, pdf, logarithmic)
        # The exact density of a function of several germs takes seconds, so a kernel estimate is drawn in its place.
        from scipy.stats import gaussian_kde

        values, weights = state.distribution.table().surviving()
        kept = values[place] > (0 if logarithmic else -np.inf)
        points = scaled(values[place, kept])
        weights = weights[kept]
        # The bandwidth follows the rule of thumb of Silverman (1986).
        lower, upper = quantile([0.25, 0.75])
        spread = np.sqrt(np.cov(points, aweights=weights))
        width = 0.9 * np.clip((upper - lower) / (1.35 * spread), 0.02, 1.0) * (weights @ weights) ** 0.2
        return cls(mean, False, quantile, gaussian_kde(points, width, weights), logarithmic)


def _draw_density(ax: Axes, posterior: _Marginal, label: str, prior: _Marginal | None = None) -> None:
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=4)
    if posterior.is_certain:
        draw_estimate(ax, [posterior.mean] * 2, [0, 1], label)
        return
    if posterior.logarithmic:
        ax.set_xscale("log")
    shown = np.exp if posterior.logarithmic else np.asarray
    low, high = posterior.quantile([0.0005, 0.9995])
    width = high - low
    grid = np.linspace(low - 0.1 * width, high + 0.1 * width, 201)
    if prior is not None and not prior.is_certain:
        first, last = np.clip(prior.quantile([0.005, 0.97]), low - _WIDEST_VIEW * width, high + _WIDEST_VIEW * width)
        grid = np.union1d(grid, np.linspace(min(first, low), max(last, high), 201))
        heights = prior.pdf(grid)
        highest = 1.5 * posterior.pdf(grid).max()  # A wide prior may have a spike at zero.
        heights = np.where(heights < highest, heights, np.nan)
        ax.plot(shown(grid), heights, "--", color=MUTED, linewidth=1.3, label="prior")
    density = posterior.pdf(grid)
    colour = draw_estimate(ax, shown(grid), density, label)
    ax.fill_between(shown(grid), density, color=colour, alpha=0.25, linewidth=0)
    ax.set_xmargin(0)
    ax.set_ylim(bottom=0, auto=True)


def _draw_cloud(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draw points of a joint distribution, and write their correlation in the emptier upper corner."""
    earlier = len(ax.lines)
    colour = draw_estimate(ax, x, y, "", linestyle="none", marker=".", markersize=3.5, markeredgewidth=0, alpha=0.35)
    ax.locator_params(axis="y", nbins=4)
    if np.ptp(x) and np.ptp(y):
        correlation = np.corrcoef(x, y)[0, 1]
        place, side = (0.04, "left") if correlation > 0 else (0.96, "right")
        style: dict[str, Any] = {"color": colour, "fontsize": "small", "ha": side, "va": "top"}
        text = f"r = {correlation:.2f}".replace("-", "−")
        ax.text(place, 0.98 - 0.11 * earlier, text, transform=ax.transAxes, **style)
