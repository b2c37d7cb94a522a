"""Axes, colours, labels and legends. Nothing here touches matplotlib's global settings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pcefilt.modelling.symbols import names_of
from pcefilt.results.plots.fonts import choose_fonts
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.wording import worded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

INK = "#222222"
MUTED = "#8a8a8a"
ALARM = "#cc3311"
MOST_PANELS = 40
COLOURS = ("#1f6fb2", "#e07b00", "#2a9060", "#8e55a8", "#b8860b", "#17a2b8")

# These ids mark what was drawn here.
_ESTIMATE = "estimate"
_OWN_FIGURE = "pcefilt"


def chosen(variables: Any, allowed: Sequence[str], default: Sequence[str], most: int = MOST_PANELS) -> list[str]:
    """Return the user's `variables`, which must be `allowed`, or else the first `most` of the `default`."""
    if variables is None:
        if len(default) > most:
            message = f"Only the first {most} of {len(default)} are drawn."
            message += worded(python=" Choose others with variables=.", command="")
            warnings.warn(message, stacklevel=3)
        return list(default[:most])
    names = names_of(variables, "variables")
    for name in names:
        if name not in allowed:
            raise ModelError(f"This plot cannot show {name!r}. {suggestion(name, allowed)}")
    if not names:
        raise ModelError("variables is empty. Name at least one, or leave it out.")
    return list(names)


def stacked(axes: Any, count: int) -> np.ndarray:
    """Return `count` wide panels over one time axis."""
    return panels(axes, count, _stacked_columns(count), stacked_size(count), share_time=True)


def stacked_size(count: int) -> tuple[float, float]:
    """Return the width and the height in inches of a figure of `count` stacked panels."""
    columns = _stacked_columns(count)
    rows = math.ceil(count / columns)
    return 6.0 + 2 * columns, 0.9 + rows * (2.6 if rows == 1 else 1.9 if rows <= 4 else 1.25)


def _stacked_columns(count: int) -> int:
    return 1 if count <= 4 else 2 if count <= 12 else 4


def side_by_side(axes: Any, count: int) -> np.ndarray:
    """Return `count` small panels, each with an axis of its own."""
    rows = math.ceil(count / (4 if count <= 16 else 5))
    columns = math.ceil(count / rows)
    return panels(axes, count, columns, (1.2 + 2.3 * columns, 0.5 + 2.1 * rows))


def panels(axes: Any, count: int, columns: int, size: tuple[float, float], *, share_time: bool = False) -> np.ndarray:
    """Return a flat array of the user's `axes`, or of new ones in their figure or in one of `size` inches."""
    from matplotlib.figure import FigureBase

    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=size, layout="constrained")
    if not isinstance(axes, FigureBase):
        return _checked(axes, count)
    axes.set_gid(_OWN_FIGURE)
    grid = axes.add_gridspec(math.ceil(count / columns), columns)
    made = np.empty(count, dtype=object)
    for place in range(count):
        ax = axes.add_subplot(grid[place], sharex=made[0] if share_time else None)
        made[place] = ax
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize("small")
        ax.tick_params(labelsize="small", labelbottom=not share_time or place >= count - columns)
    return made


def _checked(axes: Any, count: int) -> np.ndarray:
    from matplotlib.axes import Axes

    given = np.ravel(np.asarray(axes, dtype=object))
    if not all(isinstance(ax, Axes) for ax in given):
        raise ModelError(f"axes must be matplotlib axes, an array of them, or a figure, got {axes!r:.80}.")
    if len(given) < count:
        raise ModelError(f"This plot has {count} panels, but axes holds {len(given)}. Pass more, or fewer variables.")
    return given[:count]


def literal(name: str) -> str:
    """Escape a name, in which matplotlib would read dollar signs as a formula."""
    return name.replace("$", r"\$")


def draw_estimate(ax: Axes, x: Any, y: Any, label: str, **style: Any) -> str:
    """Draw a line in a colour that no earlier result has on these axes, and return that colour."""
    colour = COLOURS[sum(line.get_gid() == _ESTIMATE for line in ax.lines) % len(COLOURS)]
    ax.plot(x, y, color=colour, label=label, gid=_ESTIMATE, **{"linewidth": 1.5, **style})
    return colour


def add_legend(axes: np.ndarray) -> None:
    """Add one legend for all `axes`: above a figure that was made here, and otherwise in the first of them."""
    entries: dict[str, Any] = {}
    for ax in axes:
        pairs = list(zip(*ax.get_legend_handles_labels(), strict=True))
        estimates = [(each, label) for each, label in pairs if each.get_gid() == _ESTIMATE or each in ax.collections]
        for handle, label in estimates + pairs:
            entries.setdefault(label, handle)
    figure = axes[0].figure
    style = {"frameon": False, "fontsize": "small"}
    if figure.get_gid() != _OWN_FIGURE or not figure.get_constrained_layout():
        legend = axes[0].legend(entries.values(), entries.keys(), **style)
    else:
        figure.legends.clear()
        columns = math.ceil(len(entries) / math.ceil(len(entries) / 6))
        legend = figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, **style)
    choose_fonts([*legend.get_texts(), *labels_of(axes)])


def labels_of(axes: np.ndarray) -> list[Text]:
    return [text for ax in axes.flat for text in (ax.title, ax.xaxis.label, ax.yaxis.label)]
