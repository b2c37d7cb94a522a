"""One picture of a whole result, written to a file without a window or pyplot."""

from __future__ import annotations

import math
import os
import warnings
from pathlib import Path
from typing import Any

from pcefilt.io.writing import atomic_write
from pcefilt.plotting.canvas import literal, stacked_size
from pcefilt.plotting.distributions import densities, uncertain_parameters
from pcefilt.plotting.experiments import experiments_of, grid_of
from pcefilt.plotting.over_time import trajectories, trajectory_panels
from pcefilt.plotting.source import Plottable

FORMATS = ("png", "svg", "pdf")
_MOST_DENSITIES = 16


def save_overview(result: Plottable, path: str | os.PathLike[str], title: str) -> None:
    """Write the trajectories and, below them, the densities of the uncertain parameters."""
    from matplotlib.figure import Figure

    with warnings.catch_warnings(action="ignore"):  # the plot itself says if there are too many
        count, experiments = len(trajectory_panels(result)), len(experiments_of(result))
    uncertain = uncertain_parameters(result)[:_MOST_DENSITIES]
    width, upper = grid_of(experiments, count)[2] if experiments else stacked_size(count)
    lower = 0.3 + 1.6 * math.ceil(len(uncertain) / 4) if uncertain else 0.0
    figure = Figure(figsize=(width, upper + lower + 0.3), layout="constrained")
    figure.suptitle(literal(title))
    parts: Any = figure.subfigures(2, height_ratios=[upper, lower]) if uncertain else [figure.subfigures()]
    trajectories(result, axes=parts[0])
    if uncertain:
        densities(result, uncertain, axes=parts[1])
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
