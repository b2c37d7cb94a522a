"""One picture of a whole result, written to a file without a window or pyplot."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

from pcefilt.io.writing import atomic_write
from pcefilt.plotting.bands import variable_read_by
from pcefilt.plotting.canvas import MOST_PANELS, literal, stacked_size
from pcefilt.plotting.distributions import densities
from pcefilt.plotting.over_time import trajectories
from pcefilt.plotting.source import Plottable

FORMATS = ("png", "svg", "pdf")
_MOST_DENSITIES = 16


def save_overview(result: Plottable, path: str | os.PathLike[str], title: str) -> None:
    """Write the trajectories and, below them, the densities of the uncertain parameters."""
    from matplotlib.figure import Figure

    model = result.model
    count = len(model.states) + sum(variable_read_by(model, sensor) is None for sensor in model.sensors)
    uncertain = [name for name in result.final if name not in model._working().states][:_MOST_DENSITIES]
    width, upper = stacked_size(min(count, MOST_PANELS))
    lower = 0.3 + 1.6 * math.ceil(len(uncertain) / 4) if uncertain else 0.0
    figure = Figure(figsize=(width, upper + lower + 0.3), layout="constrained")
    figure.suptitle(literal(title))
    parts: Any = figure.subfigures(2, height_ratios=[upper, lower]) if uncertain else [figure.subfigures()]
    trajectories(result, axes=parts[0])
    if uncertain:
        densities(result, uncertain, axes=parts[1])
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
