"""Lays out a plot of several experiments, with a column of panels for each."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pcefilt.results.plots.canvas import MOST_PANELS, add_legend, literal, panels
from pcefilt.results.plots.source import Plottable
from pcefilt.runtime.wording import worded

_MOST_COLUMNS = 6


class Grid(NamedTuple):
    """How many experiments are `shown`, in how many `columns`, on a figure of this `size` in inches."""

    shown: int
    columns: int
    size: tuple[float, float]


def experiments_of(result: Plottable) -> Mapping[Hashable, Plottable]:
    """Return the results by experiment. There are none for a single record."""
    return getattr(result, "experiments", {})


def grid_of(experiments: int, panels_each: int) -> Grid:
    """Arrange so many `experiments` in tiers of columns. Each experiment gets one column of `panels_each` panels."""
    shown = min(experiments, max(MOST_PANELS // panels_each, 2))
    tiers = math.ceil(shown / (4 if shown <= 12 else _MOST_COLUMNS))
    columns = math.ceil(shown / tiers)
    height = 2.6 if tiers * panels_each == 1 else 2.0 if tiers * panels_each <= 3 else 1.5
    width = 1.0 + (2.9 if columns <= 4 else 2.3) * columns
    return Grid(shown, columns, (max(width, 7.0), 0.7 + tiers * (0.4 + height * panels_each)))


def draw_by_experiment(
    experiments: Mapping[Hashable, Plottable],
    panels_each: int,
    axes: Any,
    draw: Callable[[Plottable, np.ndarray], object],
) -> np.ndarray:
    """Have `draw` fill the panels of one experiment after another, and return them in that order."""
    from matplotlib.figure import FigureBase

    shown, columns, size = grid_of(len(experiments), panels_each)
    is_own = axes is None or isinstance(axes, FigureBase)
    if is_own:
        count = math.ceil(shown / columns) * columns * panels_each
        tiers = panels(axes, count, columns, size).reshape(-1, panels_each, columns)
        grid = tiers.transpose(0, 2, 1).reshape(-1, panels_each)  # This has a row for each experiment.
        for ax in grid[shown:].ravel():
            ax.remove()
    else:
        shown = max(min(len(experiments), np.size(np.asarray(axes, dtype=object)) // panels_each), shown)
        grid = panels(axes, shown * panels_each, columns, size).reshape(shown, panels_each)
    if shown < len(experiments):
        message = f"Only the first {shown} of {len(experiments)} experiments are drawn."
        message += worded(python=" Plot result.experiments[name].", command="")
        warnings.warn(message, stacklevel=3)
    for own, (label, result) in zip(grid[:shown], experiments.items(), strict=False):
        for ax in own[:-1] if is_own else ():
            ax.sharex(own[-1])
            ax.tick_params(labelbottom=False)
        draw(result, own)
        own[0].set_title(literal(str(label)), fontsize="medium")
        legend = own[0].get_legend()
        if legend:
            legend.remove()
    used = grid[:shown].ravel()
    add_legend(used)
    return used
