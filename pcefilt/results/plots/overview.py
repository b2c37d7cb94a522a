"""One picture of a whole result, written to a file without a window or pyplot."""

from __future__ import annotations

import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

from pcefilt.io.writing import atomic_write
from pcefilt.results.plots.canvas import literal, stacked_size
from pcefilt.results.plots.distributions import densities, uncertain_parameters
from pcefilt.results.plots.experiments import experiments_of, grid_of
from pcefilt.results.plots.fonts import choose_fonts
from pcefilt.results.plots.over_time import draw_trajectories, trajectory_panels
from pcefilt.results.plots.source import Plottable

FORMATS = ("png", "svg", "pdf")
_MOST_DENSITIES = 16


def save_overview(result: Plottable, path: str | os.PathLike[str], title: str) -> None:
    """Write the trajectories, the residuals and, below them, the densities of the uncertain parameters."""
    from matplotlib.figure import Figure

    names = trajectory_panels(result)
    experiments = len(experiments_of(result))
    count = len(names) + 1
    uncertain = uncertain_parameters(result)[:_MOST_DENSITIES]
    width, upper = grid_of(experiments, count).size if experiments else stacked_size(count)
    lower = 0.3 + 1.6 * math.ceil(len(uncertain) / 4) if uncertain else 0.0
    figure = Figure(figsize=(width, upper + lower + 0.3), layout="constrained")
    choose_fonts([figure.suptitle(literal(title))])
    parts: Any = figure.subfigures(2, height_ratios=[upper, lower]) if uncertain else [figure.subfigures()]
    draw_trajectories(result, names, parts[0], residuals=True, thinned=True)
    if uncertain:
        densities(result, uncertain, axes=parts[1])
    with atomic_write(path) as file, warnings.catch_warnings(record=True, action="always") as said:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    _repeat_warnings(said)


def _repeat_warnings(said: list[warnings.WarningMessage]) -> None:
    """Pass on each of matplotlib's warnings once, with those of missing characters as one that has a remedy."""
    from matplotlib import get_cachedir

    messages = dict.fromkeys(str(each.message) for each in said if issubclass(each.category, UserWarning))
    lacking = "".join(chr(int(code)) for code in re.findall(r"^Glyph (\d+)", "\n".join(messages), re.MULTILINE))
    if lacking:
        warnings.warn(
            f"No font that matplotlib knows has {lacking!r}, so the plot shows boxes. Install one, such as Noto Sans, "
            f"and delete matplotlib's list of fonts in {get_cachedir()}.",
            stacklevel=3,
        )
    for message in messages:
        if not message.startswith(("Glyph", "Matplotlib currently does not support")):
            warnings.warn(message, stacklevel=3)
