"""Text, LaTeX and a plot for a random variable."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pcefilt.algebra import moments
from pcefilt.algebra.marginals import Marginal, marginals
from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.runtime.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LETTERS = {"hermite": "H", "legendre": "P", "laguerre": "L", "jacobi": "J"}
_TERMS_SHOWN = 6
_COMPONENTS_SHOWN = 8


def _plus_minus(mean: float, std: float) -> str:
    """Both figures, with the mean given down to the fourth digit of the standard deviation."""
    ratio = abs(mean) / std if std > 0 else 100.0
    digits = min(16, 4 + int(math.log10(ratio))) if 1 < ratio < math.inf else 4
    return f"{0.0 if ratio < 1e-12 else mean:.{digits}g} ± {std:.4g}"


def _figures(variable: Expansion, write: Callable[[float, float], str], prefix: str = "") -> str:
    means, stds = np.ravel(moments.mean(variable)), np.sqrt(np.ravel(moments.variance(variable)))
    return np.array2string(
        np.arange(variable.size).reshape(variable.shape),
        formatter={"int": lambda row: write(means[row], stds[row])},
        separator=", ",
        prefix=prefix,
        threshold=24,
    )


def as_text(variable: Expansion) -> str:
    opening = f"{type(variable).__name__}("
    body = _figures(variable, _plus_minus, opening)
    return f"{opening}{body}, germs={len(variable.germs)}, terms={variable.basis.size})"


def formatted(variable: Expansion, spec: str) -> str:
    """The mean and the standard deviation, each as a number would be by `spec`."""
    return _figures(
        variable, lambda mean, std: f"{mean:{spec}} ± {format(std, spec).replace('+', '', spec.count('+'))}"
    )


def plot(variable: Expansion, axes: Axes | None, label: str | None) -> Axes:
    if variable.size > _COMPONENTS_SHOWN:
        raise ModelError(f"a plot shows up to {_COMPONENTS_SHOWN} components, got {variable.size}; index the variable")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(5.5, 3.4), layout="constrained").add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
    for row, marginal in marginals(variable):
        index = [int(place) for place in np.unravel_index(row, variable.shape)]
        _draw(axes, marginal, f"{label or ''}{index}" if index else label)
    axes.set_ylim(bottom=0, auto=True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return axes


def _draw(axes: Axes, marginal: Marginal, label: str | None) -> None:
    """The density as an area, and each single value with a probability of its own as a stem."""
    quantiles = marginal.at_score(normal_quantile((np.arange(1000) + 0.5) / 1000))
    values, counts = np.unique(quantiles, return_counts=True)
    colour = None
    if np.mean(counts[np.searchsorted(values, quantiles)] <= 5) > 0.5:
        low, high = quantiles[[0, -1]]
        high = min(high, quantiles[950] + 2 * (quantiles[950] - quantiles[50]))  # a heavy tail would fill the view
        low = max(low, quantiles[50] - 2 * (quantiles[950] - quantiles[50]))
        grid = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 401)
        grid = np.union1d(grid, quantiles[(quantiles > low) & (quantiles < high)][::4])
        density = marginal.density(grid)
        if density.max() > 30 * (typical := np.median(np.interp(quantiles, grid, density))):
            spike = density > 8 * typical
            if np.mean(np.interp(quantiles, grid, spike)) < 0.1:  # a pole, not a narrow mode: it would flatten the rest
                density = np.minimum(density, 8 * typical)
        colour, label = axes.plot(grid, density, label=label)[0].get_color(), None
        axes.fill_between(grid, density, color=colour, alpha=0.25, linewidth=0)
    if len(atoms := values[counts > 5]):
        masses = counts[counts > 5] / 1000
        axes.vlines(atoms, 0, masses, color=axes.plot(atoms, masses, "o", color=colour, label=label)[0].get_color())
    axes.set_ylabel("probability" if colour is None else "density; dots: probability" if len(atoms) else "density")


def as_latex(variable: Expansion) -> str | None:
    """The leading terms of a scalar or a vector; None leaves other shapes to `as_text`."""
    if variable.ndim > 1 or variable.size == 0:
        return None
    lines = [_series(variable, row) for row in variable._rows[:_COMPONENTS_SHOWN]]
    if variable.ndim == 0:
        return f"${lines[0]}$"
    body = r" \\ ".join(lines + [r"\vdots"] * (variable.size > _COMPONENTS_SHOWN))
    return rf"$\left[\begin{{array}}{{l}} {body} \end{{array}}\right]$"


def _series(variable: Expansion, coefficients: np.ndarray) -> str:
    present = np.flatnonzero(coefficients[1:]) + 1
    largest = present[np.argsort(-np.abs(coefficients[present]), kind="stable")[:_TERMS_SHOWN]]
    numbers = np.argsort(np.argsort([germ.serial for germ in variable.germs], kind="stable")) + 1
    text = _number(coefficients[0])
    for term in np.sort(largest):
        factors = "".join(
            rf"\,{_LETTERS[variable.basis.families[position].name]}_{{{power}}}(\xi_{{{numbers[position]}}})"
            for position, power in zip(*(part[term] for part in variable.basis.terms), strict=True)
            if power
        )
        text += f" {'-' if coefficients[term] < 0 else '+'} {_number(abs(coefficients[term]))}{factors}"
    return text + r" + \cdots" * (len(present) > _TERMS_SHOWN)


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:.4g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa
