"""Text and LaTeX for a random variable."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pcefilt.algebra import statistics
from pcefilt.algebra.polynomials.germs import creation_ranks
from pcefilt.algebra.series.atoms import atoms_of, has_atoms
from pcefilt.algebra.series.expansion import Expansion

_LETTERS = {"hermite": "H", "legendre": "P", "laguerre": "L", "jacobi": "J"}
_TERMS_SHOWN = 6
_TERMS_IN_A_MATRIX = 2
_COMPONENTS_SHOWN = 24
_LATEX_LENGTH = 8
_EDGE = 3
"""An axis that is elided shows this many components at each end."""

_LINE_WIDTH = 100


def as_text(variable: Expansion) -> str:
    """Write the mean and standard deviation of each component, and the size of the series."""
    opening = "RandomVariable("
    details = f"germs={len(variable.germs)}, terms={variable.basis.size}"
    if variable.size > _COMPONENTS_SHOWN:
        details = f"shape={variable.shape}, {details}"
    return f"{opening}{_figures(variable, _plus_minus, '.6g', opening)}, {details})"


def from_moments(means: np.ndarray, stds: np.ndarray) -> str:
    """Write a vector of which only the means and the standard deviations are at hand."""
    opening = "RandomVariable("
    figures = _arranged(np.arange(len(means)), lambda row: _plus_minus(means[row], stds[row]), opening)
    return f"{opening}{figures}, shape={means.shape})"


def formatted(variable: Expansion, spec: str) -> str:
    """Write the mean and the standard deviation of each component as a number would be written by `spec`."""

    def write(mean: float, std: float) -> str:
        unsigned_std = format(std, spec).replace("+", "", spec.count("+"))
        return f"{mean:{spec}} ± {unsigned_std}"

    return _figures(variable, write, spec)


def _plus_minus(mean: float, std: float) -> str:
    """Write both figures, with the mean given down to the fourth digit of the standard deviation."""
    ratio = abs(mean) / std if 0 < std < math.inf else 100.0
    digits = min(16, 4 + int(math.log10(ratio))) if 1 < ratio < math.inf else 4
    return f"{0.0 if ratio < 1e-12 else mean:.{digits}g} ± {std:.4g}"


def _shown(length: int, longest: int) -> list[int]:
    """List the places that are shown of an axis, which is elided if it is longer than `longest`."""
    return list(range(length)) if length <= longest else [*range(_EDGE), *range(length - _EDGE, length)]


def _figures(variable: Expansion, write: Callable[[float, float], str], spec: str, prefix: str = "") -> str:
    """Arrange the figures as NumPy arranges an array. Those of elided components are not computed.

    A component that may be infinite has no moments to show. It shows its median and the chance of infinity.
    """
    rows = np.arange(variable.size).reshape(variable.shape)
    shown_rows = rows.ravel()
    shown = variable
    if variable.size > _COMPONENTS_SHOWN:
        places = np.ix_(*(_shown(length, 2 * _EDGE) for length in variable.shape))
        shown_rows = rows[places].ravel()
        shown = variable[places]
    means = np.ravel(statistics.mean(shown))
    stds = np.sqrt(np.ravel(statistics.variance(shown)))
    cells = list(map(write, means, stds))
    for place in np.flatnonzero(np.isinf(means)):
        atoms = atoms_of(shown._all_formulas.flat[place])
        if atoms is not None:
            chance = atoms.probabilities[np.isinf(atoms.values)].sum()
            median = atoms.quantile(np.array(0.5))
            cells[place] = f"median {median:{spec}} ({means[place]} with probability {chance:.4g})"
    if variable.ndim > 1:
        cells = _aligned(cells)
    texts = dict(zip(shown_rows.tolist(), cells, strict=True))
    return _arranged(rows, texts.__getitem__, prefix)


def _arranged(rows: np.ndarray, text_of: Callable[[Any], str], prefix: str) -> str:
    return np.array2string(
        rows,
        formatter={"int": text_of},
        separator=", ",
        prefix=prefix,
        threshold=_COMPONENTS_SHOWN,
        edgeitems=_EDGE,
        max_line_width=_LINE_WIDTH if rows.ndim <= 1 else 2 * _LINE_WIDTH,
    )


def _aligned(cells: list[str]) -> list[str]:
    """Pad the cells to one width, with their ± signs in one place."""
    parts = [cell.partition(" ± ") for cell in cells]
    left = max((len(mean) for mean, _, _ in parts), default=0)
    right = max((len(std) for _, _, std in parts), default=0)
    return [mean.rjust(left) + sign + std.ljust(right) for mean, sign, std in parts]


def as_latex(variable: Expansion) -> str | None:
    """Typeset the largest terms of a scalar, a vector or a matrix. None leaves anything else to `as_text`."""
    if variable.ndim > 2 or variable.size == 0:
        return None
    if variable._formulas is not None and any(map(has_atoms, variable._formulas.flat)):
        return None  # The series of a discrete variable tells little.
    if variable.ndim == 0:
        return f"${_series(variable, variable.coefficients, _TERMS_SHOWN)}$"
    matrix = variable.coefficients.reshape(variable.shape[0], -1, variable.basis.size)
    height, width, _ = matrix.shape
    terms = _TERMS_SHOWN if width == 1 else _TERMS_IN_A_MATRIX
    columns = _shown(width, _LATEX_LENGTH)
    table = [
        [_series(variable, matrix[row, column], terms) for column in columns] for row in _shown(height, _LATEX_LENGTH)
    ]
    if height > _LATEX_LENGTH:
        table.insert(_EDGE, [r"\vdots"] * len(columns))
    if width > _LATEX_LENGTH:
        for cells in table:
            cells.insert(_EDGE, r"\ddots" if cells[0] == r"\vdots" else r"\cdots")
    body = r" \\ ".join(" & ".join(cells) for cells in table)
    return rf"$\left[\begin{{array}}{{{'l' * len(table[0])}}} {body} \end{{array}}\right]$"


def _series(variable: Expansion, coefficients: np.ndarray, count: int) -> str:
    """Typeset the mean and the `count` largest other terms of one component."""
    basis = variable.basis
    numbers = creation_ranks(variable.germs) + 1
    present = np.flatnonzero(coefficients[1:]) + 1
    largest = present[np.argsort(-np.abs(coefficients[present]), kind="stable")[:count]]
    text = _number(coefficients[0])
    for term in np.sort(largest):
        text += f" {'-' if coefficients[term] < 0 else '+'} {_number(abs(coefficients[term]))}"
        for position, power in zip(basis.terms.positions[term], basis.terms.powers[term], strict=True):
            if power:
                text += rf"\,{_LETTERS[basis.families[position].name]}_{{{power}}}(\xi_{{{numbers[position]}}})"
    if len(present) > count:
        text += r" + \cdots"
    return text


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:.4g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa
