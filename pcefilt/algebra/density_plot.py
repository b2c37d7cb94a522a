"""A plot of the distribution of each component of a random variable."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pcefilt.algebra.marginals import Marginal
from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.algebra.series.atoms import atoms_of
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.formulas import Formula
from pcefilt.runtime.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COMPONENTS = 8
_LEVELS = (np.arange(1000) + 0.5) / 1000
_REPEATS = 5
"""A value that is the quantile at more of the `_LEVELS` than this has a probability of its own."""


def plot(variable: Expansion, axes: Axes | None, label: str | None) -> Axes:
    """Draw each component on `axes`, or on new ones."""
    if variable.size > _MOST_COMPONENTS:
        raise ModelError(
            f"A plot shows up to {_MOST_COMPONENTS} components, but this variable has {variable.size}. Index it, as in "
            "x[:3].plot()."
        )
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(5.5, 3.4), layout="constrained").add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
    # Matplotlib would read dollar signs as a formula.
    text = "" if label is None else str(label).replace("$", r"\$")
    for index in np.ndindex(variable.shape):
        _draw(axes, variable._all_formulas.item(index), f"{text}{list(index)}" if index else text)
    axes.set_ylim(bottom=0, auto=True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return axes


def _draw(axes: Axes, formula: Formula, label: str) -> None:
    """Draw the density as an area, and each value with a probability of its own as a stem."""
    atoms = atoms_of(formula)
    if atoms is not None:
        is_finite = np.isfinite(atoms.values)
        _draw_stems(axes, atoms.values[is_finite], atoms.probabilities[is_finite], None, label)
        axes.set_ylabel("probability")
        return
    marginal = Marginal(formula)
    quantiles = marginal.at_score(normal_quantile(_LEVELS))
    values, counts = np.unique(quantiles, return_counts=True)
    is_atom = counts > _REPEATS
    masses = counts[is_atom] / len(_LEVELS)
    if masses.sum() >= 0.5:
        _draw_stems(axes, values[is_atom], masses, None, label)
        axes.set_ylabel("probability")
        return
    grid, density = _density_curve(marginal, quantiles)
    (line,) = axes.plot(grid, density, label=label)
    axes.fill_between(grid, density, color=line.get_color(), alpha=0.25, linewidth=0)
    axes.set_ylabel("density")
    if is_atom.any():
        _draw_stems(axes, values[is_atom], masses, line.get_color(), "")
        axes.set_ylabel("density; dots: probability")


def _draw_stems(axes: Axes, values: np.ndarray, masses: np.ndarray, colour: object, label: str) -> None:
    (dots,) = axes.plot(values, masses, "o", color=colour, label=label)
    axes.vlines(values, 0, masses, color=dots.get_color())


def _density_curve(marginal: Marginal, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid and the density on it, without the heavy tail or the pole that would hide the rest."""
    lower, upper = np.interp([0.05, 0.95], _LEVELS, quantiles)
    low = max(quantiles[0], lower - 2 * (upper - lower))
    high = min(quantiles[-1], upper + 2 * (upper - lower))
    padding = (high - low) / 20
    inner_quantiles = quantiles[(quantiles > low) & (quantiles < high)]
    grid = np.union1d(np.linspace(low - padding, high + padding, 401), inner_quantiles[::4])
    density = marginal.density(grid)
    typical = np.median(np.interp(quantiles, grid, density))
    # A pole, unlike a narrow mode, holds little probability.
    mass_in_spike = np.mean(np.interp(quantiles, grid, density > 8 * typical))
    if density.max() > 30 * typical and mass_in_spike < 0.1:
        return grid, np.minimum(density, 8 * typical)
    return grid, density
